"""Take the covariates out of a series by least squares: on all its rows, or on earlier ones.

A fit on all rows carries the future into the past. With p terms on T rows, that gives a lag of
pure noise a correlation of up to -p / T with it, which many series make significant. So the
tests of movement predict x from earlier stretches, and y from later ones.

Let R take y to the errors of that prediction. One wild stretch of y is in all the earlier ones,
so their sums would not be independent. But R y = R e for the residuals e of a fit on all rows,
and so x' R y = (R' x)' e. That has the same total, and gives each stretch only its own noise.

References
----------
Nickell, S. (1981). Biases in dynamic models with fixed effects. Econometrica 49, 1417-1426.

Brown, R. L., Durbin, J. and Evans, J. M. (1975). Techniques for testing the constancy of
regression relationships over time. Journal of the Royal Statistical Society, Series B 37,
149-192.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from skfwer._compute.moments import unit_columns, unit_vector
from skfwer._design.covariates import Covariates, normal_scores, spline
from skfwer._input.columns import number_rows

# These change results.

_REDUNDANT = 1e-10  # of a term's sum of squares; rounding leaves about 1e-13
# Times that of all the rows: the information before any. A row that the earlier ones cannot
# predict then gets next to no weight.
_PRIOR_INFORMATION = 1e-8


def terms_of(covariates: Covariates, rows: NDArray, *, linear: bool) -> NDArray:
    """Return centred columns for these rows of one series, each of length 1 or 0."""
    factors = [number_rows(codes[rows]) for codes in covariates.factors]
    numeric = [values[rows] for values in covariates.numeric]
    if numeric and not linear:
        numeric = _curves(numeric, max(len(rows) - sum(map(np.max, factors)) - 1, 0))
    dummies = [codes[:, None] == np.arange(1, codes.max() + 1) for codes in factors]
    return unit_columns(np.column_stack([np.zeros(len(rows)), *dummies, *numeric]))


def _curves(numeric: list[NDArray], df_residual: int) -> list[NDArray]:
    """Return fine splines of the values themselves, and their normal scores in case of skew.

    What a curve misses of a strong effect is the same in x and in y, and many series make that
    significant. A spline of the jagged normal scores missed a hundred times as much.
    """
    n_terms = Covariates([], numeric).spline_size(df_residual, detail=2) - 1
    if n_terms < 1:
        return numeric
    splines = [
        term for values in numeric for term in spline(unit_vector(values), n_terms)
    ]
    return splines + list(map(normal_scores, numeric))


def basis_of(terms: NDArray) -> NDArray:
    """Return orthonormal columns that span the centred terms."""
    terms = terms - terms.mean(axis=0)
    squares, directions = np.linalg.eigh(terms.T @ terms)
    kept = squares > _REDUNDANT
    return terms @ (directions[:, kept] / np.sqrt(squares[kept]))


def residuals_of(basis: NDArray, x: NDArray) -> NDArray:
    """x has columns of length about 1. What the basis determines becomes exactly 0."""
    left = x - x.mean(axis=0) - basis @ (basis.T @ x)
    return left * (np.einsum("ij,ij->j", left, left) > _REDUNDANT)


@dataclass(frozen=True)
class RecursiveFit:
    """Predicts each block of rows from the blocks before it in the list."""

    basis: NDArray
    blocks: list[slice]
    gains: (
        NDArray  # each row of the basis, times the inverse of the earlier information
    )
    weights: (
        NDArray  # of the rows: one over the standard deviation of a prediction's error
    )

    @classmethod
    def of(cls, terms: NDArray, blocks: list[slice]) -> "RecursiveFit":
        basis = basis_of(terms)
        information = _PRIOR_INFORMATION * np.eye(basis.shape[1])
        gains = np.empty(basis.shape)
        for at in blocks:
            gains[at] = np.linalg.solve(information, basis[at].T).T
            information += basis[at].T @ basis[at]
        variances = 1 + np.einsum("ij,ij->i", gains, basis)
        return cls(basis, blocks, gains, variances**-0.5)

    def residuals(self, x: NDArray) -> NDArray:
        errors = np.empty(x.shape)
        products = np.zeros((self.basis.shape[1], x.shape[1]))
        for at in self.blocks:
            errors[at] = x[at] - self.gains[at] @ products
            products += self.basis[at].T @ x[at]
        return errors * self.weights[:, None]

    def transposed(self, x: NDArray) -> NDArray:
        """Apply the transpose of the linear map that `residuals` is."""
        x = x * self.weights[:, None]
        totals = np.zeros((self.basis.shape[1], x.shape[1]))
        for at in reversed(self.blocks):
            passed_on = self.gains[at].T @ x[at]
            x[at] -= self.basis[at] @ totals
            totals += passed_on
        return x


class OppositeFits(NamedTuple):
    on_earlier: RecursiveFit  # of x
    on_later: RecursiveFit  # of y

    @classmethod
    def of(cls, for_x: NDArray, for_y: NDArray, blocks: list[slice]) -> "OppositeFits":
        return cls(RecursiveFit.of(for_x, blocks), RecursiveFit.of(for_y, blocks[::-1]))

    def of_x(self, x: NDArray) -> NDArray:
        return self.on_later.transposed(self.on_earlier.residuals(x))

    def of_y(self, y: NDArray) -> NDArray:
        basis = self.on_later.basis
        return y - basis @ (basis.T @ y)
