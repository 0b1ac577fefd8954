"""One tolerance for every simulation: an exact binomial test at one in a thousand."""

from scipy.stats import binomtest

LEVEL = 1e-3


def _pvalue(failures, rate, alternative):
    return binomtest(int(sum(failures)), len(failures), rate, alternative).pvalue


def exceeds(failures, rate):
    return _pvalue(failures, rate, "greater") < LEVEL


def attains(failures, rate):
    return _pvalue(failures, rate, "two-sided") >= LEVEL
