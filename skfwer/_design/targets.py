"""Split y into the targets that each get a test: its columns, or its classes."""

from dataclasses import replace
from typing import Any

import numpy as np

from skfwer._data.columns import Column, read_column, unboxed
from skfwer._data.target import IF_SURVIVAL, Classes
from skfwer._design.design import Design
from skfwer._kernel.averages import varies_within
from skfwer._utils.warnings import warn


def targets_of(design: Design) -> tuple[np.ndarray, list[Design]]:
    """Return the names of the targets, and the design with each as its y."""
    y = design.y
    if y is None or (y.values.ndim != 2 and not design.per_class):
        return np.zeros(1, dtype=int), [design]
    named = _classes(y) if design.per_class else _columns(y)
    varying = [(name, each) for name, each in named if _varies(each, design)]
    if not varying:
        # The test of the first will say why it cannot be done.
        return np.zeros(1, dtype=int), [replace(design, y=named[0][1])]
    if len(varying) < len(named):
        left_out = [name for name, each in named if not _varies(each, design)]
        within = " within groups" if design.within_groups else ""
        warn(
            f"{len(left_out)} of the {len(named)} targets do not vary{within} in these rows, "
            f"and are left out: {', '.join(map(repr, left_out[:10]))}."
        )
    names = unboxed(np.fromiter([name for name, _ in varying], object, len(varying)))
    return names, [replace(design, y=each) for _, each in varying]


def _varies(y: Column, design: Design) -> bool:
    cells = (
        design.covariates.factors[0]
        if design.within_groups
        else np.zeros(design.n_rows, int)
    )
    return varies_within(y.values, cells)


def _classes(y: Column) -> list[tuple[Any, Column]]:
    if y.values.ndim == 2:
        _columns(y)  # which knows a censored time when it sees one
        raise ValueError(
            "per_class=True does not work with a 2-D y, each of whose columns is a target "
            "already. Give each class a 0/1 column of its own."
        )
    classes = Classes.read(y, len(y.values)).checked(lambda labels, sizes: None)
    return list(
        zip(
            classes.labels.tolist(), map(read_column, classes.indicators()), strict=True
        )
    )


def _columns(y: Column) -> list[tuple[Any, Column]]:
    named = list(y.parts) or [
        (j, read_column(values)) for j, values in enumerate(y.values.T)
    ]
    if not named:
        raise ValueError(f"y has no columns: its shape is {y.values.shape}.")
    if len(named) == 2 and _are_event_and_time(
        *(unboxed(each.values) for _, each in named)
    ):
        raise ValueError(
            f"y has one column of 0 and 1, and one of times. {IF_SURVIVAL} If they are two "
            "targets, code the first as -1 and 1."
        )
    return named


def _are_event_and_time(*columns: np.ndarray) -> bool:
    def is_event(values: np.ndarray) -> bool:
        return values.dtype.kind in "biuf" and set(values.tolist()) <= {0, 1}

    def is_time(values: np.ndarray) -> bool:
        many = values.dtype.kind in "iufm" and len(np.unique(values)) > min(
            10, len(values) / 2
        )
        return many and values.min() >= values.dtype.type(0)

    return any(is_event(a) and is_time(b) for a, b in (columns, columns[::-1]))
