"""Welch's F, from arrays whose first axis runs over the classes."""

import numpy as np

from skfwer._kernel.moments import ratio

# Where no variance is left, take the limit: nearly all the weight goes to that class.
_LEAST_VARIANCE = 1e-200


def welch_weights(n: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """Return the precision of each mean. `squares` sums the squared deviations."""
    variances = squares / np.maximum(n - 1, 1)
    if len(n) > 2:
        # A few tied values are no proof of a constant class. Two classes are left as the t
        # test has them, which is finite.
        n_classes = np.count_nonzero(n, axis=0)
        pooled = ratio(squares.sum(axis=0), n.sum(axis=0) - n_classes)
        variances = np.where((variances == 0) & (n_classes > 2), pooled, variances)
    return n / np.maximum(variances, _LEAST_VARIANCE)


def welch_terms(
    n: np.ndarray, weights: np.ndarray, means: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Return the arguments of `f_test`."""
    n_classes = np.count_nonzero(n, axis=0)
    shares = ratio(weights, weights.sum(axis=0))
    between = (weights * (means - (shares * means).sum(axis=0)) ** 2).sum(axis=0)
    between[between > _LEAST_VARIANCE**-0.75] = np.inf
    imbalance = ((n > 0) * (1 - shares) ** 2 / np.maximum(n - 1, 1)).sum(axis=0)
    with np.errstate(all="ignore"):
        df_residual = (n_classes**2 - 1) / (3 * imbalance)
        correction = 1 + 2 * (n_classes - 2) / (3 * df_residual) if len(n) > 2 else 1
        return between, correction * df_residual, n_classes - 1, df_residual
