"""Name the columns that differ only between groups or series, where tests look within them."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from skfwer._analysis.record import Analysis
from skfwer._compute.blocks import map_blocks
from skfwer._input.matrix import BLOCK_ELEMENTS, Block, column_ranges, dense, slices
from skfwer._input.misread import listed
from skfwer._warnings import ValidityWarning, warn

# These change results.

_ROUNDING = 1e-12  # of a column's size: what averaging its rows may leave
# Rows that repeat an unusual value of their unit. A rare feature has fewer by chance.
_MIN_REPEATS = 5


def warn_of_fixed_columns(
    analysis: Analysis, names_of: Callable[[NDArray], list[str]]
) -> None:
    fixed = _fixed_columns(analysis)
    if not len(fixed):
        return
    unit = "series"
    remedy = (
        "To keep them, send them past the selector, as in make_column_transformer"
        "(('passthrough', names), remainder=selector)."
    )
    if analysis.family.data.timeline is None:
        unit = "group"
        remedy = (
            "To test them between the groups, fit on one row for each group, with the mean of"
            " its y, under f_regression."
        )
    warn(
        f"True features may be lost: {len(fixed)} of the columns never change within a {unit},"
        f" and the tests compare only within: {listed(list(map(repr, names_of(fixed))))}. They"
        f" get p = 1. {remedy}",
        ValidityWarning,
    )


def _fixed_columns(analysis: Analysis) -> NDArray:
    family = analysis.family
    design = family.data.design
    if design is None or design.compared_within is None:
        return np.empty(0, int)
    found = [np.empty(0, int)]
    is_untested = analysis.pvalues.reshape(-1, family.n_features).min(axis=0) == 1
    is_untested &= analysis.nominal.statistic[analysis.best] == 0
    # Every target has the same sets of columns, so those of the first will do.
    n_kinds = len(family.value_sets) // len(family.targets)
    for X, _, tests in family.value_sets[:n_kinds]:
        features = tests % family.n_features
        columns = np.flatnonzero(is_untested[features])
        units = design.compared_within
        if X.shape[0] > len(units):  # labels have not been averaged
            units = units[design.averaged_into]
        if len(columns):
            are_fixed = np.concatenate(
                map_blocks(_are_fixed, X, units, columns=columns)
            )
            found.append(features[columns[are_fixed]])
    return np.unique(np.concatenate(found))


def _are_fixed(block: Block, units: NDArray) -> NDArray:
    """Mark the columns that vary, and are constant within each unit."""
    low, high = column_ranges(block)
    rounding = _ROUNDING * np.maximum(-low, high)
    is_fixed = high - low > rounding
    order = np.argsort(units, kind="stable")
    starts = np.flatnonzero(np.diff(units[order], prepend=-1))
    for at in slices(block.shape[1], BLOCK_ELEMENTS // len(units)):
        x = dense(block[:, at])[order].astype(float)
        values = np.fmax.reduceat(x, starts)
        ranges = values - np.fmin.reduceat(x, starts)
        varies_within = (ranges > rounding[at]).any(axis=0)
        usual = np.median(np.nan_to_num(values), axis=0)
        is_unusual = np.abs(values - usual) > rounding[at]
        n_repeats = (np.bincount(units) - 1) @ is_unusual
        is_fixed[at] &= ~varies_within & (n_repeats >= _MIN_REPEATS)
    return is_fixed
