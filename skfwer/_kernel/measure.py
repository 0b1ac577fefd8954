"""The moments of all of X: cut it up, measure the blocks in parallel, and merge."""

from collections.abc import Callable, Iterator
from contextlib import closing
from functools import partial, reduce
from itertools import islice, product
from typing import Any

import numpy as np
from scipy import sparse

from skfwer._data.chunks import reduce_chunks
from skfwer._data.matrix import (
    BLOCK_ELEMENTS,
    Matrix,
    column_spans,
    columns_known_as,
    dense,
    spans,
)
from skfwer._data.target import Classes, Numbers, Target
from skfwer._kernel.moments import (
    Moments,
    merge,
    ratio,
    side_by_side,
    two_pass_moments,
    two_pass_pair,
    unit_vector,
)
from skfwer._kernel.sums import Sums, column_sums, is_column_major
from skfwer._utils.threads import thread_map, thread_map_with_blas

Scores = tuple[np.ndarray, np.ndarray]


def measure(X: Matrix, target: Target) -> Moments:
    return side_by_side(*reduce_chunks(partial(_measure_chunk, target), merge, X))


def _measure_chunk(target: Target, X: Matrix, rows: slice) -> Moments:
    target = target[rows]
    n_classes = len(target.labels) if isinstance(target, Classes) else 1
    bands, panels = _layout(X, n_classes)

    def run(task: tuple[slice, slice]) -> Moments:
        panel, band = task
        whole = len(bands) == len(panels) == 1
        block = X if whole else X[:, panel] if len(bands) == 1 else X[band, panel]
        with columns_known_as(range(panel.start, panel.stop)):
            return _block_moments(block, target[band])

    tasks = list(product(panels, bands))
    running: Any
    # Sparse X needs no BLAS, and its kernel may start threads itself.
    if sparse.issparse(X):
        running = closing(thread_map(run, tasks, work=X.size))
    else:
        running = thread_map_with_blas(run, tasks, work=X.size)
    with running as blocks:
        return side_by_side(
            (reduce(merge, islice(blocks, len(bands))) for _ in panels), panels
        )


def measure_columns(X: Matrix) -> Moments:
    """Measure each column as a whole, with no regard to y."""
    return measure(X, Classes.single(X.shape[0]))


