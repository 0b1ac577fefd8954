"""Notice arguments whose pandas indexes put the same rows in different orders."""

import sys
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from skfwer._input.columns import frame_library
from skfwer._input.dates import as_dates
from skfwer._input.misread import hint, report
from skfwer._validation import is_instance

# These change results.

_MAX_UNMATCHED = 0.1  # of the labels; with more, the indexes are of different things
_LOOKED_UP = 100  # labels, which show whether two indexes spell them alike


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


@hint
def _compare_indexes(first: str, reference: Any, name: str, index: Any) -> None:
    if len(index) != len(reference) or are_the_same(index, reference):
        return
    ours, theirs = _comparable(index, reference)
    is_known = ours.isin(theirs)
    is_moved = is_known & theirs.isin(ours) & (ours.to_numpy() != theirs.to_numpy())
    n_unmatched = len(index) - is_known.sum()
    if not is_moved.any() or n_unmatched > max(_MAX_UNMATCHED * len(index), 1):
        return
    # A reset index overlaps with any that has lost a few rows, though the rows are in step.
    if n_unmatched and (_is_reset(index) or _is_reset(reference)):
        return
    row = is_moved.argmax()
    label, expected = (each[[row]].tolist()[0] for each in (index, reference))
    remedy = f"To pair them by index, pass {name}.loc[{first}.index]"
    if n_unmatched:
        stranger = index.tolist()[is_known.argmin()]
        remedy += (
            f", once you have mended labels such as {stranger!r}, which {first} lacks"
        )
    elif not _can_be_looked_up(index, reference):
        remedy += ", once both indexes have the same type and spelling"
    report(
        f"{name} has the index of {first} in another order: its row {row} is"
        f" {label!r}, and that of {first} is {expected!r}",
        "Rows are paired by position",
        remedy,
    )


def are_the_same(a: Any, b: Any) -> bool:
    """pandas raises on comparing some indexes of different kinds."""
    return a.is_(b) or (type(a) is type(b) and a.dtype == b.dtype and a.equals(b))


def _comparable(*indexes: Any) -> list[Any]:
    """Return numbers, instants, or text in which 1, 1.0 and "1 " are alike."""
    pandas = sys.modules["pandas"]
    indexes = tuple(
        each.get_level_values(0) if each.nlevels == 1 else each for each in indexes
    )
    if all(each.dtype.kind in "iuf" and not each.hasnans for each in indexes):
        return [pandas.Index(np.asarray(each)) for each in indexes]
    dates: list[Any] = [as_dates(each) for each in indexes]
    if all(
        isinstance(each, pandas.DatetimeIndex) and not each.hasnans for each in dates
    ):
        # Beside a clock with no time zone, only what another clock shows can be compared.
        if any(each.tz is None for each in dates):
            return [each.tz_localize(None).as_unit("us") for each in dates]
        return [each.tz_convert(None).as_unit("us") for each in dates]
    words = (
        [str(label).strip().casefold().removesuffix(".0") for label in each]
        for each in indexes
    )
    return [pandas.Index(each, dtype=object) for each in words]


def _can_be_looked_up(index: Any, reference: Any) -> bool:
    return set(index[:_LOOKED_UP].tolist()) <= set(reference.tolist())


def _is_reset(index: Any) -> bool:
    return (
        index.dtype.kind in "iu"
        and not index.hasnans
        and np.array_equal(index, np.arange(len(index)))
    )
