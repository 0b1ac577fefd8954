"""The moments of all of X: cut it up, measure the blocks in parallel, and merge."""

from collections.abc import Callable
from contextlib import closing
from functools import partial, reduce
from itertools import islice, product

import numpy as np
from scipy import sparse

from skfwer._data.chunks import reduce_chunks
from skfwer._data.errors import columns_known_as
from skfwer._data.matrix import Matrix
from skfwer._data.spans import BLOCK_ELEMENTS, column_spans, spans
from skfwer._data.target import Classes, Target
from skfwer._kernel.block_moments import block_moments
from skfwer._kernel.moments import Moments, merge, side_by_side
from skfwer._kernel.sums import is_column_major
from skfwer._utils.threads import thread_map

Scores = tuple[np.ndarray, np.ndarray]


def measure(X: Matrix, target: Target) -> Moments:
    return side_by_side(*reduce_chunks(partial(_measure_chunk, target), merge, X))


def _measure_chunk(target: Target, X: Matrix, rows: slice) -> Moments:
    target = target[rows]
    n_classes = len(target.labels) if isinstance(target, Classes) else 1
    bands, panels = _layout(X, n_classes)
    if len(bands) == len(panels) == 1:
        return block_moments(X, target)

    def run(task: tuple[slice, slice]) -> Moments:
        panel, band = task
        block = X[:, panel] if len(bands) == 1 else X[band, panel]
        with columns_known_as(range(panel.start, panel.stop)):
            return block_moments(block, target[band])

    blocks = thread_map(run, list(product(panels, bands)), work=X.size)
    with closing(blocks):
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
