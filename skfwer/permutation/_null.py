"""Score every shuffle, in blocks that bound the memory.

Shuffles come in batches, and a batch in tiles. X comes in panels of columns. A panel is
prepared once a batch, and no more than one panel by one tile of statistics is held.
"""

from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from skfwer._data.chunks import reduce_column_blocks
from skfwer._data.matrix import Matrix, column_major, column_spans, is_in_memory, spans
from skfwer._data.memmaps import for_workers
from skfwer._design.shuffles import Shuffles
from skfwer._families.base import HypothesisTest
from skfwer._families.mapped import mapped, weighted_paths, weighting
from skfwer._families.paths import Path, Tail
from skfwer._scoring.study import Part
from skfwer._utils.processes import process_map
from skfwer._utils.threads import thread_map, thread_map_with_blas
from skfwer.permutation._calibration import Calibration, Kept

_PANEL_ELEMENTS = 2**22
_PANEL_WIDTH = 2**14
_NARROWEST = 24  # columns; each panel gathers the shuffled y anew
_TILE_ELEMENTS = 2**20
_BATCH_ELEMENTS = 2**24
_BATCH_SHUFFLES = 2**10

Advance = Callable[[float], None]  # is told how many more shuffles are done
_Summaries = dict[Tail, Any]  # of one tile, for each scale of statistics


class Shuffled(NamedTuple):
    """What is scored under each shuffle."""

    parts: list[Part]
    level: float | None  # around which the p-values are balanced, if they are
    weights: np.ndarray | None


def null_distribution(
    shuffled: Shuffled,
    order: np.ndarray,
    calibration: Calibration,
    shuffles: Shuffles,
    *,
    n_jobs: int | None,
    advance: Advance,
) -> Kept:
    """`order` lists the columns from the smallest observed p-value to the largest."""
    (X, test, _), ranks = shuffled.parts[0], np.empty_like(order)
    ranks[order] = np.arange(len(order))
    work = _Work(test, shuffled.level, calibration, shuffles, (X.shape[0], len(order)))
    if (
        test.n_products
        or shuffled.level
        or len(shuffled.parts) > 1
        or not is_in_memory(X)
    ):
        return calibration.collect(_by_panels(work, shuffled, ranks, advance))
    return calibration.collect(
        _by_whole_matrix(work, X, ranks, shuffled.weights, n_jobs, advance)
    )


@dataclass(frozen=True)
class _Sieve:
    calibration: Calibration
    ranks: np.ndarray  # of the columns of a block

    def arrange(self, columns: np.ndarray) -> np.ndarray:
        return self.calibration.arrange(self.ranks[columns])

    def may_matter(
        self, columns: np.ndarray, low: np.ndarray, high: np.ndarray, alone: bool = True
    ) -> np.ndarray:
        return self.calibration.may_matter(low, high, alone)


