"""Read y: as class labels, as numbers, or as a censored time."""

from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import cached_property
from numbers import Real
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from skfwer._input.columns import (
    Column,
    column_names,
    frame_library,
    number_rows,
    read_column,
    refuse_lazy_frames,
    unboxed,
    varies_within,
)
from skfwer._input.frames import column_at
from skfwer._input.matrix import Pair
from skfwer._input.misread.labels import warn_if_censoring_is_the_event
from skfwer._warnings import warn

IF_SURVIVAL = "If y is (event, time), use skfwer.scores.logrank_survival."
_TRANSPOSE = (
    " X has as many columns as that, so if its rows are the features, pass X.T."
)
_SURVIVAL_FORMS = (
    "logrank_survival needs y as a structured array, or as two columns (event, time): "
    "first the event, 1 or True if it was observed and 0 or False if the row is censored, "
    "and then the time"
)

# These change results.

# Up to this many distinct numbers are taken for classes or codes without a question.
_FEW_VALUES = 10


def read_complete(
    y: object, n_rows: int, name: str = "y", *, n_columns: int = 0
) -> Column:
    """Read a copy of y, which may lack no value. One column becomes 1-D; several stay 2-D."""
    if y is None:
        raise ValueError(
            "This score requires y to be passed, but the target y is None."
        )
    refuse_lazy_frames(y, name)
    try:
        column = _read(y)
    except ValueError as error:
        raise ValueError(_several_labels(name)) from error
    values = column.values
    missing = column.missing
    if values.ndim == 0 or len(values) != n_rows:
        raise ValueError(
            f"X and {name} have inconsistent lengths: X has {n_rows} rows, and {name} has "
            f"shape {values.shape}.{_TRANSPOSE if values.shape[:1] == (n_columns,) else ''}"
        )
    if values.dtype.kind == "c":
        raise ValueError(f"Complex data not supported in {name}.")
    if missing.any():
        raise ValueError(
            f"{name} contains a missing value (NaN or None), first in row "
            f"{np.argwhere(missing)[0, 0]}. Drop the rows in which {name} is missing."
        )
    values = unboxed(values)
    if values.dtype.kind == "f" and np.isinf(values).any():
        row = np.argwhere(np.isinf(values))[0, 0]
        raise ValueError(f"{name} contains inf in row {row}.")
    if values.shape[1:] == (1,):
        values = values[:, 0]
        missing = missing[:, 0]
    return column._replace(values=values, missing=missing)


def _read(y: Any) -> Column:
    if isinstance(y, Mapping) and not sparse.issparse(y):
        return _side_by_side(list(y), [read_column(column) for column in y.values()])
    if not frame_library(y) or not y.shape[1]:
        return read_column(y.toarray() if sparse.issparse(y) else y)
    columns = [read_column(column_at(y, j)) for j in range(y.shape[1])]
    return _side_by_side(column_names(y), columns)


def _side_by_side(names: Sequence[Hashable], columns: list[Column]) -> Column:
    if len(columns) == 1:
        return columns[0]
    values = [column.values for column in columns]
    if any(each.dtype.kind not in "biuf" for each in values):
        values = [np.fromiter(each, object, len(each)) for each in values]
    missing = np.column_stack([column.missing for column in columns])
    parts = tuple(zip(names, columns, strict=True))
    return Column(np.column_stack(values), missing, "other", parts=parts)


def _several_labels(name: str) -> str:
    return (
        f"{name} must hold one value for each row, not a collection. Give a multi-label target "
        "as one column for each label, as MultiLabelBinarizer does."
    )


