"""What the task graph of a Dask collection says about the order of its rows.

After a shuffle, each computation has its own order of rows. Joins, sorts, `set_index`,
`drop_duplicates` and some aggregations all shuffle. Dask has no public way to ask about that,
so this module reads the names of its tasks. A name that it misses is caught by the checksums
of `checksums.py`.
"""

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from dask.dataframe import DataFrame, Series
    from dask.delayed import Delayed
    from dask.typing import DaskCollection

# A broadcast join is among them, since its order changes with the columns that are asked for.
_SHUFFLE = re.compile(
    r"(disk|task|simple-?|p2p|group-)shuffle|shuffle[-_](partition|barrier|transfer|p2p)"
    r"|hash-?join|(broadcast|bcast-)join"
)
# Steps through which Dask passes a choice of columns on to the files. The first names are those
# of classes of expressions. Before 2024.3, Dask has only the names of tasks.
_STEPS_BY_COLUMN = {
    *("ReadParquet", "FromPandas", "Partitions"),
    *("Elemwise", "UFuncElemwise", "_DelayedExpr"),
    *("Filter", "Query", "DropnaFrame"),
}
_STEPS_OF_USERS = {"Apply", "Map"}
_TASKS_BY_COLUMN = re.compile("read-parquet|getitem|to_pyarrow_string")


def n_shuffles(collection: "DaskCollection") -> int:
    """Count the steps that leave the order of the rows open."""
    return sum(bool(_SHUFFLE.search(name)) for name in _task_names(collection))


def is_read_by_column(frame: "DataFrame") -> bool:
    """Whether some columns can be had in a fixed order, without computing the others."""
    if not hasattr(frame, "expr"):
        return all(map(_TASKS_BY_COLUMN.match, _task_names(frame)))
    for step in frame.expr.walk():
        kinds = {kind.__name__ for kind in type(step).__mro__}
        is_persisted = "FromGraph" in kinds and not _task_names(step)
        if kinds & _STEPS_OF_USERS or not (kinds & _STEPS_BY_COLUMN or is_persisted):
            return False
    return True


def is_tied(frame: "DataFrame", other: "DataFrame | Series") -> bool:
    """Whether both come from one frame, so that one computation gives their rows in step."""
    # The graphs come first. Asked for its partitions before that, a sorted frame computes its
    # quantiles under a lock, which up to Python 3.11 stalls a scheduler in the same process.
    if not _task_names(frame) & _task_names(other):
        return False
    if other.npartitions != frame.npartitions:
        return False
    in_both = n_shuffles(_side_by_side([frame, other]))
    return n_shuffles(frame) == n_shuffles(other) == in_both


def partitions_together(collections: "Sequence[DataFrame | Series]") -> "list[Delayed]":
    """Return a tuple for each partition, from a graph that runs each shared step once."""
    together = _side_by_side(collections)
    if not hasattr(together, "simplify"):
        return together.to_delayed()
    # Simplifying spares the columns that are not needed. It fails on some sound frames, such as
    # a few columns of a categorized one, and is free to give each branch its own shuffle.
    with suppress(Exception):
        simple = together.simplify()
        if n_shuffles(simple) <= n_shuffles(together):
            return simple.to_delayed(optimize_graph=False)
    return together.to_delayed(optimize_graph=False)


def _side_by_side(collections: "Sequence[DataFrame | Series]") -> "Series":
    """Unlike `assign`, this pairs by position, and never aligns the indexes."""
    import dask.dataframe

    return dask.dataframe.map_partitions(
        _as_tuple,
        *collections,
        meta=(None, object),
        align_dataframes=False,
        enforce_metadata=False,
    )


def _as_tuple(*partitions: object) -> tuple[object, ...]:
    return partitions


def _task_names(collection: "DaskCollection") -> set[str]:
    """Name what is still to be computed. A persisted result keeps the name of its task."""
    graph = collection.__dask_graph__()
    keys = [key for key, node in graph.items() if _is_task(node)]
    return {str(key[0] if isinstance(key, tuple) else key) for key in keys}


def _is_task(node: object) -> bool:
    """Older releases of Dask write a task as a tuple that starts with its function."""
    if isinstance(node, tuple):
        return bool(node) and callable(node[0])
    return callable(getattr(node, "func", None))
