"""Refuse the combinations of parameters that a score cannot honour."""

from collections.abc import Mapping
from typing import Any

from skfwer._compute.inputs import Inputs
from skfwer._input.features import MixedColumns
from skfwer._input.frames import refuse_unordered_dates
from skfwer._input.target import Classes
from skfwer._score import ScoreInfo
from skfwer.scores._family import Family


def check_score_supports(info: ScoreInfo, parameters: Mapping[str, Any]) -> None:
    if parameters["pvalue_method"] == "corrected" and not info.is_correctable:
        raise ValueError(
            f"pvalue_method='corrected' does not work with {info.name}, whose null"
            " distribution is unknown. Use a score from skfwer.scores, or"
            " method='permutation' with pvalue_method='auto'."
        )
    if parameters["per_class"] and info.target_type is not Classes:
        raise ValueError(
            f"per_class=True does not work with {info.name}, whose y is not classes as far as "
            "is known. Use f_classif or another _classif score from skfwer.scores."
        )
    if parameters["method"] == "permutation" and info.pools_columns:
        raise ValueError(
            f"method='permutation' does not work with {info.name}: each of its p-values"
            " depends on the other columns, which voids the guarantee of a permutation"
            " test. Use another method, or f_classif."
        )
    if parameters["missing"] == "test" and info.user_defined:
        raise ValueError(
            f"missing='test' does not work with {info.name}, which deals with NaN itself. Use a"
            " score from skfwer.scores, or add indicators with MissingIndicator."
        )
    _check_least_effect(info, parameters)
    _check_alternative(info, parameters["alternative"])
    _check_weights(info, parameters.get("feature_weights"))


def _check_least_effect(info: ScoreInfo, parameters: Mapping[str, Any]) -> None:
    if parameters["min_effect"] and not info.takes_min_effect:
        raise ValueError(
            f"min_effect does not work with {info.name}, for which the distribution of an"
            " effect is unknown. It needs an F, rank or table score from skfwer.scores."
        )
    if parameters["min_estimate"] and not info.takes_min_estimate:
        raise ValueError(
            f"min_estimate does not work with {info.name}, which has no estimate with a t"
            " distribution. It needs f_classif, welch_classif, moderated_classif or"
            " f_regression."
        )
    for name in ("min_effect", "min_estimate"):
        if parameters[name] and parameters["method"] == "permutation":
            raise ValueError(
                f"{name} does not work with method='permutation', since a permutation leaves no"
                " effect at all. Use the default method."
            )


def check_has_estimates(family: Family) -> None:
    """Refuse the data for which `min_estimate` has nothing to compare."""
    X = family.data.X
    if isinstance(X, MixedColumns) and X.categorical.any():
        X.refuse("min_estimate, since they have no estimate; min_effect takes them")
    if any(target.df > 1 for target in family.targets):
        raise ValueError(
            "min_estimate does not work with more than two classes, which have no one"
            " difference in means. Use per_class=True, or min_effect."
        )


def _check_alternative(info: ScoreInfo, alternative: str) -> None:
    if alternative == "two-sided":
        return
    if info.user_defined:
        remedy = (
            "Use a score from skfwer.scores, or return one-sided p-values from yours."
        )
    elif info.bins_columns:
        remedy = "Use kruskal_classif or spearman_regression."
    else:
        return
    raise ValueError(
        f"alternative={alternative!r} does not work with {info.name}, which has no known"
        f" direction. {remedy}"
    )


def _check_weights(info: ScoreInfo, weights: object) -> None:
    if not isinstance(weights, str):
        return
    if weights != "variance":
        raise ValueError(
            "feature_weights must be None, 'variance', an array, a Series or dict by feature "
            f"name, or a function of X; got {weights!r}."
        )
    if info.pools_columns:
        raise ValueError(
            f"feature_weights='variance' does not work with {info.name}, whose p-values "
            "are not independent of a column's variance. Use f_classif."
        )


def check_series(info: ScoreInfo, inputs: Inputs) -> None:
    """Refuse what a score that models the order of the rows cannot take."""
    if not info.serial:
        return
    for name in ("groups", "covariates"):
        if getattr(inputs, name) is not None:
            raise ValueError(
                f"{info.name} does not work with {name}, since it models y as one series, from"
                " its own past alone. Fit each series apart, or first subtract from y what is"
                " known of it."
            )
    refuse_unordered_dates(inputs.indexes)
