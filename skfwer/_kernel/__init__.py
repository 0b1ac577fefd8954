"""Sums, moments, ranks and tables of X, computed in tiles."""
