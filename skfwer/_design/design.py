"""`groups` and `covariates`: which rows are independent, and what a test allows for."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skfwer._data.columns import number_rows
from skfwer._data.features import MixedColumns
from skfwer._data.matrix import Matrix
from skfwer._data.target import as_target
from skfwer._design.covariates import Covariates, read_covariates, read_groups
from skfwer._kernel.averages import average_rows, membership, varies_within
from skfwer._utils.warnings import warn


@dataclass(frozen=True)
class Design:
    """Rows that share a group and a value of y are averaged into one."""

    y: Any  # for the averaged rows, as are the covariates
    covariates: Covariates  # with the groups as a factor, if y varies within them
    averaged_into: np.ndarray | None = None
    n_groups: int = 0
    within_groups: bool = False
    has_covariates: bool = False

    @classmethod
    def read(cls, y: Any, groups: Any, covariates: Any, n_rows: int) -> "Design":
        design = cls(y, Covariates([], []))
        if covariates is not None:
            read = read_covariates(covariates, n_rows)
            design = cls(y, read, has_covariates=any(read))
        return (
            design if groups is None else design._grouped(read_groups(groups, n_rows))
        )

    @property
    def adjusts(self) -> bool:
        return any(self.covariates)

    def averaged(self, X: Matrix | MixedColumns) -> Any:
        if isinstance(X, MixedColumns) and (
            self.adjusts or self.averaged_into is not None
        ):
            X.refuse("covariates" if self.has_covariates else "groups")
        return X if self.averaged_into is None else average_rows(X, self.averaged_into)

    def describe(self) -> list[str]:
        """Say what the independent units are, and what useless means."""
        sentences = []
        if self.within_groups:
            sentences.append(
                f"The independent units are the {self.n_groups} groups. A row here is the "
                "average of those that share a group and a value of y, and the rows of a "
                "group must be exchangeable. A feature is useless if it is independent of y "
                "within groups."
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
        y = None if self.y is None else as_target(self.y, len(groups))
        cells = groups if y is None else number_rows(np.c_[groups, number_rows(y)])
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
            y=None if y is None else y[first],
            covariates=Covariates(
                [groups[first], *factors] if n_mixed else factors, amounts
            ),
            averaged_into=cells if len(first) < len(cells) else None,
            n_groups=n_groups,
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
