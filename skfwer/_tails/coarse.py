"""Bound many p-values from both sides with a table, far faster than computing them."""

from functools import lru_cache

import numpy as np

from skfwer._tails.shuffled import NominalTail

# Read as an integer, a positive float rises with its logarithm: its exponent comes first,
# and then its 52 bits of mantissa. Keeping 5 of those gives 32 bins to each power of 2, at
# a tenth of the cost of np.log.
_DROPPED_BITS = 52 - 5


def _bin_of(values: np.ndarray) -> np.ndarray:
    return values.view(np.int64) >> _DROPPED_BITS


def _lower_edge(bins: np.ndarray) -> np.ndarray:
    return (bins << _DROPPED_BITS).view(float)


_WEAKEST, _STRONGEST = _bin_of(np.array([2.0**-26, 2.0**6]))


def log_bounds(
    tail: NominalTail, df: int, strength: np.ndarray, size: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return a lower and an upper bound on -log `tail(strength, size, df)`.

    It rises with both, so the bounds are opposite corners of a cell of the table.
    """
    lines = _bin_of(np.maximum(size, 0.5))
    first, last = int(lines.min()), int(lines.max())
    table = np.array([_table_line(tail, df, line) for line in range(first, last + 2)])
    width = table.shape[1]
    cells = _bin_of(strength)
    np.clip(cells, _WEAKEST, _STRONGEST, out=cells)
    lines *= width
    lines -= first * width + _WEAKEST
    cells += lines
    upper_corners = table.ravel()[width + 1 :]
    return table.take(cells, mode="clip"), upper_corners.take(cells, mode="clip")


def on_one_side(
    low: np.ndarray, high: np.ndarray, direction: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Halve the p-values where `direction` is positive. The others are a half or more."""
    inside, half = direction > 0, np.float32(np.log(2))
    return np.where(inside, low + half, 0), np.where(inside, high + half, half)


@lru_cache(maxsize=2048)
def _table_line(tail: NominalTail, df: int, size_bin: int) -> np.ndarray:
    """Return minus log p at the lower edge of each bin. The outer bins are open."""
    edges = _lower_edge(np.arange(_WEAKEST, _STRONGEST + 2))
    size = _lower_edge(np.array([size_bin]))
    with np.errstate(all="ignore"):
        line = -np.log(tail(edges, size.repeat(len(edges)), df))
    # No share of a column exceeds 1, where an F tail ends.
    line = np.maximum.accumulate(np.where(np.isnan(line), np.inf, line))
    line[0], line[-1] = 0, np.inf
    return line.astype(np.float32)
