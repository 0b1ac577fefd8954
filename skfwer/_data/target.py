"""Read y: as a plain array, as class codes, or as real numbers."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from numbers import Real
from typing import Any, ClassVar

import numpy as np
from scipy import sparse, special

from skfwer._data.columns import Column, number_rows, read_column, unboxed
from skfwer._data.frames import column_at, column_names, frame_library
from skfwer._utils.warnings import warn

IF_SURVIVAL = "If y is (event, time), use skfwer.scores.logrank_survival."


def as_target(y: Any, n_rows: int, name: str = "y") -> np.ndarray:
    """Return a copy of y with nothing missing. One column becomes 1-D; several stay 2-D."""
    return complete_column(y, n_rows, name).values


def complete_column(y: Any, n_rows: int, name: str) -> Column:
    try:
        column = _read(y)
    except ValueError as error:
        raise ValueError(_several_labels(name)) from error
    values, missing = column.values, column.missing
    if values.ndim == 0 or len(values) != n_rows:
        raise ValueError(
            f"X and {name} have inconsistent lengths: X has {n_rows} rows, and {name} has "
            f"shape {values.shape}."
        )
    if values.dtype.kind == "c":
        raise ValueError(f"Complex data not supported in {name}.")
    if missing.any():
        raise ValueError(
            f"{name} contains a missing value (NaN or None), first in row "
            f"{np.argwhere(missing)[0, 0]}. Drop the rows that have none."
        )
    values = unboxed(values)
    if values.dtype.kind == "f" and np.isinf(values).any():
        row = np.argwhere(np.isinf(values))[0, 0]
        raise ValueError(f"{name} contains inf in row {row}.")
    if values.shape[1:] == (1,):
        values, missing = values[:, 0], missing[:, 0]
    return column._replace(values=values, missing=missing)


def _read(y: Any) -> Column:
    if isinstance(y, Column):
        return y
    if not frame_library(y) or not y.shape[1]:
        return read_column(y.toarray() if sparse.issparse(y) else y)
    columns = [read_column(column_at(y, j)) for j in range(y.shape[1])]
    if len(columns) == 1:
        return columns[0]
    values = [column.values for column in columns]
    if any(each.dtype.kind not in "biuf" for each in values):
        values = [np.fromiter(each, object, len(each)) for each in values]
    missing = np.column_stack([column.missing for column in columns])
    return Column(
        np.column_stack(values),
        missing,
        "other",
        parts=tuple(zip(column_names(y), columns, strict=True)),
    )


def _several_labels(name: str) -> str:
    return (
        f"{name} must hold one value for each row, not a collection. Give a multi-label target "
        "as one column for each label, as MultiLabelBinarizer does."
    )


@dataclass(frozen=True)
class Classes:
    """A categorical y, as positions in its labels, which are sorted unless y has an order."""

    labels: np.ndarray
    codes: np.ndarray

    @classmethod
    def read(cls, y: Any, n_rows: int) -> "Classes":
        refuse_none(y)
        column = complete_column(y, n_rows, "y")
        values = _one_column(column, n_rows)
        if values.dtype.kind == "f" and (values != np.floor(values)).any():
            raise ValueError(
                "y is continuous, but this score needs class labels (Unknown label "
                "type). For a numeric target use f_regression or spearman_regression."
            )
        try:
            labels, codes = _sorted_levels(values)
            if values.dtype.kind == "O" and not (labels[:-1] < labels[1:]).all():
                raise TypeError("as sets cannot; use strings or integers")
        except TypeError as error:
            raise ValueError(
                f"Unknown label type: y mixes labels that cannot be ordered ({error})."
            ) from error
        order = declared_order(labels, column.order)
        return cls(
            labels[order],
            order.argsort().astype(np.min_scalar_type(len(labels)))[codes],
        )

    @classmethod
    def single(cls, n_rows: int) -> "Classes":
        return cls(np.zeros(1), np.zeros(n_rows, np.uint8))

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.codes, minlength=len(self.labels))

    def checked(self, check: Callable[[np.ndarray, np.ndarray], None]) -> "Classes":
        """Run `check(labels, sizes)`, and warn if the classes look like a quantity."""
        hint = quantity_hint(self.labels, self.sizes)
        try:
            check(self.labels, self.sizes)
        except ValueError as error:
            raise ValueError(f"{error} {hint or ''}".strip()) from None
        if hint:
            warn(hint)
        return self

    @property
    def df(self) -> int:
        return len(self.labels) - 1

    @property
    def values(self) -> np.ndarray:
        return self.codes

    def log_orders(self, *, renamed: bool) -> float:
        """Count, in logs, the orders of y; with `renamed`, up to the names of the classes."""
        return _log_orders(self.sizes) - renamed * float(log_renamings(self.sizes))

    def patterns(self, shuffles: np.ndarray) -> np.ndarray:
        """Give equal lines to shuffles of y that differ only in the names of the classes."""
        codes = self.codes[shuffles]
        first_rows = [
            (codes == code).argmax(axis=1) for code in range(len(self.labels))
        ]
        return np.take_along_axis(
            np.column_stack(first_rows), codes.astype(np.intp), axis=1
        )

    def __getitem__(self, rows: slice | np.ndarray) -> "Classes":
        return Classes(self.labels, self.codes[rows])

    def columns(self) -> np.ndarray:
        return self.indicators().T.astype(float, order="C")

    def indicators(self) -> np.ndarray:
        """Return a mask of the rows for each class."""
        return np.arange(len(self.labels))[:, None] == self.codes

    def basis(self) -> np.ndarray:
        """Return orthonormal, centred columns that span the class indicators."""
        root_sizes = np.sqrt(self.sizes)
        contrasts = np.linalg.qr(root_sizes[:, None], mode="complete")[0][:, 1:]
        return (contrasts / root_sizes[:, None])[self.codes]


@dataclass(frozen=True)
class Numbers:
    """A numeric y."""

    values: np.ndarray

    df: ClassVar[int] = 1
    labels: ClassVar[None] = None

    @classmethod
    def read(cls, y: Any, n_rows: int) -> "Numbers":
        values = _one_column(y, n_rows)
        if values.dtype.kind == "O" and isinstance(values[0], int | Decimal):
            with suppress(TypeError, ValueError):
                values = values.astype(float)
        if values.dtype.kind not in "biuf":
            raise ValueError(
                f"y must be numeric for this score; got dtype {values.dtype}. For class "
                "labels use f_classif or another _classif score."
            )
        return cls(values.astype(float, copy=False))

    def checked(self, check_classes: Any) -> "Numbers":
        check_numbers(len(self.values), self.values.min() < self.values.max())
        return self

    @cached_property
    def ties(self) -> np.ndarray:
        """The rows at each distinct value."""
        return np.unique(self.values, return_counts=True)[1]

    def log_orders(self, *, renamed: bool) -> float:
        sizes = self.ties
        return _log_orders(sizes) - float(
            log_renamings(sizes) if renamed and len(sizes) == 2 else 0
        )

    def columns(self) -> np.ndarray:
        return self.values[:, None]

    def patterns(self, shuffles: np.ndarray) -> np.ndarray:
        levels, codes = np.unique(self.values, return_inverse=True)
        two_classes = len(levels) == 2
        return (
            Classes(levels, codes).patterns(shuffles)
            if two_classes
            else codes[shuffles]
        )

    def __getitem__(self, rows: slice | np.ndarray) -> "Numbers":
        return Numbers(self.values[rows])


Target = Classes | Numbers


def _sorted_levels(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Do as `np.unique` with its inverse, which small whole numbers need no sorting for."""
    if values.dtype.kind not in "biu" or not 0 <= values.min() <= values.max() < 2**12:
        return np.unique(values, return_inverse=True)
    whole = values.astype(np.intp, copy=False)
    occurs = np.bincount(whole) > 0
    return np.flatnonzero(occurs).astype(values.dtype), (occurs.cumsum() - 1)[whole]


