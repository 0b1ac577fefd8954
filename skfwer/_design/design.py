"""`groups` and `covariates`: which rows are independent, and what a test allows for.

Rows that share a group and a value of y are replicates, and are averaged into one. If y then
still varies within groups, as it does in pairs, the groups become a factor among the
covariates.
"""

from dataclasses import dataclass, replace
from functools import partial
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from skfwer._compute.blocks import thread_map, transform_columns
from skfwer._compute.confounders import membership
from skfwer._design.covariates import Covariates, read_covariates, read_groups
from skfwer._design.series.timeline import Timeline
from skfwer._input.columns import Column, number_rows, varies_within
from skfwer._input.frames import take_rows
from skfwer._input.matrix import (
    Block,
    Matrix,
    Sparse,
    column_ranges,
    column_slices,
    columns_known_as,
    dense,
    refuse_infinite,
    stored_columns,
    with_data,
)
from skfwer._warnings import ValidityWarning, warn

CHANGE_SCORES = (
    "To compare arms that were measured before and after, use change scores: give each subject"
    " one row of X, which is after less before, and its arm as y."
)

# These change results.

_IDLE_SHARE = 0.1  # of the groups that have several rows; fewer are strays, and no arm


@dataclass(frozen=True)
class Design:
    # Of the averaged rows, with the groups first if y varies within them.
    covariates: Covariates
    n_rows: int  # after averaging
    # Whether to keep the textbook model: linear covariates, and exchangeable rows in a group.
    as_written: bool
    given_covariates: object = None  # in the user's container, for the averaged rows
    averaged_into: NDArray | None = None  # the number of each given row's average
    n_groups: int = 0  # that are tested
    within_groups: bool = False
    # If the score allows for the order of the rows. It then holds the series and covariates.
    timeline: Timeline | None = None
    # What the diagnostics have found in X:
    repeated_measures: bool = False  # the rows of a group are not exchangeable
    interactions: bool = False  # the covariates need the richest model

    @property
    def has_covariates(self) -> bool:
        return self.given_covariates is not None

    @property
    def adjusts(self) -> bool:
        return self.has_covariates or self.within_groups

    @property
    def compared_within(self) -> NDArray | None:
        """The group or series of each row, if only the differences within those are tested."""
        if self.timeline and self.timeline.n_series > 1:
            return self.timeline.series
        return self.covariates.factors[0] if self.within_groups else None

    @property
    def changes_the_test(self) -> bool:
        return self.adjusts or self.averaged_into is not None

    def averaged(self, X: Matrix) -> Matrix:
        return X if self.averaged_into is None else _average_rows(X, self.averaged_into)


def read_design(
    y: Column | None, groups: object, covariates: object, n_rows: int, as_written: bool
) -> tuple[Design, Column | None]:
    """Return the design, and y for its averaged rows."""
    design = Design(Covariates([], []), n_rows, as_written)
    if covariates is not None:
        read = read_covariates(covariates, n_rows)
        if read.factors or read.numeric:
            design = replace(design, covariates=read, given_covariates=covariates)
    if groups is None:
        return design, y
    group = read_groups(groups, n_rows)
    cells = group if y is None else number_rows(np.c_[group, number_rows(y.values)])
    first = np.unique(cells, return_index=True)[1]
    n_cells = np.bincount(group[first])
    n_groups = len(n_cells)
    n_mixed = int(np.count_nonzero(n_cells > 1))
    if n_groups < (2 if n_mixed else 3):
        raise ValueError(
            f"There are too few groups for a test: groups names {n_groups}, and they "
            "are the independent units. To allow for a batch, use covariates."
        )
    if n_mixed:
        _warn_of_idle_groups(np.bincount(group), n_cells > 1)
    averaged = _averaged(design.covariates, cells, first)
    factors = [group[first], *averaged.factors] if n_mixed else averaged.factors
    grouped = Design(
        covariates=Covariates(factors, averaged.numeric),
        n_rows=len(first),
        as_written=as_written,
        given_covariates=_given_covariates(design, cells, first, averaged),
        averaged_into=cells if len(first) < n_rows else None,
        n_groups=n_mixed or n_groups,
        within_groups=n_mixed > 0,
    )
    return grouped, None if y is None else y.take(first)


