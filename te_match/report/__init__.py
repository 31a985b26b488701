"""Tables and figures from an estimate and its inference."""
