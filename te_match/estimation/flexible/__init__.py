"""The flexible regression: its basis of curves and interactions, its penalties and its fit."""
