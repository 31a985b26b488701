"""The methods paragraph of a paper, written from the fitted model."""
