"""P-values for the null hypothesis that an effect is no larger than a least size d.

For normal data, F is then at most a noncentral F with lambda = n d² / (1 - d²), and Pearson's
statistic a noncentral chi-squared. An estimate b with a t distribution has

    p = P(T > (|b| - d) / se) + P(T > (|b| + d) / se).

Away from 0 these depend on the shape of the data however many rows there are, and on rare or
skewed features they fail in nearly every run. So the estimate's influence values, one for each
row, give three allowances, none of which can lower a p-value:

- their variance over that of normal data, by which the evidence is divided;
- their skewness, by Hall's transformation;
- their kurtosis, which says on how few degrees of freedom that variance rests.

References
----------
McCarthy, D. J. and Smyth, G. K. (2009). Testing significance relative to a fold-change
threshold is a TREAT. Bioinformatics 25, 765-771.

Hall, P. (1992). On the removal of skewness by transformation. Journal of the Royal Statistical
Society, Series B 54, 221-228.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special, stats

from skfwer._compute.moments import ratio
from skfwer._warnings import warnings_ignored

# These change results.

# Of a product of two normal variables, which an influence value is.
_NORMAL_KURTOSIS = 9
_FAR_BELOW = 9  # standard errors, from which a p-value is 1 to all its digits
_UNDERFLOW = 1e-300
_OVERWHELMING = 1e-100  # a p-value that passes any threshold


class Influence(NamedTuple):
    """What the influence values of each column say of its estimate."""

    variance_ratio: NDArray  # at least 1
    skewness: NDArray  # of the estimate, and so of its values over the root of n
    inverse_df: NDArray  # of that variance, beyond what normal data cost

    @classmethod
    def of(cls, moments: NDArray, normal_variance: NDArray, n: NDArray) -> "Influence":
        """`moments` holds the second, third and fourth central moments of the values."""
        variance, third, fourth = moments
        n = np.maximum(n, 1)
        variance_ratio = np.maximum(ratio(variance, normal_variance), 1)
        # Less a standard error, so that the noise of a small sample costs no power.
        skewness = np.minimum(ratio(third, variance**1.5) + np.sqrt(6 / n), 0)
        excess = np.maximum(ratio(fourth, variance**2) - _NORMAL_KURTOSIS, 0)
        return cls(variance_ratio, skewness / np.sqrt(n), excess / (2 * n))

    def allowed_for(self, pvalues: NDArray) -> NDArray:
        """Raise p-values that allow for the variance ratio already."""
        z = -special.ndtri(pvalues.clip(_UNDERFLOW, 0.5))
        a = self.skewness / 3
        z = np.minimum(z + a * z**2 + a**2 * z**3 / 3 + a / 2, z)
        tails = special.stdtr(1 / np.maximum(self.inverse_df, 1e-9), -z)
        is_changed = (self.skewness < 0) | (self.inverse_df > 0)
        # Past an underflow z is unknown. Raising only some of those would rank the columns by
        # their shape, and not by their statistic.
        is_changed &= (pvalues > _UNDERFLOW) | (tails > _OVERWHELMING)
        return np.where(is_changed, np.maximum(pvalues, tails), pvalues)


def central_moments(values: NDArray, observed: NDArray) -> NDArray:
    """`observed` says how many times each row counts."""
    n = np.maximum(observed.sum(axis=0), 1)
    centred = values - (values * observed).sum(axis=0) / n
    squares = centred**2 * observed
    return np.array([squares, squares * centred, squares * centred**2]).sum(axis=1) / n


def noncentral_f_tail(
    effect: NDArray,
    df: NDArray,
    df_residual: NDArray,
    least: float,
    side: int,
    ratios: NDArray,
) -> NDArray:
    """`effect` is the root of R², with a sign if there is a `side`."""
    effect, df, df_residual, ratios = np.broadcast_arrays(
        effect, df, df_residual, ratios
    )
    pvalues = np.ones(len(effect))
    at = (np.abs(effect) > 0) & (df > 0) & (df_residual > 0)
    effect, df, df_residual, ratios = (
        each[at] for each in (effect, df, df_residual, ratios)
    )
    centre = (df + df_residual + 1) * least**2 / (1 - least**2) / ratios
    odds = effect**2 / np.maximum(1 - effect**2, 1e-16)
    statistic = odds * df_residual / df / ratios
    with warnings_ignored():  # Boost reports an underflow, where 0 is the right answer
        if side:
            t = np.copysign(np.sqrt(statistic), side * effect)
            pvalues[at] = stats.nct.sf(t, df_residual, np.sqrt(centre))
        else:
            pvalues[at] = stats.ncf.sf(statistic, df, df_residual, centre)
    return _or_by_size(pvalues, at, (side * effect if side else np.abs(effect)) > least)


def noncentral_chi2_tail(
    effect: NDArray,
    df: NDArray,
    largest: NDArray,
    least: float,
    side: int,
    ratios: NDArray,
) -> NDArray:
    """`effect` is Cramér's V, whose square is Pearson's statistic over the `largest` one."""
    scale = largest / ratios
    if side:
        pvalues = special.ndtr(np.sqrt(scale) * (least - side * effect))
    else:
        # SciPy overflows at a tiny statistic and a large noncentrality.
        is_near = np.sqrt(scale) * (least - np.abs(effect)) < _FAR_BELOW
        with warnings_ignored():
            pvalues = stats.ncx2.sf(
                scale * effect**2, np.maximum(df, 1), scale * least**2 * is_near
            )
        pvalues = np.where(is_near, pvalues, 1)
    at = df > 0
    return _or_by_size(np.where(at, pvalues, 1), at, np.abs(effect[at]) > least)


def _or_by_size(pvalues: NDArray, at: NDArray, is_beyond: NDArray) -> NDArray:
    """SciPy may give NaN extremely far out, where the side of the least effect settles it."""
    pvalues[at] = np.where(np.isnan(pvalues[at]), ~is_beyond, pvalues[at])
    return pvalues.clip(0, 1)


def treat_tail(
    estimate: NDArray, std_error: NDArray, df: NDArray, least: float, side: int
) -> NDArray:
    with np.errstate(all="ignore"):
        if side:
            pvalues = special.stdtr(df, (least - side * estimate) / std_error)
        else:
            pvalues = special.stdtr(df, (least - np.abs(estimate)) / std_error)
            pvalues += special.stdtr(df, (-least - np.abs(estimate)) / std_error)
    return np.fmin(pvalues, 1)
