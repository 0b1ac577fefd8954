"""Tests of independence for columns whose values are labels.

Against classes it is Pearson's chi-squared test: the sum of (count - expected)² / expected over
the cells of the table. Against a numeric y it is the F test of y across the column's levels.

References
----------
Agresti, A. (2013). Categorical Data Analysis, 3rd edition. Wiley.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import special

from skfwer._compute.blocks import join_blocks, map_blocks, reduce_chunks
from skfwer._compute.moments import ratio, unit_vector
from skfwer._compute.regression import ROUNDING
from skfwer._compute.tables import (
    Levels,
    LevelSums,
    Tables,
    count_tables,
    level_indicators,
    level_sums,
    level_sums_of,
    powers_by_level,
)
from skfwer._compute.tails import F_TAIL, ChiSquaredTail, on_side
from skfwer._input.matrix import (
    Block,
    Matrix,
    column_major,
    column_ranges,
    dense,
    gather_columns,
    is_in_memory,
    refuse_columns,
)
from skfwer._input.target import Classes, Numbers
from skfwer._null.permutation import PermutationNull
from skfwer._permutation.statistics import (
    MAX_SUMMED_CLASSES,
    Cells,
    FromSums,
    Refitted,
    add_up,
    class_sizes,
    counts_by_class,
    is_ill_conditioned,
)
from skfwer._score import LeastEffect, PermutedColumns, Score, ScoreInfo, ScoreResult
from skfwer._warnings import Caveat
from skfwer.scores._least_effect import levels_beyond, table_beyond
from skfwer.scores._linear import effect_of_classes, missing_powers

# These change results.

_MIN_EXPECTED = 5  # Cochran's rule for the chi-squared approximation
# So many distinct whole numbers are taken for codes, however few the rows.
_MAX_CODES = 20


@dataclass(frozen=True)
class ChiSquared(Score):
    target: Classes
    side: int = 0

    info = ScoreInfo(
        "skfwer's contingency_classif",
        "Pearson chi-squared test",
        Classes,
        takes_labels=True,
    )
    # Whether the labels are numbers that the user chose, so that two of them have a direction.
    takes_numbers = False

    def compute(self, X: Matrix) -> ScoreResult:
        # Codes have few levels, so the tables of their partitions are small enough to travel.
        if is_in_memory(X) or self.takes_numbers:
            tested = map_blocks(self._test_block, X)
        else:
            tested = list(
                map(
                    self._test,
                    reduce_chunks(_tables_of_chunk, Tables.merged, X, self.target),
                )
            )
        results, n_small = zip(*tested, strict=True)
        values = sum(n_small), X.shape[1], _MIN_EXPECTED
        warns = any(n_small) and self.takes_numbers
        caveats = (Caveat("small_expected_counts", values),) if warns else ()
        return join_blocks(results)._replace(caveats=caveats)

    def for_permutations(self, X: Block, columns: NDArray) -> list[PermutedColumns]:
        if self.target.df >= MAX_SUMMED_CLASSES:
            return [Refitted(self, X, columns)]
        return [
            _PearsonSums(self, X, each) for each in levels_of(X, columns, self.side)
        ]

    @cached_property
    def null(self) -> PermutationNull:
        return PermutationNull(
            self.target, self.side, ChiSquaredTail(), takes_labels=True
        )

    def floor(
        self, X: Matrix, result: ScoreResult, least: LeastEffect | None
    ) -> NDArray | None:
        return table_beyond(X, result, least, self.side, self.target) if least else None

    def tables(self, block: Block) -> Tables:
        return count_tables(block, self.target)

    def _test_block(self, block: Block) -> tuple[ScoreResult, int]:
        return self._test(self.tables(block))

    def _test(self, tables: Tables) -> tuple[ScoreResult, int]:
        """Also count the tables that have a small expected count."""
        n_levels = tables.total()
        class_totals = tables.class_totals()
        n = class_totals.sum(axis=1)
        n_classes = np.count_nonzero(class_totals, axis=1)
        level_totals = tables.counts.sum(axis=1, keepdims=True)
        expected = level_totals * class_totals[tables.column] / n[tables.column, None]
        df = np.maximum(n_levels - 1, 0) * (n_classes - 1)
        terms = ratio((tables.counts - expected) ** 2, expected).sum(axis=1)
        statistic = np.where(df > 0, tables.total(terms), 0.0)
        is_small = ((expected > 0) & (expected < _MIN_EXPECTED)).any(axis=1)

        # The effect is Cramér's V. Only a column with two values has a direction.
        largest = n * np.maximum(np.minimum(n_levels, n_classes) - 1, 1)
        upper = np.zeros_like(class_totals)
        is_last = np.diff(tables.column, append=tables.n_columns) > 0
        upper[tables.column[is_last]] = tables.counts[is_last]
        shares = np.where(class_totals > 0, ratio(upper, class_totals), -np.inf)
        effect, highest = effect_of_classes(ratio(statistic, largest), shares.T)
        undirected = (n_levels > 2) | (not self.takes_numbers)
        pvalue = special.chdtrc(np.maximum(df, 1), statistic)
        pvalue = on_side(self.side, pvalue, effect, (df > 0) & (n > 2))
        effect[undirected] = np.abs(effect[undirected])
        highest[undirected] = -1
        result = ScoreResult(statistic, pvalue, n, n, effect, highest)
        return result, int(np.count_nonzero((df > 0) & (tables.total(is_small) > 0)))


def _tables_of_chunk(chunk: Block, target: Classes) -> Tables:
    return count_tables(column_major(chunk), target)


class Contingency(ChiSquared):
    """The same test for numbers, which must look like labels and may have a direction."""

    takes_numbers = True

    def tables(self, block: Block) -> Tables:
        tables = super().tables(block)
        refuse_unless_labels(tables, self.side)
        return tables


def refuse_unless_labels(tables: Tables, side: int) -> None:
    n_levels = tables.total()
    n_rows = tables.total(tables.counts.sum(axis=1))
    fractional = tables.total(tables.value % 1 != 0) > 0
    refuse_columns(
        (fractional & (n_levels > 2)) | (n_levels > np.maximum(n_rows / 2, _MAX_CODES)),
        "looks continuous, but contingency_classif needs 0/1 values or category codes. "
        "Use f_classif, welch_classif or kruskal_classif, or bin the column.",
    )
    if side:
        refuse_columns(
            n_levels > 2,
            "has more than two levels, so it has no direction for a one-sided alternative."
            " Encode its levels as 0/1 columns, or use alternative='two-sided'.",
        )


def levels_of(X: Block, columns: NDArray, side: int) -> list[Levels]:
    """Do as `level_indicators`. For one side, what is indicated is the larger of two values."""
    block = gather_columns(X, columns)
    if side:
        low, high = column_ranges(block)
        if isinstance(block, np.ndarray) or low.any():
            values = dense(block)
            block = np.where(np.isnan(values), np.nan, (values == high) & (high > low))
    found = level_indicators(block)
    return [levels._replace(columns=columns[levels.columns]) for levels in found]


def _by_level(sums: NDArray, level_sizes: NDArray) -> NDArray:
    """Give the levels after the first an axis of their own, in front."""
    shape = *sums.shape[:2], len(level_sizes) - 1, level_sizes.shape[1]
    return np.moveaxis(sums.reshape(shape), 2, 0)


class _PearsonSums(FromSums):
    tail = ChiSquaredTail()

    def __init__(self, score: ChiSquared, X: Block, levels: Levels) -> None:
        super().__init__(score, X, levels.columns)
        self.target = score.target
        self.level_sizes = levels.sizes
        self.n = levels.sizes.sum(axis=0)
        self.weights = ratio(levels.sizes > 0, levels.sizes * self.n**2)
        self.products = counts_by_class(score.target, levels.indicators, levels.missing)
        self.df = (len(levels.sizes) - 1) * score.target.df
        self.cost = levels.indicators.shape[1]

    def formula(self, *sums: NDArray) -> Cells:
        sizes = class_sizes(self.target, self.n, *sums[1:])
        # n times the counts beyond the expected: whole numbers, so equal tables tie exactly.
        excess = self.n * _by_level(sums[0], self.level_sizes)
        excess -= self.level_sizes[1:, None, None] * sizes[1:]
        of_others = self._squares(excess)
        of_first = of_others[0] if len(sizes) == 2 else self._squares(excess.sum(1))
        r_squared = of_first / sizes[0] + add_up(of_others / sizes[1:])
        return Cells(r_squared, self.n, np.isnan(r_squared), excess[0, 0])

    def _squares(self, excess: NDArray) -> NDArray:
        """Add up the levels. The first has minus the excess of all the others."""
        if len(excess) == 1:
            return excess[0] ** 2 * self.weights.sum(axis=0)
        of_others = np.einsum("l...j,l...j,lj->...j", excess, excess, self.weights[1:])
        return excess.sum(axis=0) ** 2 * self.weights[0] + of_others


@dataclass(frozen=True)
class AnovaOfTarget(Score):
    """The analysis of the variance of a numeric y across the levels of each column."""

    target: Numbers
    side: int = 0

    info = ScoreInfo(
        "skfwer's f_regression", "across-level F test", Numbers, takes_labels=True
    )

    def compute(self, X: Matrix) -> ScoreResult:
        y = unit_vector(self.target.values)
        if is_in_memory(X):
            sums = map_blocks(level_sums, X, y)
        else:
            powers = reduce_chunks(powers_by_level, Tables.merged, X, Numbers(y))
            sums = list(map(level_sums_of, powers))
        return join_blocks([self._test(each) for each in sums])

    def for_permutations(self, X: Block, columns: NDArray) -> list[PermutedColumns]:
        return [_LevelSums(self, X, each) for each in levels_of(X, columns, 0)]

    @cached_property
    def null(self) -> PermutationNull:
        return PermutationNull(self.target, takes_labels=True)

    def floor(
        self, X: Matrix, result: ScoreResult, least: LeastEffect | None
    ) -> NDArray | None:
        return levels_beyond(X, result, least, self.target) if least else None

    def _test(self, levels: LevelSums) -> ScoreResult:
        df = np.bincount(levels.column, minlength=len(levels.n)) - 1
        n = levels.n
        between = np.bincount(levels.column, levels.sums**2 / levels.sizes, len(df))
        r_squared = np.where(df > 0, between, 0)
        r_squared[r_squared > 1 - ROUNDING] = 1
        with np.errstate(divide="ignore"):
            odds = r_squared / (1 - r_squared)
            statistic = ratio(odds, df) * np.maximum(n - df - 1, 1)
        pvalue = F_TAIL(r_squared, n, df)
        return ScoreResult(
            statistic, pvalue, n, n, effect=np.sqrt(r_squared), df=n - df - 1
        )


class _LevelSums(FromSums):
    tail = F_TAIL

    def __init__(self, score: AnovaOfTarget, X: Block, levels: Levels) -> None:
        super().__init__(score, X, levels.columns)
        self.level_sizes = levels.sizes
        self.n = levels.sizes.sum(axis=0)
        self.weights = ratio(levels.sizes > 0, levels.sizes)
        y = unit_vector(score.target.values)
        self.products = [(y[None], levels.indicators.astype(float))]
        self.products += missing_powers(y, levels.missing)
        self.df = len(levels.sizes) - 1
        self.cost = levels.indicators.shape[1]

    def formula(self, *sums: NDArray) -> Cells:
        # y sums to 0 and has length 1, less what the missing rows hold of each.
        missing_y, missing_yy = sums[1] if sums[1:] else np.zeros((2, 1))
        others = _by_level(sums[0], self.level_sizes)[:, 0]
        of_mean = missing_y**2 / np.maximum(self.n, 1)
        between = (add_up(others) + missing_y) ** 2 * self.weights[0] - of_mean
        between += np.einsum("lbj,lbj,lj->bj", others, others, self.weights[1:])
        y_squares = 1 - missing_yy - of_mean
        r_squared = np.maximum(between, 0) / y_squares
        return Cells(
            r_squared, self.n, is_ill_conditioned(r_squared, y_squares), between
        )
