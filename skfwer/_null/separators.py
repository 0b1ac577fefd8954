"""Exact permutation p-values at the very end of the tail, for two classes.

If every value of one class is above every value of the other, no other arrangement of y is as
extreme on that side. So that side has the probability 1 / C(n, m), for m rows of n in a class.
Any other column has at least two such arrangements. A saddlepoint is at its worst there, and
would rank the best columns below weaker ones.
"""

import numpy as np
from numpy.typing import NDArray

from skfwer._compute.moments import log_factorial
from skfwer._input.matrix import (
    BLOCK_ELEMENTS,
    Block,
    column_ranges,
    dense,
    gather_columns,
    in_pieces,
)
from skfwer._input.target import Classes


def with_exact_separators(
    pvalues: NDArray, block: Block, target: Classes, side: int
) -> NDArray:
    """Return the approximate p-values, with the floor and the exact values put in."""
    # A sparse column needs a stored value in every row of one class.
    if isinstance(block, np.ndarray):
        columns = np.flatnonzero(pvalues < 1)
    else:
        columns = np.flatnonzero(
            (pvalues < 1) & (np.diff(block.indptr) >= target.sizes.min())
        )
    pvalues = pvalues.copy()
    for at in in_pieces(columns, BLOCK_ELEMENTS // block.shape[0]):
        x = dense(gather_columns(block, at))
        pvalues[at] = _mended(
            pvalues[at], x[target.values == 0], x[target.values == 1], side
        )
    return pvalues


def _mended(pvalues: NDArray, first: NDArray, second: NDArray, side: int) -> NDArray:
    n_first = len(first) - np.isnan(first).sum(axis=0)
    n_second = len(second) - np.isnan(second).sum(axis=0)
    log_count = log_factorial(n_first + n_second) - log_factorial(n_first)
    one = np.exp(log_factorial(n_second) - log_count)
    # Equally large classes can exchange their names, which mirrors every arrangement.
    is_mirrored = (n_first == n_second) & (side == 0)
    least = np.where(is_mirrored, 2 * one, one)

    low_first, high_first = column_ranges(first)
    low_second, high_second = column_ranges(second)
    separates = (high_first < low_second) | (high_second < low_first)
    mended = np.minimum(np.maximum(pvalues, 2 * least), 1)
    for j in np.flatnonzero(separates):
        is_alone = side or is_mirrored[j] or not _is_matched(first[:, j], second[:, j])
        if is_alone:
            mended[j] = least[j]
    return mended


def _is_matched(first: NDArray, second: NDArray) -> bool:
    """Whether an arrangement is as extreme on the other side, as in a skewed column."""
    first = first[~np.isnan(first)].astype(float)
    values = np.sort(np.r_[first, second[~np.isnan(second)]])
    mean = values.mean()
    lowest = values[: len(first)].mean()
    highest = values[-len(first) :].mean()
    opposite = highest - mean if first.mean() < mean else mean - lowest
    return opposite >= abs(first.mean() - mean) * (1 - 1e-9)
