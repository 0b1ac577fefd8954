"""`pvalue_method`: keep a score's own p-values, or put permutation p-values in their place."""

from typing import Any, NamedTuple

import numpy as np

from skfwer._data.blocks import map_column_blocks
from skfwer._data.matrix import Matrix
from skfwer._kernel.moments import Moments
from skfwer._scoring.builtin import builtin_test
from skfwer._scoring.output import function_name
from skfwer._scoring.scorer import Scorer
from skfwer._tails.inflation import Null, checked_level, inflation
from skfwer._utils.parameters import check_choice

MOST_INFLATION = 1.5


class PValues(NamedTuple):
    """The p-values that a procedure gets, and why those."""

    values: np.ndarray
    method: str = "nominal"
    inflation: float = np.nan
    too_few_rows: bool = False  # to be checked, or corrected


def check_pvalue_method(pvalue_method: Any, score_func: Any, method: str) -> None:
    check_choice("pvalue_method", pvalue_method, ["auto", "nominal", "corrected"])
    if pvalue_method == "corrected" and builtin_test(score_func) is None:
        raise ValueError(
            f"pvalue_method='corrected' does not work with {function_name(score_func)}: "
            "only the scores in skfwer.scores can be corrected. Use one of those, or "
            "method='permutation'."
        )
    if pvalue_method == "corrected" and method == "permutation":
        raise ValueError(
            "pvalue_method='corrected' does not go with method='permutation', which "
            "shuffles y itself and needs no correction. Use pvalue_method='auto'."
        )


def choose_pvalues(
    X: Matrix,
    scorer: Scorer,
    nominal: np.ndarray,
    moments: Moments | None,
    pvalue_method: str,
) -> PValues:
    null, test = scorer.null, scorer.test
    if pvalue_method == "nominal" or test is None:
        return PValues(nominal)
    if null is None:  # an exact test gives permutation p-values already
        return PValues(nominal, "nominal" if pvalue_method == "auto" else "corrected")
    estimate = np.nan
    if pvalue_method == "auto":
        level = checked_level(len(nominal))
        # Then only the normal model can select anything, and no shuffle can vouch for it.
        too_few_rows = test.scale == "values" and null.least_pvalue() > level
        if too_few_rows and null.calibrated(0, level) <= MOST_INFLATION:
            return PValues(nominal, too_few_rows=True)
        estimate = inflation(X, null, level, moments)
        if estimate <= MOST_INFLATION:
            return PValues(nominal, inflation=estimate)
    return PValues(_corrected(X, null, nominal), "corrected", estimate)


def _corrected(X: Matrix, null: Null, nominal: np.ndarray) -> np.ndarray:
    # Among thousands of features no threshold comes near 0.05. Among a few, one can.
    small = np.flatnonzero(nominal <= np.clip(250 / len(nominal), 0.05, 0.5))
    pvalues = nominal.copy()
    if len(small):
        (pvalues[small],) = map_column_blocks(
            _pvalues_of, X, null, columns=small, cells=null.cells
        )
    return pvalues


def _pvalues_of(block: Matrix, null: Null) -> tuple[np.ndarray]:
    return (null.pvalues(block),)
