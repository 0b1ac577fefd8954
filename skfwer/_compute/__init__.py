"""Sums, ranks, tables and regressions of the columns of X, computed block by block."""
