"""Score shuffles by a formula in a few sums, which one product gives for many of them.

A sum is that of a function of y, such as a class's indicator, times a function of the
column, such as its square. It has the shape (functions of y, shuffles, columns).

A p-value costs far more than its sums. A coarse table bounds it from both sides, and the
sieve says from those bounds which few cells need it exactly. The others count as p = 1.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from skfwer._data.matrix import Matrix, spans
from skfwer._data.target import Classes
from skfwer._families.base import HypothesisTest
from skfwer._families.paths import Path, Sieve
from skfwer._tails.coarse import log_bounds, on_one_side
from skfwer._tails.f_test import one_sided
from skfwer._tails.shuffled import NominalTail
from skfwer._utils.threads import buffer, stop_if_cancelled

CANCELLED = 1e-4  # a difference below this share of its terms has lost too many digits
_SUMS_AT_ONCE = 2**21
_CELLS_AT_ONCE = 2**17
_FEWEST_BOUNDED = 64  # columns; among fewer, most cells matter

Product = tuple[np.ndarray, Matrix]  # functions of y as lines, and of X as columns


class Cells(NamedTuple):
    """Each p-value falls as `strength` rises, and as `size` does."""

    strength: np.ndarray
    size: Any
    unsure: np.ndarray | None = None  # cells that the formula cannot vouch for
    effect: np.ndarray | None = None  # any number with its sign, if there is one

    @classmethod
    def of_share(
        cls, r_squared: np.ndarray, n: np.ndarray, unsure: Any, effect: Any = None
    ) -> "Cells":
        return cls(r_squared, n, unsure | ~(r_squared < 1 - CANCELLED), effect)


@dataclass(frozen=True)
class Formula:
    products: list[Product]
    cells: Callable[..., Cells]  # of one sum for each product
    tail: NominalTail | None  # of (strength, size, df); None if strength is minus p
    df: int = 1

    def path(
        self, test: HypothesisTest, X: Matrix, columns: np.ndarray, sieve: Sieve
    ) -> Path:
        """The products are those of the given columns of X."""
        return Path(columns, Summed(self, test, X, columns, sieve).statistics)


@dataclass(frozen=True)
class Summed:
    formula: Formula
    test: HypothesisTest  # is called where the formula is unsure
    X: Matrix
    columns: np.ndarray
    sieve: Sieve

    def statistics(self, shuffles: np.ndarray) -> np.ndarray:
        products = self.formula.products
        statistics = np.full((len(shuffles), len(self.columns)), -1.0)
        n_sums = sum(len(of_y) * of_x.shape[1] for of_y, of_x in products)
        n_weights = max(of_y.size for of_y, _ in products)
        for span in spans(len(shuffles), _SUMS_AT_ONCE // max(n_sums, n_weights)):
            rows, out = shuffles[span], statistics[span]
            sums = [
                _shuffled_sums(*product, rows, f"sums {number}")
                for number, product in enumerate(products)
            ]
            for few in spans(len(rows), _CELLS_AT_ONCE // out.shape[1]):
                stop_if_cancelled()
                with np.errstate(all="ignore"):
                    cells = self.formula.cells(*(each[:, few] for each in sums))
                    self._fill(out[few], cells, rows[few])
        return statistics

    def _fill(self, out: np.ndarray, cells: Cells, rows: np.ndarray) -> None:
        tail = self.formula.tail
        df = self.formula.df
        strength, size, unsure, effect = cells
        if tail is None:
            out[...] = strength
            return
        assert unsure is not None
        if self.test.side:  # only a call can tell no effect from no test
            unsure = unsure | (strength == 0)
        doubted = np.flatnonzero(unsure.any(axis=1))
        if len(doubted):
            strength[unsure] = 0
            size = np.where(unsure, 1, size) if size.ndim > 1 else size
        direction = (
            self.test.side * effect if self.test.side and effect is not None else None
        )
        if out.shape[1] < _FEWEST_BOUNDED:
            at = np.arange(out.size)
        else:
            bounds = log_bounds(tail, df, strength, size)
            if direction is not None:
                bounds = on_one_side(*bounds, direction * (strength > 0))
            at = np.flatnonzero(self.sieve.may_matter(self.columns, *bounds))
        pvalues = tail(strength.take(at), size.take(at % size.size), df)
        out.put(
            at,
            -(pvalues if direction is None else one_sided(pvalues, direction.take(at))),
        )
        for line in doubted:
            some = self.X[:, self.columns[unsure[line]]]
            out[line, unsure[line]] = self.test.called(some, rows[[line]])[0]


def _shuffled_sums(
    of_y: np.ndarray, of_x: Matrix, shuffles: np.ndarray, name: str
) -> np.ndarray:
    lines = of_y.take(shuffles, axis=1).reshape(-1, of_y.shape[1])
    sums = buffer(name, (len(lines), of_x.shape[1]), of_y.dtype)
    if sparse.issparse(of_x):
        sums[...] = lines @ of_x
    else:
        np.matmul(lines, of_x, out=sums)
    return sums.reshape(len(of_y), len(shuffles), -1)


def count_products(target: Classes, marks: Matrix | None) -> list[Product]:
    """Count the marks in each class but the first."""
    return (
        [] if marks is None else [(target.indicators()[1:].astype(marks.dtype), marks)]
    )


def class_sizes(
    sizes: np.ndarray, n: np.ndarray, gaps: np.ndarray | None
) -> np.ndarray:
    sizes = sizes[:, None, None].astype(float)
    return sizes if gaps is None else with_first(n, sizes[1:] - gaps)


def first_axis_sum(sums: np.ndarray) -> np.ndarray:
    return sums[0] if len(sums) == 1 else sums.sum(axis=0)


def with_first(total: Any, others: np.ndarray) -> np.ndarray:
    """Put before the sums of the other classes or levels what they leave of the total."""
    sums = np.empty((len(others) + 1, *others.shape[1:]))
    sums[1:] = others
    np.subtract(total, first_axis_sum(others), out=sums[0])
    return sums
