"""The kernel: raw sums over each column and class, in one walk through X.

It works on cache-sized tiles, and accumulates in float64.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from skfwer._data.matrix import BLOCK_ELEMENTS, Matrix, spans
from skfwer._utils.threads import buffer, thread_map

# Keys: "x", "xx", with y "xy", and where X has NaN "gaps", "gaps_y" and "gaps_yy".
Sums = dict[str, np.ndarray]
_Tiles = Iterator[tuple[Any, Sums]]  # where in the totals each tile belongs


def is_column_major(X: np.ndarray) -> bool:
    return abs(X.strides[0]) < abs(X.strides[1])


def column_sums(
    X: Matrix,
    codes: np.ndarray,
    n_classes: int,
    *,
    y: np.ndarray | None,
    shift: np.ndarray | None,
) -> Sums:
    """Return sums of shape (n_classes, n_columns) of X - shift, skipping NaN.

    Only a dense X takes a shift, and y is given only with a single class.
    """
    if not sparse.issparse(X):
        walk = _column_major_tiles if is_column_major(X) else _row_major_tiles
        tiles = walk(X, codes, n_classes, y, shift)
    elif X.format == "csr":
        tiles = _csr_tiles(X, codes, n_classes, y)
    else:
        tiles = _csc_tiles(X, codes, n_classes, y)
    totals: Sums = {}
    with np.errstate(all="ignore"):
        for classes, sums in tiles:
            for name, values in sums.items():
                if name not in totals:
                    totals[name] = np.zeros((n_classes, X.shape[1]))
                totals[name][classes] += values
    return totals


def _tile_sums(
    values: np.ndarray, y: np.ndarray | None, total: Callable[..., np.ndarray]
) -> Sums:
    """`total(a)` adds `a` up by column, and `total(a, b)` adds up the products."""
    sums = {"xx": total(values, values)}
    if np.isnan(sums["xx"].sum()):
        missing = np.isnan(values)
        values, gaps = np.where(missing, 0, values), missing.astype(float)
        sums = {"xx": total(values, values), "gaps": total(gaps)}
        if y is not None:
            sums.update(gaps_y=total(gaps, y), gaps_yy=total(gaps, y * y))
    sums["x"] = total(values)
    if y is not None:
        sums["xy"] = total(values, y)
    return sums


def _down_rows(a: np.ndarray, b: np.ndarray | None = None) -> np.ndarray:
    if b is not None and b.ndim == 2:
        return np.einsum("ij,ij->j", a, b)
    return (np.ones(len(a)) if b is None else b) @ a


def _in_float64(tile: np.ndarray, shift: np.ndarray | None) -> np.ndarray:
    values = tile.astype(float, copy=False)
    if shift is None:
        return values
    return np.subtract(values, shift, out=values if values.flags.owndata else None)


def _class_rows(codes: np.ndarray, n_classes: int) -> list[np.ndarray]:
    ends = np.cumsum(np.bincount(codes, minlength=n_classes))
    return np.split(np.argsort(codes, kind="stable"), ends[:-1])


def _rows(X: np.ndarray, rows: np.ndarray) -> np.ndarray:
    # `take` is far faster on short rows, but would first copy all of an X with gaps in memory.
    return X.take(rows, axis=0) if X.flags.c_contiguous else X[rows]


def _row_major_tiles(
    X: np.ndarray,
    codes: np.ndarray,
    n_classes: int,
    y: np.ndarray | None,
    shift: np.ndarray | None,
) -> _Tiles:
    """Gather a few rows of one class at a time, so more classes cost no more."""
    for code, rows in enumerate(_class_rows(codes, n_classes)):
        for span in spans(len(rows), 2 * BLOCK_ELEMENTS // X.shape[1]):
            tile = _in_float64(
                X[span] if n_classes == 1 else _rows(X, rows[span]), shift
            )
            yield code, _tile_sums(tile, None if y is None else y[span], _down_rows)
            del tile  # so that the next reuses its memory, and faults in no new pages


def _column_major_tiles(
    X: np.ndarray,
    codes: np.ndarray,
    n_classes: int,
    y: np.ndarray | None,
    shift: np.ndarray | None,
) -> _Tiles:
    """Sort a few columns by class at a time, then add up the runs."""
    order = np.argsort(codes, kind="stable")
    sizes = np.bincount(codes, minlength=n_classes)
    present = np.flatnonzero(sizes)
    starts = (np.cumsum(sizes) - sizes)[present]

    def by_runs(a: np.ndarray, b: np.ndarray | None = None) -> np.ndarray:
        if len(starts) > 8:
            return np.add.reduceat((a if b is None else a * b).T, starts, axis=1).T
        runs = map(slice, starts, starts + sizes[present])
        return np.array([_down_rows(a[r], None if b is None else b[r]) for r in runs])

    for span in spans(X.shape[1], 2 * BLOCK_ELEMENTS // len(X)):
        tile = X[:, span] if n_classes == 1 else X.T[span].take(order, axis=1).T
        tile = _in_float64(tile, None if shift is None else shift[span])
        yield (present, span), _tile_sums(tile, y, by_runs)
        del tile


def _scatter(
    targets: np.ndarray,
    indptr: np.ndarray,
    width: int,
    a: np.ndarray,
    b: np.ndarray | None = None,
) -> np.ndarray:
    # toarray adds up the entries that share a cell, and releases the GIL to do it.
    if b is not None:
        a = np.multiply(a, b, out=buffer("products", a.shape))
    parts = (a, targets, indptr)
    return sparse.csr_array(parts, shape=(len(indptr) - 1, width)).toarray()


def _csr_tiles(
    X: Matrix, codes: np.ndarray, n_classes: int, y: np.ndarray | None
) -> _Tiles:
    """Gather rows of one class, and scatter their values into one dense row."""
    n_rows, n_columns = X.shape
    height = max(2 * BLOCK_ELEMENTS, 4 * n_columns) * n_rows // max(X.nnz, 1)

    def sums_of(task: tuple[int, np.ndarray]) -> tuple[int, Sums]:
        code, rows = task
        tile = X[rows]
        total = partial(_scatter, tile.indices, tile.indptr[[0, -1]], n_columns)
        weights = None if y is None else np.repeat(y[rows], np.diff(tile.indptr))
        with np.errstate(all="ignore"):
            sums = _tile_sums(_in_float64(tile.data, None), weights, total)
        return code, {name: values[0] for name, values in sums.items()}

    tasks = [
        (code, rows[span])
        for code, rows in enumerate(_class_rows(codes, n_classes))
        for span in spans(len(rows), height)
    ]
    return thread_map(sums_of, tasks, work=X.nnz)


def _csc_tiles(
    X: Matrix, codes: np.ndarray, n_classes: int, y: np.ndarray | None
) -> _Tiles:
    """Scatter the values of each column into its classes."""
    classes = codes.astype(X.indices.dtype).take(X.indices)
    total = partial(_scatter, classes, X.indptr, n_classes)
    weights = None if y is None else y.take(X.indices)
    sums = _tile_sums(_in_float64(X.data, None), weights, total)
    yield slice(None), {name: values.T for name, values in sums.items()}
