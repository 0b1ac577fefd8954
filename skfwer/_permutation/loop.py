"""The permutation loop, which both the permutation test and the check of p-values run.

For each block of columns and each few permutations, it

1. computes the statistics,
2. bounds their p-values,
3. asks a reducer which of them could matter,
4. computes the exact p-values of those candidates, and
5. lets the reducer keep what it needs, such as the k smallest.

Where all columns share a null distribution, as complete columns do under an F test, R² orders
them as the p-values do. Steps 2 to 4 are then skipped, and only what is kept becomes a p-value.
No more than one block by a few permutations of statistics is ever held.
"""

from dataclasses import dataclass
from functools import partial, reduce
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from skfwer._compute.blocks import reduce_whole_columns, stop_if_cancelled, thread_map
from skfwer._compute.processes import Progress
from skfwer._input.matrix import Block, column_major, column_slices, in_pieces
from skfwer._permutation.statistics import (
    Mapped,
    MinusPValue,
    OnOneScale,
    Scale,
    Weighting,
)
from skfwer._score import ColumnSet, PermutedColumns, Score

# These change only speed or memory.

# A block of X is prepared once for all the permutations. It is large enough to repay gathering
# the permuted y, and small enough that several threads can share it in the cache.
_BLOCK_VALUES = 2**22
_MIN_WIDTH = 24
_MAX_WIDTH = 2**14
_STATISTICS_AT_ONCE = 2**20  # which keeps a matrix product efficient
# A formula makes many passes, so its arrays should stay in the cache.
_BOUNDED_AT_ONCE = 2**18
_MIN_BOUNDED_WIDTH = 64  # among fewer columns most cells are candidates anyway


class Kept(NamedTuple):
    """The statistics that a reducer has kept of a few permutations. Larger is more extreme."""

    statistic: NDArray
    scale: Scale
    # Where each came from, if the reducer needs to know.
    permutation: NDArray = np.empty(0, np.intp)
    rank: NDArray = np.empty(0, np.intp)

    def as_minus_pvalues(self) -> "Kept":
        return self._replace(statistic=-self.scale(self.statistic), scale=MinusPValue())


Result = TypeVar("Result", covariant=True)


class PermutationReducer(Protocol[Result]):
    """Keeps what a procedure needs of each permutation. Columns come last rank first."""

    def candidates(self, low: NDArray, high: NDArray) -> NDArray:
        """Mark the cells that could be kept, from bounds on -log p. It may reorder `low`."""

    def update(self, statistics: OnOneScale, ranks: NDArray) -> Kept:
        """Keep what is needed of a block, whose columns have these observed ranks."""

    def merge(self, a: Kept, b: Kept) -> Kept:
        """Join what was kept of different columns, on one scale."""

    def result(self, kept: Kept) -> Result:
        """Finish, once all the columns are merged."""


@dataclass(frozen=True)
class Smallest:
    """The simplest reducer: it keeps the `count` smallest p-values of each permutation."""

    count: int

    def candidates(self, low: NDArray, high: NDArray) -> NDArray:
        return high >= largest(low, self.count).min(axis=1, keepdims=True)

    def update(self, statistics: OnOneScale, ranks: NDArray) -> Kept:
        return Kept(largest(statistics.statistic, self.count), statistics.scale)

    def merge(self, a: Kept, b: Kept) -> Kept:
        return Kept(largest(np.hstack([a.statistic, b.statistic]), self.count), a.scale)

    def result(self, kept: Kept) -> NDArray:
        return kept.scale(kept.statistic)


def largest(statistics: NDArray, count: int) -> NDArray:
    """Return the `count` largest of each row, in no order. The input may be reordered."""
    if statistics.shape[1] <= count:
        return statistics
    if count == 1:
        return statistics.max(axis=1, keepdims=True)
    statistics.partition(-count, axis=1)
    return statistics[:, -count:].copy()


