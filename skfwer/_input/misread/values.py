"""Notice numbers that are no measurements: codes for missing values, and copies."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from skfwer._input.columns import computed
from skfwer._input.matrix import Matrix, Pair, column_ranges, dense, is_in_memory
from skfwer._input.misread import hint, listed, report

# These change results.

# The sample is this share of X, within these numbers of values, and has at least so many rows.
_SAMPLED_SHARE = 1 / 512
_MIN_SAMPLED = 2**13
_MAX_SAMPLED = 2**17
_MIN_ROWS = 128
_MIN_CODED = 3  # values; one or two could be outliers
_MIN_OTHERS = 10  # values beside them
_SMALLEST_CODE = 99  # in size; smaller values that stand apart are mostly real
_GENOTYPE_CODE = -9  # which counts too, among whole numbers
_COMPARED_COLUMNS = 8  # in which two rows must agree
_COMPARED_ROWS = 2**11
_MIN_CONTINUOUS = 3  # of those columns; in fewer, rows can agree by chance
_MAX_OTHER_Y = 0.05  # of the repeated rows
_MIN_REPEATED = 0.08  # of the rows. Fewer change an error rate little


@hint
def warn_of_missing_codes(X: Matrix, where: str, names: Sequence[object] = ()) -> None:
    """Warn of a value that repeats, far outside all the others of its column."""
    if X.dtype.kind not in "iuf" or not X.size:
        return
    x, columns = _sample(X)
    ends = column_ranges(x)
    are_large = (np.abs(ends) >= _SMALLEST_CODE) | (ends == _GENOTYPE_CODE)
    side, suspects = np.nonzero(are_large)
    codes = ends[side, suspects]
    counts = _counts_of_codes(x[:, suspects].astype(float), codes)
    for code in np.unique(codes[counts > 1]):
        is_coded = (codes == code) & (counts > 0)
        if counts[is_coded].sum() < _MIN_CODED:
            continue
        found = np.sort(columns[suspects[is_coded]]).tolist()
        named = [repr(names[j] if len(names) else j) for j in found]
        within = f", in the columns {listed(named)}" if where == "X" else ""
        report(
            f"{where} has the value {code:g} far from all the others{within}",
            "It is taken as a measurement, which can hide true features or select false ones",
            "If it stands for a missing value, replace it by NaN"
            + ("" if where == "X" else " and drop those rows"),
        )
        return


def _counts_of_codes(x: NDArray, codes: NDArray) -> NDArray:
    """Count each column's suspect value, or give 0 if that may well be a measurement."""
    is_code = x == codes
    others = np.where(is_code, np.nan, x)
    low, high = column_ranges(others)
    distance = np.maximum(low - codes, codes - high)
    # Beside two other values it is another level, and a few rows show no range.
    has_range = ((others > low) & (others < high)).any(axis=0)
    has_range &= (~np.isnan(others)).sum(axis=0) >= _MIN_OTHERS
    # A log of almost nothing is -9 too, but lies among fractions.
    is_plain = (np.abs(codes) >= _SMALLEST_CODE) | ~(others % 1 > 0).any(axis=0)
    return is_code.sum(axis=0) * (has_range & is_plain & (distance > high - low))


def _sample(X: Matrix) -> Pair:
    """Return some cells of X, and their columns."""
    n_rows, s = X.shape
    size = int(np.clip(X.size * _SAMPLED_SHARE, _MIN_SAMPLED, _MAX_SAMPLED))
    if n_rows * s <= size and isinstance(X, np.ndarray):
        return X, np.arange(s)
    n_sampled = min(max(size // s, _MIN_ROWS), n_rows)
    width = min(size // n_sampled, s)
    if isinstance(X, np.ndarray):
        step = s // width
        return X[:: n_rows // n_sampled, ::step], np.arange(0, s, step)
    if getattr(X, "format", "") == "csr":
        return X[:n_sampled, :width].toarray(), np.arange(width)
    return dense(computed(X[:, :width][:n_sampled])), np.arange(width)


@hint
def warn_of_repeated_rows(X: Matrix, y: NDArray | None) -> None:
    """Warn if many rows agree in y and in continuous columns, as no two measurements do."""
    x, rows = _compared_cells(X)
    if x.shape[1] < _MIN_CONTINUOUS:
        return
    # Rows that are mostly NaN, or all zero, agree with no copying.
    is_filled = np.mean(np.isnan(x) | (x == 0), axis=1) <= 0.5
    x = x[is_filled]
    rows = rows[is_filled]
    # Equal rows have equal sums, and others all but never do.
    sums = (
        np.nan_to_num(x, posinf=0, neginf=0) * np.sqrt(np.arange(2, x.shape[1] + 2))
    ).sum(axis=1)
    order = np.argsort(sums, kind="stable")
    repeats = np.flatnonzero(sums[order[1:]] == sums[order[:-1]])
    if len(repeats) < max(_MIN_REPEATED * len(x), 3):
        return
    # A design point that is measured again has another y.
    if (
        y is not None
        and np.mean(y[rows[order[repeats]]] != y[rows[order[repeats + 1]]])
        > _MAX_OTHER_Y
    ):
        return
    distinct = np.sort(np.delete(x, order[repeats], axis=0), axis=0)
    shares = (np.diff(distinct, axis=0) > 0).sum(axis=0) / len(distinct)
    if len(distinct) >= _COMPARED_COLUMNS and np.sum(shares >= 0.8) >= _MIN_CONTINUOUS:
        report(
            f"About {len(repeats) / len(x):.0%} of the rows of X are repeated copies of others",
            "Each counts as an independent row, which gives false positives",
            "Drop the duplicates, select before any resampling, or pass groups to fit",
        )


def _compared_cells(X: Matrix) -> Pair:
    """Return a few columns, and their rows: of many, some that keep copies together."""
    n_rows, s = X.shape
    columns = np.unique(np.linspace(0, s - 1, _COMPARED_COLUMNS).astype(int))
    if not is_in_memory(X):  # whose rows would all have to be read again
        return np.empty((0, 0)), np.empty(0)
    if not isinstance(X, np.ndarray):
        # A mostly empty column is no continuous one.
        if X.nnz < n_rows * s / 2:
            return np.empty((0, 0)), np.empty(0)
        X = X[:, columns].toarray()
        columns = np.arange(len(columns))
    rows = np.arange(min(n_rows, _COMPARED_ROWS))
    if n_rows > _COMPARED_ROWS:
        head = np.sort(X[np.ix_(rows[:256], columns)], axis=0)
        key = X[:, columns[(head[1:] != head[:-1]).sum(axis=0).argmax()]]
        spread = np.sort(key[:: n_rows // _COMPARED_ROWS])
        cut = spread[max(len(spread) * _COMPARED_ROWS // n_rows // 2, 1)]
        rows = np.flatnonzero(key <= cut)[: 2 * _COMPARED_ROWS]
    return X[np.ix_(rows, columns)].astype(float), rows
