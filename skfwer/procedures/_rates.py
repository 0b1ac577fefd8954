"""The two error rates, and their procedures: the constants, and what each assumes.

s counts the p-values and i is the rank. Equation and theorem numbers are those of
Lehmann and Romano (2005).
"""

from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from math import floor
from typing import Any, ClassVar

import numpy as np

from skfwer._utils.parameters import check_alpha, check_gamma, check_integer
from skfwer.procedures._constants import BetaQuantile, Proportional
from skfwer.procedures._fractions import false_rejections_to_fail, intended_fraction
from skfwer.procedures._romano_shaikh import romano_shaikh_constant


@dataclass(frozen=True)
class Method:
    constants: Callable[[Any, int], Proportional | BetaQuantile]  # of (k or gamma, s)
    assumption: str  # what the p-values must be
    # With weights: the same, if the weighted form is proved.
    weighted_assumption: str | None = None


def _remaining(s: int) -> np.ndarray:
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
    harmonic_sum = np.sum(1 / np.arange(1, floor(gamma * s) + 2))  # (30)
    return Proportional(_fdp_stepdown(gamma, s).divisor * harmonic_sum)  # Theorem 3.3


def _fdp_romano_shaikh(gamma: Fraction, s: int) -> Proportional:
    return Proportional(
        _fdp_stepdown(gamma, s).divisor * romano_shaikh_constant(gamma, s)
    )


def _fdp_guo_romano(gamma: Fraction, s: int) -> BetaQuantile:
    return BetaQuantile(false_rejections_to_fail(gamma, s).astype(float), _remaining(s))


_ANY_DEPENDENCE = "are valid, whatever their dependence"
_INDEPENDENCE = (
    "are valid and those of the useless features are independent of each other"
)

KFWER_METHODS = {
    "single-step": Method(_kfwer_single_step, _ANY_DEPENDENCE, _ANY_DEPENDENCE),
    "stepdown": Method(_kfwer_stepdown, _ANY_DEPENDENCE, _ANY_DEPENDENCE),
    "guo-romano": Method(_kfwer_guo_romano, _INDEPENDENCE),
}

FDP_METHODS = {
    "stepdown": Method(
        _fdp_stepdown,
        "are valid and those of the useless features either are independent of the rest "
        "or satisfy Simes' inequality",
        "are valid and those of the useless features are independent of the rest",
    ),
    "stepdown-harmonic": Method(_fdp_harmonic, _ANY_DEPENDENCE),
    "romano-shaikh": Method(_fdp_romano_shaikh, _ANY_DEPENDENCE),
    "guo-romano": Method(_fdp_guo_romano, f"{_INDEPENDENCE} and of the rest"),
}


@dataclass(frozen=True)
class KFWER:
    """P(k or more false rejections) <= alpha."""

    k: int
    alpha: float
    methods: ClassVar[dict[str, Method]] = KFWER_METHODS

    @classmethod
    def checked(cls, k: Any, alpha: Any) -> "KFWER":
        return cls(check_integer("k", k, minimum=1), check_alpha(alpha))

    def constants(self, method: str, s: int) -> Proportional | BetaQuantile:
        return self.methods[method].constants(min(self.k, max(s, 1)), s)

    @property
    def setting(self) -> str:
        return f"k = {self.k}"

    def plain(self) -> dict[str, Any]:
        return {"k": self.k, "alpha": self.alpha}

    @property
    def smallest_failure(self) -> int:
        """The fewest rejections that can break the promise."""
        return self.k

    def failure_among(self, n_rejected: int) -> int:
        """The fewest false ones among these rejections that break the promise."""
        return self.k

    @property
    def event(self) -> str:
        return f"of selecting {self.k} or more useless features"

    @property
    def formula(self) -> str:
        return f"P({self.k} or more false) ≤ {self.alpha:g}"


@dataclass(frozen=True)
class FDP:
    """P(false rejections / rejections > gamma) <= alpha."""

    gamma: Fraction
    alpha: float
    methods: ClassVar[dict[str, Method]] = FDP_METHODS
    smallest_failure: ClassVar[int] = 1

    @classmethod
    def checked(cls, gamma: Any, alpha: Any) -> "FDP":
        check_gamma(gamma)
        return cls(intended_fraction(gamma), check_alpha(alpha))

    def constants(self, method: str, s: int) -> Proportional | BetaQuantile:
        return self.methods[method].constants(self.gamma, s)

    @property
    def setting(self) -> str:
        return f"gamma = {float(self.gamma):g}"

    def plain(self) -> dict[str, Any]:
        return {"gamma": str(self.gamma), "alpha": self.alpha}

    def failure_among(self, n_rejected: int) -> int:
        return floor(self.gamma * n_rejected) + 1

    @property
    def event(self) -> str:
        return (
            f"that more than {float(100 * self.gamma):g}% of the selection is useless"
        )

    @property
    def formula(self) -> str:
        return f"P(FDP > {float(self.gamma):g}) ≤ {self.alpha:g}"


ErrorRate = KFWER | FDP


def rate_from(plain: dict[str, Any]) -> ErrorRate:
    """Undo `plain`, which gives what a fitted selector can store."""
    return (
        KFWER(**plain)
        if "k" in plain
        else FDP(Fraction(plain["gamma"]), plain["alpha"])
    )


def assumption_of(rate: ErrorRate, method: str, *, has_weights: bool) -> str:
    chosen = rate.methods[method]
    if not has_weights:
        return chosen.assumption
    if chosen.weighted_assumption is None:
        raise ValueError(
            f"method={method!r} does not work with weights, since its weighted form is not "
            "proved. Use method='stepdown'."
        )
    return chosen.weighted_assumption


WEIGHTS_ASSUMPTION = ", and the weights were not chosen by looking at y"


def promise(rate: ErrorRate, assumption: str) -> str:
    """Return the guarantee as a sentence, without its full stop."""
    return f"The chance {rate.event} is at most {rate.alpha:g}, provided {assumption}"
