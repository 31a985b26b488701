"""Times to an event, analysed as pseudo-outcomes on a matched design."""
