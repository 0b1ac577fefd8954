"""The stepdown, and the two public functions that run it."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from skfwer._utils.modules import exported_from
from skfwer._utils.parameters import check_choice
from skfwer.procedures._constants import BetaQuantile, Proportional
from skfwer.procedures._rates import (
    FDP,
    KFWER,
    WEIGHTS_ASSUMPTION,
    ErrorRate,
    assumption_of,
    promise,
)
from skfwer.procedures._result import ControlResult
from skfwer.procedures._weights import checked_weights, weighted


@exported_from("skfwer")
def kfwer_control(
    pvalues: ArrayLike,
    *,
    k: int = 1,
    alpha: float = 0.05,
    method: str = "stepdown",
    weights: ArrayLike | None = None,
) -> ControlResult:
    """Reject hypotheses so that P(k or more false rejections) <= alpha.

    Parameters
    ----------
    pvalues : array-like of shape (s,)
        Values in [0, 1]. A NaN counts in s and is never rejected.
    k : int, default=1
        The number of false rejections that counts as a failure. A k above s acts
        as s. With k=1, "stepdown" is Holm's procedure.
    alpha : float in (0, 1), default=0.05
        The largest allowed chance of a failure.
    method : {"stepdown", "single-step", "guo-romano"}, default="stepdown"
        "stepdown" and "single-step" hold under any dependence. "guo-romano" rejects
        more, but needs independent null p-values and fails on correlated data.
    weights : array-like of shape (s,), default=None
        Spend alpha in proportion to these, which must not depend on the p-values. They are
        scaled to mean 1, and `critical_values` then apply to p / weight. Not with
        "guo-romano".

    Returns
    -------
    result : object
        Frozen, with three arrays of shape (s,): `rejected` and `adjusted_pvalues`
        (the smallest alpha that rejects) in input order, and `critical_values` by
        rank. Printing it states the guarantee.

    See Also
    --------
    fdp_control : Bound the proportion of false rejections.
    SelectKFWER : The same procedures as a feature selector.

    Notes
    -----
    Every method needs valid p-values: P(p <= u) <= u for a true null hypothesis.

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


@exported_from("skfwer")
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
        The tolerated fraction of false rejections. With gamma=0, "stepdown" is
        Holm's procedure.
    alpha : float in (0, 1), default=0.05
        The largest allowed chance that the fraction exceeds gamma.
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
    kfwer_control : Bound the number of false rejections.
    SelectFDP : The same procedures as a feature selector.

    Notes
    -----
    Every method needs valid p-values: P(p <= u) <= u for a true null hypothesis.

    Examples
    --------
    >>> from skfwer import fdp_control
    >>> fdp_control([0.001, 0.02, 0.03, 0.6], gamma=0.5).rejected
    array([ True,  True,  True, False])
    """
    return _control(pvalues, FDP.checked(gamma, alpha), method, weights)


def _control(pvalues: Any, rate: ErrorRate, method: str, weights: Any) -> ControlResult:
    pvalues = _check_pvalues(pvalues)
    if weights is not None:
        weights = checked_weights(weights, len(pvalues), "weights")
    return step_down(pvalues, rate, method, weights)


def step_down(
    pvalues: np.ndarray,
    rate: ErrorRate,
    method: str,
    weights: np.ndarray | None = None,
    subject: str = "the p-values",
) -> ControlResult:
    """Run a method on p-values that are already checked, and that `subject` names."""
    if method == "permutation":
        raise ValueError(
            "method='permutation' shuffles y and scores X again, which p-values alone "
            "do not allow. Use SelectKFWER or SelectFDP with this method."
        )
    check_choice("method", method, rate.methods)
    assumption = (
        f"{subject} {assumption_of(rate, method, has_weights=weights is not None)}"
    )
    constants = rate.constants(method, len(pvalues))
    if weights is not None:
        assert isinstance(constants, Proportional)
        pvalues, constants = weighted(pvalues, weights), constants.weighted(weights)
        assumption += WEIGHTS_ASSUMPTION
    with np.errstate(under="ignore"):
        critical = constants.critical_values(rate.alpha)
        order, ordered, levels = _ranked(pvalues, constants, critical)

    # p <= c and level <= alpha are one test, rounded in two ways: either passes.
    split = np.flatnonzero((ordered <= critical) != (levels <= rate.alpha))
    levels[split] = np.minimum(levels[split], rate.alpha)
    critical[split] = np.maximum(critical[split], ordered[split])

    levels[1:][ordered[1:] == ordered[:-1]] = 0  # a tie takes its first member's level
    adjusted = np.minimum(np.maximum.accumulate(levels, out=levels), 1, out=levels)
    sentence = promise(rate, assumption)
    return ControlResult._from_ranks(order, adjusted, critical, rate.alpha, sentence)


def _ranked(
    pvalues: np.ndarray, constants: Proportional | BetaQuantile, critical: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the order, the p-values in it, and their levels. NaN comes last, and stays NaN.

    No rank matters after one whose level is 1, so large p-values need no sorting as a rule.
    """
    cut = max(1.01 * critical.max(initial=0), 0.01)
    small = np.flatnonzero(pvalues <= cut)
    if 0 < len(small) < len(pvalues) / 2:
        order = np.concatenate(
            [
                small[np.argsort(pvalues[small])],
                np.flatnonzero(pvalues > cut),
                np.flatnonzero(np.isnan(pvalues)),
            ]
        )
        ordered = pvalues[order]
        levels = constants.levels(ordered)
        if levels[np.searchsorted(ordered[: len(small)], ordered[len(small) - 1])] >= 1:
            return order, ordered, levels
    order = np.argsort(pvalues)
    ordered = pvalues[order]
    return order, ordered, constants.levels(ordered)


def _check_pvalues(pvalues: Any) -> np.ndarray:
    values = np.asanyarray(pvalues)
    if values.ndim != 1:
        raise ValueError(f"pvalues must be one-dimensional; got shape {values.shape}.")
    if values.dtype.kind not in "fiuO":
        raise ValueError(f"pvalues must be real numbers; got dtype {values.dtype}.")
    try:
        values = np.ma.filled(values.astype(float, copy=False), np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(f"pvalues must be real numbers or NaN: {error}") from error
    outside = np.flatnonzero((values < 0) | (values > 1))
    if outside.size:
        raise ValueError(
            f"pvalues must lie in [0, 1]; got {values[outside[0]]} at index {outside[0]}."
        )
    return values
