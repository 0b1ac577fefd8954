"""Read `groups` and `covariates`, and expand the covariates into splines and interactions.

A numeric covariate may act in any smooth way. That is allowed for by a cubic spline of its
normal scores, with about n^(1/3) knots at their quantiles.

References
----------
de Boor, C. (1978). A Practical Guide to Splines. Springer.
"""

from collections.abc import Iterable, Mapping, Sized
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse, special
from scipy.interpolate import BSpline
from scipy.stats import rankdata

from skfwer._compute.confounders import Confounders
from skfwer._input.columns import (
    column_names,
    computed,
    frame_library,
    number_rows,
    refuse_lazy_frames,
    varies_within,
)
from skfwer._input.frames import column_at
from skfwer._input.misread.labels import warn_of_misspelt_labels
from skfwer._input.misread.text import warn_of_misread_text
from skfwer._input.misread.values import warn_of_missing_codes
from skfwer._input.target import read_complete
from skfwer._validation import is_instance
from skfwer._warnings import warn

# These change results.

_MAX_DATES = 30  # so few are more likely the days of batches than a trend
# A model may spend one degree of freedom for so many rows, which leaves most for the test.
_ROWS_PER_TERM = 5
_ROWS_PER_CELL = 4
# Fewer miss a bend, and more have mended no simulated study.
_MIN_KNOTS = 3
_MAX_KNOTS = 12
# Covariates and levels; their products grow quickly.
_MAX_PAIRED = 11
_MAX_PAIRED_LEVELS = 10

_AS_NUMBERS = (
    "To allow for a trend, give numbers, such as days since a start; to allow for each "
    "value, give a categorical dtype."
)


