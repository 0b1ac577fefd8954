"""Several tests of one feature. It gets min(1, their number times the smallest p-value).

That is Bonferroni's rule, and is valid under any dependence between the tests. They may be one
for each target, one for each level of a categorical column, or one for each contrast of
repeated measures.

References
----------
Dunn, O. J. (1961). Multiple comparisons among means. Journal of the American Statistical
Association 56, 52-64.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from skfwer._compute.blocks import join_blocks, map_blocks
from skfwer._compute.confounders import membership
from skfwer._compute.moments import ratio, unit_vector
from skfwer._compute.regression import stable_fit
from skfwer._compute.tables import count_tables
from skfwer._design.design import Design
from skfwer._input.matrix import (
    BLOCK_ELEMENTS,
    Block,
    Matrix,
    Pair,
    Sparse,
    column_major,
    columns_known_as,
    dense,
    gather_columns,
    in_pieces,
    slices,
)
from skfwer._input.target import Classes, RawTarget, Target
from skfwer._score import (
    NullApproximation,
    PermutedColumns,
    Score,
    ScoreInfo,
    ScoreResult,
    Statistics,
)
from skfwer._validity.null import as_tested
from skfwer.scores._adjusted import CovariateAdjusted
from skfwer.scores._linear import take_results
from skfwer.scores._tables import refuse_unless_labels

_MAX_NULL_COLUMNS = 1024  # at once, since each has a histogram for every class
_MAX_ALL_PAIRS = 6  # classes; the pairs of more would cost too large a factor


@dataclass(frozen=True)
class BonferroniMin:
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

    def permuted(self, X: Block, columns: NDArray) -> list[PermutedColumns]:
        prepared: list[PermutedColumns] = []
        for at, tested, owner, _ in self.in_blocks(gather_columns(X, columns)):
            every = np.arange(len(owner))
            parts = [p for score in self.scores for p in score.permuted(tested, every)]
            prepared.append(_JoinedColumns(columns[at], parts, owner))
        return prepared

    @cached_property
    def null(self) -> NullApproximation | None:
        nulls = [score.null for score in self.scores if score.null]
        return _JoinedNull(self, nulls) if nulls else None

    def expanded(self, block: Block) -> tuple[Block, NDArray]:
        """Return the columns to be tested, and the block's ascending columns that own them."""
        return block, np.arange(block.shape[1])

    def in_blocks(
        self, block: Block
    ) -> Iterator[tuple[slice, Block, NDArray, NDArray]]:
        """Yield a few columns at a time, with `expanded` and their numbers of tests."""
        for at in slices(block.shape[1], BLOCK_ELEMENTS // block.shape[0]):
            with columns_known_as(range(at.start, at.stop)):
                tested, owner = self.expanded(block[:, at])
            yield at, column_major(tested), owner, np.bincount(owner) * len(self.scores)

    def _best_tests(self, block: Block) -> ScoreResult:
        """Describe each column by the best of its tests. It has no one estimate."""
        results = []
        for _, tested, owner, n_tests in self.in_blocks(block):
            each = join_blocks([score.compute(tested) for score in self.scores])
            owners = np.tile(owner, len(self.scores))
            order = np.lexsort((-each.statistic, each.pvalue, owners))
            best = take_results(each, order[n_tests.cumsum() - n_tests])
            pvalue = np.minimum(best.pvalue * n_tests, 1)
            effect = best.effect if self.side else np.abs(best.effect)
            rows = best.n_observed, best.n_tested
            results.append(ScoreResult(best.statistic, pvalue, *rows, effect))
        return join_blocks(results)


@dataclass(frozen=True)
class EachLevel(BonferroniMin):
    """Labels under a design. They cannot be averaged, but their indicators can."""

    design: Design
    name: str  # of the score function
    checks_columns: bool = False  # whether to refuse those that do not look like labels

    @cached_property
    def info(self) -> ScoreInfo:
        info = self.scores[0].info
        test = f"level-by-level {info.test}"
        return ScoreInfo(self.name, test, info.target_type, "labels")

    def expanded(self, block: Block) -> tuple[Block, NDArray]:
        values = dense(block)
        tables = count_tables(values)
        if self.checks_columns:
            refuse_unless_labels(tables, self.side)
        # Two levels need one indicator, and a column that is all NaN gets one too.
        n_levels = tables.total()
        is_first = np.diff(tables.column, prepend=-1) > 0
        wanted = ~(is_first & (n_levels[tables.column] == 2))
        empty = np.flatnonzero(n_levels == 0)
        owner = np.r_[tables.column[wanted], empty]
        level = np.r_[tables.value[wanted], empty]
        order = np.argsort(owner, kind="stable")
        owner = owner[order]
        level = level[order]
        indicators = []
        for at in slices(len(owner), BLOCK_ELEMENTS // len(values)):
            some = values[:, owner[at]]
            marks = np.where(np.isnan(some), np.nan, some == level[at])
            indicators.append(sparse.csc_array(marks))
        return self.design.averaged(sparse.hstack(indicators, format="csc")), owner


@dataclass(frozen=True)
class RepeatedMeasures(BonferroniMin):
    """Three or more rows of a subject that are not exchangeable.

    Each subject gives one number for each contrast of y. Its score is the paired test, for
    which that number d becomes the two rows -d and d.
    """

    within: CovariateAdjusted  # the test that would take the rows for exchangeable
    subjects: NDArray

    @cached_property
    def info(self) -> ScoreInfo:
        name = self.within.info.name
        test = "paired-contrast F test"
        return replace(self.scores[0].info, name=name, test=test, estimand="")

    def compute(self, X: Matrix) -> ScoreResult:
        within = self.within.compute(X)
        result = super().compute(X)._replace(n_tested=within.n_tested)
        return result._replace(effect=within.effect, highest=within.highest)

    def expanded(self, block: Block) -> tuple[Block, NDArray]:
        x = dense(as_tested(block, self.within.info.values))
        model = self.within.model
        observed = (~np.isnan(x)).astype(float)
        residuals = stable_fit(x, model.confounders, model.y_basis)[1]
        differences = []
        for high, low in self._contrasts:
            weights = high @ observed, low @ observed
            d = ratio(high @ residuals, weights[0]) - ratio(low @ residuals, weights[1])
            # A subject that lacks one side counts as 0, which no flip of sign changes.
            d[(np.minimum(*weights) == 0) | (np.abs(d) <= 1e-12)] = 0
            differences.append(d)
        d = np.stack(differences, axis=-1).reshape(len(differences[0]), -1)
        owner = np.arange(x.shape[1]).repeat(len(differences))
        return np.stack([-d, d], axis=1).reshape(-1, d.shape[1]), owner

    @cached_property
    def _contrasts(self) -> list[list[Sparse]]:
        """For each contrast, the weights of the rows on its two sides, by subject."""
        target = self.within.target
        members = membership(self.subjects)
        sizes = np.bincount(self.subjects)
        if isinstance(target, Classes):
            # The difference of two classes is symmetric, which one against the rest is not.
            # Among many classes, those that are 1, 2, 4, ... apart are compared.
            inside = target.columns().T
            n_classes = len(target.labels)
            pairs = list(combinations(range(n_classes), 2))
            if n_classes > _MAX_ALL_PAIRS:
                pairs = [(a, b) for a, b in pairs if (b - a).bit_count() == 1]
            sides = [(inside[b], inside[a]) for a, b in pairs]
        else:
            y = unit_vector(target.values)
            y = y - (members @ y / sizes)[self.subjects]
            y[np.abs(y) <= 1e-12] = 0
            sides = [(np.maximum(y, 0), np.maximum(-y, 0))]
        members = members[np.flatnonzero(sizes > 1)]
        return [[members.multiply(rows).tocsr() for rows in both] for both in sides]


class _JoinedColumns:
    def __init__(
        self, columns: NDArray, parts: list[PermutedColumns], owner: NDArray
    ) -> None:
        self.columns = columns
        self.parts = parts
        self.owners = [owner[part.columns] for part in parts]
        self.n_tests = np.bincount(np.concatenate(self.owners))
        self.cost = max(len(owner), sum(map(len, self.owners)) // 4)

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
    source: _JoinedColumns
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


class _JoinedNull:
    """Each test is checked and corrected as usual."""

    def __init__(self, score: BonferroniMin, nulls: list[NullApproximation]) -> None:
        self.score = score
        self.nulls = nulls
        self.cells = nulls[0].cells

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
        for at, tested, owner, n_tests in self.score.in_blocks(block):
            for null, count in product(self.nulls, np.unique(n_tests).tolist()):
                columns = np.flatnonzero(n_tests[owner] == count)
                for few in in_pieces(columns, _MAX_NULL_COLUMNS):
                    yield null, tested[:, few], at.start + owner[few], count
