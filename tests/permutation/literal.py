"""The permutation methods as slow loops over a full table of permuted p-values."""

from fractions import Fraction
from math import floor

import numpy as np
import statsmodels.api as sm


def level(pivots, bound):
    return (1 + np.count_nonzero(pivots <= bound * (1 + 1e-9))) / (len(pivots) + 1)


def levels_by_rank(selector, observed, permuted):
    """Return the ranking, and a function from (rank, p-value) to its level."""
    s = len(observed)
    order = np.argsort(observed, kind="stable")
    permuted = np.nan_to_num(permuted, nan=1)
    ascending = np.sort(permuted)
    if hasattr(selector, "gamma"):
        gamma = Fraction(str(selector.gamma))
        K = min(floor(gamma * s) + 1, 1000)
        psi = np.min(
            [ascending[:, t - 1] / (t - 0.75) for t in range(1, K + 1)], axis=0
        )
        return order, lambda i, p: level(psi, p / (min(floor(gamma * i) + 1, K) - 0.75))
    if selector.k > 1:
        return order, lambda i, p: level(ascending[:, selector.k - 1], p)
    return order, lambda i, p: level(permuted[:, order[i - 1 :]].min(axis=1), p)


def assert_literal(selector, permuted):
    observed = selector.pvalues_
    order, level_at = levels_by_rank(selector, observed, permuted)
    ordered = np.nan_to_num(observed[order], nan=1)
    levels = [level_at(i, p) for i, p in enumerate(ordered, start=1)]
    stepup = hasattr(selector, "gamma")
    adjusted = [
        min(levels[i:]) if stepup else max(levels[: i + 1]) for i in range(len(levels))
    ]
    expected = np.where(np.isnan(observed[order]), np.nan, adjusted)
    np.testing.assert_array_equal(selector.adjusted_pvalues_[order], expected)
    np.testing.assert_array_equal(selector.rejected_[order], expected <= selector.alpha)

    passes = ordered <= selector.critical_values_
    np.testing.assert_array_equal(passes, np.less_equal(levels, selector.alpha))
    for i, critical in enumerate(selector.critical_values_, start=1):
        if critical > 0:
            assert level_at(i, critical * (1 - 1e-7)) <= selector.alpha
        assert level_at(i, max(critical, 0) * (1 + 1e-7) + 1e-300) > selector.alpha or (
            critical <= 0 and level_at(i, 0) > selector.alpha
        )


def partial_pvalues(X, columns, terms):
    found = []
    for x in X.T:
        small, large = (
            sm.OLS(x, sm.add_constant(each), missing="drop").fit()
            for each in (terms, np.c_[terms, columns])
        )
        found.append(large.compare_f_test(small)[1])
    return found
