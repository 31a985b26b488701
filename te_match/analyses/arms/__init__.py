"""The comparison of several arms: its study, its results, and survival times."""
