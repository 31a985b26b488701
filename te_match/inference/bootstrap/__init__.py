"""Methods that resample units, or reweight them at random."""
