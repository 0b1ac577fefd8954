"""Exact floors of multiples of gamma: in floats, 0.29 * 100 falls short of 29."""

from fractions import Fraction
from numbers import Rational
from typing import Any

import numpy as np
from numpy.typing import NDArray


def intended_fraction(gamma: Any) -> Fraction:
    """Return the simple fraction that `gamma` rounds from, such as 29/100 or 1/3."""
    if isinstance(gamma, Rational):
        return Fraction(int(gamma.numerator), int(gamma.denominator))
    stored = Fraction(float(gamma))
    # A few roundings are allowed for, since np.linspace and np.arange make them.
    narrow = isinstance(gamma, np.float32 | np.float16)
    tolerance = float(np.finfo(type(gamma)).eps if narrow else 4 * np.finfo(float).eps)
    for digits in range(1, 10):
        simple = stored.limit_denominator(10**digits)
        if simple < 1 and abs(simple - stored) <= tolerance * stored:
            return simple
    return stored


def floor_times(
    slope: Fraction, integers: NDArray, plus: Fraction = Fraction(0)
) -> NDArray:
    """Return floor(slope * integers + plus) with no rounding, for integers >= 0."""
    times = slope.numerator * plus.denominator
    add = plus.numerator * slope.denominator
    divide = slope.denominator * plus.denominator
    largest = abs(times) * int(integers.max(initial=1)) + abs(add)
    if max(largest, divide) >= 2**63:
        integers = integers.astype(object)
    return (integers * times + add) // divide


def false_rejections_to_fail(gamma: Fraction, s: int) -> NDArray:
    """Return m = floor(gamma i) + 1 for the ranks i = 1..s."""
    ranks = np.arange(1, s + 1, dtype=np.int64)
    return floor_times(gamma, ranks).astype(np.int64, copy=False) + 1
