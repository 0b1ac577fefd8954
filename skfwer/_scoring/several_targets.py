"""From the tests of pairs of a target and a feature, numbered by target, to the features."""

import numpy as np


def least_of_targets(pvalues: np.ndarray, s: int) -> np.ndarray:
    """Give each feature the least p-value of its tests, times their number."""
    by_target = pvalues.reshape(-1, s)
    return (
        pvalues
        if len(by_target) == 1
        else np.minimum(by_target.min(axis=0) * len(by_target), 1)
    )


def best_tests(
    statistics: np.ndarray, pvalues: np.ndarray, s: int
) -> np.ndarray | slice:
    """Return the number of each feature's best test. A larger statistic breaks ties."""
    if len(pvalues) == s:
        return slice(None)
    by_target = pvalues.reshape(-1, s)
    tied = np.where(by_target == by_target.min(axis=0), statistics.reshape(-1, s), -1)
    return tied.argmax(axis=0) * s + np.arange(s)
