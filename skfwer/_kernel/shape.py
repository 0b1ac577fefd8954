"""How far each column's variance rests on a few rows."""

import numpy as np
from scipy import sparse

from skfwer._data.blocks import map_whole_columns
from skfwer._data.matrix import BLOCK_ELEMENTS, Matrix, spans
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
        ends = _csr_extremes(X) if X.format == "csr" else _csc_extremes(X)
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


def _csc_extremes(X: Matrix) -> np.ndarray:
    n_stored = np.diff(X.indptr)
    used = n_stored > 0
    ends = np.tile(np.where(n_stored < X.shape[0], 0, np.nan), (2, 1))
    for end, extreme in zip(ends, (np.fmin, np.fmax), strict=True):
        end[used] = extreme(end[used], extreme.reduceat(X.data, X.indptr[:-1][used]))
    return ends


def _csr_extremes(X: Matrix) -> np.ndarray:
    """Go through the values as they lie, which is far faster than converting X."""
    ends = np.zeros((2, X.shape[1]))
    for at in spans(X.nnz, BLOCK_ELEMENTS):
        columns = X.indices[at].astype(np.intp)
        values = X.data[at].astype(float, copy=False)
        least = values.min()
        # `fmax` skips NaN, but is slower.
        (np.fmax if np.isnan(least) else np.maximum).at(ends[1], columns, values)
        if not least >= 0:
            np.fmin.at(ends[0], columns, values)
    # Only a column that every row stores need not reach 0.
    rows = X[np.argsort(np.diff(X.indptr))[:16]]
    maybe_full = np.flatnonzero(np.bincount(rows.indices) == rows.shape[0])
    if len(maybe_full):
        ends[:, maybe_full] = _csc_extremes(X[:, maybe_full].tocsc())
    return ends
