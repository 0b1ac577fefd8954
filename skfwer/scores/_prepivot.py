"""Prepivoting: map each column's p-value to about its probability under permutations.

Rare and skewed columns have small nominal p-values far more often than the rest, so they would
set the threshold for all. After the map all columns have about the same null distribution,
which is the idea of the min-P procedure.

The map depends on the values of the column and of y, and never on their pairing or on other
columns. So the permutation test stays exact however crude the map is, and only its power
depends on it. It is computed at three p-values, and is linear between them on a log scale.

References
----------
Beran, R. (1988). Prepivoting test statistics: a bootstrap view of asymptotic refinements.
Journal of the American Statistical Association 83, 687-697.
"""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from skfwer._compute.blocks import map_blocks, reduce_whole_columns
from skfwer._compute.sums import measure_columns, standardised
from skfwer._input.matrix import (
    Block,
    Matrix,
    column_major,
    column_ranges,
    columns_where,
    fill_missing,
    gather_columns,
)
from skfwer._input.target import RawTarget, Target
from skfwer._null.adjusted import AdjustedNull
from skfwer._null.permutation import PermutationNull
from skfwer._permutation.statistics import Mapped, mapped_pvalues
from skfwer._score import PermutedColumns, Score, ScoreInfo, ScoreResult, Statistics

# Of the threshold: the p-values at which the map is computed.
_POWERS = np.array([0.5, 1, 2])

# These change results.

_MAX_LOG_EVIDENCE = 800  # -log p beyond the smallest float, which stands for p = 0
# A positive slope keeps a smaller p-value the smaller.
_MIN_SLOPE = 0.002
_MAX_SLOPE = 4

# 2**64 over the golden ratio, which mixes bits well.
_SCATTER = np.uint64(0x9E3779B97F4A7C15)


def prepivoted(score: Score, threshold: float) -> Score:
    """Return the score with its p-values mapped, most accurately around the threshold."""

    def mapped(test: Score) -> Score:
        if not isinstance(test.null, PermutationNull | AdjustedNull):
            return test  # its p-values are permutation p-values already
        info = replace(test.info, correlates=False)
        null = (
            test.null.unadjusted if isinstance(test.null, AdjustedNull) else test.null
        )
        return Prepivoted(test.target, test.side, info, test, null, threshold)

    return score.with_each_test(mapped)


class _PiecewiseLinear(NamedTuple):
    """A map of -log p for each column."""

    knots: NDArray
    bends: NDArray  # the change of slope at each knot, of shape (knots, columns)

    def __call__(self, columns: NDArray, log_evidence: NDArray) -> NDArray:
        log_evidence = np.minimum(log_evidence, _MAX_LOG_EVIDENCE)
        total = np.zeros_like(log_evidence)
        beyond = np.empty_like(log_evidence)
        bends = self.bends.take(columns, axis=1).astype(log_evidence.dtype)
        for knot, bend in zip(self.knots.tolist(), bends, strict=True):
            np.maximum(log_evidence, knot, out=beyond)
            beyond -= knot
            beyond *= bend
            total += beyond
        return total


@dataclass(frozen=True)
class Prepivoted(Score):
    target: Target | RawTarget
    side: int
    info: ScoreInfo
    score: Score
    null: PermutationNull
    threshold: float
    # The bends, by a hash of a column's values. Rare columns often have the same values.
    _known: dict[int, list[float]] = field(default_factory=dict)

    def compute(self, X: Matrix) -> ScoreResult:
        result = self.score.compute(X)
        pvalue = reduce_whole_columns(
            partial(self._mapped, result.pvalue), np.append, X
        )
        return result._replace(pvalue=pvalue)

    def for_permutations(self, X: Block, columns: NDArray) -> list[PermutedColumns]:
        parts = self.score.for_permutations(X, columns)
        maps = [self._map_of(gather_columns(X, part.columns)) for part in parts]
        return list(map(_MappedColumns, parts, maps))

    def _mapped(self, pvalues: NDArray, block: Block, at: slice) -> NDArray:
        column_map = self._map_of(column_major(block))
        return mapped_pvalues(column_map, np.arange(block.shape[1]), pvalues[at])

    def _map_of(self, block: Block) -> _PiecewiseLinear:
        hashes = np.concatenate(map_blocks(self._hashes, block)).tolist()
        new = {
            key: column for column, key in enumerate(hashes) if key not in self._known
        }
        if new:
            columns = np.sort(list(new.values()))
            cells = self.null.cells
            bends = np.vstack(
                map_blocks(self._bends, block, columns=columns, cells=cells)
            )
            for column, bend in zip(columns, bends.tolist(), strict=True):
                self._known.setdefault(hashes[column], bend)
        knots = np.r_[0, _POWERS[:-1]] * -np.log(self.threshold)
        return _PiecewiseLinear(knots, np.array([self._known[key] for key in hashes]).T)

    def _complete(self, block: Block) -> Block:
        """Fill in the missing values, whose places would tell how the column pairs with y."""
        if self.null.takes_labels:
            return fill_missing(block, column_ranges(block)[0])
        block = self.null.transformed(block)
        if columns_where(np.isnan, block).any():
            moments = measure_columns(block)
            means = (moments.anchor + moments.offset)[0]
            block = fill_missing(block.astype(float), means)
        return standardised(block)

    def _hashes(self, block: Block) -> NDArray:
        """Add up a hash of each value, which their order cannot change."""
        x = self._complete(block)
        values = (x if isinstance(x, np.ndarray) else x.data).astype(np.float32)
        values += 0  # which makes -0.0 and 0.0 one value
        bits = values.view(np.uint32).astype(np.uint64) * _SCATTER
        bits ^= bits >> np.uint64(29)
        bits *= _SCATTER
        if isinstance(x, np.ndarray):
            return bits.sum(axis=0)
        return np.diff(np.r_[np.uint64(0), bits.cumsum()][x.indptr])

    def _bends(self, block: Block) -> NDArray:
        contrasts = self.null.contrasts(self._complete(block))
        widths = np.diff(_POWERS, prepend=0) * -np.log(self.threshold)
        slopes = [np.ones(block.shape[1])]
        height = np.zeros(block.shape[1])
        for power, width in zip(_POWERS, widths, strict=True):
            probability = self.null.probability_below(contrasts, self.threshold**power)
            slope = (-np.log(np.maximum(probability, 1e-300)) - height) / width
            # Where no permutation reaches, the map goes on as it was.
            slope = slope.clip(_MIN_SLOPE, _MAX_SLOPE)
            slopes.append(np.where(probability > 0, slope, slopes[-1]))
            height += slopes[-1] * width
        return np.diff(slopes[1:], axis=0, prepend=0).T


class _MappedColumns:
    def __init__(self, permuted: PermutedColumns, column_map: _PiecewiseLinear) -> None:
        self.permuted = permuted
        self.column_map = column_map
        self.columns = permuted.columns
        self.cost = max(permuted.cost, len(permuted.columns))

    def statistics(self, permutations: NDArray) -> Statistics:
        statistics = self.permuted.statistics(permutations)
        return Mapped(statistics, self.column_map, np.arange(len(self.columns)))
