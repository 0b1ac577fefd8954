"""Turn series into their local changes, and take the covariates out of those."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from skfwer._compute.confounders import membership
from skfwer._compute.moments import ratio
from skfwer._design.series.covariates import OppositeFits, basis_of, residuals_of
from skfwer._input.matrix import Sparse

Changes = Callable[[NDArray], NDArray]

# These change results.

# Of the drift that is taken from the changes. With a constant alone, unrelated series that grow
# exponentially with 2% of noise erred in half of the runs. More would bias short series.
_MAX_DEGREE = 3
_WINDOWS_PER_DEGREE = 12


def less_earlier_mean(x: NDArray, window: int) -> NDArray:
    """Take from each row the mean of those before it. The first `window` rows are lost."""
    means = np.empty(x.shape)
    # With this origin, each window starts at its own row.
    ndimage.uniform_filter1d(x, window, axis=0, output=means, origin=-(window // 2))
    earlier = means[:-window]
    return np.subtract(x[window:], earlier, out=earlier)


@dataclass(frozen=True)
class Filter:
    """Turns x and y into the changes whose products a test adds up."""

    changes_of_x: Changes
    changes_of_y: Changes
    by_stretch: Sparse  # adds up the rows of the changes in each stretch
    fits: OppositeFits | None = None

    def given(self, terms: NDArray | None) -> "Filter":
        """The covariates are filtered as x and y are, and only then fitted.

        A fit to the levels of two trends would put the same teeth into both.
        """
        if terms is None:
            return self
        edges = np.unique(self.by_stretch.indptr).tolist()
        blocks = [slice(start, stop) for start, stop in pairwise(edges)]
        fits = OppositeFits.of(
            self.changes_of_x(terms), self.changes_of_y(terms), blocks
        )
        return replace(self, fits=fits)

    def of_x(self, x: NDArray) -> NDArray:
        changes = self.changes_of_x(x)
        return self.fits.of_x(changes) if self.fits else changes

    def of_y(self, y: NDArray) -> NDArray:
        changes = self.changes_of_y(y)
        return self.fits.of_y(changes) if self.fits else changes


class Filters(NamedTuple):
    """What the tests make of any series, at some times and given some covariates."""

    window: int
    basis: NDArray | None  # of the covariates
    changes: Filter
    followers: Filter

    @classmethod
    def of(cls, stretches: NDArray, window: int, terms: NDArray | None) -> "Filters":
        """`stretches` numbers that of each row, from 0 and with no gaps."""
        members = membership(stretches)
        inner = members[:, window:-window]
        n_rows = inner.shape[1]
        degree = min(n_rows // (_WINDOWS_PER_DEGREE * window), _MAX_DEGREE)
        drifts = np.linalg.qr(np.vander(np.linspace(-1, 1, n_rows), degree + 1))[0]
        backward = partial(_from_earlier, window, drifts)
        forward = partial(_from_later, window, drifts)
        later = members[:, 2 * window :]
        twice = partial(_twice, window, later)
        return cls(
            window,
            None if terms is None else basis_of(terms),
            Filter(backward, forward, inner).given(terms),
            Filter(twice, twice, later).given(terms),
        )

    @property
    def n_terms(self) -> int:
        return 0 if self.basis is None else self.basis.shape[1]

    def levels(self, x: NDArray) -> NDArray:
        return x if self.basis is None else residuals_of(self.basis, x)


def _from_earlier(window: int, drifts: NDArray, x: NDArray) -> NDArray:
    """Return the changes on the rows that have a window on both sides, less any slow drift."""
    changes = less_earlier_mean(x[:-window], window)
    changes -= drifts @ (drifts.T @ changes)
    return changes


def _from_later(window: int, drifts: NDArray, x: NDArray) -> NDArray:
    return _from_earlier(window, drifts, x[::-1])[::-1]


def _twice(window: int, by_stretch: Sparse, x: NDArray) -> NDArray:
    """Return the changes of the changes, centred in each stretch. Two windows are lost."""
    changes = less_earlier_mean(less_earlier_mean(x, window), window)
    sizes = np.diff(by_stretch.indptr)
    changes -= ratio(by_stretch @ changes, sizes[:, None]).repeat(sizes, axis=0)
    return changes
