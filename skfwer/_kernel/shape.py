"""How far each column's variance rests on a few rows."""

import numpy as np
from scipy import sparse

from skfwer._data.blocks import map_whole_columns
from skfwer._data.matrix import Matrix
from skfwer._data.spans import spans
from skfwer._kernel.measure import measure_columns
from skfwer._kernel.moments import Moments, ratio
from skfwer._utils.threads import thread_map

_PANEL_WIDTH = 2**13  # long rows stream from memory fastest


def concentration(X: Matrix, moments: Moments | None = None) -> np.ndarray:
    """Return the share of the variance in the farthest row: 1 / k for k lone ones.

    The moments of X, if they are at hand, spare a pass over it.
    """
    moments = moments or measure_columns(X)
    groups = slice(None) if moments.correlation is None else slice(1)
    n, spread = moments.n[groups], moments.spread[groups]
    means = (moments.anchor + moments.offset)[groups]
    mean = (ratio(n, n.sum(axis=0)) * means).sum(axis=0)
    low, high = map_whole_columns(extremes, X)
    reach = np.maximum(high - mean, mean - low)
    with np.errstate(all="ignore"):
        squares = (spread / reach) ** 2 + n * ((means - mean) / reach * (n > 0)) ** 2
        return np.where(high > low, 1 / squares.sum(axis=0), 0)


def extremes(X: Matrix) -> tuple[np.ndarray, np.ndarray]:
    """Return each column's least and greatest value, or 0 if it is all NaN."""
    if sparse.issparse(X):
        X = X.tocsc()
        n_stored = np.diff(X.indptr)
        ends, used = (
            np.tile(np.where(n_stored < X.shape[0], 0, np.nan), (2, 1)),
            n_stored > 0,
        )
        for end, extreme in zip(ends, (np.fmin, np.fmax), strict=True):
            end[used] = extreme(
                end[used], extreme.reduceat(X.data, X.indptr[:-1][used])
            )
    else:
        panels = thread_map(
            lambda at: np.array(
                [np.fmin.reduce(X[:, at]), np.fmax.reduce(X[:, at])], float
            ),
            spans(X.shape[1], _PANEL_WIDTH),
            work=X.size,
        )
        ends = np.hstack(list(panels))
    low, high = np.where(np.isnan(ends), 0, ends)
    return low, high