@dataclass(frozen=True)
class Classes:
    """A categorical y, as positions in its labels, which are sorted unless y has an order."""

    labels: NDArray
    values: NDArray  # the codes 0, 1, ...

    @classmethod
    def read(cls, y: Column) -> "Classes":
        values = _one_column(y.values)
        is_fractional = values.dtype.kind == "f" and (values != np.floor(values)).any()
        if is_fractional and not y.categorical:
            raise ValueError(
                "y is continuous, but this score needs class labels (Unknown label "
                "type). For a numeric target use f_regression or spearman_regression."
            )
        try:
            labels, codes = np.unique(values, return_inverse=True)
            if values.dtype.kind == "O" and not (labels[:-1] < labels[1:]).all():
                raise TypeError("as sets cannot; use strings or integers")
        except TypeError as error:
            raise ValueError(
                f"Unknown label type: y mixes labels that cannot be ordered ({error})."
            ) from error
        order = declared_order(labels, y.order)
        places = order.argsort().astype(np.min_scalar_type(len(labels)))
        return cls(labels[order], places[codes])

    @classmethod
    def single(cls, n_rows: int) -> "Classes":
        return cls(np.zeros(1), np.zeros(n_rows, np.uint8))

    @cached_property
    def sizes(self) -> NDArray:
        return np.bincount(self.values, minlength=len(self.labels))

    @property
    def df(self) -> int:
        return len(self.labels) - 1

    def take(self, rows: slice | NDArray) -> "Classes":
        return Classes(self.labels, self.values[rows])

    def indicators(self) -> NDArray:
        """Return a mask of the rows for each class, of shape (n_classes, n_rows)."""
        return np.arange(len(self.labels))[:, None] == self.values

    def columns(self) -> NDArray:
        """Return y as the columns of a regression: one of 0 and 1 for each class."""
        return self.indicators().T.astype(float, order="C")


@dataclass(frozen=True)
class Numbers:
    """A numeric y."""

    values: NDArray

    df: ClassVar[int] = 1

    @classmethod
    def read(cls, y: Column) -> "Numbers":
        values = _one_column(y.values)
        if values.dtype.kind == "O" and isinstance(values[0], int | Decimal):
            with suppress(TypeError, ValueError):
                values = values.astype(float)
        if values.dtype.kind not in "biuf":
            raise ValueError(
                f"y must be numeric for this score; got dtype {values.dtype}. For class "
                "labels use f_classif or another _classif score."
            )
        numbers = values.astype(float, copy=False)
        if np.abs(numbers).max() > 1e299:  # beyond which its moments overflow
            raise ValueError("y holds values beyond 1e299. Rescale it.")
        return cls(numbers)

    @cached_property
    def sizes(self) -> NDArray:
        """The number of rows at each distinct value."""
        return np.unique(self.values, return_counts=True)[1]

    def take(self, rows: slice | NDArray) -> "Numbers":
        return Numbers(self.values[rows])

    def columns(self) -> NDArray:
        return self.values[:, None]


@dataclass(frozen=True)
class Survival(Numbers):
    """A censored time. Its values are the log-rank scores, event - H(time).

    H is the Nelson-Aalen estimate of the cumulative hazard, so these are also the martingale
    residuals of a model with no covariates.
    """

    event: NDArray
    time: NDArray

    @classmethod
    def read(cls, y: Column) -> "Survival":
        event, time = _event_and_time(y)
        if not event.any():
            raise ValueError("y has no events: every row is censored.")
        if time.dtype.kind in "iufm" and (time < np.zeros(1, time.dtype)).any():
            warn(
                "y has negative times. Only their order is used; if one stands for a missing "
                "time, or for a censored row, recode it."
            )
        _, when, leaving = np.unique(time, return_inverse=True, return_counts=True)
        at_risk = np.cumsum(leaving[::-1])[::-1]
        cumulative_hazard = np.cumsum(np.bincount(when, event) / at_risk)
        return cls(event - cumulative_hazard[when], event, time)

    def take(self, rows: slice | NDArray) -> "Survival":
        return Survival(self.values[rows], self.event[rows], self.time[rows])


