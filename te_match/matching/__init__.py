"""From a sample to its matches."""
