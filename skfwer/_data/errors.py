"""Errors about one column, which outer code can renumber or give a name."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np


class ColumnError(ValueError):
    """Its arguments are the column, as a position or a name, and the problem."""

    def __str__(self) -> str:
        column, problem = self.args
        label = repr(str(column)) if isinstance(column, str) else column
        return f"Column {label} of X {problem}"


@contextmanager
def columns_known_as(labels: Sequence[Any] | np.ndarray | None) -> Iterator[None]:
    """Report an error about column j as one about `labels[j]`."""
    try:
        yield
    except ColumnError as error:
        column, problem = error.args
        if labels is not None and not isinstance(column, str):
            error.args = (labels[column], problem)
        raise


def refuse_columns(faulty: np.ndarray, problem: str) -> None:
    """Raise for the first column that the mask marks, if any."""
    if faulty.any():
        raise ColumnError(int(faulty.argmax()), problem)
