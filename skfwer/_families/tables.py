"""The table family: tests of independence for columns whose values are labels."""

from abc import abstractmethod
from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse, special

from skfwer._data.blocks import map_column_blocks
from skfwer._data.matrix import Matrix, dense, refuse_columns, stored_columns, with_data
from skfwer._data.target import Classes, Numbers
from skfwer._design.design import Design
from skfwer._families.base import HypothesisTest, Observed
from skfwer._families.builtin import BuiltIn, Outcome
from skfwer._families.paths import Path, Sieve
from skfwer._families.summed import (
    Cells,
    Formula,
    class_sizes,
    count_products,
    first_axis_sum,
    with_first,
)
from skfwer._kernel.effects import Effects
from skfwer._kernel.indicators import level_indicators
from skfwer._kernel.moments import ratio, unit_vector
from skfwer._kernel.shape import extremes
from skfwer._kernel.tables import Tables, count_tables, level_sums
from skfwer._tails.balance import Balancer
from skfwer._tails.contrasts import Contrasts, levels_by_class, levels_by_number
from skfwer._tails.f_test import f_tail
from skfwer._tails.shuffled import ShuffledNull

SMALLEST_EXPECTED = 5


def chi_squared_tail(r_squared: np.ndarray, n_rows: Any, df: Any) -> np.ndarray:
    return special.chdtrc(np.maximum(df, 1), n_rows * r_squared)


class Levels(BuiltIn):
    @abstractmethod
    def outcome(self, block: Matrix) -> Outcome: ...

    @abstractmethod
    def formula(
        self, sizes: np.ndarray, levels: Matrix, gaps: Matrix | None
    ) -> Formula:
        """The arguments are those that `level_indicators` yields."""

    def two_sided(self, X: Matrix) -> Observed:
        return Observed.of(map_column_blocks(self.outcome, X))

    @cached_property
    def balancer(self) -> Balancer | None:
        return (
            Balancer(self.null, _filled)
            if isinstance(self.null, ShuffledNull)
            else None
        )

    def concentration(self, block: Matrix) -> np.ndarray:
        tables = count_tables(block, Classes.single(block.shape[0]))
        return tables.total(1 / tables.counts[:, 0])

    def paths(self, X: Matrix, panel: slice, sieve: Sieve) -> Iterator[Path]:
        if not self.n_products:
            yield from super().paths(X, panel, sieve)
            return
        for at, sizes, levels, gaps in level_indicators(
            _upper_marked(X[:, panel]) if self.side else X[:, panel],
            lambda at: at[sieve.arrange(at + panel.start)],
        ):
            yield self.formula(sizes, levels, gaps).path(
                self, X, at + panel.start, sieve
            )


class LevelsByClass(Levels):
    """Pearson's chi-squared test."""

    titles = "Pearson's chi-squared test", "Pearson's chi-squared test"
    target_type = Classes
    tail = staticmethod(chi_squared_tail)

    def for_categories(self, design: Design) -> HypothesisTest:
        return LevelsByClass(self.name, self.target, self.units)

    def outcome(self, block: Matrix) -> Outcome:
        statistics, pvalues, n, effect, *_ = pearson_test(
            count_tables(block, self.target)
        )
        return statistics, pvalues, *Effects.of_numbers(n, np.abs(effect))

    def contrasts(self, block: Matrix) -> Contrasts:
        return levels_by_class(block, self.target)

    def formula(
        self, sizes: np.ndarray, levels: Matrix, gaps: Matrix | None
    ) -> Formula:
        products = count_products(self.target, levels) + count_products(
            self.target, gaps
        )
        cells = partial(_pearson, self.target.sizes, sizes)
        return Formula(products, cells, self.tail, (len(sizes) - 1) * self.target.df)


class LevelsByNumber(Levels):
    """The analysis of the variance of y across the levels."""

    titles = "F test of y across levels", "F test of y across levels"
    target_type = Numbers
    tail = staticmethod(f_tail)

    def outcome(self, block: Matrix) -> Outcome:
        n_rows, n_columns = block.shape
        column, sizes, sums = level_sums(block, self.target.values)
        df = np.bincount(column) - 1
        r_squared = np.bincount(column, sums**2 / sizes) * (df > 0)
        r_squared[r_squared > 1 - 1e-14] = 1
        with np.errstate(divide="ignore"):
            statistics = (
                ratio(r_squared, df) * np.maximum(n_rows - df - 1, 1) / (1 - r_squared)
            )
        effects = Effects.of_numbers(np.full(n_columns, n_rows), np.sqrt(r_squared))
        return statistics, f_tail(r_squared, n_rows, df), *effects

    def contrasts(self, block: Matrix) -> Contrasts:
        return levels_by_number(block, self.target.values)

    def formula(
        self, sizes: np.ndarray, levels: Matrix, gaps: Matrix | None
    ) -> Formula:
        products = [(unit_vector(self.target.values)[1][None], levels.astype(float))]
        return Formula(products, partial(_anova_of_y, sizes), self.tail, len(sizes) - 1)


