"""The targets of a fit: split y into them, and refuse those that allow no test."""

from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from skfwer._compute.ranks import ranked
from skfwer._input.columns import Column
from skfwer._input.target import (
    Classes,
    Numbers,
    Survival,
    Target,
    quantity_hint,
    read_complete,
    split_targets,
)
from skfwer._score import ScoreInfo
from skfwer._warnings import warn
from skfwer.scores._data import Data

# These change results.

# A quantity that was mistaken for more classes than this would exhaust the memory of work that
# holds a number for each class and row, or of this many moments.
_MAX_MISTAKEN_CLASSES = 200
_MAX_MOMENTS = 2**26


def read_targets(data: Data, info: ScoreInfo) -> list[tuple[Hashable, Target]]:
    """Return each target with its name. A y that is one target has the name None."""
    y = data.y or read_complete(None, 0)
    per_class = data.per_class
    if y.values.ndim == 1 and info.target_type is Classes:
        classes = Classes.read(y)
        _check_number_of_classes(classes, data)
        # Two classes give one two-sided test, whichever is set against the rest.
        per_class &= classes.df > 1 or data.side != 0
        if not per_class:
            return [(None, _checked(classes, data, info))]
    elif not per_class and (y.values.ndim == 1 or info.target_type is Survival):
        return [(None, _checked(read_target(info, y), data, info))]

    subjects = None
    if data.design and data.design.within_groups:
        subjects = data.design.covariates.factors[0]
    targets = []
    for name, column in split_targets(y, per_class, subjects):
        with about_target(name):
            target = read_target(info, column)
            if per_class:
                target = _against_the_rest(target, name)
            targets.append((name, _checked(target, data, info)))
    return targets


def _against_the_rest(target: Target, name: Hashable) -> Target:
    if isinstance(target, Classes) and target.df == 1:
        return replace(target, labels=np.fromiter(["rest", name], object))
    return target


def _checked(target: Target, data: Data, info: ScoreInfo) -> Target:
    """Raise if the target allows no test, and warn if its classes look like a quantity."""
    hint = None
    if isinstance(target, Classes):
        hint = quantity_hint(target.labels, target.sizes)
    problem = why_untestable(info, target)
    if not problem:
        can_split = data.y is not None and data.y.values.ndim == 1
        problem = why_undirected(data.side, target.df, can_split)
    elif data.design and data.design.averaged_into is not None:
        problem += (
            f" There may be too few groups: each of the {data.design.n_groups} counts as"
            " one row for each of its values of y."
        )
    if problem:
        raise ValueError(f"{problem} {hint}" if hint else problem)
    if hint:
        warn(hint)
    return target


def _check_number_of_classes(classes: Classes, data: Data) -> None:
    n_classes = len(classes.labels)
    design = data.design
    hint = quantity_hint(classes.labels, classes.sizes)
    if n_classes <= _MAX_MISTAKEN_CLASSES or not hint:
        return
    has_many_moments = n_classes * data.X.shape[1] > _MAX_MOMENTS
    if data.per_class or (design and design.adjusts) or has_many_moments:
        raise ValueError(f"The work would grow too large with so many classes. {hint}")


def read_target(info: ScoreInfo, y: Column) -> Target:
    if info.target_type is Classes:
        return Classes.read(y)
    if info.target_type is Survival:
        return Survival.read(y)
    if not info.ordinal:
        return Numbers.read(y)
    is_ordinal = y.order is not None and y.kind != "numeric"
    values = Classes.read(y).values if is_ordinal else Numbers.read(y).values
    return Numbers(ranked(values[:, None])[:, 0].copy())


def why_untestable(info: ScoreInfo, target: Target) -> str | None:
    if isinstance(target, Classes):
        return why_classes_untestable(info, target.labels, target.sizes)
    return why_numbers_untestable(len(target.values), np.ptp(target.values) > 0)


def why_numbers_untestable(n_rows: int, varies: bool) -> str | None:
    if n_rows < 3:
        return f"A correlation test needs 3 rows; got n_samples={n_rows}."
    return None if varies else "y is constant, so no feature can be associated with it."


def why_classes_untestable(
    info: ScoreInfo, labels: NDArray, sizes: NDArray
) -> str | None:
    smallest = repr(labels.tolist()[sizes.argmin()])
    if len(labels) < 2:
        return f"y has only one class, {smallest}; a test needs two or more."
    if info.needs_two_classes and len(labels) > 2:
        return (
            f"{info.name} needs two classes, and y has {len(labels)}."
            " Use contingency_classif."
        )
    if sizes.min() < info.min_class_size:
        return (
            f"Class {smallest} has one row, and {info.name} needs two in each class for a"
            " variance. Drop or merge that class."
        )
    if info.needs_variance and sizes.max() < 2:
        return (
            f"Class {smallest} has one row, as has every other, so there is no variance"
            " within classes. If y is a quantity, use f_regression."
        )
    return None


def why_undirected(side: int, df: int, can_split: bool) -> str | None:
    if not side or df <= 1:
        return None
    remedy = "Give each class a 0/1 column of y"
    if can_split:
        remedy = "Use set_params(per_class=True) and then fit"
    return (
        f"A one-sided alternative needs a direction, and {df + 1} classes have none."
        f" {remedy}, to test each class against the rest."
    )


@contextmanager
def about_target(name: Hashable) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        if name is None:
            raise
        raise ValueError(f"For the target {name!r} of y: {error}") from None
