"""Scores as formulas in a few sums, which one product gives for many shuffles.

A sum is that of a function of y, such as a class's indicator, times a function of the
column, such as its square. It has the shape (functions of y, shuffles, columns).
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from skfwer._data.matrix import Matrix
from skfwer._data.target import Classes, Target
from skfwer._kernel.indicators import gap_indicators, level_indicators
from skfwer._kernel.moments import ratio, unit_vector
from skfwer._kernel.scaling import (
    about_middle,
    column_totals,
    standardised,
    zero_filled,
)
from skfwer._scoring.builtin import HypothesisTest
from skfwer._tails.f_test import f_test
from skfwer._tails.hypergeometric import fisher_log_pvalues
from skfwer._tails.shuffled import NominalTail
from skfwer._tails.welch import welch_terms, welch_weights

_CANCELLED = 1e-4  # a difference below this share of its terms has lost too many digits
_MOST_TABLES = 2**22

Product = tuple[np.ndarray, Matrix]  # functions of y as lines, and of X as columns


class Cells(NamedTuple):
    """Each p-value falls as `strength` rises, and as `size` does."""

    strength: np.ndarray
    size: Any
    unsure: np.ndarray | None = None  # cells that the formula cannot vouch for


@dataclass(frozen=True)
class Formula:
    columns: np.ndarray  # those of the block that it covers
    products: list[Product]
    cells: Callable[..., Cells]  # of one sum for each product
    tail: NominalTail | None  # of (strength, size, df); None if strength is minus p
    df: int = 1


def formulas(
    test: HypothesisTest,
    target: Target,
    block: Matrix,
    arrange: Callable[[np.ndarray], np.ndarray],
) -> Iterator[Formula]:
    """Cover the block, whose columns are in the order that `arrange` gives to any subset."""
    if test.scale == "levels":
        yield from _of_levels(test, target, block, arrange)
        return
    columns, gaps = np.arange(block.shape[1]), gap_indicators(block)
    n = np.full(len(columns), float(block.shape[0]))
    n -= 0 if gaps is None else column_totals(gaps)
    if isinstance(target, Classes) and test.studentised:
        x = zero_filled(about_middle(block))
        classes = target.indicators().astype(float)
        products = [(classes, x), (classes, x * x), *_count_products(target, gaps)]
        welch = partial(_welch, target.sizes, n)
        yield Formula(columns, products, welch, _welch_tail, len(classes) - 1)
        return
    x = zero_filled(standardised(block, on_ranks=test.scale == "ranks"))
    total = column_totals(x)
    assert gaps is not None  # or it would have been projected
    if isinstance(target, Classes):
        others = target.indicators()[1:].astype(float)
        products = [(others, x), *_count_products(target, gaps)]
        anova = partial(_anova, target.sizes, total, n)
        yield Formula(columns, products, anova, test.tail, len(target.labels) - 1)
    else:
        y = unit_vector(target.values)[1]
        products = [(y[None], x), (np.array([y, y * y]), gaps.astype(float))]
        yield Formula(columns, products, partial(_correlation, total, n), test.tail)


def _of_levels(
    test: HypothesisTest,
    target: Target,
    block: Matrix,
    arrange: Callable[[np.ndarray], np.ndarray],
) -> Iterator[Formula]:
    for columns, sizes, levels, gaps in level_indicators(block, arrange):
        df = len(sizes) - 1
        cells: Callable[..., Cells]
        if isinstance(target, Classes):
            products = _count_products(target, levels) + _count_products(target, gaps)
            df *= len(target.labels) - 1
            exact = test.tail is None
            cells = (
                _Fisher(target.sizes, sizes)
                if exact
                else partial(_pearson, target.sizes, sizes)
            )
        else:
            products = [(unit_vector(target.values)[1][None], levels.astype(float))]
            cells = partial(_anova_of_y, sizes)
        yield Formula(columns, products, cells, test.tail, df)


def _count_products(target: Classes, marks: Matrix | None) -> list[Product]:
    """Count the marks in each class but the first."""
    return (
        [] if marks is None else [(target.indicators()[1:].astype(marks.dtype), marks)]
    )


def _class_sizes(
    sizes: np.ndarray, n: np.ndarray, gaps: np.ndarray | None
) -> np.ndarray:
    sizes = sizes[:, None, None].astype(float)
    return sizes if gaps is None else _with_first(n, sizes[1:] - gaps)


def _sum(sums: np.ndarray) -> np.ndarray:
    return sums[0] if len(sums) == 1 else sums.sum(axis=0)


def _with_first(total: Any, others: np.ndarray) -> np.ndarray:
    """Put before the sums of the other classes or levels what they leave of the total."""
    sums = np.empty((len(others) + 1, *others.shape[1:]))
    sums[1:] = others
    np.subtract(total, _sum(others), out=sums[0])
    return sums


def _anova(
    sizes: np.ndarray, total: np.ndarray, n: np.ndarray, x: np.ndarray, gaps: np.ndarray
) -> Cells:
    others = sizes[1:, None, None].astype(float) - gaps
    first = n - _sum(others)
    x -= others * ratio(total, n)
    # An empty class is divided by 0, which leaves NaN or inf.
    return _share(_sum(x) ** 2 / first + _sum(x * x / others), n, False)


def _correlation(
    total: np.ndarray, n: np.ndarray, xy: np.ndarray, gaps: np.ndarray
) -> Cells:
    # y sums to 0 and has length 1, less what the missing rows hold of each.
    y_squares = 1 - gaps[1] - gaps[0] ** 2 / np.maximum(n, 1)
    r_squared = (xy[0] + ratio(total, n) * gaps[0]) ** 2 / y_squares
    return _share(r_squared, n, y_squares < _CANCELLED)


def _anova_of_y(level_sizes: np.ndarray, y: np.ndarray) -> Cells:
    sums = _with_first(0, _by_level(y, level_sizes)[:, 0])
    r_squared = np.einsum(
        "lbj,lbj,lj->bj", sums, sums, ratio(level_sizes > 0, level_sizes)
    )
    return _share(r_squared, level_sizes.sum(axis=0), False)


def _share(r_squared: np.ndarray, n: np.ndarray, unsure: Any) -> Cells:
    return Cells(r_squared, n, unsure | ~(r_squared < 1 - _CANCELLED))


def _welch(
    sizes: np.ndarray,
    n_present: np.ndarray,
    x: np.ndarray,
    xx: np.ndarray,
    gaps: np.ndarray | None = None,
) -> Cells:
    n = _class_sizes(sizes, n_present, gaps)
    means = x / n
    squares = np.subtract(xx, np.multiply(x, means, out=x), out=x)
    xx *= _CANCELLED
    unsure = (squares < xx).any(axis=0) | (n.min(axis=0) < 2)
    if len(n) > 2:
        between, within, _, df = welch_terms(n, welch_weights(n, squares), means)
        return Cells(between / within, df, unsure | ~(df < np.inf))
    # The t test is the same, in a third of the steps.
    squares += 1e-100  # so that a constant column gets t = 0
    squares *= 1 / (n * (n - 1))
    variance = squares[0] + squares[1]
    squares *= squares
    squares *= 1 / (n - 1)
    per_df = (squares[0] + squares[1]) / variance
    return Cells(
        (means[0] - means[1]) ** 2 * per_df / variance**2, variance / per_df, unsure
    )


def _welch_tail(odds: np.ndarray, df_residual: Any, df: Any) -> np.ndarray:
    return f_test(odds, np.ones(1), df, df_residual)[1]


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
    sizes, weights = (
        _class_sizes(sizes, n, gaps),
        ratio(level_sizes > 0, level_sizes * n**2),
    )
    # n times the counts beyond the expected: whole numbers, so equal tables tie exactly.
    excess = n * _by_level(counts, level_sizes)
    excess -= level_sizes[1:, None, None] * sizes[1:]

    def squares(excess: np.ndarray) -> np.ndarray:
        if len(excess) == 1:
            return excess[0] ** 2 * weights.sum(axis=0)
        return _sum(excess) ** 2 * weights[0] + np.einsum(
            "l...j,l...j,lj->...j", excess, excess, weights[1:]
        )

    of_others = squares(excess)
    of_first = of_others[0] if len(sizes) == 2 else squares(excess.sum(axis=1))
    r_squared = of_first / sizes[0] + _sum(of_others / sizes[1:])
    return Cells(r_squared, n, np.isnan(r_squared))


class _Fisher:
    """Shuffles repeat a few tables, so each p-value is computed once and then looked up."""

    def __init__(self, sizes: np.ndarray, level_sizes: np.ndarray) -> None:
        self.sizes, n = sizes, level_sizes.sum(axis=0)
        margins = np.column_stack([sizes.sum() - n, level_sizes[1]]).astype(int)
        self.margins, kind = np.unique(margins, axis=0, return_inverse=True)
        self.shape = len(self.margins), *(self.margins.max(axis=0) + 1).tolist()
        self.first_key = kind.ravel() * float(self.shape[1] * self.shape[2])
        size = self.first_key.max() + self.shape[1] * self.shape[2]
        self.known = np.full(int(size), np.nan) if size <= _MOST_TABLES else None

    def __call__(self, seen: np.ndarray, gaps: np.ndarray | None = None) -> Cells:
        keys = self.first_key + seen[0]
        if gaps is not None:
            keys += gaps[0] * np.array([float(self.shape[2])])
        keys = keys.astype(np.int64)
        if self.known is None:
            distinct, which = np.unique(keys, return_inverse=True)
            return Cells(self._strengths(distinct)[which].reshape(keys.shape), None)
        found = self.known.take(keys)
        if (new := np.isnan(found)).any():
            # The other tables with these margins come at no extra cost.
            margins = np.unique(keys[new] // self.shape[2])[:, None]
            related = (margins * self.shape[2] + np.arange(self.shape[2])).ravel()
            self.known[related] = self._strengths(related)
            found = self.known.take(keys)
        return Cells(found, None)

    def _strengths(self, keys: np.ndarray) -> np.ndarray:
        kind, lost, seen = np.unravel_index(keys, self.shape)
        n_missing, drawn = self.margins[kind].T
        size, other = self.sizes[1] - lost, self.sizes[0] - (n_missing - lost)
        possible = seen.clip(drawn - other, np.minimum(size, drawn))
        return -np.exp(
            fisher_log_pvalues(np.column_stack([size, other, drawn, possible]))
        )