class Covariates(NamedTuple):
    factors: list[NDArray]  # each holds the codes 0, 1, ... of its levels
    numeric: list[NDArray]

    def confounders(self, n_rows: int) -> Confounders:
        """The factor with the most levels gives the strata, and the rest become columns."""
        *others, largest = sorted([np.zeros(n_rows, int), *self.factors], key=np.max)
        crossed = [codes for codes in others if varies_within(codes, largest)]
        numeric = np.column_stack([np.empty((n_rows, 0)), *self.numeric])
        return Confounders.of_factors(largest, crossed, numeric)

    def spline_size(self, df_residual: int, detail: int) -> int:
        """Return how many terms each numeric covariate may have."""
        n_knots = round(len(self.numeric[0]) ** (1 / 3))
        n_knots = detail * min(max(n_knots, _MIN_KNOTS), _MAX_KNOTS)
        return min(n_knots + 1, df_residual // (_ROWS_PER_TERM * len(self.numeric)))

    def with_splines(self, df_residual: int, detail: int = 1) -> "Covariates":
        """Add a spline of each numeric covariate, as far as the degrees of freedom allow."""
        if not self.numeric:
            return self
        n_terms = self.spline_size(df_residual, detail)
        scores = map(normal_scores, self.numeric)
        terms = [term for values in scores for term in spline(values, n_terms)]
        return Covariates(self.factors, [*self.numeric, *terms])

    def with_interactions(self, df_residual: int) -> "Covariates":
        """Add finer splines, the products of pairs of covariates, and the factors' cells."""
        factors = self.factors
        scores = [normal_scores(values) for values in self.numeric]
        pairs = combinations(scores, 2) if len(scores) <= _MAX_PAIRED else ()
        products = [a * b for a, b in pairs]
        for codes in factors:
            if codes.max() < _MAX_PAIRED_LEVELS:
                levels = [codes == level for level in range(codes.max())]
                products += [np.where(rows, a, 0) for a in scores for rows in levels]
        if len(products) > df_residual // (2 * _ROWS_PER_TERM):
            products = []
        if len(factors) > 1:
            cells = number_rows(np.column_stack(factors))
            if cells.max() < df_residual // _ROWS_PER_CELL:
                factors = [cells]
        splines = self.with_splines(df_residual, detail=2).numeric
        return Covariates(factors, splines + products)


def normal_scores(values: NDArray) -> NDArray:
    return special.ndtri((rankdata(values) - 0.5) / len(values))


def spline(values: NDArray, n_terms: int) -> list[NDArray]:
    """Return that many columns, or fewer if those can fit every distinct value."""
    levels = np.unique(values)
    if len(levels) <= n_terms + 1:
        return [(values == level).astype(float) for level in levels[1:]]
    if n_terms <= 3:
        return [values**power for power in range(1, n_terms + 1)]
    knots = np.unique(np.quantile(values, np.linspace(0, 1, n_terms - 1)))
    basis = BSpline.design_matrix(values, np.pad(knots, 3, mode="edge"), 3)
    return list(basis.toarray().T[1:])


def read_groups(groups: object, n_rows: int) -> NDArray:
    """Number the groups as they first appear."""
    _refuse_names(groups, n_rows, "groups")
    if isinstance(groups, list | tuple):  # NumPy would make one label of 1 and "1"
        groups = np.fromiter(groups, object, len(groups))
    labels = read_complete(groups, n_rows, "groups").values
    warn_of_misspelt_labels(labels, "groups")
    return number_rows(labels)


def read_covariates(covariates: object, n_rows: int) -> Covariates:
    refuse_lazy_frames(covariates, "covariates")
    _refuse_names(covariates, n_rows, "covariates")
    result = Covariates([], [])
    columns = {}
    dated = []
    for label, given in _columns(covariates):
        name = "covariates" if label is None else f"column {label!r} of covariates"
        if isinstance(covariates, Mapping):
            _check_length_in_dict(given, n_rows, name)
        columns[name] = column = read_complete(given, n_rows, name)
        if column.values.ndim != 1:
            raise ValueError(
                f"covariates must be 1-D or 2-D; {name} has shape {column.values.shape}."
            )
        codes = number_rows(column.values)
        is_date = column.kind == "date" and not column.categorical
        if is_date and codes.max() >= min(_MAX_DATES, n_rows / 3):
            if column.values.dtype.kind in "mM":
                raise ValueError(f"{name} holds many dates or durations. {_AS_NUMBERS}")
            dated.append(name)
        # With two values a line and a factor are the same, and a factor is permuted exactly.
        is_numeric = column.values.dtype.kind in "biuf" and not column.categorical
        if not is_numeric or codes.max() < 2:
            result.factors.append(codes)
        else:
            result.numeric.append(column.values.astype(float))
    warn_of_misread_text(columns, "covariates")
    for name, column in columns.items():
        if column.holds_labels:
            warn_of_misspelt_labels(column.values, name)
        else:
            warn_of_missing_codes(column.values[:, None], name)
    if dated:
        warn(f"Each of the many dates in {', '.join(dated)} is a level. {_AS_NUMBERS}")
    return result


def _check_length_in_dict(given: object, n_rows: int, name: str) -> None:
    if isinstance(given, Sized) and len(given) != n_rows:
        raise ValueError(
            f"X and {name} have inconsistent lengths: {n_rows} and {len(given)}."
            " Cross-validation does not split the columns of a dict, so pass a frame"
            " there: pandas.DataFrame(covariates)."
        )


def _refuse_names(given: Any, n_rows: int, name: str) -> None:
    names = [given] if isinstance(given, str) else given
    listed = isinstance(names, list | tuple) or is_instance(names, "pandas", "Index")
    is_short = listed and 0 < len(names) < n_rows / 2
    if is_short and all(isinstance(each, str) for each in names):
        raise ValueError(
            f"{name} looks like names of columns. Pass their values, one for each row, as in "
            f"{name}=table[{given if isinstance(given, str) else list(given)!r}], and leave "
            "those columns out of X."
        )


def _columns(covariates: Any) -> Iterable[tuple[object, object]]:
    """Return the columns with their labels; a lone column has the label None."""
    if frame_library(covariates):
        names = column_names(covariates)
        return [(name, column_at(covariates, j)) for j, name in enumerate(names)]
    if isinstance(covariates, Mapping):
        return [(name, _keeping_types(column)) for name, column in covariates.items()]
    if isinstance(covariates, np.ndarray) and covariates.dtype.names:
        return [(name, covariates[name]) for name in covariates.dtype.names]
    if sparse.issparse(covariates):
        return enumerate(covariates.toarray().T)
    covariates = _keeping_types(covariates)
    if len(getattr(covariates, "shape", ())) < 2:
        return [(None, covariates)]
    table = computed(covariates)
    if not np.ma.isMaskedArray(table):
        table = np.asarray(table)
    return enumerate(table.swapaxes(0, 1))


def _keeping_types(values: object) -> object:
    """Let numbers beside text stay numbers."""
    if isinstance(values, list | tuple):
        return np.array(values, dtype=object)
    return values
