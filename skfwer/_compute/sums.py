"""The moments of every column of X by class, or against a numeric y, in one pass over X.

Each block gives raw sums in float64: of x, of x² and, for a numeric y, of x y. The sum of
squared deviations is then sum(x²) - sum(x)² / n. Where that subtraction loses too many digits,
the column is measured again in two passes.

Row-major, column-major, CSR and CSC matrices each have a loop of their own, since one loop for
all is 1.3 to 2.4 times slower.

References
----------
Chan, T. F., Golub, G. H. and LeVeque, R. J. (1983). Algorithms for computing the sample
variance: analysis and recommendations. The American Statistician 37, 242-247.
"""

from collections.abc import Callable, Iterator
from functools import partial, reduce
from itertools import product

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from skfwer._compute.blocks import reduce_chunks, thread_imap, thread_map
from skfwer._compute.moments import (
    Moments,
    merge,
    ratio,
    side_by_side,
    two_pass_moments,
    two_pass_pair,
    unit_columns,
)
from skfwer._input.matrix import (
    BLOCK_ELEMENTS,
    Block,
    Matrix,
    Pair,
    Sparse,
    column_slices,
    columns_known_as,
    dense,
    in_pieces,
    slices,
    stored_columns,
    with_data,
)
from skfwer._input.target import Classes, Numbers, Target

# These change results.

# A p-value of 1e-300 needs 11 digits of its statistic, so 3 of the 16 may cancel.
MAX_CANCELLATION = 1e-3
_MIN_SQUARES = 1e-250  # below which some squares may have underflowed

# These change only speed or memory.

_TASK_ELEMENTS = 2**22  # of X for each thread's task: enough to repay a merge
_FEW_CLASSES = 8  # up to which a product for each class beats one `reduceat`


# The keys are "x", "xx", with y "xy", and with NaN "missing", "missing_y" and "missing_yy".
Sums = dict[str, np.ndarray]
# The sums of each block, with their place among the classes and the columns.
_BlockSums = Iterator[tuple[int | slice | tuple[np.ndarray, slice], Sums]]


def is_accurate(deviations: NDArray, squares: NDArray) -> NDArray:
    """Mark the sums of squared deviations that are safe to take from these raw ones."""
    # Overflow, inf and underflow fail these comparisons too.
    return (deviations > MAX_CANCELLATION * squares) & (deviations > _MIN_SQUARES)


def measure(X: Matrix, target: Target) -> Moments:
    return side_by_side(reduce_chunks(_measure_chunk, merge, X, target))


def measure_columns(X: Matrix) -> Moments:
    """Measure each column as a whole, with no regard to y."""
    return measure(X, Classes.single(X.shape[0]))


def standardised(block: Block) -> Block:
    """Scale the columns to a sum of squared deviations of 1, with 0 for NaN.

    Dense columns are centred too. Of sparse ones only those with no zeros are, so the rest
    must meet a centred y. A constant column becomes 0.
    """
    if not isinstance(block, np.ndarray):
        moments = measure_columns(block)
        at = stored_columns(block)
        is_full = np.diff(block.indptr) == block.shape[0]
        anchor = (moments.anchor[0] * is_full)[at]
        offset = (moments.offset[0] * is_full)[at]
        scaled = ratio(block.data - anchor - offset, moments.root_ss[0][at])
        return with_data(block, np.where(np.isnan(scaled), 0, scaled))
    with np.errstate(all="ignore"):
        x = np.subtract(block, block[0], dtype=float)
        x -= x.mean(axis=0)
        squares = np.einsum("ij,ij->j", x, x)
        x *= squares**-0.5
    again = np.flatnonzero(~is_accurate(squares, squares))
    if len(again):
        x[:, again] = unit_columns(block[:, again])
    return x


