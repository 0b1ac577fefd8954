"""The two error rates, with checked parameters, and the words for their promises."""

from dataclasses import dataclass
from fractions import Fraction
from typing import Any, ClassVar

from skfwer._utils.parameters import check_alpha, check_gamma, check_integer
from skfwer.procedures._constants import BetaQuantile, Linear
from skfwer.procedures._fractions import intended_fraction
from skfwer.procedures._methods import FDP_METHODS, KFWER_METHODS, Method


@dataclass(frozen=True)
class KFWER:
    """P(k or more false rejections) <= alpha."""

    k: int
    alpha: float
    methods: ClassVar[dict[str, Method]] = KFWER_METHODS

    @classmethod
    def checked(cls, k: Any, alpha: Any) -> "KFWER":
        return cls(check_integer("k", k, minimum=1), check_alpha(alpha))

    def constants(self, method: str, s: int) -> Linear | BetaQuantile:
        return self.methods[method].constants(min(self.k, max(s, 1)), s)

    @property
    def smallest_failure(self) -> int:
        """The fewest rejections that can break the promise."""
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

    def constants(self, method: str, s: int) -> Linear | BetaQuantile:
        return self.methods[method].constants(self.gamma, s)

    @property
    def event(self) -> str:
        return (
            f"that more than {float(100 * self.gamma):g}% of the selection is useless"
        )

    @property
    def formula(self) -> str:
        return f"P(FDP > {float(self.gamma):g}) ≤ {self.alpha:g}"


ErrorRate = KFWER | FDP


def promise(rate: ErrorRate, assumption: str) -> str:
    """Return the guarantee as a sentence, without its full stop."""
    return f"The chance {rate.event} is at most {rate.alpha:g}, provided {assumption}"
