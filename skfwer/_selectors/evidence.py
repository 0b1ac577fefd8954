"""Score X, and get the p-values that a procedure can trust."""

from dataclasses import dataclass
from typing import Any

from skfwer._cache.store import Cache
from skfwer._scoring.correction import PValues, choose_pvalues
from skfwer._scoring.scorer import Observed
from skfwer._scoring.study import Study
from skfwer._utils.warnings import warn, warnings_held


@dataclass(frozen=True)
class Evidence:
    observed: Observed
    pvalues: PValues


def gather_evidence(
    estimator: Any, study: Study, cache: Cache, known_inflation: float | None = None
) -> Evidence:
    permutes, test = estimator.method == "permutation", study.scorer.test
    method = "nominal" if permutes else estimator.pvalue_method
    with warnings_held() as doubts:
        observed = cache.cached("scores", study.observe)
    pvalues = cache.cached(
        method, lambda: choose_pvalues(study, observed, method, known_inflation)
    )
    # A built-in score doubts its own p-values, which is moot if they only rank, or are
    # corrected, or were checked. The check cannot see what columns borrow from each other.
    checked = method == "auto" and not (test and test.pools_columns)
    if not (test and (permutes or checked or pvalues.method == "corrected")):
        for message in doubts:
            warn(message)
    return Evidence(observed, pvalues)
