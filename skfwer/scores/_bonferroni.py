"""Several tests of one feature. It gets min(1, their number times the smallest p-value).

That is Bonferroni's rule, and is valid under any dependence between the tests. They may be one
for each target, one for each level of a categorical column, or one for each contrast of
repeated measures.

References
----------
Dunn, O. J. (1961). Multiple comparisons among means. Journal of the American Statistical
Association 56, 52-64.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from skfwer._compute.blocks import join_blocks, map_blocks
from skfwer._design.adjustment import CovariateModel
from skfwer._input.matrix import (
    BLOCK_ELEMENTS,
    Block,
    Matrix,
    Pair,
    column_major,
    columns_known_as,
    gather_columns,
    in_pieces,
    slices,
)
from skfwer._input.target import RawTarget, Target
from skfwer._score import (
    BY_COLUMN,
    NullApproximation,
    PermutedColumns,
    Score,
    ScoreInfo,
    ScoreResult,
    Statistics,
    Transform,
)
from skfwer.scores._linear import take_results

# These change only speed or memory.

_MAX_NULL_COLUMNS = 1024  # at once, since each has a histogram for every class


class Part(NamedTuple):
    """One kind of test of some columns."""

    score: Score
    tested: Block  # what it sees of them
    owner: NDArray  # the column that each of those belongs to, ascending


class Piece(NamedTuple):
    """All the tests of a few adjacent columns."""

    at: slice
    parts: list[Part]
    n_tests: NDArray  # by column


# Cuts a block into pieces.
Pieces = Callable[[Block], Iterator[Piece]]


@dataclass(frozen=True)
class BonferroniMin(Score):
    """Each of the scores tests each of a column's `expanded` columns."""

    scores: list[Score]  # the first says what is assumed

    @property
    def target(self) -> Target | RawTarget:
        return self.scores[0].target

    @property
    def side(self) -> int:
        return self.scores[0].side

    @property
    def info(self) -> ScoreInfo:
        return self.scores[0].info

    def compute(self, X: Matrix) -> ScoreResult:
        return join_blocks(map_blocks(self._best_tests, X))

    def for_permutations(self, X: Block, columns: NDArray) -> list[PermutedColumns]:
        pieces = self.pieces(gather_columns(X, columns))
        return [JoinedColumns(columns[piece.at], piece.parts) for piece in pieces]

    @cached_property
    def null(self) -> NullApproximation | None:
        nulls = [score.null for score in self.scores if score.null]
        return JoinedNull(self.pieces, nulls) if nulls else None

    @property
    def covariate_model(self) -> CovariateModel | None:
        return self.scores[0].covariate_model

    @property
    def transformed(self) -> Transform:
        return self.scores[0].transformed

    def with_each_test(self, change: Callable[[Score], Score]) -> Score:
        scores = [score.with_each_test(change) for score in self.scores]
        return replace(self, scores=scores)

    def pieces(self, block: Block) -> Iterator[Piece]:
        """Take a few columns at a time, since each may have many tests."""
        for at in slices(block.shape[1], BLOCK_ELEMENTS // block.shape[0]):
            with columns_known_as(range(at.start, at.stop)):
                tested, owner = self.expanded(block[:, at])
            tested = column_major(tested)
            parts = [Part(score, tested, owner) for score in self.scores]
            yield Piece(at, parts, np.bincount(owner) * len(parts))

    def _best_tests(self, block: Block) -> ScoreResult:
        """Describe each column by the best of its tests. It has no one estimate."""
        results = []
        for _, parts, n_tests in self.pieces(block):
            each = join_blocks([part.score.compute(part.tested) for part in parts])
            owners = np.concatenate([part.owner for part in parts])
            order = np.lexsort((-each.statistic, each.pvalue, owners))
            best = take_results(each, order[n_tests.cumsum() - n_tests])
            pvalue = np.minimum(best.pvalue * n_tests, 1)
            effect = best.effect if self.side else np.abs(best.effect)
            rows = best.n_observed, best.n_tested
            results.append(
                ScoreResult(best.statistic, pvalue, *rows, effect, variant=best.variant)
            )
        return join_blocks(results)


def best_of(results: list[ScoreResult]) -> ScoreResult:
    """Join several tests of the same columns, and describe each column by its best."""
    best, *others = results
    every = np.arange(len(best.pvalue))
    for other in others:
        best = with_winners(best, every, other, other.pvalue < best.pvalue)
    return best._replace(pvalue=np.minimum(len(results) * best.pvalue, 1))


def with_winners(
    result: ScoreResult, columns: NDArray, rival: ScoreResult, wins: NDArray
) -> ScoreResult:
    """Describe some of the columns by another test of them, where that wins."""
    fields: dict = {}
    for name in BY_COLUMN:
        own = getattr(result, name)
        other = getattr(rival, name)
        field = np.broadcast_to(own, len(result.pvalue)).astype(
            np.result_type(own, other)
        )
        field[columns[wins]] = np.broadcast_to(other, len(wins))[wins]
        fields[name] = field
    return result._replace(**fields, moments=None)


class JoinedColumns:
    def __init__(self, columns: NDArray, parts: list[Part]) -> None:
        self.columns = columns
        self.parts: list[PermutedColumns] = []
        # Of the tests of each part, as positions in `columns`.
        self.owners: list[NDArray] = []
        for score, tested, owner in parts:
            prepared = score.for_permutations(tested, np.arange(len(owner)))
            self.parts += prepared
            self.owners += [owner[each.columns] for each in prepared]
        self.n_tests = np.bincount(np.concatenate(self.owners))
        widths = list(map(len, self.owners))
        self.cost = max(*widths, sum(widths) // 4)

    def statistics(self, permutations: NDArray) -> Statistics:
        parts = [part.statistics(permutations) for part in self.parts]
        bounds = [part.bounds() for part in parts]
        low = np.zeros((len(permutations), len(self.columns)), np.float32)
        high = low.copy()
        for owner, part_bounds in zip(self.owners, bounds, strict=True):
            for joined, each in zip((low, high), part_bounds, strict=True):
                _raise_to(joined, each, owner)
        return _JoinedStatistics(self, parts, [each[1] for each in bounds], low, high)


def _raise_to(joined: NDArray, values: NDArray, owner: NDArray) -> None:
    """Raise each column of `joined` to the largest of the columns of `values` that it owns."""
    starts = np.flatnonzero(np.diff(owner, prepend=-1))
    if len(starts) < len(owner):
        values = np.maximum.reduceat(values, starts, axis=1)
    at = slice(None) if len(starts) == joined.shape[1] else owner[starts]
    joined[:, at] = np.maximum(joined[:, at], values)


class _JoinedStatistics(NamedTuple):
    source: JoinedColumns
    parts: list[Statistics]
    highs: list[NDArray]  # the upper bounds of each part
    low: NDArray  # the bounds on each column's best test
    high: NDArray

    def bounds(self) -> Pair:
        # Widened a little, since they have single precision.
        cost = np.log(self.source.n_tests).astype(np.float32)
        low = self.low - (cost + 1e-4)
        high = self.high - (cost - 1e-4)
        return np.maximum(low, 0), np.maximum(high, 0)

    def pvalues(self, at: NDArray) -> NDArray:
        permutation, column = np.divmod(at, self.low.shape[1])
        smallest = np.ones(len(at))
        to_reach = self.low.take(at) * (1 - 1e-4)
        parts = zip(self.parts, self.highs, self.source.owners, strict=True)
        for part, high, owner in parts:
            # List each cell's tests in this part, and keep those that could be its best.
            counts = np.bincount(owner, minlength=self.low.shape[1])
            cell = np.repeat(np.arange(len(at)), counts[column])
            first = permutation * len(owner) + (counts.cumsum() - counts)[column]
            before = counts[column].cumsum() - counts[column]
            tests = (first - before)[cell] + np.arange(len(cell))
            could = high.take(tests) >= to_reach[cell]
            np.minimum.at(smallest, cell[could], part.pvalues(tests[could]))
        return np.minimum(smallest * self.source.n_tests[column], 1)


class JoinedNull:
    """Each test is checked and corrected as usual."""

    def __init__(
        self,
        pieces: Pieces,
        nulls: list[NullApproximation],
        *,
        sees_raw_columns: bool = False,
    ) -> None:
        self.pieces = pieces
        self.nulls = nulls
        self.sees_raw_columns = sees_raw_columns
        self.cells = nulls[0].cells
        self.checked_values = nulls[0].checked_values

    def pvalues(self, block: Block) -> NDArray:
        joined = np.ones(block.shape[1])
        for null, tested, owner, n_tests in self._tests(block):
            np.minimum.at(joined, owner, n_tests * null.pvalues(tested))
        return joined

    def rejection_probability(self, block: Block, threshold: float) -> NDArray:
        joined = np.zeros(block.shape[1])
        for null, tested, owner, n_tests in self._tests(block):
            each = null.rejection_probability(tested, threshold / n_tests)
            np.add.at(joined, owner, each)
        return joined

    def min_pvalue(self) -> float:
        return min(null.min_pvalue() for null in self.nulls)

    def leverage(self, block: Block) -> NDArray:
        joined = np.zeros(block.shape[1])
        for null, tested, owner, _ in self._tests(block):
            np.maximum.at(joined, owner, null.leverage(tested))
        return joined

    def calibrated(self, inflation: float, threshold: float) -> float:
        return self.nulls[0].calibrated(inflation, threshold)

    def _tests(
        self, block: Block
    ) -> Iterator[tuple[NullApproximation, Block, NDArray, int]]:
        """Yield a null, some tested columns, their owners, and how many tests those have."""
        for at, parts, n_tests in self.pieces(block):
            for score, tested, owner in parts:
                if score.null is None:
                    continue
                for count in np.unique(n_tests[owner]).tolist():
                    columns = np.flatnonzero(n_tests[owner] == count)
                    for few in in_pieces(columns, _MAX_NULL_COLUMNS):
                        yield score.null, tested[:, few], at.start + owner[few], count