@dataclass(frozen=True)
class _Work:
    test: HypothesisTest
    level: float | None
    calibration: Calibration
    shuffles: Shuffles
    shape: tuple[int, int]

    def batches(self) -> list[slice]:
        per_shuffle = max(self.shape[0], 4 * self.calibration.n_kept)
        most = min(_BATCH_ELEMENTS // per_shuffle, _BATCH_SHUFFLES)
        return spans(self.shuffles.count, most)

    def tiles(self, n_shuffles: int) -> list[slice]:
        n_rows, n_columns = self.shape
        per_shuffle = max(self.test.n_products, 1) * max(
            n_rows, min(n_columns, _PANEL_WIDTH)
        )
        return spans(n_shuffles, _TILE_ELEMENTS // per_shuffle)

    def summarise(
        self,
        test: HypothesisTest,
        ranks: np.ndarray,
        weights: np.ndarray | None,
        batch: slice,
        advance: Advance | None,
        X: Matrix,
        columns: slice,
    ) -> list[_Summaries]:
        """Summarise X, which holds the given columns, for each tile of the batch."""
        X, rows, ranks = column_major(X), self.shuffles.rows(batch), ranks[columns]
        weights = None if weights is None else weights[columns]
        tiles = self.tiles(len(rows))
        so_far: list[_Summaries] = [{} for _ in tiles]
        elements = int(
            np.clip(_PANEL_ELEMENTS, _NARROWEST * X.shape[0], _PANEL_WIDTH * X.shape[0])
        )
        for panel in column_spans(X, elements):
            own = partial(test.balanced_paths, X, panel, self.level)
            paths = list(weighted_paths(own, _Sieve(self.calibration, ranks), weights))
            add_tile = partial(self._add_tile, paths, ranks, rows)
            width = panel.stop - panel.start
            work = len(rows) * width * X.size // X.shape[1] // 16
            tasks = list(zip(tiles, so_far, strict=True))
            with thread_map_with_blas(add_tile, tasks, work=work) as results:
                for number, summaries in enumerate(results):
                    so_far[number] = summaries
                    if advance:
                        advance(len(rows) / len(tiles) * width / self.shape[1])
        return so_far

    def _add_tile(
        self,
        paths: list[Path],
        ranks: np.ndarray,
        rows: np.ndarray,
        task: tuple[slice, _Summaries],
    ) -> _Summaries:
        tile, so_far = task
        for columns, statistics, tail in paths:
            summary = self.calibration.summarise(statistics(rows[tile]), ranks[columns])
            so_far = self.merge(so_far, {tail: summary})
        return so_far

    def merge(self, a: _Summaries, b: _Summaries) -> _Summaries:
        shared = a.keys() & b.keys()
        return (
            a | b | {name: self.calibration.merge(a[name], b[name]) for name in shared}
        )

    def merge_tiles(self, a: list[_Summaries], b: list[_Summaries]) -> list[_Summaries]:
        return list(map(self.merge, a, b))

    def finish(self, summaries: _Summaries) -> Kept:
        if len(summaries) == 1:
            ((tail, summary),) = summaries.items()
            return self.calibration.finish(summary, tail)
        converted = map(self.calibration.on_pvalue_scale, summaries.values(), summaries)
        return self.calibration.finish(
            reduce(self.calibration.merge, converted), np.negative
        )


def _by_panels(
    work: _Work, shuffled: Shuffled, ranks: np.ndarray, advance: Advance
) -> Iterator[Kept]:
    parts = [part._replace(X=column_major(part.X)) for part in shuffled.parts]
    for batch in work.batches():
        size, by_part = batch.stop - batch.start, []
        for X, test, columns in parts:
            # A progress bar cannot follow the work into a cluster.
            follow = advance if is_in_memory(X) else None
            weights = None if shuffled.weights is None else shuffled.weights[columns]
            summarise = partial(
                work.summarise, test, ranks[columns], weights, batch, follow
            )
            by_part.append(reduce_column_blocks(summarise, work.merge_tiles, X))
            if not follow:
                advance(size)
        tiles = reduce(work.merge_tiles, by_part)
        yield from thread_map(
            work.finish, tiles, work=8 * size * work.calibration.n_kept
        )


def _by_whole_matrix(
    work: _Work,
    X: Matrix,
    ranks: np.ndarray,
    weights: np.ndarray | None,
    n_jobs: int | None,
    advance: Advance,
) -> Iterator[Kept]:
    """Show the score function all of X, as it saw it for the observed y."""
    most = min(_TILE_ELEMENTS // max(X.shape), max(work.shuffles.count // 256, 8))
    tiles = spans(work.shuffles.count, most)
    columns = work.calibration.arrange(ranks)
    run = partial(
        _whole_matrix_null, work, for_workers(X), columns, ranks[columns], weights
    )
    nulls = process_map(run, tiles, n_jobs)
    with closing(nulls):
        for null, tile in zip(nulls, tiles, strict=True):
            advance(tile.stop - tile.start)
            yield null


def _whole_matrix_null(
    work: _Work,
    X: Matrix,
    columns: np.ndarray,
    ranks: np.ndarray,
    weights: np.ndarray | None,
    tile: slice,
) -> Kept:
    statistics = work.test.called(X, work.shuffles.rows(tile))
    if weights is not None:
        statistics = -mapped(weighting(weights), np.arange(len(weights)), -statistics)
    summary = work.calibration.summarise(statistics.take(columns, axis=1), ranks)
    return work.finish({np.negative: summary})
