"""The map of balanced shuffles: from a nominal p-value to its chance under shuffles.

It depends on the values of the column and of y, and never on their pairing or on other
columns. So shuffles stay exact however crude it is, and only their power depends on it.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from skfwer._data.blocks import map_column_blocks
from skfwer._data.matrix import Matrix
from skfwer._tails.shuffled import ShuffledNull

# The map is known at these powers of the threshold, and is straight between them in logs.
_POWERS = np.array([0.5, 1, 2])
_STRONGEST = 800  # -log p beyond the least float, which stands for p = 0
_FLATTEST, _STEEPEST = 0.002, 4  # slopes, so that a stronger column always comes first
_ODD = np.uint64(0x9E3779B97F4A7C15)  # 2**64 over the golden ratio, which scatters bits


@dataclass(frozen=True)
class BrokenLines:
    starts: np.ndarray  # the strengths at which the slope changes
    bends: np.ndarray  # by how much: (starts, columns)
    first: int = 0  # the number of the first column

    def __call__(self, columns: np.ndarray, strengths: np.ndarray) -> np.ndarray:
        strengths = np.minimum(strengths, _STRONGEST)
        total, beyond = np.zeros_like(strengths), np.empty_like(strengths)
        bends = self.bends.take(columns - self.first, axis=1).astype(strengths.dtype)
        for start, bend in zip(self.starts.tolist(), bends, strict=True):
            np.maximum(strengths, start, out=beyond)
            beyond -= start
            beyond *= bend
            total += beyond
        return total


class Balancer:
    """`filled` gives columns without gaps, whose place would tell how they pair with y."""

    def __init__(self, null: ShuffledNull, filled: Callable[[Matrix], Matrix]) -> None:
        self.null, self.filled = null, filled
        # For each level: ascending signatures of columns, and their bends.
        self._known: dict[float, tuple[np.ndarray, np.ndarray]] = {}

    def map_of(self, block: Matrix, level: float, first: int = 0) -> BrokenLines:
        """Solve once for columns that have the same values, as rare ones do."""
        (signatures,) = map_column_blocks(self._signatures, block)
        known, bends = self._known.get(
            level, (signatures[:0], np.empty((0, len(_POWERS))))
        )
        distinct, columns = np.unique(signatures, return_index=True)
        if len(new := np.sort(columns[~np.isin(distinct, known)])):
            (more,) = map_column_blocks(
                self._bends, block, level, columns=new, cells=self.null.cells
            )
            order = np.argsort(known := np.r_[known, signatures[new]])
            known, bends = self._known[level] = known[order], np.r_[bends, more][order]
        starts = np.r_[0, _POWERS[:-1]] * -np.log(level)
        return BrokenLines(
            starts, bends[np.searchsorted(known, signatures)].T.copy(), first
        )

    def _signatures(self, block: Matrix) -> tuple[np.ndarray]:
        """Add up a hash of each value, which their order cannot change."""
        x = self.filled(block)
        values = (x.data if sparse.issparse(x) else x).astype(np.float32)
        values += 0  # which makes -0.0 and 0.0 one value
        bits = values.view(np.uint32).astype(np.uint64) * _ODD
        bits ^= bits >> np.uint64(29)
        bits *= _ODD
        if not sparse.issparse(x):
            return (bits.sum(axis=0),)
        return (np.diff(np.r_[np.uint64(0), bits.cumsum()][x.indptr]),)

    def _bends(self, block: Matrix, level: float) -> tuple[np.ndarray]:
        parts = self.null.contrasts(self.filled(block))
        widths = np.diff(_POWERS, prepend=0) * -np.log(level)
        slopes, height = [np.ones(block.shape[1])], 0
        for power, width in zip(_POWERS, widths, strict=True):
            chance = self.null.chance_of(parts, level**power)
            slope = (-np.log(np.maximum(chance, 1e-300)) - height) / width
            # Where no shuffle reaches, the line goes on as it was.
            slopes.append(
                np.where(chance > 0, slope.clip(_FLATTEST, _STEEPEST), slopes[-1])
            )
            height = height + slopes[-1] * width
        return (np.diff(slopes[1:], axis=0, prepend=0).T,)
