"""Effects by the levels of one variable or several, and their forest plot."""