def declared_order(labels: np.ndarray, order: list[Any] | None) -> np.ndarray:
    """Return the positions that put the labels in that order, if there is one."""
    places = {label: place for place, label in enumerate(order or [])}
    return np.argsort(
        [places.get(label, 0) for label in labels.tolist()], kind="stable"
    )


def guessed_target(y: np.ndarray) -> Target:
    """Read a y whose score does not say what it is."""
    codes = number_rows(y)
    if codes.max() > 10:
        if y.dtype.names:  # such as (event, time)
            y = np.column_stack([y[name] for name in y.dtype.names])
        if y.dtype.kind in "iuf":
            return Numbers(y.reshape(len(y), -1)[:, -1].astype(float))
    return Classes(np.arange(codes.max() + 1), codes)


def _log_orders(sizes: np.ndarray) -> float:
    return special.gammaln(sizes.sum() + 1) - special.gammaln(sizes + 1).sum()


def log_renamings(sizes: np.ndarray) -> np.ndarray:
    """Count, in logs, the ways to swap the names of equally large classes."""
    ordered, place = np.sort(sizes, axis=-1), np.arange(sizes.shape[-1])
    starts = np.where(np.diff(ordered, prepend=-1) > 0, place, 0)
    among_equals = place - np.maximum.accumulate(starts, axis=-1) + 1
    return (np.log(among_equals) * (ordered > 0)).sum(axis=-1)


