"""The two error rates, and their procedures: the critical values, and what each assumes.

s counts the p-values, i is the rank and m = floor(gamma i) + 1. The stepdown of Lehmann and
Romano, whose equation and theorem numbers are used here, has the critical values

    c(i) = k alpha / (s + k - max(i, k))    for P(k or more false positives) <= alpha,
    c(i) = m alpha / (s + m - i)            for P(false discovery proportion > gamma) <= alpha.

References
----------
Lehmann, E. L. and Romano, J. P. (2005). Generalizations of the familywise error rate. The
Annals of Statistics 33, 1138-1154.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from skfwer._validation import check_alpha, check_gamma, check_integer
from skfwer.procedures._constants import BetaQuantile, romano_shaikh_constant
from skfwer.procedures._fractions import false_rejections_to_fail, intended_fraction


@dataclass(frozen=True)
class Proportional:
    """c(i) = alpha failures(i) / count(i), where at most that count of features is null."""

    count: NDArray
    failures: NDArray | int = 1

    @cached_property
    def divisor(self) -> NDArray:
        return self.count / self.failures

    def weighted(self, weights: NDArray) -> "Proportional":
        """Markov's inequality asks for the weight of the null features, not their number."""
        largest_sums = np.r_[0, np.cumsum(np.sort(weights)[::-1])]
        return Proportional(largest_sums[self.count.astype(np.intp)], self.failures)

    def min_alphas(self, sorted_pvalues: NDArray) -> NDArray:
        """Return, by rank, the alpha whose critical value is the given p-value."""
        return sorted_pvalues * self.divisor

    def critical_values(self, alpha: float) -> NDArray:
        return alpha / self.divisor


@dataclass(frozen=True)
class Method:
    title: str  # with its source, as a methods section would name it
    constants: Callable[..., Proportional | BetaQuantile]  # of (k or gamma, s)
    assumption: str  # what the p-values must be
    # The same with weights, if that form is proved.
    weighted_assumption: str | None = None
    # For the FDP, whether the best so many rejections are covered, if that is proved. The proof
    # of Theorem 3.2 bounds the first rank at which the FDP passes gamma, and so covers them
    # all. That of Theorem 3.1 does not.
    leading_parts: str | None = None


def _remaining(s: int) -> NDArray:
    """Return s - i + 1 for each rank."""
    return np.arange(s, 0, -1, dtype=float)


def _kfwer_single_step(k: int, s: int) -> Proportional:
    return Proportional(np.full(s, s), k)  # Theorem 2.1


def _kfwer_stepdown(k: int, s: int) -> Proportional:
    return Proportional(np.minimum(_remaining(s) + (k - 1), s), k)  # (12)


def _kfwer_guo_romano(k: int, s: int) -> BetaQuantile:
    return BetaQuantile(np.full(s, float(k)), np.minimum(_remaining(s), s - k + 1))


def _fdp_stepdown(gamma: Fraction, s: int) -> Proportional:
    m = false_rejections_to_fail(gamma, s)
    return Proportional(_remaining(s) + (m - 1), m)  # (26)


def _fdp_harmonic(gamma: Fraction, s: int) -> Proportional:
    harmonic_sum = np.sum(1 / np.arange(1, math.floor(gamma * s) + 2))  # (30)
    return Proportional(_fdp_stepdown(gamma, s).divisor * harmonic_sum)  # Theorem 3.3


def _fdp_romano_shaikh(gamma: Fraction, s: int) -> Proportional:
    constant = romano_shaikh_constant(gamma, s)
    return Proportional(_fdp_stepdown(gamma, s).divisor * constant)


def _fdp_guo_romano(gamma: Fraction, s: int) -> BetaQuantile:
    return BetaQuantile(false_rejections_to_fail(gamma, s).astype(float), _remaining(s))


_ANY_DEPENDENCE = "are valid, whatever their dependence"
_INDEPENDENCE = "are valid and those of the null features are independent of each other"
_STEPDOWN = "Lehmann-Romano (2005) stepdown"
_GUO_ROMANO = "Guo-Romano (2007) stepdown"

KFWER_METHODS = {
    "single-step": Method(
        "Lehmann-Romano (2005) single-step procedure",
        _kfwer_single_step,
        _ANY_DEPENDENCE,
        _ANY_DEPENDENCE,
    ),
    "stepdown": Method(_STEPDOWN, _kfwer_stepdown, _ANY_DEPENDENCE, _ANY_DEPENDENCE),
    "guo-romano": Method(_GUO_ROMANO, _kfwer_guo_romano, _INDEPENDENCE),
}