@dataclass(frozen=True)
class RawTarget:
    """The y of a user-defined score, which gets it as it came."""

    values: NDArray
    is_given: bool = True  # or else y was None, and the values are placeholders

    df: ClassVar[int] = 1

    def take(self, rows: slice | NDArray) -> "RawTarget":
        return replace(self, values=self.values[rows])

    def as_guessed(self) -> Classes | Numbers:
        """Guess whether y is classes or a quantity."""
        y = self.values
        codes = number_rows(self.values)
        if codes.max() > _FEW_VALUES:
            if y.dtype.names:  # such as (event, time)
                y = np.column_stack([y[name] for name in y.dtype.names])
            if y.dtype.kind in "iuf":
                return Numbers(y.reshape(len(y), -1)[:, -1].astype(float))
        return Classes(np.arange(codes.max() + 1), codes)

    def columns(self) -> NDArray:
        return self.as_guessed().columns()


Target = Classes | Numbers


def as_labels(y: Column) -> Column:
    """Read y as scikit-learn's scores do: a few fractions are labels, and so is one-hot y."""
    values = y.values
    if values.dtype.kind not in "biuf":
        return y
    if values.ndim == 1:
        is_few = len(np.unique(values)) <= min(_FEW_VALUES, len(values) / 2)
        return y._replace(categorical=True) if is_few else y
    if np.isin(values, [0, 1]).all() and (values.sum(axis=1) == 1).all():
        return read_column(values.argmax(axis=1))
    return y


def declared_order(labels: NDArray, order: list[Hashable] | None) -> NDArray:
    """Return the positions that put the labels in that order, if there is one."""
    places = {label: place for place, label in enumerate(order or [])}
    return np.argsort([places.get(each, 0) for each in labels.tolist()], kind="stable")


def quantity_hint(labels: NDArray, sizes: NDArray) -> str | None:
    """Say so, if these classes look like the values of a quantity."""
    n_classes = len(labels)
    n_rows = sizes.sum()
    likely = n_classes > max(n_rows / 2, 5)
    if labels.dtype.kind in "iufmM" and n_classes > _FEW_VALUES and np.ptp(sizes) > 1:
        first, last = np.sort(labels)[[0, -1]].astype(float)
        are_consecutive = abs(first) <= 1 and last < 1.5 * n_classes  # as codes are
        are_small = n_classes > n_rows / 3 or np.mean(sizes == 1) > 0.25
        are_uneven = n_classes > 2 * _FEW_VALUES or sizes.max() > 3 * sizes.min()
        likely = likely or are_small or (are_uneven and not are_consecutive)
    if labels.dtype.kind in "US" or not likely:
        return None
    return (
        f"y has {n_classes} distinct values in {n_rows} rows, and each is taken as a "
        "class. If y is a quantity, use f_regression or spearman_regression; if these are "
        "classes, giving them as strings says so."
    )


def split_targets(
    y: Column, per_class: bool, groups: NDArray | None
) -> list[tuple[Hashable, Column]]:
    """Name the targets that each get a test: the columns of y, or its classes.

    Those that do not vary, within `groups` if these are given, are left out.
    """
    named = _each_class(y) if per_class else _each_column(y)
    strata = np.zeros(len(y.values), int) if groups is None else groups
    constant = [name for name, each in named if not varies_within(each.values, strata)]
    if len(constant) == len(named):
        return named[:1]  # whose test will say why it cannot be done
    if constant:
        within = "" if groups is None else " within groups"
        warn(
            f"{len(constant)} of the {len(named)} targets do not vary{within} in these rows, "
            f"and are left out: {', '.join(map(repr, constant[:10]))}."
        )
    return [(name, each) for name, each in named if varies_within(each.values, strata)]


def _each_class(y: Column) -> list[tuple[Hashable, Column]]:
    if y.values.ndim == 2:
        _each_column(y)  # which has a better message for a censored time
        raise ValueError(
            "per_class=True does not work with a 2-D y, each of whose columns is a target "
            "already. Give each class a 0/1 column of its own."
        )
    classes = Classes.read(y)
    hint = quantity_hint(classes.labels, classes.sizes)
    if hint:
        warn(hint)
    indicators = map(read_column, classes.indicators())
    return list(zip(classes.labels.tolist(), indicators, strict=True))