def quantity_hint(labels: np.ndarray, sizes: np.ndarray) -> str | None:
    """Say so, if these classes look like the values of a quantity."""
    n_classes, n_rows = len(labels), sizes.sum()
    if labels.dtype.kind in "iufmM" and n_classes > 10 and np.ptp(sizes) > 1:
        first, last = np.sort(labels)[[0, -1]].astype(float)
        numbered = abs(first) <= 1 and last < 1.5 * n_classes  # as codes are
        thin = n_classes > n_rows / 3 or np.mean(sizes == 1) > 0.25
        uneven = n_classes > 20 or sizes.max() > 3 * sizes.min()
        likely = thin or (uneven and not numbered)
    else:
        likely = False
    if labels.dtype.kind in "US" or not (likely or n_classes > max(n_rows / 2, 5)):
        return None
    return (
        f"y has {n_classes} distinct values in {n_rows} rows, and each is taken as a "
        "class. If y is a quantity, use f_regression or spearman_regression; if these are "
        "classes, giving them as strings says so."
    )


def check_numbers(n_rows: int, varies: bool) -> None:
    if n_rows < 3:
        raise ValueError(f"A correlation test needs 3 rows; got n_samples={n_rows}.")
    if not varies:
        raise ValueError("y is constant, so no feature can be associated with it.")


def refuse_none(y: Any) -> None:
    if y is None:
        raise ValueError(
            "This score requires y to be passed, but the target y is None."
        )


def _one_column(y: Any, n_rows: int) -> np.ndarray:
    refuse_none(y)
    values = as_target(y, n_rows)
    if values.ndim != 1:
        raise ValueError(
            f"y should be a 1d array; got shape {values.shape}. {IF_SURVIVAL}"
        )
    if values.dtype.names and len(values.dtype.names) == 1:
        return _one_column(values[values.dtype.names[0]], n_rows)
    kinds = set(map(type, values)) if values.dtype.kind == "O" else set()
    if values.dtype.names or (
        any(issubclass(kind, tuple) for kind in kinds) and _holds_times(values)
    ):
        raise ValueError(f"y holds records, such as {values[0]}. {IF_SURVIVAL}")
    if any(issubclass(kind, list | set | dict | np.ndarray) for kind in kinds):
        raise ValueError(_several_labels("y"))
    return values


def _holds_times(tuples: np.ndarray) -> bool:
    """Tell records from labels such as ("north", 2)."""
    parts = [part for label in tuples if isinstance(label, tuple) for part in label]
    numeric = all(isinstance(part, Real | np.bool_) for part in parts)
    return numeric and len(set(tuples)) > max(len(tuples) / 3, 10)
