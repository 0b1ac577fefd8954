"""Permutation tests: which permutations, the loop over them, and the thresholds."""