def refuse_undirected(tables: Tables) -> None:
    refuse_columns(
        tables.total() > 2,
        "has more than two levels, so it has no direction for a one-sided alternative. Encode "
        "its levels as 0/1 columns, or use alternative='two-sided'.",
    )


def _filled(block: Matrix) -> Matrix:
    """Put the lowest level of each column in its gaps."""
    low = extremes(block)[0]
    if sparse.issparse(block):
        return with_data(
            block,
            np.where(np.isnan(block.data), low[stored_columns(block)], block.data),
        )
    return np.where(np.isnan(block), low, block)


def _upper_marked(block: Matrix) -> Matrix:
    """Put 1 for the larger of two values, and 0 for the other."""
    low, high = extremes(block)
    if sparse.issparse(block) and (low == 0).all():
        return block
    values = dense(block)
    return np.where(np.isnan(values), np.nan, (values == high) & (high > low))


def pearson_test(tables: Tables) -> tuple[np.ndarray, ...]:
    """Return the outcome, and then a mask of the tables with a small expected count."""
    n_levels, class_totals = tables.total(), tables.class_totals()
    n_rows, n_classes = class_totals.sum(axis=1), np.count_nonzero(class_totals, axis=1)
    level_totals = tables.counts.sum(axis=1, keepdims=True)
    expected = level_totals * class_totals[tables.column] / n_rows[tables.column, None]
    terms = ratio((tables.counts - expected) ** 2, expected).sum(axis=1)
    df = np.maximum(n_levels - 1, 0) * (n_classes - 1)
    statistics = np.where(df > 0, tables.total(terms), 0.0)
    small = ((expected > 0) & (expected < SMALLEST_EXPECTED)).any(axis=1)

    # Cramér's V. Only a column with two values has a direction.
    most = n_rows * np.maximum(np.minimum(n_levels, n_classes) - 1, 1)
    upper = np.zeros_like(class_totals)
    last = np.diff(tables.column, append=tables.n_columns) > 0
    upper[tables.column[last]] = tables.counts[last]
    shares = np.where(class_totals > 0, ratio(upper, class_totals), -np.inf)
    n, effect, highest = Effects.of_classes(n_rows, ratio(statistics, most), shares.T)
    return (
        statistics,
        special.chdtrc(np.maximum(df, 1), statistics),
        n,
        np.where(n_levels > 2, np.abs(effect), effect),
        np.where(n_levels > 2, -1, highest),
        (df > 0) & (tables.total(small) > 0),
    )


def _anova_of_y(level_sizes: np.ndarray, y: np.ndarray) -> Cells:
    sums = with_first(0, _by_level(y, level_sizes)[:, 0])
    r_squared = np.einsum(
        "lbj,lbj,lj->bj", sums, sums, ratio(level_sizes > 0, level_sizes)
    )
    return Cells.of_share(r_squared, level_sizes.sum(axis=0), False)


def _by_level(sums: np.ndarray, level_sizes: np.ndarray) -> np.ndarray:
    """Give the levels an axis of their own, in front."""
    shape = *sums.shape[:2], len(level_sizes) - 1, level_sizes.shape[1]
    return np.moveaxis(sums.reshape(shape), 2, 0)


def _pearson(
    sizes: np.ndarray,
    level_sizes: np.ndarray,
    counts: np.ndarray,
    gaps: np.ndarray | None = None,
) -> Cells:
    n = level_sizes.sum(axis=0)
    sizes = class_sizes(sizes, n, gaps)
    weights = ratio(level_sizes > 0, level_sizes * n**2)
    # n times the counts beyond the expected: whole numbers, so equal tables tie exactly.
    excess = n * _by_level(counts, level_sizes)
    excess -= level_sizes[1:, None, None] * sizes[1:]

    def squares(excess: np.ndarray) -> np.ndarray:
        if len(excess) == 1:
            return excess[0] ** 2 * weights.sum(axis=0)
        return first_axis_sum(excess) ** 2 * weights[0] + np.einsum(
            "l...j,l...j,lj->...j", excess, excess, weights[1:]
        )

    of_others = squares(excess)
    of_first = of_others[0] if len(sizes) == 2 else squares(excess.sum(axis=1))
    r_squared = of_first / sizes[0] + first_axis_sum(of_others / sizes[1:])
    return Cells(r_squared, n, np.isnan(r_squared), excess[0, 0])