def _each_column(y: Column) -> list[tuple[Hashable, Column]]:
    named = list(y.parts or enumerate(map(read_column, y.values.T)))
    if not named:
        raise ValueError(f"y has no columns: its shape is {y.values.shape}.")
    if len(named) == 2 and _are_event_and_time(*(unboxed(c.values) for _, c in named)):
        raise ValueError(
            f"y has one column of 0 and 1, and one of times. {IF_SURVIVAL} If they are two "
            "targets, code the first as -1 and 1."
        )
    return named


def _are_event_and_time(*columns: NDArray) -> bool:
    def is_event(values: NDArray) -> bool:
        return values.dtype.kind in "biuf" and set(values.tolist()) <= {0, 1}

    def is_time(values: NDArray) -> bool:
        fewest = min(_FEW_VALUES, len(values) / 2)
        many = values.dtype.kind in "iufm" and len(np.unique(values)) > fewest
        return many and values.min() >= values.dtype.type(0)

    return any(is_event(a) and is_time(b) for a, b in (columns, columns[::-1]))


def _one_column(values: NDArray) -> NDArray:
    if values.ndim != 1:
        raise ValueError(
            f"y should be a 1d array; got shape {values.shape}. {IF_SURVIVAL}"
        )
    if values.dtype.names and len(values.dtype.names) == 1:
        field = values[values.dtype.names[0]]
        return _one_column(read_complete(field, len(values)).values)
    kinds = set(map(type, values)) if values.dtype.kind == "O" else set()
    has_tuples = any(issubclass(kind, tuple) for kind in kinds)
    if values.dtype.names or (has_tuples and _holds_times(values)):
        raise ValueError(f"y holds records, such as {values[0]}. {IF_SURVIVAL}")
    if any(issubclass(kind, list | set | dict | np.ndarray) for kind in kinds):
        raise ValueError(_several_labels("y"))
    return values


def _holds_times(tuples: NDArray) -> bool:
    """Tell records from labels such as ("north", 2)."""
    parts = [part for label in tuples if isinstance(label, tuple) for part in label]
    numeric = all(isinstance(part, Real | np.bool_) for part in parts)
    return numeric and len(set(tuples)) > max(len(tuples) / 3, _FEW_VALUES)


def _event_and_time(given: Column) -> Pair:
    y = given.values
    columns = [y[name] for name in y.dtype.names] if y.dtype.names else list(y.T)
    if len(columns) != 2 or columns[0].shape != (len(y),):
        raise ValueError(
            f"{_SURVIVAL_FORMS}. It has shape {y.shape} and dtype {y.dtype}."
        )
    columns = list(map(unboxed, columns))
    if any(each.dtype.kind in "US" or isinstance(each[0], str) for each in columns):
        raise ValueError(f"{_SURVIVAL_FORMS}. It holds text.")
    place = 0 if _has_event_first(columns) else 1
    names = y.dtype.names or [name for name, _ in given.parts]
    if names:
        warn_if_censoring_is_the_event(names[place])
    return columns[place].astype(float), columns[1 - place]


def _has_event_first(columns: list[NDArray]) -> bool:
    is_event = [column.dtype == bool for column in columns]
    if not any(is_event):
        is_event = [_distinct(column) <= {0, 1} for column in columns]
    if not any(is_event) and any(_distinct(column) == {1, 2} for column in columns):
        raise ValueError(
            f"{_SURVIVAL_FORMS}. Neither column holds only 0 and 1, but one holds 1 and 2."
            " If those are censored and dead, as in R, recode it as status == 2."
        )
    if sum(is_event) != 1:
        which = "Both columns hold" if any(is_event) else "Neither column holds"
        raise ValueError(
            f"{_SURVIVAL_FORMS}. {which} only 0 and 1, so which is which is unclear."
        )
    return is_event[0]


def _distinct(column: NDArray) -> set[object]:
    """Dates and durations are never taken for 0 and 1."""
    return {None} if column.dtype.kind in "mM" else set(column.tolist())
