"""Run a test on all of X, and check its p-values."""
