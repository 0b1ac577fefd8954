"""Which remedies are possible, for nominal p-values that are at fault."""

from math import ceil

from skfwer._analysis.record import Analysis, Settings
from skfwer._family.choice import correctable
from skfwer._validity.check import Fault
from skfwer._validity.diagnostics import caveats_of_permutations
from skfwer._validity.small import has_too_few_rows, is_small

# These change results.

_MIN_PERMUTED_ALPHA = 1e-4  # a smaller one would need too many permutations


def can_permute(analysis: Analysis, settings: Settings) -> bool:
    """Whether a permutation test of these data is possible and sound, and could select."""
    family = correctable(analysis.family)
    alpha = settings.rate.alpha
    if settings.least:  # a permutation has no effect at all, and so cannot test for one
        return False
    if lacks_permutations(settings) or family.scheme.min_adjusted_pvalue() > alpha:
        return False
    return not caveats_of_permutations(family, analysis.results)


def permutations_needed(alpha: float) -> int:
    return ceil(2 / alpha) - 1


def lacks_permutations(settings: Settings) -> bool:
    """Whether alpha needs more than were asked for, and too many to run unasked."""
    alpha = settings.rate.alpha
    return (
        alpha < _MIN_PERMUTED_ALPHA
        and settings.n_permutations < permutations_needed(alpha)
    )


def prefers_permutations(analysis: Analysis, settings: Settings) -> bool:
    """They find more than a correction in a small study. A user's function is too slow."""
    family = correctable(analysis.family)
    if family.info.user_defined:
        return False
    return is_small(family, analysis.results, settings.rate.alpha)


def correction_mends(fault: Fault, analysis: Analysis) -> bool:
    if correctable(analysis.family).info.user_defined:
        return False
    if fault is not Fault.TOO_LARGE:
        return fault is Fault.TOO_SMALL
    # It lowers no p-value that is exact, has borrowed from other columns, or has few rows.
    family = analysis.family
    has_borrowed = any(result.prior is not None for result in analysis.results)
    has_few_rows = has_too_few_rows(family, analysis.results)
    return not (family.has_exact_pvalues or has_borrowed or has_few_rows)
