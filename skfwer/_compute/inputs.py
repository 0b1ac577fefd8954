"""X, y, groups and covariates with their rows in step, whether they are lazy or not.

Rows pair by position. For Dask data that takes care, since after a shuffle each computation has
its own order of rows. An argument that comes from the same frame as X is computed together with
it. Any other must have a fixed order, and so must X then.
"""

import operator
from collections.abc import Hashable, Iterator, Mapping
from contextlib import closing, contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, TypeGuard, cast

from scipy import sparse

from skfwer._compute import graphs
from skfwer._compute.blocks import reduce_chunks
from skfwer._compute.checksums import Checksums
from skfwer._compute.dask_table import DaskTable
from skfwer._compute.spill import Spill
from skfwer._input.columns import (
    dask_labels,
    in_memory,
    is_dask_frame,
    is_dask_series,
    native,
)
from skfwer._input.features import Features, as_matrix, read_features
from skfwer._input.matrix import Block, column_major, column_ranges
from skfwer._input.misread.index import indexes_of, warn_if_reordered
from skfwer._validation import is_instance

if TYPE_CHECKING:
    import pandas as pd
    from dask.array import Array
    from dask.dataframe import DataFrame

# The name of an argument and, if that is a dict, the key of one of its columns.
Place = tuple[str, Hashable] | tuple[str]


class Inputs(NamedTuple):
    X: Any  # as it was given
    y: object = None  # this and the next two are in memory
    groups: object = None
    covariates: object = None
    table: DaskTable | None = None  # if X is a Dask frame

    @property
    def indexes(self) -> "dict[str, pd.Index]":
        """The pandas indexes, by the names of the arguments that have one."""
        by_row = {"y": self.y, "groups": self.groups, "covariates": self.covariates}
        of_X = {"X": self.table.index} if self.table else indexes_of({"X": self.X})
        return of_X | indexes_of(by_row)

    def features(
        self, *, takes_text: bool, binary_as_numeric: bool = False
    ) -> Features:
        """Read X, and warn if another argument has its index in another order."""
        warn_if_reordered(self.indexes)
        if self.table:
            return self.table.features(
                takes_text=takes_text, binary_as_numeric=binary_as_numeric
            )
        if takes_text:
            return read_features(self.X, binary_as_numeric=binary_as_numeric)
        return as_matrix(self.X)


@contextmanager
def opened(X: object, **by_row: object) -> Iterator[Inputs]:
    """What is kept of a Dask frame lasts until the block ends, well or badly."""
    X = native(X)
    parts = _by_place(by_row)
    if not is_dask_frame(X):
        _refuse_shuffled({("X",): X} | parts)
        if is_instance(X, "dask.array", "Array"):
            _refuse_unless_repeatable(X)
        yield Inputs(X, **_by_name(parts, by_row))
        return
    with closing(Spill()) as spill:
        table, computed = _table_with(X, parts, spill)
        yield Inputs(X, **_by_name(parts | computed, by_row), table=table)


def _table_with(
    frame: "DataFrame", parts: dict[Place, Any], spill: Spill
) -> tuple[DaskTable, dict[Place, object]]:
    """Also return those of the parts that were computed with the frame."""
    dask_labels(frame)
    if graphs.is_read_by_column(frame):
        _refuse_shuffled(parts)
        return DaskTable.in_place(frame, spill), {}
    tied = {
        place: part
        for place, part in parts.items()
        if (is_dask_frame(part) or is_dask_series(part)) and graphs.is_tied(frame, part)
    }
    loose = {place: part for place, part in parts.items() if place not in tied}
    if loose and graphs.n_shuffles(frame):
        raise ValueError(_unpaired("X", _name_of(next(iter(loose)))))
    _refuse_shuffled(loose)
    table, computed = DaskTable.kept(frame, list(tied.values()), spill)
    if loose:
        table.refuse_unless_repeatable()
    return table, dict(zip(tied, computed, strict=True))


def _refuse_shuffled(parts: dict[Place, Any]) -> None:
    for place, part in parts.items():
        is_array = is_instance(part, "dask.array", "Array")
        is_lazy = is_array or is_dask_frame(part) or is_dask_series(part)
        if is_lazy and graphs.n_shuffles(part):
            other = "y" if place == ("X",) else "X"
            raise ValueError(_unpaired(_name_of(place), other))


def _unpaired(shuffled: str, other: str) -> str:
    return (
        f"{shuffled} comes from a Dask shuffle, such as a join or a sort, after which each"
        f" computation has its own order of rows. So its rows cannot be paired with those of"
        f" {other}. Pass both as columns of one Dask frame. Or first call persist() on that"
        " frame, or save it, and take both from the result."
    )


def _refuse_unless_repeatable(X: "Array") -> None:
    """Compute the first chunk twice. That stands for all, and spares two passes."""
    chunk = cast("Array", as_matrix(X)).blocks[0, 0]
    (expected,) = reduce_chunks(_checksums, operator.add, chunk)
    reduce_chunks(partial(_compare, expected), operator.add, chunk)


def _checksums(block: Block, _: None) -> Checksums:
    return Checksums.of(block, column_ranges(column_major(block)))


def _compare(expected: Checksums, block: Block, _: None) -> None:
    expected.refuse_change(block)


def _by_place(by_row: dict[str, object]) -> dict[Place, Any]:
    """List the arguments that were given, with a dict taken apart into its columns."""
    parts: dict[Place, Any] = {}
    for name, given in by_row.items():
        if _is_dict(given):
            parts |= {(name, key): native(column) for key, column in given.items()}
        elif given is not None:
            parts[(name,)] = native(given)
    return parts


def _by_name(parts: dict[Place, Any], by_row: dict[str, Any]) -> dict[str, Any]:
    """Undo `_by_place`, and compute what is still lazy."""
    arguments = {}
    for name, given in by_row.items():
        if _is_dict(given):
            arguments[name] = {key: in_memory(parts[name, key]) for key in given}
        else:
            arguments[name] = in_memory(parts.get((name,)))
    return arguments


def _is_dict(given: object) -> TypeGuard[Mapping]:
    return isinstance(given, Mapping) and not sparse.issparse(given)


def _name_of(place: Place) -> str:
    return place[0] if len(place) == 1 else f"{place[0]}[{place[1]!r}]"
