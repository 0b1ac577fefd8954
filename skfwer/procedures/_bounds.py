"""Bounds on the useless features in every set at once.

Each method gives a feature a step u: the first k for which k-FWER control rejects it. Of
the features with a step of at most u, all but u - 1 are useful, for every u together.
"""

import numpy as np

ASSUMPTIONS = {
    "simes": ("are valid and those of the useless features satisfy Simes' inequality"),
    "harmonic": "are valid, whatever their dependence",
}


def closed_testing_steps(pvalues: np.ndarray, alpha: float, method: str) -> np.ndarray:
    """Close Simes' test (Goeman and Solari), or its form for any dependence (Lemma 3.1)."""
    s = len(pvalues)
    if method == "harmonic":
        alpha /= np.sum(1 / np.arange(1, s + 1))
    scaled = _largest_unrejected(np.fmin(np.sort(pvalues), 1), alpha) * pvalues
    steps = np.ceil(np.fmin(scaled, (s + 1) * alpha) / alpha)
    # The division rounds, and h p <= u alpha is what decides.
    steps += scaled > steps * alpha
    steps -= scaled <= (steps - 1) * alpha
    return steps.clip(1, s + 1).astype(np.int64)


def threshold_steps(pvalues: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
    """Return the first of the ascending thresholds that each p-value is below."""
    steps = np.searchsorted(thresholds, pvalues, side="right") + 1
    return np.where(steps > len(thresholds), len(pvalues) + 1, steps)


def surely_useful(sorted_steps: np.ndarray) -> np.ndarray:
    """Return the least number of useful features among the first 1, 2, ... of a set."""
    counts = np.arange(2, len(sorted_steps) + 2) - sorted_steps
    return np.maximum.accumulate(np.maximum(counts, 0))


def _largest_unrejected(ordered: np.ndarray, alpha: float) -> int:
    """Return h: the most of the largest p-values that Simes' test does not reject together.

    The p-value with m above it rejects the largest i once i > m and i (alpha - p) >= m alpha.
    """
    s, small = len(ordered), ordered[: np.searchsorted(ordered, alpha, side="right")]
    above = s - 1 - np.arange(len(small))
    with np.errstate(divide="ignore", invalid="ignore"):
        first = np.fmax(above * alpha / (alpha - small), above + 1)
    h = int(np.ceil(first.min(initial=s + 1))) - 1

    def stands(i: int) -> bool:
        return bool((i * ordered[s - i :] > np.arange(1, i + 1) * alpha).all())

    # Rounding can leave that one off.
    return h + 1 if h < s and stands(h + 1) else h - (not stands(h))
