"""Say which p-values a guarantee rests on, and what they assume."""

from typing import Any

import numpy as np

from skfwer._data.survival import Survival
from skfwer._scoring.builtin import builtin_test
from skfwer._scoring.correction import PValues
from skfwer._scoring.output import function_name
from skfwer._scoring.study import Study


def with_basis(guarantee: str, score_func: Any, method: str, pvalues: PValues) -> str:
    if method == "permutation":
        return guarantee
    test, name = builtin_test(score_func), function_name(score_func)
    if test is None:
        theirs = f"provided the nominal p-values of {name}, which cannot be checked,"
        return guarantee.replace("provided the p-values", theirs, 1)
    rows = "independent rows"
    shuffled = f"{rows}, and that a useless feature is independent of y"
    if test.target is Survival:
        shuffled += ": of the time, and of censoring"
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
    if test.pools_columns and pvalues.method == "nominal":
        assumed += ", with variances from one common prior"
    return f"{guarantee} The p-values are the {which}. They assume {assumed}."


def describe_design(study: Study, method: str, pvalues: PValues) -> str:
    """Return the further sentences that categories, groups and covariates call for."""
    design, adjustment, text = study.design, study.scorer.adjustment, ""
    if study.has_categories:
        text += (
            " Each column of text or categories has one test of independence from y."
        )
    if design.within_groups:
        text += (
            f" The independent units are the {design.n_groups} groups. A row here is the "
            "average of those that share a group and a value of y, and the rows of a group "
            "must be exchangeable. A feature is useless if it is independent of y within "
            "groups."
        )
    elif design.n_groups:
        text += (
            f" The independent units are the {design.n_groups} groups, and a row here is a "
            "group's average. A feature is useless if that average is independent of y, "
            "which it may not be if the size of a group depends on y."
        )
    if design.has_covariates:
        text += "" if design.n_groups else " The independent units are the rows."
        text += " Useless means independent of y given the covariates."
    if adjustment and method == "permutation":
        if adjustment.exact:
            return (
                f"{text} y is shuffled within groups and factor levels, which is exact."
            )
        return (
            f"{text} With a numeric covariate the guarantee is approximate: it assumes that "
            "the covariates act linearly, and that the residuals of y are exchangeable "
            "among rows with a similar predicted y."
        )
    if adjustment and design.has_covariates:
        unchecked = pvalues.method == "nominal" and np.isnan(pvalues.inflation)
        modelled = "each feature" if unchecked else "y (for classes, its log odds)"
        text += (
            f" This is approximate: it assumes that they act linearly on {modelled}."
        )
    return text
