"""Score every shuffle, in blocks that bound the memory.

Shuffles come in batches, and a batch in tiles. X comes in panels of columns. A panel is
prepared once a batch, and no more than one panel by one tile of strengths is held.
"""

from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from joblib import Parallel, delayed

from skfwer._data.blocks import (
    as_dask_literal,
    column_major,
    column_spans,
    dask_column_blocks,
    dask_reduce,
    run_on_chunk,
    spans,
)
from skfwer._data.matrix import Matrix, columns_where, is_dask
from skfwer._threads import thread_map, thread_map_with_blas
from skfwer.permutation._calibration import Calibration, Null
from skfwer.permutation._shuffles import Shuffles
from skfwer.permutation._strengths import Projector, scored_strengths
from skfwer.scores._scorer import Scorer

_PANEL_ELEMENTS = 2**22
_PANEL_WIDTH = 2**14
_TILE_ELEMENTS = 2**20
_BATCH_ELEMENTS = 2**24
_BATCH_SHUFFLES = 2**10

Advance = Callable[[float], None]  # is told how many more shuffles are done
# One tile's summaries. The two paths' strengths differ, so they are kept apart.
_Summaries = dict[str, Any]
# For each path: a function from shuffles to strengths, and the ranks of its columns.
_Paths = dict[str, tuple[Callable[[np.ndarray], np.ndarray], np.ndarray]]


def null_distribution(
    X: Matrix,
    scorer: Scorer,
    order: np.ndarray,
    calibration: Calibration,
    shuffles: Shuffles,
    *,
    n_jobs: int | None,
    advance: Advance,
) -> Null:
    """`order` lists the columns from the smallest observed p-value to the largest."""
    work = _Work(scorer, Projector.offered_by(scorer), calibration, shuffles, X.shape)
    ranks = np.empty_like(order)
    ranks[order] = np.arange(len(order))
    if scorer.offer:
        X = column_major(X)
    if work.projector or is_dask(X):
        return calibration.collect(_by_panels(work, X, ranks, advance))
    return calibration.collect(_by_whole_matrix(work, X, ranks, n_jobs, advance))


