"""Present a fitted estimator: its guarantee in words, its table and its plots."""
