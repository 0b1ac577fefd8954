"""Keep copies of computed partitions for the length of a fit, even beyond memory.

Under Dask's local schedulers they are files in a temporary folder. On a cluster, whose machines
may share no disk, the workers hold them, and spill them as they do all results.
"""

import pickle
import shutil
import tempfile
import uuid
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

from skfwer._compute import lazy
from skfwer._input.matrix import slices

if TYPE_CHECKING:
    import pandas as pd
    from dask.delayed import Delayed

# These change only speed or memory.

_MAX_PIECES = 32  # of a partition, so that reading a few columns loads little more

# Some columns of one partition: a file, or a result on a cluster.
Piece: TypeAlias = "Path | Delayed"


def columns_of_pieces(n_columns: int) -> list[slice]:
    return slices(n_columns, -(-n_columns // _MAX_PIECES))


def loaded(piece: "Path | pd.DataFrame") -> "pd.DataFrame":
    """Inside a task, Dask has already replaced a result by its value."""
    return pickle.loads(piece.read_bytes()) if isinstance(piece, Path) else piece


class Spill:
    def __init__(self) -> None:
        self._folder: Path | None = None
        self._persisted: list[Delayed] = []

    def keep(
        self,
        partitions: "Sequence[Delayed]",
        n_columns: int,
        results: "Sequence[Delayed]",
    ) -> "tuple[list[list[Piece]], list[Delayed]]":
        """Return the pieces of each partition, and stand-ins for the results, one for each.

        The pieces are there once those stand-ins have been computed. Both come from a single
        computation of the partitions.
        """
        import dask

        cuts = columns_of_pieces(n_columns)
        if _runs_elsewhere():
            pieces = [[lazy.later(_piece, p, at) for at in cuts] for p in partitions]
            pieces, kept_results = dask.persist(pieces, list(results))
            self._persisted += [*kept_results, *(p for own in pieces for p in own)]
            return pieces, kept_results
        if self._folder is None:
            parent = dask.config.get("temporary-directory", None)
            self._folder = Path(tempfile.mkdtemp(prefix="skfwer-", dir=parent))
        pieces = [[self._folder / uuid.uuid4().hex for _ in cuts] for _ in partitions]
        written = [
            lazy.later(partial(_write, paths, cuts), partition, result)
            for paths, partition, result in zip(
                pieces, partitions, results, strict=True
            )
        ]
        return pieces, written

    def close(self) -> None:
        if self._folder is not None:
            # After a failure some threads may still be writing, which moving the folder stops.
            shutil.rmtree(self._folder.rename(f"{self._folder}-closed"))
        client = lazy.cluster_client() if self._persisted else None
        if client:
            client.cancel(self._persisted)


def _runs_elsewhere() -> bool:
    """Whether the tasks may run on other machines, as they do not on Dask's own schedulers."""
    import dask.base

    scheduler = dask.base.get_scheduler()
    function = getattr(scheduler, "func", scheduler)
    return function is not None and not function.__module__.startswith("dask.")


def _piece(partition: "pd.DataFrame", at: slice) -> "pd.DataFrame":
    """It is a copy, since a view would hold all the partition in memory."""
    return partition.iloc[:, at].reset_index(drop=True).copy()


def _write(
    paths: list[Path], cuts: list[slice], partition: "pd.DataFrame", result: object
) -> object:
    for path, at in zip(paths, cuts, strict=True):
        path.write_bytes(pickle.dumps(_piece(partition, at), pickle.HIGHEST_PROTOCOL))
    return result
