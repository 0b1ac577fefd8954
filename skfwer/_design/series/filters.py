"""Turn series into their local changes, and take the covariates out of those."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from skfwer._compute.confounders import membership
from skfwer._design.series.covariates import RecursiveFit, basis_of, residuals_of
from skfwer._input.matrix import Sparse

# These change results.

# Of the drift that is taken from the changes. With a constant alone, unrelated series that grow
# exponentially with 2% of noise erred in half of the runs. More would bias short series.
_MAX_DEGREE = 3
_WINDOWS_PER_DEGREE = 12


def less_earlier_mean(x: NDArray, window: int) -> NDArray:
    """Take from each row the mean of those before it. The first `window` rows are lost."""
    totals = np.zeros((len(x), x.shape[1]))
    np.cumsum(x[:-1], axis=0, out=totals[1:])
    changes = totals[: len(x) - window] - totals[window:]
    changes *= 1 / window
    changes += x[window:]
    return changes


@dataclass(frozen=True)
class Filters:
    """What the tests make of any column at these times, given these covariates."""

    stretch_of_row: NDArray  # numbered from 0, among those that occur
    window: int
    terms: NDArray | None  # of the covariates

    @cached_property
    def basis(self) -> NDArray | None:
        return None if self.terms is None else basis_of(self.terms)

    def levels(self, x: NDArray) -> NDArray:
        return x if self.basis is None else residuals_of(self.basis, x)

    def backward(self, x: NDArray) -> NDArray:
        """Return the changes from the earlier values, on the rows that have both windows."""
        changes = self._from_earlier(x)
        return (
            changes if self.terms is None else self._fit_on_earlier.residuals(changes)
        )

    def forward(self, x: NDArray) -> NDArray:
        changes = self._from_later(x)
        return changes if self.terms is None else self._fit_on_later.residuals(changes)

    def twice(self, x: NDArray) -> NDArray:
        """Return the changes of the changes, on all but the first two windows of rows."""
        changes = self._of_changes(x)
        return (
            changes
            if self.terms is None
            else residuals_of(self._basis_of_twice, changes)
        )

    @cached_property
    def by_stretch(self) -> Sparse:
        """It adds up the rows of `backward` and `forward` in each stretch."""
        return self._members[:, self.window : -self.window]

    @cached_property
    def twice_by_stretch(self) -> Sparse:
        return self._members[:, 2 * self.window :]

    @cached_property
    def _members(self) -> Sparse:
        return membership(self.stretch_of_row)

    @cached_property
    def _drifts(self) -> NDArray:
        """Orthonormal polynomials in time, from a constant up."""
        n_rows = len(self.stretch_of_row) - 2 * self.window
        degree = min(n_rows // (_WINDOWS_PER_DEGREE * self.window), _MAX_DEGREE)
        return np.linalg.qr(np.vander(np.linspace(-1, 1, n_rows), degree + 1))[0]

    def _from_earlier(self, x: NDArray) -> NDArray:
        changes = less_earlier_mean(x[: -self.window], self.window)
        changes -= self._drifts @ (self._drifts.T @ changes)
        return changes

    def _from_later(self, x: NDArray) -> NDArray:
        return self._from_earlier(x[::-1])[::-1]

    def _of_changes(self, x: NDArray) -> NDArray:
        return less_earlier_mean(less_earlier_mean(x, self.window), self.window)

    # The covariates are filtered as x is, and only then taken out. A fit to the levels of two
    # trends would put the same teeth into both.

    @cached_property
    def _basis_of_twice(self) -> NDArray:
        return basis_of(self._of_changes(np.asarray(self.terms)))

    @cached_property
    def _fit_on_earlier(self) -> RecursiveFit:
        return RecursiveFit.of(self._from_earlier(np.asarray(self.terms)), self._blocks)

    @cached_property
    def _fit_on_later(self) -> RecursiveFit:
        return RecursiveFit.of(
            self._from_later(np.asarray(self.terms)), self._blocks[::-1]
        )

    @property
    def _blocks(self) -> list[slice]:
        edges = np.unique(self.by_stretch.indptr).tolist()
        return [slice(start, stop) for start, stop in pairwise(edges)]
