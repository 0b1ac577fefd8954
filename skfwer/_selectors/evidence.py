"""Score X, and get the p-values that a procedure can trust."""

from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np

from skfwer._cache.store import Cache
from skfwer._data.matrix import Matrix
from skfwer._kernel.moments import Moments
from skfwer._scoring.correction import PValues, choose_pvalues
from skfwer._scoring.scorer import Scorer
from skfwer._utils.warnings import warnings_held


@dataclass(frozen=True)
class Evidence:
    statistics: np.ndarray
    nominal: np.ndarray
    pvalues: PValues
    moments: Moments | None


def gather_evidence(
    estimator: Any, X: Matrix, scorer: Scorer, cache: Cache
) -> Evidence:
    permutes = estimator.method == "permutation"
    pvalue_method = "nominal" if permutes else estimator.pvalue_method
    # A built-in score warns of its p-values, which is moot if they are checked or only rank.
    quiet = scorer.test and (permutes or pvalue_method != "nominal")
    with warnings_held() if quiet else nullcontext():
        (statistics, nominal), moments = cache.cached(
            "scores", lambda: scorer.observe(X)
        )
    pvalues = cache.cached(
        pvalue_method,
        lambda: choose_pvalues(X, scorer, nominal, moments, pvalue_method),
    )
    return Evidence(statistics, nominal, pvalues, moments)
