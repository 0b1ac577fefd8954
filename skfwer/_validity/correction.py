"""Replace nominal p-values by tail-corrected ones, as far as the procedure can reach."""

import numpy as np
from numpy.typing import NDArray

from skfwer._family.family import Family
from skfwer._null.columns import tail_corrected
from skfwer._permutation.control import Rate
from skfwer._score import ScoreResult
from skfwer.procedures._bounds import PostHoc
from skfwer.procedures._control import Decision

# These change results.

# Of s p-values, those up to 250 / s or a half are always corrected. That keeps `pvalues_` the
# same over the usual range of k, gamma and alpha.
_MIN_CORRECTED = 250
_MAX_USUAL_CUTOFF = 0.5
# Times the highest threshold, since a nominal p-value may be too large.
_CUTOFF_MARGIN = 3


def cutoff_for(
    nominal: NDArray, family: Family, decision: Decision, rate: Rate
) -> float:
    """Return a nominal p-value beyond which no correction could make the procedure select.

    If r features are at or below it, a stepdown ends by rank r + 1, unless it takes a p-value
    above it there. So it must exceed that critical value. It doubles, so that a cache can
    serve a grid.
    """
    cutoff = min(_MIN_CORRECTED / family.n_tests, _MAX_USUAL_CUTOFF)
    if isinstance(rate, PostHoc):  # no p-value above alpha lowers a bound
        return max(cutoff, rate.alpha)
    smallest = nominal.reshape(-1, family.n_features).min(axis=0)
    if family.data.weights is not None:
        smallest = smallest / np.maximum(family.data.weights, 1)
    while True:
        reached = decision.critical_values[: np.sum(smallest <= cutoff) + 1].max()
        if cutoff >= min(_CUTOFF_MARGIN * reached, decision.critical_values.max()):
            return cutoff
        cutoff *= 2


def corrected_pvalues(
    family: Family, results: list[ScoreResult], cutoff: float
) -> NDArray:
    """Replace the nominal p-values up to the cutoff by tail-corrected ones."""
    by_set = []
    for (X, score, tests), result in zip(family.column_sets, results, strict=True):
        pvalues = np.array(result.pvalue)
        # A weight raises a feature's threshold, though never above alpha.
        raised = cutoff if family.weights is None else cutoff * family.weights[tests]
        small = np.flatnonzero(pvalues <= np.clip(raised, cutoff, max(cutoff, 0.5)))
        if score.null and len(small):
            # The null of one column cannot see what it has borrowed from the others.
            floor = 0 if result.prior is None else pvalues[small]
            pvalues[small] = np.maximum(tail_corrected(X, score.null, small), floor)
        by_set.append(pvalues)
    return family.joined(by_set)