def _warn_of_idle_groups(sizes: NDArray, is_mixed: NDArray) -> None:
    """In a comparison within groups, those with one value of y add nothing."""
    found = (
        f"y varies within only {is_mixed.sum()} of {len(sizes)} groups. The test compares"
        " within groups, so the others add nothing."
    )
    n_idle = np.sum((sizes > 1) & ~is_mixed)
    if n_idle >= max(_IDLE_SHARE * np.sum(sizes > 1), 2):
        warn(
            f"{found} If they are a control arm, it is lost, and any change over time is"
            f" selected. {CHANGE_SCORES}",
            ValidityWarning,
        )
    elif is_mixed.mean() < 0.5:
        warn(f"{found} To compare between groups, give each group one value of y.")


def _averaged(covariates: Covariates, cells: NDArray, first: NDArray) -> Covariates:
    factors = []
    numeric = []
    for values in covariates.numeric:
        varies = varies_within(values, cells)
        means = _average_rows(values[:, None], cells)[:, 0]
        numeric.append(means if varies else values[first])
    for codes in covariates.factors:
        if varies_within(codes, cells):
            # A group in several batches is in each by its share.
            numeric.extend(dense(_average_rows(membership(codes).T, cells)).T)
        else:
            factors.append(codes[first])
    return Covariates(factors, numeric)


def _given_covariates(
    design: Design, cells: NDArray, first: NDArray, averaged: Covariates
) -> object:
    """Keep the user's container, unless a covariate varies among the rows of an average."""
    given = design.given_covariates
    if given is None or len(first) == len(cells):
        return given
    if not any(varies_within(values, cells) for values in chain(*design.covariates)):
        return take_rows(given, first)
    dummies = [membership(codes).T.toarray() for codes in averaged.factors]
    return np.column_stack([*averaged.numeric, *dummies])


def _average_rows(X: Matrix, cells: NDArray) -> Matrix:
    """Average the rows of each cell, skipping NaN. X stays sparse, or lazy."""
    return transform_columns(partial(_averages, membership(cells)), X, cells.max() + 1)


def _averages(members: Sparse, X: Block, _: slice) -> Block:
    if not isinstance(X, np.ndarray):
        return type(X)(_sparse_averages(members, X.tocsc()))
    averages = np.empty((members.shape[0], X.shape[1]))

    def fill(at: slice) -> None:
        block = X[:, at].astype(float, order="C")
        ranges = column_ranges(block)
        with columns_known_as(range(at.start, at.stop)):
            refuse_infinite(ranges)
        missing = np.isnan(block)
        counts = np.diff(members.indptr)[:, None]
        if missing.any():
            block[missing] = 0
            counts = counts - members @ missing
        with np.errstate(invalid="ignore"):
            # Clipped, or rounding would make a constant column vary with the group's size.
            np.clip(members @ block / counts, *ranges, out=averages[:, at])

    thread_map(fill, column_slices(X), work=X.size)
    return averages


def _sparse_averages(members: Sparse, X: Sparse) -> Sparse:
    refuse_infinite(X)
    missing = np.isnan(X.data)
    # The imaginary part counts the missing values, so that both sums share one sparsity
    # pattern.
    values = np.where(missing, 1j, X.data) if missing.any() else X.data
    sums = (members @ with_data(X, values)).tocsc()
    sums.sort_indices()
    with np.errstate(invalid="ignore"):
        n_observed = np.diff(members.indptr)[sums.indices] - sums.data.imag
        means = sums.data.real / n_observed
    low, high = column_ranges(X)[:, stored_columns(sums)]
    return with_data(sums, means.clip(low, high))
