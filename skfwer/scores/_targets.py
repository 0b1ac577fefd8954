"""Read a target as a score takes it, and refuse one that allows no test."""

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
)
from skfwer._score import ScoreInfo
from skfwer._warnings import warn
from skfwer.scores._maker import ScoreMaker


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


def checked(
    maker: ScoreMaker,
    target: Target,
    side: int = 0,
    *,
    can_split: bool = False,
    n_groups: int = 0,
) -> Target:
    """Raise if the target allows no test, and warn if its classes look like a quantity.

    `n_groups` is how many groups the rows were averaged in, if they were.
    """
    hint = None
    if isinstance(target, Classes):
        hint = quantity_hint(target.labels, target.sizes)
        problem = why_classes_untestable(maker, target.labels, target.sizes)
    else:
        problem = why_numbers_untestable(len(target.values), np.ptp(target.values) > 0)
    if not problem:
        problem = why_undirected(side, target.df, can_split)
    elif n_groups:
        problem += (
            f" There may be too few groups: each of the {n_groups} counts as one row for each"
            " of its values of y."
        )
    if problem:
        raise ValueError(f"{problem} {hint}" if hint else problem)
    if hint:
        warn(hint)
    return target


def why_numbers_untestable(n_rows: int, varies: bool) -> str | None:
    if n_rows < 3:
        return f"A correlation test needs 3 rows; got n_samples={n_rows}."
    return None if varies else "y is constant, so no feature can be associated with it."


def why_classes_untestable(
    maker: ScoreMaker, labels: NDArray, sizes: NDArray
) -> str | None:
    if len(labels) < 2:
        return (
            f"y has only one class, {labels.tolist()[0]!r}; a test needs two or more."
        )
    return maker.score_class.why_untestable(labels, sizes)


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
