"""Collect the reasons why the guarantee of an analysis may not hold."""

from skfwer._analysis.record import Analysis, PValues
from skfwer._validity.diagnostics import caveats_of_groups, caveats_of_permutations
from skfwer._validity.row_order import caveats_of_row_order
from skfwer._warnings import Caveat


def caveats_of(analysis: Analysis) -> tuple[Caveat, ...]:
    family = analysis.family
    caveats = [*_of_pvalues(analysis), *caveats_of_row_order(family)]
    if family.data.design:
        caveats += caveats_of_groups(family, family.data.design)
    return tuple(dict.fromkeys(caveats))


def _of_pvalues(analysis: Analysis) -> list[Caveat]:
    family = analysis.family
    results = analysis.results
    diagnosis = analysis.diagnosis
    if analysis.permutation_test:
        return caveats_of_permutations(family, results)
    if analysis.kind is PValues.CORRECTED:
        return []
    if diagnosis is None:  # the check would have covered these
        return [caveat for result in results for caveat in result.caveats]
    caveats = [diagnosis.caveat] if diagnosis.caveat else []
    # The check cannot see what the columns have borrowed from each other.
    borrowing = [result for result in results if result.prior is not None]
    return caveats + [caveat for result in borrowing for caveat in result.caveats]
