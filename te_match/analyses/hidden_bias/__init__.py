"""How strong an unmeasured confounder must be to change a finding."""
