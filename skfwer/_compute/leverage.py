"""How much of a column's variance lies in one row, which is what makes a far tail heavy."""

import numpy as np
from numpy.typing import NDArray

from skfwer._compute.blocks import reduce_chunks, thread_map
from skfwer._compute.moments import Moments, ratio
from skfwer._compute.sums import measure_columns
from skfwer._input.matrix import Block, Matrix, column_ranges, slices

# These change only speed or memory.

_RANGE_WIDTH = 2**13  # columns at once, since long rows stream from memory fastest


def max_leverage(X: Matrix, moments: Moments | None = None) -> NDArray:
    """Return the largest share of a column's variance in one row: 1 / k for k lone ones.

    The moments of X, if they are at hand, spare a pass over it.
    """
    moments = moments or measure_columns(X)
    of_x = slice(None) if moments.correlation is None else slice(1)
    n = moments.n[of_x]
    root_ss = moments.root_ss[of_x]
    means = (moments.anchor + moments.offset)[of_x]
    mean = (ratio(n, n.sum(axis=0)) * means).sum(axis=0)
    ranges = getattr(X, "known_ranges", None)
    if ranges is None:
        ranges = np.hstack(reduce_chunks(_ranges, _wider, X))
    low, high = ranges
    farthest = np.maximum(high - mean, mean - low)
    with np.errstate(all="ignore"):
        distances = np.where(n > 0, (means - mean) / farthest, 0)
        squares = (root_ss / farthest) ** 2 + n * distances**2
        return np.where(high > low, 1 / squares.sum(axis=0), 0)


def _ranges(X: Block, _: None) -> NDArray:
    """Return a row of minima and a row of maxima."""
    if not isinstance(X, np.ndarray):
        return column_ranges(X)
    blocks = [X[:, at] for at in slices(X.shape[1], _RANGE_WIDTH)]
    return np.hstack(thread_map(_dense_ranges, blocks, work=X.size))


def _dense_ranges(block: NDArray) -> NDArray:
    return np.array([np.fmin.reduce(block), np.fmax.reduce(block)], float)


def _wider(a: NDArray, b: NDArray) -> NDArray:
    return np.array([np.fmin(a[0], b[0]), np.fmax(a[1], b[1])])
