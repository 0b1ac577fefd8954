"""Split y into the targets that each get a test."""

from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from skfwer._family.data import Data
from skfwer._input.target import (
    Classes,
    Survival,
    Target,
    quantity_hint,
    read_complete,
    split_targets,
)
from skfwer.scores._targets import checked, read_target

# These change results.

# A quantity that was mistaken for more classes than this would exhaust the memory of work that
# holds a number for each class and row, or of this many moments.
_MAX_MISTAKEN_CLASSES = 200
_MAX_MOMENTS = 2**26


def read_targets(data: Data) -> list[tuple[Hashable, Target]]:
    """Return each target with its name. A y that is one target has the name None."""
    info = data.maker.info
    y = data.y or read_complete(None, 0)
    per_class = data.per_class
    if y.values.ndim == 1 and info.target_type is Classes:
        classes = Classes.read(y)
        _check_number_of_classes(classes, data)
        # Two classes give one two-sided test, whichever is set against the rest.
        per_class &= classes.df > 1 or data.side != 0
        if not per_class:
            return [(None, _checked(classes, data))]
    elif not per_class and (y.values.ndim == 1 or info.target_type is Survival):
        return [(None, _checked(read_target(info, y), data))]

    subjects = None
    if data.design and data.design.within_groups:
        subjects = data.design.covariates.factors[0]
    targets = []
    for name, column in split_targets(y, per_class, subjects):
        with about_target(name):
            target = read_target(info, column)
            if per_class:
                target = _against_the_rest(target, name)
            targets.append((name, _checked(target, data)))
    return targets


def _against_the_rest(target: Target, name: Hashable) -> Target:
    if isinstance(target, Classes) and target.df == 1:
        return replace(target, labels=np.fromiter(["rest", name], object))
    return target


def _checked(target: Target, data: Data) -> Target:
    design = data.design
    can_split = data.y is not None and data.y.values.ndim == 1
    n_groups = design.n_groups if design and design.averaged_into is not None else 0
    return checked(
        data.maker, target, data.side, can_split=can_split, n_groups=n_groups
    )


def _check_number_of_classes(classes: Classes, data: Data) -> None:
    n_classes = len(classes.labels)
    design = data.design
    hint = quantity_hint(classes.labels, classes.sizes)
    if n_classes <= _MAX_MISTAKEN_CLASSES or not hint:
        return
    has_many_moments = n_classes * data.X.shape[1] > _MAX_MOMENTS
    if data.per_class or (design and design.adjusts) or has_many_moments:
        raise ValueError(f"The work would grow too large with so many classes. {hint}")


@contextmanager
def about_target(name: Hashable) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        if name is None:
            raise
        raise ValueError(f"For the target {name!r} of y: {error}") from None
