"""Stand for all the rows of a sparse column by a few that have weights.

A sum over the rows is that sum for a column of zeros, less its terms on the rows with a stored
value, plus the true terms on those. For the first part, a few values of y will do: its classes
or, for a number, the nodes of its Gauss quadrature. Five of those are exact up to the ninth
power, and the fourth moment of an influence value has the eighth.

References
----------
Golub, G. H. and Welsch, J. H. (1969). Calculation of Gauss quadrature rules. Mathematics of
Computation 23, 221-230.
"""

import numpy as np
from numpy.typing import NDArray

from skfwer._compute.moments import ratio
from skfwer._compute.sums import standardised
from skfwer._input.columns import number_rows
from skfwer._input.matrix import Pair, Sparse, column_totals, stored_columns

# These change results.

_N_NODES = 5
_SAME_DIGITS = 12  # in which the rows of a class agree, in a basis of y


def fitted_sparse(block: Sparse, y_basis: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Return the columns with variance 1, their fit by y, and the weights of these rows."""
    n_rows, n_columns = block.shape
    x = standardised(block) * np.sqrt(n_rows)
    zero = -column_totals(x) / n_rows  # once it is centred
    slopes = x.T @ y_basis
    columns = stored_columns(x)
    places = np.arange(x.nnz) - x.indptr[columns]
    values, fitted, is_stored = np.zeros((3, places.max(initial=0) + 1, n_columns))
    values[places, columns] = x.data
    fitted[places, columns] = np.einsum("ik,ik->i", y_basis[x.indices], slopes[columns])
    is_stored[places, columns] = 1

    nodes, weights = _nodes(y_basis)
    no_values = np.zeros((len(nodes) + len(values), n_columns))
    return (
        np.vstack([no_values, values]) + zero,
        np.vstack([nodes @ slopes.T, fitted, fitted]),
        np.vstack([weights[:, None].repeat(n_columns, axis=1), -is_stored, is_stored]),
    )


def _nodes(y_basis: NDArray) -> Pair:
    codes = number_rows(y_basis.round(_SAME_DIGITS), in_order=True)
    if y_basis.shape[1] > 1 or codes.max() < _N_NODES:
        return y_basis[np.unique(codes, return_index=True)[1]], np.bincount(codes)
    # The nodes are the eigenvalues of multiplication by y, among polynomials in y.
    y = y_basis[:, 0]
    polynomials = np.linalg.qr(np.vander(ratio(y, np.abs(y).max()), _N_NODES, True))[0]
    nodes, vectors = np.linalg.eigh(polynomials.T @ (y[:, None] * polynomials))
    return nodes[:, None], len(y) * vectors[0] ** 2
