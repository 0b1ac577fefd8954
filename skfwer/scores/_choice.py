"""Choose the score that each column gets, given y and the design.

The numeric columns take the score that the user chose, and text or categories a test of
independence. Groups and covariates turn either into a partial F test.
"""

from typing import NoReturn

import numpy as np
from numpy.typing import NDArray

from skfwer._design.adjustment import choose_model
from skfwer._design.covariates import Covariates
from skfwer._design.design import Design
from skfwer._input.columns import unboxed
from skfwer._input.features import MixedColumns
from skfwer._input.target import Classes, RawTarget, Target
from skfwer._score import (
    USUAL_ALPHA,
    ColumnGroup,
    Score,
    ScoreInfo,
    Transform,
    unchanged,
)
from skfwer._warnings import sentence_start
from skfwer.scores._adjusted import CovariateAdjusted
from skfwer.scores._data import Data
from skfwer.scores._family import Family
from skfwer.scores._levels import EachLevel
from skfwer.scores._linear import Anova, Correlation, Linear
from skfwer.scores._missing import WithMissingness
from skfwer.scores._prepivot import prepivoted
from skfwer.scores._registry import info_of, score_class_of
from skfwer.scores._repeated import RepeatedMeasures
from skfwer.scores._tables import AnovaOfTarget, ChiSquared
from skfwer.scores._targets import about_target, read_targets
from skfwer.scores._user import UserScore, takes_covariates


def make_family(data: Data) -> Family:
    info = info_of(data.score_func)
    X = data.X
    if info.user_defined:
        user = _user_score(data, info)
        groups = [ColumnGroup(X, user, np.arange(X.shape[1]))]
        return Family(data, np.zeros(1, int), [user.target], [user], groups)
    if data.side and isinstance(X, MixedColumns) and X.categorical.any():
        X.refuse("a one-sided alternative, since they have no direction")

    named = read_targets(data, info)
    scores = []
    groups = []
    for number, (name, target) in enumerate(named):
        with about_target(name if len(named) > 1 else None):
            score = score_class_of(data.score_func)(target, data.side)
            score = _under_design(score, target, data.design)
        scores.append(score)
        tests = data.features + number * data.n_features
        groups += _column_groups(data, score, target, tests)
    names = [0 if name is None else name for name, _ in named]
    targets: list[Target | RawTarget] = [target for _, target in named]
    models = [score.covariate_model for score in scores if score.covariate_model]
    return Family(
        data, unboxed(np.fromiter(names, object)), targets, scores, groups, models
    )


def _column_groups(
    data: Data, score: Score, target: Target, tests: NDArray
) -> list[ColumnGroup]:
    """Return those of one target, with the numeric columns first."""
    X = data.X
    numeric = _with_missingness(score, target, data) if data.tests_missing else score
    if not isinstance(X, MixedColumns):
        return [ColumnGroup(X, numeric, tests)]
    groups = []
    if not X.categorical.all():
        groups.append(ColumnGroup(X.numeric, numeric, tests[~X.categorical]))
    if X.categorical.any():
        of_labels = _categorical_score(score, target, data.design)
        groups.append(ColumnGroup(X.codes, of_labels, tests[X.categorical]))
    return groups


def _with_missingness(score: Score, target: Target, data: Data) -> Score:
    averaged: Transform = unchanged
    if data.design and not score.info.takes_labels:
        averaged = data.design.averaged
    absence = score_of_indicators(score, target, data.design)
    if data.prepivots_absence:
        absence = prepivoted(absence, USUAL_ALPHA / data.n_features)
    return WithMissingness(score, absence, averaged, counts_by_class=not data.permutes)


def score_of_indicators(score: Score, target: Target, design: Design | None) -> Score:
    """Return the test of where columns are missing. Those have no variance to pool."""
    if not score.info.pools_columns:
        return score
    return _under_design(_f_test(target, score.side), target, design)


def _user_score(data: Data, info: ScoreInfo) -> UserScore:
    design = data.design
    if design and design.within_groups:
        _refuse_design(info, design)
    if design and design.has_covariates and not takes_covariates(data.score_func):
        _refuse_design(info, design)
    if data.y is None:
        target = RawTarget(np.zeros(data.X.shape[0]), is_given=False)
    else:
        target = RawTarget(data.y.values)
    covariates = design.given_covariates if design else None
    return UserScore(target, data.score_func, info, covariates)


def _under_design(score: Score, target: Target, design: Design | None) -> Score:
    info = score.info
    if not (design and design.changes_the_test):
        return score
    if info.cannot_adjust and (design.adjusts or info.takes_labels):
        _refuse_design(info, design)
    if info.takes_labels:
        inner = _adjusted(_f_test(target, score.side), design)
        return EachLevel(
            [inner], design, info.name, checks_columns=not info.bins_columns
        )
    return _adjusted(score, design)


def _adjusted(score: Score, design: Design) -> Score:
    if not design.adjusts:
        return score
    if not isinstance(score, Linear):
        _refuse_design(score.info, design)
    model = choose_model(score.target, design, for_ranks=score.info.ordinal)
    adjusted = CovariateAdjusted(score, model)
    if not design.repeated_measures:
        return adjusted
    subjects = design.covariates.factors[0]
    n_rows = 2 * int(np.sum(np.bincount(subjects) > 1))
    pairs, second = np.divmod(np.arange(n_rows), 2)
    in_pairs = Design(Covariates([pairs], []), n_rows, "checked", within_groups=True)
    paired = _adjusted(Anova(Classes(np.arange(2), second), score.side), in_pairs)
    return RepeatedMeasures([paired], adjusted, subjects)


def _categorical_score(numeric: Score, target: Target, design: Design | None) -> Score:
    """Return what stands in for the numeric columns' score on text and categories."""
    info = numeric.info
    if info.serial:  # a table would take the rows for independent
        return EachLevel([numeric], None, info.name)
    if not (design and design.changes_the_test):
        if isinstance(target, Classes):
            return ChiSquared(target)
        return AnovaOfTarget(target)
    # Indicators do not share the variance of the numeric columns, so none is pooled.
    if info.takes_labels or info.pools_columns or not design.adjusts:
        return EachLevel([_adjusted(_f_test(target, 0), design)], design, info.name)
    return EachLevel([numeric], design, info.name)


def _f_test(target: Target, side: int) -> Linear:
    if isinstance(target, Classes):
        return Anova(target, side)
    return Correlation(target, side)


def _refuse_design(info: ScoreInfo, design: Design) -> NoReturn:
    if design.within_groups:
        what = "groups within which y varies"
    elif design.has_covariates:
        what = "covariates"
    else:
        what = "groups, since its counts cannot be averaged"
    advice = info.cannot_adjust or "Use skfwer.scores.f_classif."
    raise ValueError(f"{sentence_start(info.name)} does not work with {what}. {advice}")