@dataclass(frozen=True)
class _Work:
    scorer: Scorer
    projector: Projector | None
    calibration: Calibration
    shuffles: Shuffles
    shape: tuple[int, int]

    def batches(self) -> list[slice]:
        per_shuffle = max(self.shape[0], 4 * self.calibration.n_kept)
        most = min(_BATCH_ELEMENTS // per_shuffle, _BATCH_SHUFFLES)
        return spans(self.shuffles.count, most)

    def tiles(self, n_shuffles: int) -> list[slice]:
        n_rows, n_columns = self.shape
        df = len(self.projector.basis) if self.projector else 1
        per_shuffle = df * max(n_rows, min(n_columns, _PANEL_WIDTH))
        return spans(n_shuffles, _TILE_ELEMENTS // per_shuffle)

    def summarise(
        self, X: Matrix, ranks: np.ndarray, batch: slice, advance: Advance | None = None
    ) -> list[_Summaries]:
        """Summarise some columns, whose ranks are given, for each tile of the batch."""
        X, rows = column_major(X), self.shuffles.rows(batch)
        tiles = self.tiles(len(rows))
        so_far: list[_Summaries] = [{} for _ in tiles]
        elements = min(_PANEL_ELEMENTS, _PANEL_WIDTH * X.shape[0])
        for panel in column_spans(X, elements):
            add_tile = partial(self._add_tile, self._paths(X, panel, ranks), rows)
            share = (panel.stop - panel.start) / X.shape[1]
            work = int(len(rows) * share * X.size / 16)
            tasks = list(zip(tiles, so_far, strict=True))
            with thread_map_with_blas(add_tile, tasks, work=work) as results:
                for number, summaries in enumerate(results):
                    so_far[number] = summaries
                    if advance:
                        advance(len(rows) / len(tiles) * share)
        return so_far

    def _paths(self, X: Matrix, panel: slice, ranks: np.ndarray) -> _Paths:
        """Send the columns that have NaN down the general path, and project the rest."""

        def arranged(mask: np.ndarray) -> np.ndarray:
            columns = panel.start + np.flatnonzero(mask)
            return columns[self.calibration.arrange(ranks[columns])]

        paths: _Paths = {}
        general = columns_where(np.isnan, X[:, panel]) | (self.projector is None)
        if self.projector and not general.all():
            columns = arranged(~general)
            units = self.projector.standardise(X, columns)
            paths["projected"] = (
                partial(self.projector.strengths, units),
                ranks[columns],
            )
        if general.any():
            columns = arranged(general)
            score = partial(scored_strengths, self.scorer, X[:, columns])
            paths["scored"] = score, ranks[columns]
        return paths

    def _add_tile(
        self, paths: _Paths, rows: np.ndarray, task: tuple[slice, _Summaries]
    ) -> _Summaries:
        tile, so_far = task
        summaries = {
            name: self.calibration.summarise(strengths(rows[tile]), ranks)
            for name, (strengths, ranks) in paths.items()
        }
        return self.merge(so_far, summaries)

    def merge(self, a: _Summaries, b: _Summaries) -> _Summaries:
        shared = a.keys() & b.keys()
        return (
            a | b | {name: self.calibration.merge(a[name], b[name]) for name in shared}
        )

    def merge_tiles(self, a: list[_Summaries], b: list[_Summaries]) -> list[_Summaries]:
        return list(map(self.merge, a, b))

    def finish(self, summaries: _Summaries) -> Null:
        scored, projected = summaries.get("scored"), summaries.get("projected")
        if self.projector and projected is not None:
            if scored is None:
                return self.calibration.finish(projected, self.projector.tail)
            converted = self.calibration.on_pvalue_scale(projected, self.projector.tail)
            scored = self.calibration.merge(scored, converted)
        return self.calibration.finish(scored, np.negative)


def _by_panels(
    work: _Work, X: Matrix, ranks: np.ndarray, advance: Advance
) -> Iterator[Null]:
    for batch in work.batches():
        size = batch.stop - batch.start
        if is_dask(X):
            tiles = _summarise_dask(work, X, ranks, batch)
            advance(size)
        else:
            tiles = work.summarise(X, ranks, batch, advance)
        yield from thread_map(
            work.finish, tiles, work=8 * size * work.calibration.n_kept
        )


def _summarise_dask(
    work: _Work, X: Matrix, ranks: np.ndarray, batch: slice
) -> list[_Summaries]:
    import dask

    summarise, merge = (
        as_dask_literal(work.summarise),
        as_dask_literal(work.merge_tiles),
    )
    parts = [
        dask.delayed(run_on_chunk)(chunk, span.start, summarise, ranks[span], batch)
        for span, chunk in dask_column_blocks(X)
    ]
    return dask_reduce(merge, parts).compute()


def _by_whole_matrix(
    work: _Work, X: Matrix, ranks: np.ndarray, n_jobs: int | None, advance: Advance
) -> Iterator[Null]:
    """Show the score function all of X, as it saw it for the observed y."""
    most = min(_TILE_ELEMENTS // max(X.shape), max(work.shuffles.count // 256, 8))
    tiles = spans(work.shuffles.count, most)
    columns = work.calibration.arrange(ranks)
    run = partial(delayed(_whole_matrix_null), work, X, columns, ranks[columns])
    tasks = map(run, tiles)
    nulls = Parallel(n_jobs, return_as="generator")(tasks)
    with closing(nulls):
        for null, tile in zip(nulls, tiles, strict=True):
            advance(tile.stop - tile.start)
            yield null


def _whole_matrix_null(
    work: _Work, X: Matrix, columns: np.ndarray, ranks: np.ndarray, tile: slice
) -> Null:
    strengths = scored_strengths(work.scorer, X, work.shuffles.rows(tile))
    summary = work.calibration.summarise(strengths.take(columns, axis=1), ranks)
    return work.finish({"scored": summary})
