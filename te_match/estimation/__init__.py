"""From a matched design and an outcome to the estimate."""
