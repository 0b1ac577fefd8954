"""`groups` and `covariates`: which rows are independent, and what a test allows for."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from skfwer._data.columns import Column, number_rows
from skfwer._data.frames import take_rows
from skfwer._data.matrix import Matrix
from skfwer._data.target import complete_column
from skfwer._design.covariates import Covariates, read_covariates, read_groups
from skfwer._kernel.averages import average_rows, membership, varies_within
from skfwer._utils.warnings import warn

# What the p-values are for. "textbook" takes lines, and visits as exchangeable.
Use = Literal["textbook", "checked", "shuffles"]


@dataclass(frozen=True)
class Design:
    """Rows that share a group and a value of y are averaged into one."""

    y: Column | None  # for the averaged rows, as are the covariates
    covariates: Covariates  # with the groups as a factor, if y varies within them
    n_rows: int  # after averaging
    averaged_into: np.ndarray | None = None
    n_groups: int = 0  # that are tested
    within_groups: bool = False
    given_covariates: Any = None  # in the user's container, for the averaged rows
    use: Use = "checked"
    side: int = 0  # the sign of the effects that are looked for, or 0 for both
    per_class: bool = False
    # What X has shown:
    ordered_visits: bool = False  # that the rows of a group cannot be shuffled
    interacting: bool = False  # that the covariates need the richest model

    @classmethod
    def read(
        cls, y: Any, groups: Any, covariates: Any, n_rows: int, use: Use = "checked"
    ) -> "Design":
        y = None if y is None else complete_column(y, n_rows, "y")
        design = cls(y, Covariates([], []), n_rows, use=use)
        if covariates is not None and any(read := read_covariates(covariates, n_rows)):
            design = replace(design, covariates=read, given_covariates=covariates)
        return (
            design if groups is None else design._grouped(read_groups(groups, n_rows))
        )

    @property
    def has_covariates(self) -> bool:
        return self.given_covariates is not None

    @property
    def units(self) -> str:
        return "groups" if self.n_groups else "rows"

    @property
    def adjusts(self) -> bool:
        return any(self.covariates)

    @property
    def is_plain(self) -> bool:
        return self.averaged_into is None and not self.adjusts

    @property
    def flexible(self) -> bool:
        return self.use != "textbook"

    def averaged(self, X: Matrix) -> Matrix:
        return X if self.averaged_into is None else average_rows(X, self.averaged_into)

    def describe(self) -> list[str]:
        """Say what the independent units are, and what useless means."""
        sentences = []
        if self.within_groups:
            sentences.append(
                f"The independent units are the {self.n_groups} groups. A row here is the "
                "average of those that share a group and a value of y. A feature is useless "
                "if it is independent of y within groups."
            )
        elif self.n_groups:
            sentences.append(
                f"The independent units are the {self.n_groups} groups, and a row here is a "
                "group's average. A feature is useless if that average is independent of y, "
                "which it may not be if the size of a group depends on y."
            )
        elif self.has_covariates:
            sentences.append("The independent units are the rows.")
        if self.has_covariates:
            sentences.append("Useless means independent of y given the covariates.")
        return sentences

    def _grouped(self, groups: np.ndarray) -> "Design":
        y = self.y
        cells = (
            groups if y is None else number_rows(np.c_[groups, number_rows(y.values)])
        )
        first = np.unique(cells, return_index=True)[1]
        n_cells = np.bincount(groups[first])
        n_groups, n_mixed = len(n_cells), np.count_nonzero(n_cells > 1)
        if n_groups < (2 if n_mixed else 3):
            raise ValueError(
                f"There are too few groups for a test: groups names {n_groups}, and they "
                "are the independent units. To allow for a batch, use covariates."
            )
        if 0 < n_mixed < n_groups / 2:
            warn(
                f"y varies within only {n_mixed} of {n_groups} groups. The test compares "
                "within groups, so the others add nothing. To compare between groups, "
                "give each group one value of y."
            )
        factors, amounts = _averaged(self.covariates, cells, first)
        return replace(
            self,
            y=None if y is None else y.take(first),
            covariates=Covariates(
                [groups[first], *factors] if n_mixed else factors, amounts
            ),
            averaged_into=cells if len(first) < len(cells) else None,
            n_rows=len(first),
            given_covariates=_rows_of(self, cells, first, Covariates(factors, amounts)),
            n_groups=int(n_mixed or n_groups),
            within_groups=bool(n_mixed),
        )


def _averaged(
    covariates: Covariates, cells: np.ndarray, first: np.ndarray
) -> Covariates:
    factors, amounts = [], []
    for values in covariates.amounts:
        varies = varies_within(values, cells)
        amounts.append(
            average_rows(values[:, None], cells)[:, 0] if varies else values[first]
        )
    for codes in covariates.factors:
        if varies_within(codes, cells):
            # A group in several batches is in each by its share.
            amounts.extend(average_rows(membership(codes).T, cells).toarray().T)
        else:
            factors.append(codes[first])
    return Covariates(factors, amounts)


def _rows_of(
    design: Design, cells: np.ndarray, first: np.ndarray, averaged: Covariates
) -> Any:
    """Keep the user's container, unless a covariate varies among the rows of an average."""
    given = design.given_covariates
    if given is None or len(first) == len(cells):
        return given
    if not any(
        varies_within(values, cells) for kind in design.covariates for values in kind
    ):
        return take_rows(given, first)
    dummies = [membership(codes).T.toarray() for codes in averaged.factors]
    return np.column_stack([*averaged.amounts, *dummies])