def shift_for(block: Block) -> NDArray | None:
    """Return the first row, if a glance shows columns whose mean dwarfs their range.

    Subtracting it takes time, but measuring most columns again takes 3.3 times as long.
    """
    if not isinstance(block, np.ndarray):
        return None
    corner = block[:8, :: max(1, block.shape[1] // 64)].astype(float)
    extent = np.fmax.reduce(corner) - np.fmin.reduce(corner)
    # Eight ranges are some 25 standard deviations, where the sums begin to cancel.
    if np.mean(np.abs(corner[0]) > 8 * extent) < 0.05:
        return None
    first = np.fmax.reduce(block[:2].astype(float))
    return np.where(np.isfinite(first), first, 0)


def _measure_chunk(X: Block, target: Target) -> Moments:
    n_classes = len(target.labels) if isinstance(target, Classes) else 1
    by_rows, by_columns = _layout(X, n_classes)

    def run(task: tuple[slice, slice]) -> Moments:
        columns, rows = task
        block = X if len(by_columns) == 1 else X[:, columns]
        block = block if len(by_rows) == 1 else block[rows]
        y = target.take(rows)
        numbers = range(columns.start, columns.stop)
        with columns_known_as(numbers), np.errstate(all="ignore"):
            if isinstance(y, Classes):
                return _class_moments(block, y)
            return _paired_moments(block, y)

    # Sparse X needs no BLAS, and the loop for CSR starts threads itself.
    tasks = list(product(by_columns, by_rows))
    blocks = thread_map(run, tasks, work=X.size, blas=isinstance(X, np.ndarray))
    stacks = slices(len(tasks), len(by_rows))
    return side_by_side([reduce(merge, blocks[at]) for at in stacks])


def _layout(X: Block, n_classes: int) -> tuple[list[slice], list[slice]]:
    """Cut X into tasks: return the slices of the rows, and those of the columns."""
    n_rows, n_columns = X.shape
    if not isinstance(X, np.ndarray):
        if X.format == "csr":
            return [slice(0, n_rows)], [slice(0, n_columns)]
        return [slice(0, n_rows)], column_slices(X, 2 * BLOCK_ELEMENTS)
    if _is_column_major(X):
        height = min(n_rows, BLOCK_ELEMENTS // 8)
        width = _TASK_ELEMENTS // max(height, 256)
        return slices(n_rows, height), slices(n_columns, width)
    # Long rows stream from memory fastest, as long as their sums stay in the cache.
    width = min(n_columns, max(BLOCK_ELEMENTS // max(n_classes, 16), 1024))
    by_columns = slices(n_columns, width)
    # Merging takes time, so rows are cut only as far as the columns give too few tasks.
    height = max(_TASK_ELEMENTS * len(by_columns) // width, 128 * n_classes)
    return slices(n_rows, height), by_columns


def _class_moments(block: Block, target: Classes) -> Moments:
    shift = shift_for(block)
    sums = _column_sums(block, target, None, shift)
    moments, ill_conditioned = _from_sums(sums, target.sizes, shift)
    if not ill_conditioned.any():
        return moments
    anchor = np.repeat(moments.anchor, len(target.labels), axis=0)
    for code in np.flatnonzero(ill_conditioned.any(axis=1)):
        rows = np.flatnonzero(target.values == code)
        for at, values in _dense_blocks(block, rows, ill_conditioned[code]):
            with columns_known_as(at):
                redone = two_pass_moments(values)[0]
            anchor[code, at] = redone.anchor
            moments.offset[code, at] = redone.offset
            moments.root_ss[code, at] = redone.root_ss
    return moments._replace(anchor=anchor)


def _paired_moments(block: Block, target: Numbers) -> Moments:
    n_rows, n_columns = block.shape
    y, unit_y = two_pass_moments(target.columns())
    shift = shift_for(block)
    sums = _column_sums(block, Classes.single(n_rows), unit_y[:, 0], shift)
    x, ill_conditioned = _from_sums(sums, np.array([n_rows]), shift)

    # `unit_y` sums to 0 and has length 1, less what the missing rows hold of each.
    y_sum = -sums.get("missing_y", np.zeros((1, 1)))
    y_mean = ratio(y_sum, x.n)
    y_length = np.sqrt(1 - sums.get("missing_yy", 0.0) - y_sum * y_mean)
    products = sums["xy"] - x.offset * y_sum
    correlation = np.where(x.root_ss > 0, products / x.root_ss / y_length, 0)[0]
    ill_conditioned |= ~(np.minimum(y_length**2, 1 - correlation**2) > MAX_CANCELLATION)

    anchor, offset, root_ss = np.empty((3, 2, n_columns))
    anchor[0] = x.anchor
    offset[0] = x.offset
    root_ss[0] = x.root_ss
    anchor[1] = y.anchor
    offset[1] = y.offset + y_mean * y.root_ss
    root_ss[1] = y_length * y.root_ss
    for at, values in _dense_blocks(block, np.arange(n_rows), ill_conditioned[0]):
        with columns_known_as(at):
            *redone, correlation[at] = two_pass_pair(values, target.columns())
        for row, each in enumerate(redone):
            anchor[row, at] = each.anchor
            offset[row, at] = each.offset
            root_ss[row, at] = each.root_ss
    return Moments(np.repeat(x.n, 2, axis=0), anchor, offset, root_ss, correlation)


def _from_sums(
    sums: Sums, sizes: NDArray, shift: NDArray | None
) -> tuple[Moments, NDArray]:
    """Return the moments, and a mask of those that are ill-conditioned."""
    total = sums["x"]
    squares = sums["xx"]
    n = sizes[:, None] - sums.get("missing", 0.0)
    mean = ratio(total, n)
    deviations = np.subtract(squares, total * mean, out=total)
    accurate = is_accurate(deviations, squares)
    if not accurate.all():
        accurate |= (squares == 0) & (mean == 0)
        if shift is None:
            accurate |= (n == 1) & np.isfinite(squares)
    anchor = np.zeros((1, total.shape[1])) if shift is None else shift[None]
    return Moments(n, anchor, mean, np.sqrt(deviations, out=deviations)), ~accurate


def _dense_blocks(block: Block, rows: NDArray, mask: NDArray) -> Iterator[Pair]:
    """Yield a few of the columns at a time, with their values on the given rows."""
    if mask.any() and not isinstance(block, np.ndarray):
        block = block[rows].tocsc()
    for at in in_pieces(np.flatnonzero(mask), BLOCK_ELEMENTS // 4 // len(rows)):
        yield (
            at,
            dense(block[:, at]) if sparse.issparse(block) else block[np.ix_(rows, at)],
        )


def _is_column_major(X: NDArray) -> bool:
    return abs(X.strides[0]) < abs(X.strides[1])


def _column_sums(
    X: Block, classes: Classes, y: NDArray | None, shift: NDArray | None
) -> Sums:
    """Return sums of X - shift, of shape (n_classes, n_columns), skipping NaN.

    Only a dense X takes a shift, and y is given only with a single class.
    """
    if isinstance(X, np.ndarray):
        loop = _column_major_sums if _is_column_major(X) else _row_major_sums
        blocks = loop(X, classes, y, shift)
    else:
        blocks = (_csr_sums if X.format == "csr" else _csc_sums)(X, classes, y)
    totals: Sums = {}
    for place, sums in blocks:
        for name, values in sums.items():
            if name not in totals:
                totals[name] = np.zeros((classes.df + 1, X.shape[1]))
            totals[name][place] += values
    return totals


def _block_sums(
    values: NDArray, y: NDArray | None, total: Callable[..., NDArray]
) -> Sums:
    """`total(a)` adds `a` up by column, and `total(a, b)` adds up the products."""
    sums = {"xx": total(values, values)}
    if np.isnan(sums["xx"].sum()):
        missing = np.isnan(values)
        values = np.where(missing, 0, values)
        missing = missing.astype(float)
        sums = {"xx": total(values, values), "missing": total(missing)}
        if y is not None:
            sums.update(missing_y=total(missing, y), missing_yy=total(missing, y * y))
    sums["x"] = total(values)
    if y is not None:
        sums["xy"] = total(values, y)
    return sums


def _down_rows(a: NDArray, b: NDArray | None = None) -> NDArray:
    if b is not None and b.ndim == 2:
        return np.einsum("ij,ij->j", a, b)
    return (np.ones(len(a)) if b is None else b) @ a


def _in_float64(block: NDArray, shift: NDArray | None) -> NDArray:
    values = block.astype(float, copy=False)
    if shift is None:
        return values
    return np.subtract(values, shift, out=values if values.flags.owndata else None)


def _class_rows(classes: Classes) -> list[NDArray]:
    return np.split(
        np.argsort(classes.values, kind="stable"), classes.sizes.cumsum()[:-1]
    )


def _rows(X: NDArray, rows: NDArray) -> NDArray:
    # `take` is far faster on short rows, but would first copy all of an X that is not
    # contiguous.
    return X.take(rows, axis=0) if X.flags.c_contiguous else X[rows]


def _row_major_sums(
    X: NDArray, classes: Classes, y: NDArray | None, shift: NDArray | None
) -> _BlockSums:
    """Gather a few rows of one class at a time, so more classes cost no more."""
    for code, rows in enumerate(_class_rows(classes)):
        for at in slices(len(rows), 2 * BLOCK_ELEMENTS // X.shape[1]):
            block = _in_float64(_rows(X, rows[at]) if classes.df else X[at], shift)
            yield code, _block_sums(block, None if y is None else y[at], _down_rows)
            del block  # so that the next reuses its memory, and faults in no new pages


def _column_major_sums(
    X: NDArray, classes: Classes, y: NDArray | None, shift: NDArray | None
) -> _BlockSums:
    """Sort a few columns by class at a time, then add up the runs."""
    order = np.argsort(classes.values, kind="stable")
    sizes = classes.sizes
    present = np.flatnonzero(sizes)
    starts = (np.cumsum(sizes) - sizes)[present]

    def by_runs(a: NDArray, b: NDArray | None = None) -> NDArray:
        if len(starts) > _FEW_CLASSES:
            return np.add.reduceat((a if b is None else a * b).T, starts, axis=1).T
        runs = map(slice, starts, starts + sizes[present])
        return np.array([_down_rows(a[r], None if b is None else b[r]) for r in runs])

    for at in slices(X.shape[1], 2 * BLOCK_ELEMENTS // len(X)):
        block = X.T[at].take(order, axis=1).T if classes.df else X[:, at]
        block = _in_float64(block, None if shift is None else shift[at])
        yield (present, at), _block_sums(block, y, by_runs)
        del block


def _scatter(
    targets: NDArray, indptr: NDArray, width: int, a: NDArray, b: NDArray | None = None
) -> NDArray:
    # toarray adds up the entries that share a cell, and releases the GIL to do it.
    if b is not None:
        a = a * b
    parts = (a, targets, indptr)
    return sparse.csr_array(parts, shape=(len(indptr) - 1, width)).toarray()


def _csr_sums(X: Sparse, classes: Classes, y: NDArray | None) -> _BlockSums:
    """Gather rows of one class, and scatter their values into one dense row."""
    n_rows, n_columns = X.shape
    height = max(2 * BLOCK_ELEMENTS, 4 * n_columns) * n_rows // max(X.nnz, 1)

    def sums_of(task: tuple[int, NDArray]) -> tuple[int, Sums]:
        code, rows = task
        block = X[rows]
        total = partial(_scatter, block.indices, block.indptr[[0, -1]], n_columns)
        weights = None if y is None else np.repeat(y[rows], np.diff(block.indptr))
        with np.errstate(all="ignore"):
            sums = _block_sums(_in_float64(block.data, None), weights, total)
        return code, {name: values[0] for name, values in sums.items()}

    by_class = enumerate(_class_rows(classes))
    tasks = [(code, few) for code, rows in by_class for few in in_pieces(rows, height)]
    return thread_imap(sums_of, tasks, work=X.nnz)


def _csc_sums(X: Sparse, classes: Classes, y: NDArray | None) -> _BlockSums:
    """Scatter the values of each column into its classes."""
    codes = classes.values.astype(X.indices.dtype).take(X.indices)
    total = partial(_scatter, codes, X.indptr, classes.df + 1)
    weights = None if y is None else y.take(X.indices)
    sums = _block_sums(_in_float64(X.data, None), weights, total)
    yield slice(None), {name: values.T for name, values in sums.items()}
