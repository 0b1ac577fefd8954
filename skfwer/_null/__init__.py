"""Null distributions by formula: what permutations of y would give, without permuting."""
