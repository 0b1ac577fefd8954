"""Check whether nominal p-values are valid on the given X, and correct their tails."""
