"""Notice arguments whose pandas indexes put the same rows in different orders."""

import sys
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from skfwer._input.columns import frame_library
from skfwer._input.misread import report
from skfwer._validation import is_instance

# These change results.

_MAX_UNMATCHED = 0.1  # of the labels; with more, the indexes are of different things


def warn_if_reordered(indexes: dict[str, Any]) -> None:
    """Warn of an argument whose pandas index orders its rows unlike the first such one."""
    first = next(iter(indexes), "")
    for name, index in indexes.items():
        _compare_indexes(first, indexes[first], name, index)


def indexes_of(by_row: dict[str, Any]) -> dict[str, Any]:
    """Return the pandas indexes among the arguments, and among the columns of a dict."""
    for name, given in by_row.items():
        if isinstance(given, Mapping) and not sparse.issparse(given):
            by_row = by_row | {f"{name}[{key!r}]": each for key, each in given.items()}
    return {
        name: given.index
        for name, given in by_row.items()
        if is_instance(given, "pandas", "Series") or frame_library(given) == "pandas"
    }


def _compare_indexes(first: str, reference: Any, name: str, index: Any) -> None:
    if len(index) != len(reference) or index.equals(reference):
        return
    ours = _comparable(index, reference)
    theirs = _comparable(reference, index)
    is_known = ours.isin(theirs)
    is_moved = is_known & theirs.isin(ours) & np.asarray(ours != theirs)
    n_unmatched = len(index) - is_known.sum()
    if not is_moved.any() or n_unmatched > max(_MAX_UNMATCHED * len(index), 1):
        return
    # A reset index overlaps with any that has lost a few rows, though the rows are in step.
    if n_unmatched and (_is_reset(index) or _is_reset(reference)):
        return
    row = is_moved.argmax()
    remedy = f"To pair them by index, pass {name}.loc[{first}.index]"
    if n_unmatched:
        stranger = index.tolist()[is_known.argmin()]
        remedy += (
            f", once you have mended labels such as {stranger!r}, which {first} lacks"
        )
    elif ours is not index:
        remedy += ", once both indexes have the same type and spelling"
    report(
        f"{name} has the index of {first} in another order: its row {row} is"
        f" {index[[row]].item()!r}, and that of {first} is {reference[[row]].item()!r}",
        "Rows are paired by position",
        remedy,
    )


def _comparable(index: Any, other: Any) -> Any:
    """Return it as it is, or else as text in which 1, 1.0, "1" and "1 " are the same."""
    are_numbers = index.dtype.kind in "iuf" and other.dtype.kind in "iuf"
    if are_numbers or (index.nlevels == other.nlevels == 1 and index.isin(other).all()):
        return index.astype(object) if index.dtype == "category" else index
    words = [str(label).strip().casefold().removesuffix(".0") for label in index]
    return sys.modules["pandas"].Index(words, dtype=object)


def _is_reset(index: Any) -> bool:
    return index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index)))
