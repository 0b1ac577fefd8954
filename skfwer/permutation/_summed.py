"""Minus the p-value of every cell that can matter, and -1 for the others.

A p-value costs far more than its sums. A coarse table bounds it from both sides, and the
method says from those bounds which few cells need it exactly.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import sparse

from skfwer._data.matrix import Matrix
from skfwer._data.spans import spans
from skfwer._data.target import Numbers
from skfwer._scoring.scorer import Scorer
from skfwer._tails.shuffled import NominalTail
from skfwer._utils.buffers import buffer
from skfwer._utils.threads import stop_if_cancelled
from skfwer.permutation._formulas import Cells, Formula
from skfwer.permutation._statistics import has_products, scored_statistics

_SUMS_AT_ONCE = 2**21
_CELLS_AT_ONCE = 2**17
_FEWEST_BOUNDED = 64  # columns; among fewer, most cells matter
# The leading bits of a float number its bin, with 32 bins to each power of 2.
_DROPPED_BITS = 47
_WEAKEST, _STRONGEST = np.array([2.0**-26, 2.0**6]).view(np.int64) >> _DROPPED_BITS


def has_formula(scorer: Scorer) -> bool:
    """A design, or a y to be ranked again, changes with the rows that a column has."""
    ranks_y = (
        scorer.test
        and scorer.test.scale == "ranks"
        and isinstance(scorer.target, Numbers)
    )
    return has_products(scorer) and not scorer.adjustment and not ranks_y


@dataclass(frozen=True)
class Summed:
    formula: Formula
    scorer: Scorer
    block: Matrix
    may_matter: Callable[[np.ndarray, np.ndarray], np.ndarray]

    def statistics(self, shuffles: np.ndarray) -> np.ndarray:
        products = self.formula.products
        statistics = np.full((len(shuffles), len(self.formula.columns)), -1.0)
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
        tail, df, (strength, size, unsure) = self.formula.tail, self.formula.df, cells
        if tail is None:
            out[...] = strength
            return
        assert unsure is not None
        doubted = np.flatnonzero(unsure.any(axis=1))
        if len(doubted):
            strength[unsure] = 0
            size = np.where(unsure, 1, size) if size.ndim > 1 else size
        if out.shape[1] < _FEWEST_BOUNDED:
            at = np.arange(out.size)
        else:
            at = np.flatnonzero(self.may_matter(*_bounds(tail, df, strength, size)))
        out.put(at, -tail(strength.take(at), size.take(at % size.size), df))
        for line in doubted:
            some = self.block[:, self.formula.columns[unsure[line]]]
            out[line, unsure[line]] = scored_statistics(
                self.scorer, some, rows[[line]]
            )[0]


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


def _bounds(
    tail: NominalTail, df: int, strength: np.ndarray, size: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return a lower and an upper bound on minus log p."""
    sizes = np.maximum(size, 0.5).view(np.int64) >> _DROPPED_BITS
    first, last = int(sizes.min()), int(sizes.max())
    table = np.array([_table_line(tail, df, line) for line in range(first, last + 2)])
    keys = strength.view(np.int64) >> _DROPPED_BITS
    np.clip(keys, _WEAKEST, _STRONGEST, out=keys)
    sizes *= table.shape[1]
    sizes -= first * table.shape[1] + _WEAKEST
    keys += sizes
    upper_corners = table.ravel()[table.shape[1] + 1 :]
    return table.take(keys, mode="clip"), upper_corners.take(keys, mode="clip")


@lru_cache(maxsize=2048)
def _table_line(tail: NominalTail, df: int, size_bin: int) -> np.ndarray:
    """Return minus log p at the lower edge of each bin. The outer bins are open."""
    edges = (np.arange(_WEAKEST, _STRONGEST + 2) << _DROPPED_BITS).view(float)
    size = np.array([size_bin << _DROPPED_BITS]).view(float)
    line = -np.log(tail(edges, size.repeat(len(edges)), df))
    # No share of a column exceeds 1, where an F tail ends.
    line = np.maximum.accumulate(np.where(np.isnan(line), np.inf, line))
    line[0], line[-1] = 0, np.inf
    return line.astype(np.float32)
