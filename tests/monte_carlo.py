"""One tolerance for every simulation: an exact binomial test at one in a thousand."""

from scipy.stats import binom, binomtest

LEVEL = 1e-3
RUNS = 140  # which is enough for `holds` at a rate of 0.05


def _pvalue(failures, rate, alternative):
    return binomtest(int(sum(failures)), len(failures), rate, alternative).pvalue


def exceeds(failures, rate):
    return _pvalue(failures, rate, "greater") < LEVEL


def holds(failures, rate):
    """The runs must be so many that three times the rate is caught four times in five."""
    most_allowed = binom.isf(LEVEL, len(failures), rate)
    power = binom.sf(most_allowed, len(failures), min(3 * rate, 1))
    assert power >= 0.8, f"{len(failures)} runs are too few to test a rate of {rate}"
    return not exceeds(failures, rate)


def attains(failures, rate):
    return holds(failures, rate) and _pvalue(failures, rate, "two-sided") >= LEVEL
