"""`pvalue_method`: keep a score's own p-values, or put permutation p-values in their place."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from skfwer._data.blocks import map_column_blocks
from skfwer._data.matrix import Matrix
from skfwer._scoring.builtin import builtin_test
from skfwer._scoring.output import function_name
from skfwer._scoring.scorer import Observed
from skfwer._scoring.study import Part, Study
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
    study: Study,
    observed: Observed,
    pvalue_method: str,
    known_inflation: float | None = None,
) -> PValues:
    nominal, test = observed.pvalues, study.scorer.test
    if pvalue_method == "nominal" or test is None:
        return PValues(nominal)
    null, level = study.parts[0].scorer.null, checked_level(len(nominal))
    if null is None and len(study.parts) == 1:
        # An exact test's are permutation p-values already.
        return PValues(nominal, "nominal" if pvalue_method == "auto" else "corrected")
    estimate = np.nan
    if pvalue_method == "auto":
        # Then only the normal model can select anything, and no shuffle can vouch for it.
        too_few_rows = null and test.scale == "values" and null.least_pvalue() > level
        if too_few_rows and null and null.calibrated(0, level) <= MOST_INFLATION:
            return PValues(nominal, too_few_rows=True)
        estimate = (
            _inflation(study, observed, level)
            if known_inflation is None
            else known_inflation
        )
        if estimate <= MOST_INFLATION:
            return PValues(nominal, inflation=estimate)
    corrected = study.joined(study.each_part(partial(_corrected, nominal)))
    return PValues(corrected, "corrected", estimate)


def _inflation(study: Study, observed: Observed, level: float) -> float:
    def of_part(part: Part) -> float:
        null = part.scorer.null
        return inflation(part.X, null, level, observed.moments) if null else 1

    sizes = [len(part.columns) for part in study.parts]
    return float(np.average(study.each_part(of_part), weights=sizes))


def _corrected(nominal: np.ndarray, part: Part) -> np.ndarray:
    pvalues, null, test = nominal[part.columns], part.scorer.null, part.scorer.test
    # Among thousands of features no threshold comes near 0.05. Among a few, one can.
    small = np.flatnonzero(pvalues <= np.clip(250 / len(nominal), 0.05, 0.5))
    if null and test and len(small):
        (found,) = map_column_blocks(
            _pvalues_of, part.X, null, columns=small, cells=null.cells
        )
        pvalues[small] = (
            np.maximum(found, pvalues[small]) if test.pools_columns else found
        )
    return pvalues


def _pvalues_of(block: Matrix, null: Null) -> tuple[np.ndarray]:
    return (null.pvalues(block),)
