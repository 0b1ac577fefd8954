"""Studies drawn at random, in which to look for false positives and for lost true ones."""
