"""Pass each column's p-values through a monotone map of its own, under every shuffle.

A map takes columns and strengths, which are -log p, and gives strengths. 0 stays 0.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from skfwer._data.matrix import spans
from skfwer._families.paths import Path, Sieve
from skfwer._families.projection import RSquaredTail

ColumnMap = Callable[[np.ndarray, np.ndarray], np.ndarray]

_CELLS_AT_ONCE = 2**16


def mapped(
    column_map: ColumnMap, columns: np.ndarray, pvalues: np.ndarray
) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.exp(-column_map(columns, -np.log(pvalues)))


def weighting(weights: np.ndarray) -> ColumnMap:
    """Return the map from p to min(1, p / weight)."""
    with np.errstate(divide="ignore"):
        return partial(_weighted, np.log(weights))


def _weighted(
    log_weights: np.ndarray, columns: np.ndarray, strengths: np.ndarray
) -> np.ndarray:
    with np.errstate(invalid="ignore"):  # a p-value of 0 with a weight of 0
        return np.fmax(np.where(strengths > 0, strengths + log_weights[columns], 0), 0)


def mapped_paths(
    paths: Callable[[Sieve], Iterator[Path]],
    sieve: Sieve,
    column_map: ColumnMap,
    *,
    alone: bool = True,
) -> Iterator[Path]:
    """Give minus the mapped p-values. Unless `alone`, other tests share these columns."""
    through = _Through(sieve, column_map, alone)
    for path in paths(through):
        yield Path(path.columns, partial(_statistics, path, through))


def weighted_paths(
    paths: Callable[[Sieve], Iterator[Path]], sieve: Sieve, weights: np.ndarray | None
) -> Iterator[Path]:
    return (
        paths(sieve)
        if weights is None
        else mapped_paths(paths, sieve, weighting(weights))
    )


@dataclass(frozen=True)
class _Through:
    sieve: Sieve
    column_map: ColumnMap
    alone: bool

    def arrange(self, columns: np.ndarray) -> np.ndarray:
        return self.sieve.arrange(columns)

    def may_matter(
        self, columns: np.ndarray, low: np.ndarray, high: np.ndarray, alone: bool = True
    ) -> np.ndarray:
        low, high = (self.column_map(columns, bound) for bound in (low, high))
        high *= 1 + 1e-4  # the bounds have single precision
        return self.sieve.may_matter(columns, low, high, alone and self.alone) & (
            high > 0
        )


def _statistics(path: Path, through: _Through, shuffles: np.ndarray) -> np.ndarray:
    statistics, columns = np.ascontiguousarray(path.statistics(shuffles)), path.columns
    for few in spans(len(statistics), _CELLS_AT_ONCE // len(columns)):
        some = statistics[few]
        if isinstance(path.tail, RSquaredTail):
            at = np.flatnonzero(through.may_matter(columns, *path.tail.bounds(some)))
        else:  # it has been sifted already
            at = np.flatnonzero(some > -1)
        pvalues = path.tail(some.take(at))
        some.fill(-1)
        some.put(at, -mapped(through.column_map, columns[at % len(columns)], pvalues))
    return statistics
