"""The selectors, which join scores, procedures and permutations."""
