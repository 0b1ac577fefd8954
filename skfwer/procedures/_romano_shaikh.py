"""The constant D(gamma, s) of Romano and Shaikh (2006), in linear time."""

from fractions import Fraction
from math import floor

import numpy as np

from skfwer.procedures._fractions import floor_times

_BLOCK = 2**15  # values of n at a time, so that the temporaries stay in cache


def romano_shaikh_constant(gamma: Fraction, s: int) -> float:
    """Return the largest, over n = 1..s, of n * sum_{t<=N} (b(t) - b(t-1)) / t.

    With b(t) = t / max(a(t), n), summation by parts turns the sum into
    1 / max(a(N), n) + sum_{t<N} 1 / ((t + 1) max(a(t), n)). As a(t) falls with t, the
    max is a(t) up to a crossover and n after it: two prefix sums serve every n.
    """
    last = floor(gamma * s)
    if last == 0:
        return 1.0
    t = np.arange(1, last + 1, dtype=np.int64)
    a = s + t + floor_times(-1 / gamma, t).astype(np.int64) + 1
    before_crossover = np.r_[0, np.cumsum(1 / ((t + 1.0) * a))]
    after_crossover = np.r_[0, np.cumsum(1 / (t + 1.0))]
    crossovers = np.cumsum(np.bincount(a, minlength=s + 1)[::-1])[::-1]
    a = np.r_[a, 0]  # b(G + 1) = (G + 1) / n

    largest = 1.0
    for start in range(1, s + 1, _BLOCK):
        n = np.arange(start, min(start + _BLOCK, s + 1), dtype=np.int64)
        reachable = floor_times(gamma / (1 - gamma), s - n, plus=gamma)
        terms = np.minimum(np.minimum(n - 1, last), reachable).astype(np.int64)  # N - 1
        crossover = np.minimum(crossovers[n], terms)
        totals = n * (before_crossover[crossover] + 1 / np.maximum(a[terms], n))
        totals += after_crossover[terms] - after_crossover[crossover]
        largest = max(largest, float(totals.max()))
    return largest
