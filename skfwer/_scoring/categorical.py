"""Tests of independence for columns whose values are labels."""

from typing import Any

import numpy as np
from scipy import special

from skfwer._data.blocks import map_column_blocks
from skfwer._data.matrix import Matrix
from skfwer._data.target import Classes, Numbers, Target
from skfwer._kernel.effects import Effects
from skfwer._kernel.moments import ratio
from skfwer._kernel.ranks import ranked
from skfwer._kernel.tables import Tables, count_tables, level_sums
from skfwer._scoring.builtin import HypothesisTest, Outcome
from skfwer._tails.f_test import f_tail

SMALLEST_EXPECTED = 5


def chi_squared_tail(r_squared: np.ndarray, n_rows: Any, df: Any) -> np.ndarray:
    return special.chdtrc(np.maximum(df, 1), n_rows * r_squared)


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


def for_categories(
    test: HypothesisTest, target: Target
) -> tuple[HypothesisTest, Target]:
    """Return what stands in for `test` on the text and categories of a frame."""
    if isinstance(target, Classes):
        return _BY_CLASS, target
    if test.scale == "ranks":
        target = Numbers(ranked(target.values[:, None])[:, 0].copy())
    return _BY_NUMBER, target


def _table_block(codes: Matrix, target: Classes) -> Outcome:
    statistics, pvalues, n, effect, *_ = pearson_test(count_tables(codes, target))
    return statistics, pvalues, *Effects.of_numbers(n, np.abs(effect))


def _anova_block(codes: np.ndarray, target: Numbers) -> Outcome:
    """Analyse the variance of y across the levels."""
    (n_rows, n_columns), (column, sizes, sums) = (
        codes.shape,
        level_sums(codes, target.values),
    )
    df = np.bincount(column) - 1
    r_squared = np.bincount(column, sums**2 / sizes) * (df > 0)
    r_squared[r_squared > 1 - 1e-14] = 1
    with np.errstate(divide="ignore"):
        statistics = (
            ratio(r_squared, df) * np.maximum(n_rows - df - 1, 1) / (1 - r_squared)
        )
    effects = Effects.of_numbers(np.full(n_columns, n_rows), np.sqrt(r_squared))
    return statistics, f_tail(r_squared, n_rows, df), *effects


def _tables(codes: Matrix, target: Classes) -> Outcome:
    return map_column_blocks(_table_block, codes, target)


def _anova(codes: Matrix, target: Numbers) -> Outcome:
    return map_column_blocks(_anova_block, codes, target)


_BY_CLASS = HypothesisTest(
    Classes, compute=_tables, tail=chi_squared_tail, scale="levels"
)
_BY_NUMBER = HypothesisTest(Numbers, compute=_anova, tail=f_tail, scale="levels")
