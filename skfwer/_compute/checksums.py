"""Notice that lazy data have changed between two computations, whatever made them.

A column's checksum is its sum with a fixed, irregular weight for each row, so it changes with
the order of the rows too.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from skfwer._input.matrix import Block, with_data

# These change results.

# Of the largest value times the rows: more than adding in another order can change.
_ROUNDING = 1e-14
_MISSING = 1.23456789e-3  # stands for NaN, and is unlike a value of real data

NOT_REPEATABLE = (
    "X had other rows, or another order of rows, when it was computed again, so its rows cannot"
    " be paired with those of y. Call persist() on the data that X and y are taken from, or"
    " save them first, as to_parquet does."
)


class Checksums(NamedTuple):
    n_rows: int
    sums: NDArray  # by column
    tolerances: NDArray

    @classmethod
    def of(cls, block: Block, ranges: NDArray) -> "Checksums":
        """`ranges` has a row of minima and a row of maxima."""
        sizes = np.abs(np.where(np.isnan(ranges), 0, ranges)).max(axis=0)
        tolerances = _ROUNDING * block.shape[0] * (sizes + _MISSING)
        return cls(block.shape[0], _weighted_sums(block), tolerances)

    def of_columns(self, columns: NDArray) -> "Checksums":
        return Checksums(self.n_rows, self.sums[columns], self.tolerances[columns])

    def refuse_change(self, block: Block) -> None:
        with np.errstate(all="ignore"):
            has_changed = np.abs(_weighted_sums(block) - self.sums) > self.tolerances
        if block.shape[0] != self.n_rows or has_changed.any():
            raise ValueError(NOT_REPEATABLE)


def _weighted_sums(block: Block) -> NDArray:
    weights = np.random.default_rng(0).random(block.shape[0]) - 0.5
    with np.errstate(all="ignore"):
        if not isinstance(block, np.ndarray):
            return weights @ with_data(block, _finite(block.data))
        sums = np.einsum("i,ij->j", weights, block)
        again = np.flatnonzero(~np.isfinite(sums))
        sums[again] = weights @ _finite(block[:, again])
    return sums


def _finite(values: NDArray) -> NDArray:
    return np.where(np.isfinite(values), values, _MISSING)
