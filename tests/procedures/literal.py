"""The procedures as slow, literal loops in exact fractions."""

from fractions import Fraction
from math import ceil, comb, floor


def romano_shaikh_constant(gamma, s):
    G = floor(gamma * s)

    def b(t, n):
        if t == 0:
            return 0
        if t == G + 1:
            return Fraction(t, n)
        return Fraction(t, max(s + t - ceil(t / gamma) + 1, n))

    def total(n):
        N = min(G + 1, n, floor(gamma * ((s - n) / (1 - gamma) + 1)) + 1)
        return n * sum((b(t, n) - b(t - 1, n)) / t for t in range(1, N + 1))

    return max(total(n) for n in range(1, s + 1))


def beta_cdf(p, a, b):
    """The probability that a or more of a + b - 1 uniforms are at most p."""
    n = a + b - 1
    return sum(comb(n, j) * p**j * (1 - p) ** (n - j) for j in range(a, n + 1))


def kfwer_level(method, p, i, s, k):
    """The alpha at which p equals the constant of rank i."""
    k = min(k, s)
    j = max(i, k)
    if method == "guo-romano":
        return beta_cdf(p, k, s - j + 1)
    return p * {"single-step": s, "stepdown": s + k - j}[method] / k


def fdp_level(method, p, i, s, gamma):
    m = floor(gamma * i) + 1
    if method == "guo-romano":
        return beta_cdf(p, m, s - i + 1)
    level = p * (s + m - i) / m
    if method == "stepdown-harmonic":
        return level * sum(Fraction(1, t) for t in range(1, floor(gamma * s) + 2))
    if method == "romano-shaikh":
        return level * romano_shaikh_constant(gamma, s)
    return level


def adjusted_pvalues(level, method, pvalues, parameter):
    """The smallest alpha at which the stepdown passes every rank up to this one."""
    s = len(pvalues)
    adjusted, worst = [None] * s, 0
    for i, index in enumerate(sorted(range(s), key=pvalues.__getitem__), start=1):
        worst = max(worst, level(method, pvalues[index], i, s, parameter))
        adjusted[index] = min(worst, 1)
    return adjusted
