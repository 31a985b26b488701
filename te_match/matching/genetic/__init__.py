"""Genetic matching: the covariates' weights that give the best balance (Diamond and Sekhon 2013).

``search`` tries weights, ``imbalance`` judges the matches that they give, and ``shortlists`` finds
those matches quickly. None of them reads an outcome.
"""
