"""Compare te_match with R's package Matching. ``python -m r_validation`` freezes R's output."""