FDP_METHODS = {
    "stepdown": Method(
        _STEPDOWN,
        _fdp_stepdown,
        "are valid and those of the null features either are independent of the rest "
        "or satisfy Simes' inequality",
        "are valid and those of the null features are independent of the rest",
        # The proof of Theorem 3.1 holds for a cap c, with min(j, c) in place of its j.
        leading_parts="still covered",
    ),
    "stepdown-harmonic": Method(
        f"{_STEPDOWN} with the harmonic divisor",
        _fdp_harmonic,
        _ANY_DEPENDENCE,
        leading_parts="still covered",
    ),
    "romano-shaikh": Method(
        "Romano-Shaikh (2006) stepdown", _fdp_romano_shaikh, _ANY_DEPENDENCE
    ),
    "guo-romano": Method(
        _GUO_ROMANO, _fdp_guo_romano, f"{_INDEPENDENCE} and of the rest"
    ),
}


@dataclass(frozen=True)
class KFWER:
    """P(k or more false positives) <= alpha."""

    k: int
    alpha: float
    methods: ClassVar[dict[str, Method]] = KFWER_METHODS

    @classmethod
    def checked(cls, k: object, alpha: object) -> "KFWER":
        return cls(check_integer("k", k, minimum=1), check_alpha(alpha))

    def constants(self, method: str, s: int) -> Proportional | BetaQuantile:
        return self.methods[method].constants(min(self.k, max(s, 1)), s)

    @property
    def setting(self) -> str:
        return f"k = {self.k}"

    def plain(self) -> dict[str, object]:
        return {"k": self.k, "alpha": self.alpha}

    @property
    def smallest_failure(self) -> int:
        """The fewest rejections that can violate the guarantee."""
        return self.k

    def failure_among(self, n_rejected: int) -> int:
        """The fewest false positives among these rejections that violate the guarantee."""
        return self.k

    @property
    def event(self) -> str:
        return f"of {self.k} or more false positives"

    @property
    def formula(self) -> str:
        return f"P({self.k} or more false positives) ≤ {self.alpha:g}"


@dataclass(frozen=True)
class FDP:
    """P(false positives / rejections > gamma) <= alpha."""

    gamma: Fraction
    alpha: float
    methods: ClassVar[dict[str, Method]] = FDP_METHODS
    smallest_failure: ClassVar[int] = 1

    @classmethod
    def checked(cls, gamma: object, alpha: object) -> "FDP":
        check_gamma(gamma)
        return cls(intended_fraction(gamma), check_alpha(alpha))

    def constants(self, method: str, s: int) -> Proportional | BetaQuantile:
        return self.methods[method].constants(self.gamma, s)

    @property
    def setting(self) -> str:
        return f"gamma = {float(self.gamma):g}"

    def plain(self) -> dict[str, object]:
        return {"gamma": str(self.gamma), "alpha": self.alpha}

    def failure_among(self, n_rejected: int) -> int:
        return math.floor(self.gamma * n_rejected) + 1

    @property
    def event(self) -> str:
        return f"of a false discovery proportion above {float(self.gamma):g}"

    @property
    def formula(self) -> str:
        return f"P(FDP > {float(self.gamma):g}) ≤ {self.alpha:g}"


ErrorRate = KFWER | FDP


def rate_from(plain: dict[str, Any]) -> ErrorRate:
    """Undo `plain`, which gives what a fitted selector can store."""
    if "k" in plain:
        return KFWER(**plain)
    return FDP(Fraction(plain["gamma"]), plain["alpha"])


def guarantee_of(rate: ErrorRate, method: str, *, has_weights: bool) -> str:
    """Say what a method guarantees, and what it assumes. Raise if it takes no weights."""
    chosen = rate.methods[method]
    assumption = chosen.weighted_assumption if has_weights else chosen.assumption
    if assumption is None:
        raise ValueError(
            f"method={method!r} does not work with weights, since its weighted form is not "
            "proved. Use method='stepdown'."
        )
    return state_guarantee(rate, f"the p-values {assumption}", has_weights=has_weights)


def state_guarantee(rate: ErrorRate, assumption: str, *, has_weights: bool) -> str:
    if has_weights:
        assumption += ", and the weights were not chosen by looking at y"
    bound = f"the probability {rate.event} is at most {rate.alpha:g}"
    return f"{bound}, provided {assumption}"
