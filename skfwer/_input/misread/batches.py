"""Notice a numeric covariate that numbers batches.

A quantity, such as an age in whole years, acts smoothly. A batch number does not: the means of
neighbouring batches differ by more than a curve, one step and the noise explain. That is the
lack-of-fit F test, and it must find that in X and in y, since only both together give false
positives.

References
----------
Draper, N. R. and Smith, H. (1998). Applied Regression Analysis, 3rd edition. Wiley.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import special
from scipy.stats import rankdata

from skfwer._input.columns import Column, computed
from skfwer._input.features import Features, MixedColumns
from skfwer._input.matrix import dense, sample_columns
from skfwer._input.misread import hint, report
from skfwer._input.target import RawTarget

# These change results.

_MIN_BATCHES = 6  # a curve can pass through fewer
_MIN_BATCH_SIZE = 3  # rows, on average
_MAX_DEGREE = 8  # of the curve
_ALPHA_OF_Y = 0.02
# So large a share of the columns must have so small a p-value.
_ALPHA_OF_X = 1e-4
_MIN_SHARE = 0.2
_SAMPLED_COLUMNS = 32
_SAMPLED_ROWS = 2**12


@hint
def warn_of_numbered_batches(covariates: list[NDArray], X: Features, y: Column) -> None:
    if isinstance(X, MixedColumns):
        X = X.numeric
    rows = np.arange(0, X.shape[0], X.shape[0] // _SAMPLED_ROWS + 1)
    for covariate in covariates:
        if (covariate[rows] % 1).any() or not X.shape[1]:
            continue
        numbers, batch = np.unique(covariate[rows], return_inverse=True)
        if not _MIN_BATCHES <= len(numbers) <= len(rows) / _MIN_BATCH_SIZE:
            continue
        targets = RawTarget(y.values[rows]).columns()
        if (
            _lack_of_fit(targets, batch).min() * max(targets.shape[1] - 1, 1)
            > _ALPHA_OF_Y
        ):
            continue
        columns = sample_columns(X.shape[1], _SAMPLED_COLUMNS)
        x = dense(computed(X[:, columns][rows]))
        if np.mean(_lack_of_fit(x, batch) < _ALPHA_OF_X) >= _MIN_SHARE:
            report(
                f"The column of covariates with the {len(numbers)} whole numbers from"
                f" {numbers[0]:g} to {numbers[-1]:g} acts like a batch, and not smoothly",
                "It is fitted as a curve, which leaves each batch's own effect in X and y",
                "If it numbers batches, give it as text or with a categorical dtype",
            )


def _lack_of_fit(values: NDArray, batch: NDArray) -> NDArray:
    """Return the p-value of each column, on ranks so that no outlier can decide."""
    values = np.nan_to_num(values.astype(float), nan=np.inf, posinf=np.inf)
    ranks = rankdata(values, axis=0)
    sizes = np.bincount(batch)
    means = (
        np.array([np.bincount(batch, column) for column in ranks.T]).T / sizes[:, None]
    )
    within = ((ranks - means[batch]) ** 2).sum(axis=0)
    degree = min(len(sizes) // 2, _MAX_DEGREE)
    root = np.sqrt(sizes)[:, None]
    curves = np.polynomial.chebyshev.chebvander(np.linspace(-1, 1, len(sizes)), degree)
    basis = np.linalg.qr(curves * root)[0]
    off_the_curve = means * root - basis @ (basis.T @ (means * root))
    # A quantity may act by one step too, as an age of retirement does. The best is taken out.
    steps = np.tri(len(sizes), k=-1)[:, :-1] * root
    steps -= basis @ (basis.T @ steps)
    of_step = ((steps.T @ off_the_curve) ** 2 / (steps**2).sum(axis=0)[:, None]).max(
        axis=0
    )
    df_lack = len(sizes) - degree - 2
    df_within = len(batch) - len(sizes)
    lack = np.maximum((off_the_curve**2).sum(axis=0) - of_step, 0)
    statistic = lack / df_lack / (within + 1e-6) * df_within
    return special.fdtrc(df_lack, df_within, statistic)
