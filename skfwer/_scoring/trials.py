"""Try the nominal p-values on real shuffles of y, and keep the smallest of each."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from skfwer._data.chunks import reduce_column_blocks
from skfwer._data.matrix import (
    Matrix,
    column_major,
    column_spans,
    dense,
    gather_columns,
    some_columns,
    spans,
)
from skfwer._design.shuffles import RandomShuffles
from skfwer._families.base import HypothesisTest, Observed, TrialPlan
from skfwer._families.mapped import weighted_paths
from skfwer._families.paths import Everything
from skfwer._kernel.extremes import largest
from skfwer._utils.warnings import warnings_held
from skfwer.procedures._weights import weighted

_SEED = 0  # fixed, so that a fit gives the same result each time
N_ROUNDS = 4
# A round has enough shuffles to show a gross excess, and more where they are cheap.
_FEWEST, _MOST = 64, 256
_ROUND_WORK = 2**26  # multiplications; a few milliseconds
_CELL_WORK = 40  # what a statistic costs beyond its sum over the rows
_ROW_WORK = 1000  # what drawing a shuffle costs for each row
_GAP_WORK = 32  # how many times as much a column with gaps costs
_TILE_CELLS = 2**18
_PANEL_VALUES = 2**21
_RARELY_REPEATED = 1e-6  # a chance that a shuffle gives y again


class Tried(NamedTuple):
    """Some columns of X, and the test that scores them."""

    X: Matrix
    columns: np.ndarray
    test: HypothesisTest
    has_gaps: bool
    weights: np.ndarray | None  # of all the columns

    def pieces(self) -> Iterator[tuple[Matrix, np.ndarray | None]]:
        """Give the columns and their weights, copying only a few at a time of a dense X."""
        X, columns = self.X, self.columns
        is_dense, (n_rows, s) = isinstance(X, np.ndarray), X.shape
        width = max(_TILE_CELLS // n_rows, _FEWEST) if is_dense else s
        for some in (columns[span] for span in spans(len(columns), width)):
            piece = X if len(some) == s else gather_columns(X, some)
            yield piece, None if self.weights is None else self.weights[some]


def columns_to_try(
    X: Matrix,
    plan: TrialPlan,
    observed: Observed,
    weights: np.ndarray | None,
    extreme: Callable[[], np.ndarray],
) -> Iterator[Tried]:
    """Take all that the plan can afford, or else a random few and the `extreme()` ones."""
    n_rows, s = X.shape
    n = np.broadcast_to(observed.n_rows(), s)
    for has_gaps in (False, True) if plan.values else ():
        usable = plan.usable & (plan.gappy == has_gaps)
        usable &= True if weights is None else weights > 0
        picked = np.flatnonzero(usable)
        most = max(plan.values // n_rows // (_GAP_WORK if has_gaps else 1), 8)
        if len(picked) > most:
            worst = (
                picked[np.argsort(n[picked], kind="stable")[:8]]
                if has_gaps
                else extreme()
            )
            picked = np.union1d(
                picked[some_columns(len(picked), most)], worst[usable[worst]]
            )
        if len(picked):
            yield Tried(X, picked, plan.test, has_gaps, weights)


@dataclass(frozen=True)
class Trials:
    parts: list[Tried]
    test: HypothesisTest  # says how y may be shuffled

    @property
    def n_columns(self) -> int:
        return sum(len(part.columns) for part in self.parts)

    @property
    def weight(self) -> float:
        return sum(
            len(p.columns) if p.weights is None else p.weights[p.columns].sum()
            for p in self.parts
        )

    def smallest_pvalues(self, round_: int, count: int) -> np.ndarray:
        """Return an ascending line for each shuffle of the round, which may have none."""
        if not self.parts or not len(rows := self._shuffles(round_)):
            return np.ones((0, count))
        blocks = self.test.blocks
        found = [
            reduce_column_blocks(
                partial(
                    _of_block, part.test, part.has_gaps, weights, rows, blocks, count
                ),
                _stacked,
                piece,
            )
            for part in self.parts
            for piece, weights in part.pieces()
        ]
        padded = np.vstack([*found, np.ones((count, len(rows)))])
        return np.sort(padded, axis=0)[:count].T

    def _shuffles(self, round_: int) -> np.ndarray:
        n_rows = len(self.test.target.values)
        width = sum(
            len(p.columns) * (_GAP_WORK if p.has_gaps else 1) for p in self.parts
        )
        work = width * (n_rows + _CELL_WORK) * self.test.target.df
        size = int(np.clip(_ROUND_WORK // (work + _ROW_WORK * n_rows), _FEWEST, _MOST))
        span = slice(round_ * size, (round_ + 1) * size)
        if self._distinct is not None:
            return self._distinct[span]
        return RandomShuffles(n_rows, span.stop, _SEED, self.test.blocks).rows(span)

    @cached_property
    def _distinct(self) -> np.ndarray | None:
        """Where y has few orders, list each once, and leave out y itself under any names."""
        target, null = self.test.target, self.test.null
        if null is None or null.least_pvalue() < _RARELY_REPEATED:
            return None
        n_rows, count = len(target.values), 2 * N_ROUNDS * _MOST
        count = min(count, max(_PANEL_VALUES // n_rows, _FEWEST))
        rows = RandomShuffles(n_rows, count, _SEED, self.test.blocks).rows(
            slice(0, count)
        )
        patterns = target.patterns(np.vstack([np.arange(n_rows), rows]))
        first = np.unique(patterns.view(f"V{patterns[0].nbytes}"), return_index=True)[1]
        return rows[np.sort(first)[1:] - 1]


def _of_block(
    test: HypothesisTest,
    has_gaps: bool,
    weights: np.ndarray | None,
    rows: np.ndarray,
    blocks: np.ndarray | None,
    count: int,
    X: Matrix,
    columns: slice,
) -> np.ndarray:
    """Return p-values that include the smallest, with a column for each shuffle."""
    weights = None if weights is None else weights[columns]
    if has_gaps:
        return _with_gaps_kept(X, test, weights, rows, blocks, count)
    return _strongest(X, test, weights, rows, count)


def _stacked(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.vstack([a, b])


@dataclass(frozen=True)
class _Strongest(Everything):
    count: int

    def may_matter(
        self, columns: np.ndarray, low: np.ndarray, high: np.ndarray, alone: bool = True
    ) -> np.ndarray:
        return high >= largest(low, self.count).min(axis=1, keepdims=True)


def _strongest(
    X: Matrix,
    test: HypothesisTest,
    weights: np.ndarray | None,
    rows: np.ndarray,
    count: int,
) -> np.ndarray:
    X, found = column_major(X), []
    for panel in column_spans(X, _PANEL_VALUES):
        paths = weighted_paths(
            partial(test.paths, X, panel), _Strongest(count), weights
        )
        for columns, statistics, tail in paths:
            tiles = spans(len(rows), _TILE_CELLS // max(len(columns), X.shape[0] // 8))
            kept = [largest(statistics(rows[tile]), count) for tile in tiles]
            found.append(tail(np.vstack(kept)).T)
    return np.vstack(found)


def _with_gaps_kept(
    X: Matrix,
    test: HypothesisTest,
    weights: np.ndarray | None,
    rows: np.ndarray,
    blocks: np.ndarray | None,
    count: int,
) -> np.ndarray:
    """Move each column's values among the rows that it has.

    A shuffle of y would even out gaps that fall on one class, and hide how small that is.
    """
    (n_rows, m), found = X.shape, []
    order = np.arange(n_rows) if blocks is None else np.argsort(blocks, kind="stable")
    lines = dense(X).T.astype(float)
    present = ~np.isnan(lines[:, None, order])
    with warnings_held():
        observed = test.observe(lines.T).pvalues[:, None]
        for tile in spans(len(rows), 2 * _TILE_CELLS // lines.size):
            moved = lines[:, rows[tile].argsort(axis=1)[:, order]]
            kept = np.full(moved.shape, np.nan)
            kept[np.broadcast_to(present, kept.shape)] = moved[~np.isnan(moved)]
            if blocks is not None:
                kept = kept[..., order.argsort()]
            pvalues = test.observe(kept.reshape(-1, n_rows).T).pvalues.reshape(m, -1)
            # On its own rows a column may get y again, which says nothing against it.
            pvalues[np.isclose(pvalues, observed, rtol=1e-6, atol=0)] = 1
            pvalues = weighted(pvalues.T, weights).T
            found.append(np.sort(pvalues, axis=0)[:count])
    return np.hstack(found)