def score_moments(test: Callable[[Moments], Scores], moments: Moments) -> Scores:
    """Apply `test` to a few columns at a time, which keeps its temporaries in cache."""
    n_groups, n_columns = moments.offset.shape
    results = thread_map(
        lambda span: test(moments.columns(span)),
        spans(n_columns, min(2**14, 2**17 // n_groups)),
        work=n_columns * (8 + n_groups),
    )
    statistics, pvalues = zip(*results, strict=True)
    return np.concatenate(statistics), np.concatenate(pvalues)


def _layout(X: Matrix, n_classes: int) -> tuple[list[slice], list[slice]]:
    """Return the bands of rows and the panels of columns that make up the tasks."""
    n_rows, n_columns = X.shape
    if sparse.issparse(X):  # the kernel itself cuts CSR by rows
        by_rows = X.format == "csr"
        panels = [slice(0, n_columns)] if by_rows else column_spans(X, 2**19)
        return [slice(0, n_rows)], panels
    if is_column_major(X):
        height = min(n_rows, 2**15)
        return spans(n_rows, height), spans(n_columns, 2**22 // max(height, 256))
    # Long rows stream from memory fastest, as long as the sums stay in cache.
    width = min(n_columns, max(BLOCK_ELEMENTS // max(n_classes, 16), 2**10))
    panels = spans(n_columns, width)
    # Merging bands takes time, so they are for when the panels alone are too few tasks.
    height = max(2**22 * len(panels) // width, 128 * n_classes)
    return spans(n_rows, height), panels


# A p-value of 1e-300 needs 11 digits of its statistic, so 3 of 16 may cancel.
_CANCELLED = 1e-3


def _block_moments(block: Matrix, target: Target) -> Moments:
    """Turn the raw sums into moments, and redo the columns that cancelled."""
    with np.errstate(all="ignore"):
        if isinstance(target, Classes):
            return _class_moments(block, target)
        return _paired_moments(block, target)


def shift_for(block: Matrix) -> np.ndarray | None:
    """Return the first row, if a glance shows columns far from 0 for their spread.

    Subtracting it takes time, but less than redoing many columns.
    """
    if sparse.issparse(block):
        return None
    corner = block[:8, :: max(1, block.shape[1] // 64)].astype(float)
    extent = np.fmax.reduce(corner) - np.fmin.reduce(corner)
    if np.mean(np.abs(corner[0]) > 8 * extent) < 0.05:
        return None
    first = np.fmax.reduce(block[:2].astype(float))
    return np.where(np.isfinite(first), first, 0)


def _from_sums(
    sums: Sums, sizes: np.ndarray, shift: np.ndarray | None
) -> tuple[Moments, np.ndarray]:
    """Return the moments, and a mask of those that cannot be trusted."""
    total, squares = sums["x"], sums["xx"]
    n = sizes[:, None] - sums.get("gaps", 0.0)
    mean = ratio(total, n)
    deviations = np.subtract(squares, total * mean, out=total)
    # Overflow, inf and underflow fail these comparisons too.
    trusted = (deviations > _CANCELLED * squares) & (deviations > 1e-250)
    if not trusted.all():
        trusted |= (squares == 0) & (mean == 0)
        if shift is None:
            trusted |= (n == 1) & np.isfinite(squares)
    anchor = np.zeros((1, total.shape[1])) if shift is None else shift[None]
    return Moments(n, anchor, mean, np.sqrt(deviations, out=deviations)), ~trusted


def _dense_pieces(
    block: Matrix, rows: np.ndarray, columns: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    if sparse.issparse(block):
        block = block[rows].tocsc()
    for span in spans(len(columns), BLOCK_ELEMENTS // 4 // len(rows)):
        some = columns[span]
        piece = block[:, some] if sparse.issparse(block) else block[np.ix_(rows, some)]
        yield some, dense(piece)


def _class_moments(block: Matrix, target: Classes) -> Moments:
    shift = shift_for(block)
    sums = column_sums(block, target.codes, len(target.labels), y=None, shift=shift)
    moments, doubtful = _from_sums(sums, target.sizes, shift)
    if not doubtful.any():
        return moments
    anchor = np.repeat(moments.anchor, len(target.labels), axis=0)
    for code in np.flatnonzero(doubtful.any(axis=1)):
        rows = np.flatnonzero(target.codes == code)
        for some, piece in _dense_pieces(block, rows, np.flatnonzero(doubtful[code])):
            with columns_known_as(some):
                redone, _ = two_pass_moments(piece)
            at = (code, some)
            _, anchor[at], moments.offset[at], moments.spread[at] = redone
    return moments._replace(anchor=anchor)


def _paired_moments(block: Matrix, target: Numbers) -> Moments:
    n_rows, n_columns = block.shape
    (_, y_anchor, y_offset, y_spread), unit = unit_vector(target.values)
    shift = shift_for(block)
    sums = column_sums(block, np.zeros(n_rows, np.uint8), 1, y=unit, shift=shift)
    x, doubtful = _from_sums(sums, np.array([n_rows]), shift)

    # `unit` sums to 0 and has length 1, less what the missing rows hold of each.
    unit_sum = -sums.get("gaps_y", np.zeros((1, 1)))
    unit_mean = ratio(unit_sum, x.n)
    unit_length = np.sqrt(1 - sums.get("gaps_yy", 0.0) - unit_sum * unit_mean)
    products = sums["xy"] - x.offset * unit_sum
    correlation = np.where(x.spread > 0, products / x.spread / unit_length, 0)[0]
    doubtful |= ~(unit_length**2 > _CANCELLED) | ~(1 - correlation**2 > _CANCELLED)

    anchor, offset, spread = np.empty((3, 2, n_columns))
    anchor[0], offset[0], spread[0] = x.anchor, x.offset, x.spread
    anchor[1], offset[1] = y_anchor, y_offset + unit_mean * y_spread
    spread[1] = unit_length * y_spread
    if doubtful.any():
        rows = np.arange(n_rows)
        for some, piece in _dense_pieces(block, rows, np.flatnonzero(doubtful)):
            with columns_known_as(some):
                redone, correlation[some] = two_pass_pair(piece, target.values[:, None])
            _, anchor[:, some], offset[:, some], spread[:, some] = redone
    return Moments(np.repeat(x.n, 2, axis=0), anchor, offset, spread, correlation)
