"""Every procedure on p-values: its constants, and what its guarantee assumes.

s counts the p-values and i is the rank. Equation and theorem numbers are those of
Lehmann and Romano (2005).
"""

from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from math import floor
from typing import Any

import numpy as np

from skfwer.procedures._constants import BetaQuantile, Linear
from skfwer.procedures._fractions import false_rejections_to_fail
from skfwer.procedures._romano_shaikh import romano_shaikh_constant


@dataclass(frozen=True)
class Method:
    constants: Callable[[Any, int], Linear | BetaQuantile]  # of (k or gamma, s)
    assumption: str


def _remaining(s: int) -> np.ndarray:
    """Return s - i + 1 for each rank."""
    return np.arange(s, 0, -1, dtype=float)


def _kfwer_single_step(k: int, s: int) -> Linear:
    return Linear(np.full(s, s / k))  # Theorem 2.1


def _kfwer_stepdown(k: int, s: int) -> Linear:
    return Linear(np.minimum(_remaining(s) + (k - 1), s) / k)  # (12)


def _kfwer_guo_romano(k: int, s: int) -> BetaQuantile:
    return BetaQuantile(np.full(s, float(k)), np.minimum(_remaining(s), s - k + 1))


def _fdp_stepdown(gamma: Fraction, s: int) -> Linear:
    m = false_rejections_to_fail(gamma, s)
    return Linear((_remaining(s) + (m - 1)) / m)  # (26)


def _fdp_harmonic(gamma: Fraction, s: int) -> Linear:
    harmonic_sum = np.sum(1 / np.arange(1, floor(gamma * s) + 2))  # (30)
    return Linear(_fdp_stepdown(gamma, s).divisor * harmonic_sum)  # Theorem 3.3


def _fdp_romano_shaikh(gamma: Fraction, s: int) -> Linear:
    return Linear(_fdp_stepdown(gamma, s).divisor * romano_shaikh_constant(gamma, s))


def _fdp_guo_romano(gamma: Fraction, s: int) -> BetaQuantile:
    return BetaQuantile(false_rejections_to_fail(gamma, s).astype(float), _remaining(s))


_ANY_DEPENDENCE = "the p-values are valid, whatever their dependence"
_INDEPENDENCE = (
    "the p-values are valid and those of the useless features are independent of "
    "each other"
)

KFWER_METHODS = {
    "single-step": Method(_kfwer_single_step, _ANY_DEPENDENCE),
    "stepdown": Method(_kfwer_stepdown, _ANY_DEPENDENCE),
    "guo-romano": Method(_kfwer_guo_romano, _INDEPENDENCE),
}

FDP_METHODS = {
    "stepdown": Method(
        _fdp_stepdown,
        "the p-values are valid and those of the useless features either are "
        "independent of the rest or satisfy Simes' inequality",
    ),
    "stepdown-harmonic": Method(_fdp_harmonic, _ANY_DEPENDENCE),
    "romano-shaikh": Method(_fdp_romano_shaikh, _ANY_DEPENDENCE),
    "guo-romano": Method(_fdp_guo_romano, f"{_INDEPENDENCE} and of the rest"),
}
