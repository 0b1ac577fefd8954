"""Say which p-values a guarantee rests on, and what they assume."""

from typing import Any

import numpy as np

from skfwer._scoring.builtin import builtin_test
from skfwer._scoring.correction import PValues
from skfwer._scoring.output import function_name


def with_basis(guarantee: str, score_func: Any, method: str, pvalues: PValues) -> str:
    if method == "permutation":
        return guarantee
    test, name = builtin_test(score_func), function_name(score_func)
    if test is None:
        theirs = f"provided the nominal p-values of {name}, which cannot be checked,"
        return guarantee.replace("provided the p-values", theirs, 1)
    rows = "independent rows"
    shuffled = f"{rows}, and that a useless feature is independent of y"
    if test.studentised:
        shuffled += " or normal with one mean in all classes"
    modelled = f"{rows} and " + (
        "roughly normal features" if test.scale == "values" else "large counts"
    )
    if test.tail is None:
        which, assumed = f"exact ones of {name}", rows
    elif pvalues.method == "corrected":
        which = f"corrected ones of {name}, which approximate permutation p-values"
        assumed = shuffled
    elif pvalues.too_few_rows:
        which, assumed = f"nominal ones of {name}, on too few rows to check", modelled
    elif np.isnan(pvalues.inflation):
        which, assumed = f"nominal ones of {name}, unchecked", modelled
    else:
        which = f"nominal ones of {name}, checked on this X (inflation {pvalues.inflation:.2f})"
        assumed = shuffled
    return f"{guarantee} The p-values are the {which}. They assume {assumed}."
