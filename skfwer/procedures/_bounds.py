"""Post hoc bounds on the false positives in every set of features at once.

Each method gives a feature a step: the first k for which k-FWER control rejects it. Of the
features with a step of at most u, all but u - 1 are true positives, for every u together.
For closed testing with Simes' test the step is the least u with h p <= u alpha, where h is
the size of the largest set of p-values that Simes' test does not reject.

References
----------
Goeman, J. J. and Solari, A. (2011). Multiple testing for exploratory research. Statistical
Science 26, 584-597.

Goeman, J. J., Meijer, R. J., Krebs, T. J. P. and Solari, A. (2019). Simultaneous control of all
false discovery proportions in large-scale multiple hypothesis testing. Biometrika 106, 841-856.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class PostHoc:
    """P(any set holds more false positives than its bound) <= alpha."""

    alpha: float
    # What each method assumes of the p-values.
    methods: ClassVar[dict[str, str]] = {
        "simes": "are valid and those of the null features satisfy Simes' inequality",
        "harmonic": "are valid, whatever their dependence",
    }


def closed_testing_steps(pvalues: NDArray, alpha: float, method: str) -> NDArray:
    """Close Simes' test, or its form for any dependence (Lehmann and Romano, Lemma 3.1)."""
    s = len(pvalues)
    if method == "harmonic":
        alpha /= np.sum(1 / np.arange(1, s + 1))
    scaled = _largest_unrejected(np.fmin(np.sort(pvalues), 1), alpha) * pvalues
    steps = np.ceil(np.fmin(scaled, (s + 1) * alpha) / alpha)
    # The division rounds, and h p <= u alpha is what decides.
    steps += scaled > steps * alpha
    steps -= scaled <= (steps - 1) * alpha
    return steps.clip(1, s + 1).astype(np.int64)


def threshold_steps(pvalues: NDArray, thresholds: NDArray) -> NDArray:
    """Return the first of the ascending thresholds that each p-value is below."""
    steps = np.searchsorted(thresholds, pvalues, side="right") + 1
    return np.where(steps > len(thresholds), len(pvalues) + 1, steps)


def min_true_positives(sorted_steps: NDArray) -> NDArray:
    """Return the least number of true positives among the first 1, 2, ... of a set."""
    counts = np.arange(2, len(sorted_steps) + 2) - sorted_steps
    return np.maximum.accumulate(np.maximum(counts, 0))


def last_step(steps: NDArray) -> int:
    """Return the step beyond which no more true positives can be shown."""
    steps = np.sort(steps)
    counts = min_true_positives(steps)
    return int(steps[counts.argmax()]) if counts[-1] else 1


def _largest_unrejected(ordered: NDArray, alpha: float) -> int:
    """Return h: the most of the largest p-values that Simes' test does not reject together.

    The p-value with m above it rejects the largest i once i > m and i (alpha - p) >= m alpha.
    """
    s = len(ordered)
    small = ordered[: np.searchsorted(ordered, alpha, side="right")]
    above = s - 1 - np.arange(len(small))
    with np.errstate(divide="ignore", invalid="ignore"):
        first = np.fmax(above * alpha / (alpha - small), above + 1)
    h = int(np.ceil(first.min(initial=s + 1))) - 1

    def stands(i: int) -> bool:
        return bool((i * ordered[s - i :] > np.arange(1, i + 1) * alpha).all())

    # Rounding can leave that one off.
    if h < s and stands(h + 1):
        return h + 1
    return h if stands(h) else h - 1
