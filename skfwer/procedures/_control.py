"""The stepdown, and the two public functions that run it.

A stepdown rejects ranks 1 to r, for the largest r such that p(i) <= c(i) at every i <= r. The
adjusted p-value of rank i is the smallest alpha that rejects it: the running maximum of the
alphas whose critical values are p(1), ..., p(i). With weights w, p / w takes the place of p.

References
----------
Lehmann, E. L. and Romano, J. P. (2005). Generalizations of the familywise error rate. The
Annals of Statistics 33, 1138-1154.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from skfwer._input.by_feature import Numbered, read_weights
from skfwer._validation import check_choice
from skfwer.procedures._bounds import last_step
from skfwer.procedures._constants import BetaQuantile
from skfwer.procedures._rates import FDP, KFWER, ErrorRate, Proportional, guarantee_of
from skfwer.procedures._result import ControlResult

# These change results.

_ROUNDING_BELOW = 1e-15  # as 1 - cdf can be
_ROUNDING_ABOVE = 1e-6  # even in single precision

# These change only speed or memory.

# A stepdown all but always ends below this p-value, so larger ones are sorted only if need be.
_SORTED_FIRST = 0.01


class Decision(NamedTuple):
    """What a procedure makes of the p-values."""

    rejected: NDArray
    adjusted_pvalues: NDArray = np.empty(0)
    critical_values: NDArray = np.empty(0)  # by rank
    steps: NDArray = np.empty(0, np.int64)  # a post hoc bound has these instead

    @classmethod
    def from_ranks(
        cls, order: NDArray, sorted_adjusted: NDArray, critical: NDArray, alpha: float
    ) -> "Decision":
        adjusted = np.empty_like(sorted_adjusted)
        adjusted[order] = sorted_adjusted
        return cls(adjusted <= alpha, adjusted, critical)

    @classmethod
    def from_steps(cls, steps: NDArray) -> "Decision":
        """A bound rejects nothing. It marks the features on which its largest claim rests."""
        return cls(steps <= last_step(steps), steps=steps)

    def and_also(self, other: "Decision") -> "Decision":
        """Reject only what both do, of the same p-values."""
        if len(self.steps):
            return self.from_steps(np.maximum(self.steps, other.steps))
        return Decision(
            self.rejected & other.rejected,
            np.maximum(self.adjusted_pvalues, other.adjusted_pvalues),
            np.minimum(self.critical_values, other.critical_values),
        )


def kfwer_control(
    pvalues: ArrayLike,
    *,
    k: int = 1,
    alpha: float = 0.05,
    method: str = "stepdown",
    weights: ArrayLike | None = None,
) -> ControlResult:
    """Reject hypotheses so that P(k or more false positives) <= alpha.

    Parameters
    ----------
    pvalues : array-like of shape (s,)
        Values in [0, 1]. A NaN counts in s and is never rejected.
    k : int, default=1
        The number of false positives that counts as a failure. A k above s acts
        as s. With k=1, "stepdown" is Holm's procedure.
    alpha : float in (0, 1), default=0.05
        The largest allowed probability of a failure.
    method : {"stepdown", "single-step", "guo-romano"}, default="stepdown"
        "stepdown" and "single-step" hold under any dependence. "guo-romano" rejects
        more, but needs independent null p-values and fails on correlated data.
    weights : array-like of shape (s,), default=None
        Spend alpha in proportion to these, which must not depend on the p-values. They are
        scaled to mean 1, and `critical_values` then apply to p / weight. Not with
        "guo-romano". A Series or dict is paired by name with a Series of p-values.

    Returns
    -------
    result : object
        Frozen, with three arrays of shape (s,): `rejected` and `adjusted_pvalues`
        (the smallest alpha that rejects) in input order, and `critical_values` by
        rank. Printing it states the guarantee.

    See Also
    --------
    fdp_control : Bound the proportion of false positives.
    SelectKFWER : The same procedures as a feature selector.

    Notes
    -----
    Every method needs valid p-values: P(p <= u) <= u for a true null hypothesis.

    References
    ----------
    Lehmann, E. L. and Romano, J. P. (2005). Generalizations of the familywise error rate.
    Annals of Statistics 33, 1138-1154.

    Guo, W. and Romano, J. P. (2007). A generalized Sidak-Holm procedure and control of
    generalized error rates under independence. Statistical Applications in Genetics and
    Molecular Biology 6, article 3.

    Examples
    --------
    >>> from skfwer import kfwer_control
    >>> result = kfwer_control([0.001, 0.02, 0.03, 0.6], k=2)
    >>> result.rejected
    array([ True,  True,  True, False])
    >>> result.adjusted_pvalues
    array([0.002, 0.04 , 0.045, 0.6  ])
    """
    return _control(pvalues, KFWER.checked(k, alpha), method, weights)


def fdp_control(
    pvalues: ArrayLike,
    *,
    gamma: float = 0.1,
    alpha: float = 0.05,
    method: str = "stepdown",
    weights: ArrayLike | None = None,
) -> ControlResult:
    """Reject hypotheses so that P(false discovery proportion > gamma) <= alpha.

    Parameters
    ----------
    pvalues : array-like of shape (s,)
        Values in [0, 1]. A NaN counts in s and is never rejected.
    gamma : float in [0, 1), default=0.1
        The tolerated fraction of false positives. With gamma=0, "stepdown" is
        Holm's procedure.
    alpha : float in (0, 1), default=0.05
        The largest allowed probability that the fraction exceeds gamma.
    method : str, default="stepdown"
        "stepdown" needs null p-values that are independent of the rest or satisfy
        Simes' inequality. "romano-shaikh" and the stricter "stepdown-harmonic" hold
        under any dependence. "guo-romano" rejects most, but needs null p-values that
        are independent of each other and of the rest, and fails on correlated data.
    weights : array-like of shape (s,), default=None
        As for `kfwer_control`. Only with "stepdown", which then needs null p-values that are
        independent of the rest.

    Returns
    -------
    result : object
        As for `kfwer_control`.

    See Also
    --------
    kfwer_control : Bound the number of false positives.
    SelectFDP : The same procedures as a feature selector.

    Notes
    -----
    Every method needs valid p-values: P(p <= u) <= u for a true null hypothesis.

    References
    ----------
    Lehmann, E. L. and Romano, J. P. (2005). Generalizations of the familywise error rate.
    Annals of Statistics 33, 1138-1154.

    Romano, J. P. and Shaikh, A. M. (2006). On stepdown control of the false discovery
    proportion. IMS Lecture Notes-Monograph Series 49, 33-50.

    Guo, W. and Romano, J. P. (2007). A generalized Sidak-Holm procedure and control of
    generalized error rates under independence. Statistical Applications in Genetics and
    Molecular Biology 6, article 3.

    Examples
    --------
    >>> from skfwer import fdp_control
    >>> fdp_control([0.001, 0.02, 0.03, 0.6], gamma=0.5).rejected
    array([ True,  True,  True, False])
    """
    return _control(pvalues, FDP.checked(gamma, alpha), method, weights)


def _control(
    given: ArrayLike, rate: ErrorRate, method: str, weights: ArrayLike | None
) -> ControlResult:
    pvalues = _check_pvalues(given)
    if method == "permutation":
        raise ValueError(
            "method='permutation' permutes y and scores X again, which p-values alone "
            "do not allow. Use SelectKFWER or SelectFDP with this method."
        )
    check_choice("method", method, rate.methods)
    guarantee = guarantee_of(rate, method, has_weights=weights is not None)
    if weights is not None:
        labels = given.keys() if hasattr(given, "keys") else None
        if labels is None and hasattr(weights, "to_numpy"):
            weights = weights.to_numpy()  # there are no names to pair it with
        names = Numbered("", len(pvalues)) if labels is None else list(map(str, labels))
        weights = read_weights(weights, names, "weights", are_given=labels is not None)
    decision = step_down(pvalues, rate, method, weights)
    arrays = decision.rejected, decision.adjusted_pvalues, decision.critical_values
    return ControlResult(*arrays, f"{rate.methods[method].title}: {guarantee}")


def step_down(
    pvalues: NDArray, rate: ErrorRate, method: str, weights: NDArray | None = None
) -> Decision:
    """Run a method on arguments that are already checked."""
    constants = rate.constants(method, len(pvalues))
    if weights is not None and isinstance(constants, Proportional):
        pvalues = weighted(pvalues, weights)
        constants = constants.weighted(weights)
    with np.errstate(under="ignore"):
        critical = constants.critical_values(rate.alpha)
        order, ordered, alphas = _ranked(pvalues, constants, critical)

    # p <= c and "its alpha" <= alpha are one test, rounded in two ways: either passes.
    split = np.flatnonzero((ordered <= critical) != (alphas <= rate.alpha))
    alphas[split] = np.minimum(alphas[split], rate.alpha)
    critical[split] = np.maximum(critical[split], ordered[split])

    alphas[1:][ordered[1:] == ordered[:-1]] = 0  # a tie takes its first member's value
    adjusted = np.minimum(np.maximum.accumulate(alphas, out=alphas), 1, out=alphas)
    return Decision.from_ranks(order, adjusted, critical, rate.alpha)


def best_first(statistics: NDArray, pvalues: NDArray) -> NDArray:
    """Order the features by p-value; a larger statistic breaks ties, as at p = 0."""
    return np.lexsort((-np.abs(statistics), pvalues))


def weighted(pvalues: NDArray, weights: NDArray | None) -> NDArray:
    """Return p / w, which is inf for a weight of 0."""
    if weights is None:
        return pvalues
    with np.errstate(all="ignore"):
        return np.where((weights > 0) | np.isnan(pvalues), pvalues / weights, np.inf)


def _ranked(
    pvalues: NDArray, constants: Proportional | BetaQuantile, critical: NDArray
) -> tuple[NDArray, NDArray, NDArray]:
    """Return the order, the p-values in it, and their alphas. NaN comes last, and stays NaN.

    No rank matters after one whose alpha is 1, so large p-values need no sorting as a rule.
    Sorting them all makes the procedure about six times slower.
    """
    cut = max(1.01 * critical.max(initial=0), _SORTED_FIRST)
    small = np.flatnonzero(pvalues <= cut)
    if 0 < len(small) < len(pvalues) / 2:
        large = np.flatnonzero(pvalues > cut)
        missing = np.flatnonzero(np.isnan(pvalues))
        order = np.concatenate([small[np.argsort(pvalues[small])], large, missing])
        ordered = pvalues[order]
        alphas = constants.min_alphas(ordered)
        if alphas[np.searchsorted(ordered[: len(small)], ordered[len(small) - 1])] >= 1:
            return order, ordered, alphas
    order = np.argsort(pvalues)
    ordered = pvalues[order]
    return order, ordered, constants.min_alphas(ordered)


def rounded_into_range(pvalues: NDArray) -> NDArray:
    """Clip the p-values that rounding has pushed just beyond 0 or 1."""
    if not ((pvalues < 0).any() or (pvalues > 1).any()):
        return pvalues
    is_near = (pvalues > -_ROUNDING_BELOW) & (pvalues < 1 + _ROUNDING_ABOVE)
    return np.where(is_near, pvalues.clip(0, 1), pvalues)


def _check_pvalues(pvalues: ArrayLike) -> NDArray:
    values = np.asanyarray(pvalues)
    if values.ndim != 1:
        raise ValueError(f"pvalues must be one-dimensional; got shape {values.shape}.")
    if values.dtype.kind not in "fiuO":
        raise ValueError(f"pvalues must be real numbers; got dtype {values.dtype}.")
    try:
        values = np.ma.filled(values.astype(float, copy=False), np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(f"pvalues must be real numbers or NaN: {error}") from error
    values = rounded_into_range(values)
    outside = np.flatnonzero((values < 0) | (values > 1))
    if outside.size:
        raise ValueError(
            f"pvalues must lie in [0, 1]; got {values[outside[0]]} at index {outside[0]}."
        )
    return values