@dataclass(frozen=True)
class PermutationLoop(Generic[Result]):
    reducer: PermutationReducer[Result]
    ranks: NDArray  # of the observed p-values, by test
    weights: NDArray | None = None  # by test
    progress: Progress | None = None

    def run(self, column_sets: list[ColumnSet], permutations: NDArray) -> list[Result]:
        """Return the reducer's result for each few of the permutations, in their order."""
        width = max(permutations.shape[1], min(len(self.ranks), _MAX_WIDTH))
        size = _STATISTICS_AT_ONCE // (width * column_sets[0].score.target.df)
        tasks = in_pieces(permutations, size)
        by_set = []
        for column_set in column_sets:
            each = partial(
                self._reduce_columns, column_set.score, column_set.tests, tasks
            )
            by_set.append(reduce_whole_columns(each, self._merge_tasks, column_set.X))
        kept = reduce(self._merge_tasks, by_set)
        work = 8 * sum(each.statistic.size for each in kept)
        return thread_map(self.reducer.result, kept, work=work)

    def _reduce_columns(
        self, score: Score, tests: NDArray, tasks: list[NDArray], X: Block, at: slice
    ) -> list[Kept]:
        """Go through X, which holds the columns `at` of a set."""
        tests = tests[at]
        n_rows = X.shape[0]
        # A user-defined score sees all of X, on the caller's thread, as it did for the true y.
        is_builtin = not score.info.user_defined
        blocks = [slice(0, len(tests))]
        if is_builtin:
            X = column_major(X)
            size = min(max(_BLOCK_VALUES, _MIN_WIDTH * n_rows), _MAX_WIDTH * n_rows)
            blocks = column_slices(X, size)
        n_permutations = sum(map(len, tasks))
        kept: list[Kept] = []
        for block in blocks:
            columns = block.start + np.argsort(-self.ranks[tests[block]])
            each = partial(
                self._reduce_block, score.for_permutations(X, columns), tests
            )
            # A multiplication inside a matrix product costs about 1/16 of a pass over an
            # element.
            work = n_permutations * len(columns) * X.size // len(tests) // 16
            new = thread_map(each, tasks, work=work if is_builtin else 0, blas=True)
            kept = self._merge_tasks(kept, new) if kept else new
            if self.progress:
                self.progress.advance(n_permutations * len(columns) / len(self.ranks))
        return kept

    def _reduce_block(
        self, prepared: list[PermutedColumns], tests: NDArray, permutations: NDArray
    ) -> Kept:
        kept = []
        for permuted in prepared:
            own = tests[permuted.columns]
            cost = max(permuted.cost, 1 if self.weights is None else len(own))
            pieces = in_pieces(permutations, _BOUNDED_AT_ONCE // cost)
            parts = [self._on_one_scale(permuted, own, few) for few in pieces]
            joined = parts[0]
            if len(parts) > 1:
                joined = OnOneScale(
                    np.vstack([each for each, _ in parts]), joined.scale
                )
            kept.append(self.reducer.update(joined, self.ranks[own]))
        return reduce(self._merge, kept)

    def _on_one_scale(
        self, permuted: PermutedColumns, tests: NDArray, permutations: NDArray
    ) -> OnOneScale:
        """Compute the candidates' p-values, if need be. The other cells count as p = 1."""
        stop_if_cancelled()
        statistics = permuted.statistics(permutations)
        if self.weights is not None:
            statistics = Mapped(statistics, Weighting(self.weights), tests)
        if isinstance(statistics, OnOneScale):
            return statistics
        minus_pvalues = np.full((len(permutations), len(tests)), -1.0)
        if len(tests) < _MIN_BOUNDED_WIDTH:
            at = np.arange(minus_pvalues.size)
        else:
            low, high = statistics.bounds()
            at = np.flatnonzero(self.reducer.candidates(low, high) & (high > 0))
        minus_pvalues.put(at, -statistics.pvalues(at))
        return OnOneScale(minus_pvalues)

    def _merge(self, a: Kept, b: Kept) -> Kept:
        if a.scale != b.scale:
            a = a.as_minus_pvalues()
            b = b.as_minus_pvalues()
        return self.reducer.merge(a, b)

    def _merge_tasks(self, a: list[Kept], b: list[Kept]) -> list[Kept]:
        return list(map(self._merge, a, b))
