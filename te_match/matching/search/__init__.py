"""The searches for matches: nearest neighbours, and assignment without replacement."""
