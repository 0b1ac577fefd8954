"""Put an analysis into words: `guarantee_`, the table's tests, and why nothing passed."""

from collections.abc import Iterator
from math import ceil

import numpy as np

from skfwer._analysis import Analysis, Settings, by_feature
from skfwer._design.adjustment import CovariateModel
from skfwer._input.target import Classes, RawTarget, Survival
from skfwer._permutation.schemes import AllRelabellings
from skfwer._score import ColumnGroup
from skfwer.procedures._bounds import PostHoc
from skfwer.procedures._control import weighted
from skfwer.procedures._rates import FDP, KFWER, guarantee_of, state_guarantee
from skfwer.scores._adjusted import CovariateAdjusted
from skfwer.scores._bonferroni import EachLevel, RepeatedMeasures
from skfwer.scores._family import Family, info_of
from skfwer.scores._user import UserScore

_PERMUTATION_ASSUMPTION = (
    "the rows are exchangeable, the null features are jointly independent of y (one that "
    "differs in variance alone is not), and each p-value depends on its own column only"
)
_BOUND_TITLES = {
    "simes": "Goeman-Solari (2011) post hoc bound with Simes' test",
    "harmonic": "Goeman-Solari (2011) post hoc bound with the harmonic divisor",
    "permutation": "Blanchard-Neuvial-Roquain (2020) post hoc bound by permutation",
}
_SHAPES = {
    "linear": "act linearly on {}",
    "spline": "act on {} by a sum of smooth curves, modelled by cubic splines",
    "interactions": (
        "act on {} by smooth curves and in pairs, modelled by cubic splines and"
        " interactions"
    ),
}


def guarantee(analysis: Analysis, settings: Settings, n_selected: int = 0) -> str:
    """State the procedure, the test and the guarantee, and then all that it rests on."""
    family = analysis.family
    rate = settings.rate
    method = settings.method
    names = dict.fromkeys(f"{group.score.info.test}s" for group in family.groups)
    tests = " and ".join(names)
    if isinstance(family.scores[0], UserScore):
        tests = family.info.name
    has_weights = family.data.weights is not None
    if isinstance(rate, PostHoc):
        assumed = _PERMUTATION_ASSUMPTION
        if method != "permutation":
            assumed = f"the p-values {rate.methods[method]}"
        first = (
            f"{_BOUND_TITLES[method]} on {tests}: the probability that any set of features,"
            " however it was chosen, holds more false positives than its bound is at most"
            f" {rate.alpha:g}, provided {assumed}. The bound's own alpha, method and score"
            " must be fixed beforehand."
        )
    elif method == "permutation":
        stated = state_guarantee(rate, _PERMUTATION_ASSUMPTION, has_weights=has_weights)
        first = f"{_permutation_title(rate)} on {tests}: {stated}."
    else:
        stated = guarantee_of(rate, method, has_weights=has_weights)
        first = f"{rate.methods[method].title} on {tests}: {stated}."
    sentences = [first]
    n_rejected = analysis.decision.rejected.sum()
    if not isinstance(rate, PostHoc) and n_selected > n_rejected:
        # Fewer than k can always be selected: Lehmann and Romano, Remark 2.1.
        covered = "not covered: only rejected_ is"
        if n_selected < rate.smallest_failure:
            covered = "fewer than k and so still covered"
        top_up = (
            f"min_features topped the selection up from {n_rejected} to {n_selected}"
        )
        sentences.append(f"{top_up}, which is {covered}.")
    about_pvalues = _about_permutations if method == "permutation" else _about_pvalues
    sentences += about_pvalues(analysis)
    sentences += _about_tests(family)
    sentences += dict.fromkeys(_about_design(analysis, settings))
    return " ".join([*sentences, *map(str, analysis.caveats)])


def _permutation_title(rate: KFWER | FDP) -> str:
    if isinstance(rate, FDP):
        return "Blanchard-Neuvial-Roquain (2020) permutation bound"
    if rate.k == 1:
        return "Westfall-Young (1993) permutation stepdown"
    return "Korn et al. (2004) permutation procedure"


def _about_permutations(analysis: Analysis) -> Iterator[str]:
    score = analysis.family.scores[0]
    test = analysis.permutation_test
    if test and isinstance(test.permutations, AllRelabellings):
        yield f"It used all {test.permutations.count + 1} relabellings of y."
    elif test:
        yield f"It used {test.permutations.count} random permutations of y."
    if not analysis.check.passed:
        yield (
            "The p-values are prepivoted: each is mapped to about its probability under"
            " permutations, for y and every permutation alike."
        )
    if isinstance(score, UserScore) and score.tail:
        yield (
            "The score gives statistics alone, which one map for all columns turns into"
            " p-values."
        )


def _about_pvalues(analysis: Analysis) -> Iterator[str]:
    family = analysis.family
    check = analysis.check
    info = analysis.family.info
    units = "groups" if family.data.design and family.data.design.n_groups else "rows"
    assumed = f"independent {units}, and that {info.null_hypothesis}"
    is_user_score = info.target_type is RawTarget
    if not (is_user_score or any(group.score.null for group in family.groups)):
        kind = "exact"
        assumed = f"independent {units}"
    elif not check.passed:
        kind = "tail-corrected, and approximate permutation p-values"
    elif check.failures:
        count = check.failures
        kind = "nominal" if is_user_score else "nominal, on too few rows to correct"
        kind += (
            f", and failed on {count.n_failures} of {count.n_permutations} permutations"
            " of y"
        )
    elif np.isnan(check.inflation):
        kind = "nominal, and unchecked"
    else:
        kind = f"nominal, and were checked on this X (inflation {check.inflation:.2f})"
    yield f"The p-values are {kind}."
    if is_user_score and check.passed:
        return
    if kind.startswith("nominal") and np.isnan(check.inflation):
        model = "nearly normal features" if info.assumes_normality else "large counts"
        assumed = f"independent {units} and {model}"
    if info.pools_columns and check.passed:
        assumed += ", with variances from one common prior"
    yield f"They assume {assumed}."


def _about_tests(family: Family) -> Iterator[str]:
    if any(isinstance(group.score, EachLevel) for group in family.groups):
        yield (
            "A column of labels has one test for each level, and gets the smallest p-value"
            " times their number."
        )
    if len(family.targets) > 1:
        which = "classes against the rest" if family.data.per_class else "targets"
        yield (
            f"A feature is tested for each of {len(family.targets)} {which}, gets the"
            " smallest p-value times their number, and is null if it is null for all."
        )
    if family.data.side:
        yield f"The tests are one-sided: a feature is null unless it is {direction(family)}."


def direction(family: Family) -> str:
    """Say what a one-sided test looks for."""
    target = family.targets[0]
    higher = "higher" if family.data.side > 0 else "lower"
    if isinstance(target, Survival):
        return f"associated with a {higher} hazard"
    if not isinstance(target, Classes):
        return f"associated with a {higher} y"
    if len(family.targets) > 1:
        if family.data.per_class:
            return f"{higher} in a class than in the rest"
        return f"{higher} in the later class of a target"
    first, *_, last = target.labels.tolist() * 2
    return f"{higher} in class {last!r} than in class {first!r}"


def _about_design(analysis: Analysis, settings: Settings) -> Iterator[str]:
    design = analysis.family.data.design
    permutes = settings.method == "permutation"
    if design is None:
        return
    if design.within_groups:
        yield (
            f"The independent units are the {design.n_groups} groups. Rows that share a"
            " group and a value of y are averaged, and a feature is null if it is"
            " independent of y within groups."
        )
    elif design.n_groups:
        yield (
            f"The independent units are the {design.n_groups} groups. A feature is null if"
            " a group's average is independent of y, which it may not be if the size of a"
            " group depends on y."
        )
    elif design.has_covariates:
        yield "The independent units are the rows."
    if design.has_covariates:
        yield "Null means independent of y given the covariates."
    check = analysis.check
    for score in analysis.family.scores:
        if isinstance(score, EachLevel):
            score = score.scores[0]
        if isinstance(score, UserScore) and design.has_covariates:
            yield f"It is left to {score.info.name} to allow for them."
            if permutes:
                yield (
                    "y is permuted within factor levels, which is exact; with a numeric"
                    " covariate, also among rows with a similar predicted y, which is"
                    " approximate."
                )
        elif isinstance(score, RepeatedMeasures):
            yield (
                "The rows of a group are not exchangeable, so each group gives one number"
                " for each contrast of y, and those are tested across groups as pairs are."
                " They must be symmetric about 0 for a null feature."
            )
            if design.has_covariates:
                yield "The covariates are first taken out of each feature."
        elif isinstance(score, CovariateAdjusted):
            if design.within_groups:
                yield "The rows of a group must be exchangeable."
            if permutes:
                yield _about_permuted_model(score.model)
            elif design.has_covariates:
                is_unchecked = check.passed and np.isnan(check.inflation)
                modelled = "each feature" if is_unchecked else _modelled(score.model)
                yield (
                    "This is approximate: it assumes that the covariates"
                    f" {_SHAPES[score.model.shape].format(modelled)}."
                )


def _modelled(model: CovariateModel) -> str:
    if model.cox:
        return "the log hazard of a Cox model"
    return "the log odds of y" if model.classes else "y"


def _about_permuted_model(model: CovariateModel) -> str:
    if model.exact:
        return "y is permuted within groups and factor levels, which is exact."
    residuals = "the residuals of y"
    if model.variance_standardised:
        of = "y" if model.cox else "the normal scores of y"
        residuals = f"the variance-standardised residuals of {of}"
    return (
        "With a numeric covariate the guarantee is approximate: it assumes that the"
        f" covariates {_SHAPES[model.shape].format(_modelled(model))}, and that {residuals}"
        " are exchangeable among rows with a similar predicted y."
    )


def describe_test(analysis: Analysis, group: ColumnGroup, is_corrected: bool) -> str:
    """Name the test of a row of the table, its statistic, and the kind of its p-value."""
    info = group.score.info
    design = analysis.family.data.design
    words = [f"{info.test} ({info.statistic})" if info.statistic else info.test]
    if group.score.side:
        words.append("one-sided")
    if design and design.within_groups:
        words.append("within groups")
    if design and design.has_covariates:
        words.append("given the covariates")
    if is_corrected:
        by = " by prepivoting" if analysis.permutation_test else ""
        words.append(f"p-value tail-corrected{by}")
    return ", ".join(words)


def describe_contrast(family: Family, group: ColumnGroup) -> str:
    """Say what a positive estimate or effect means, if the test has a direction."""
    number = group.tests[0] // family.n_features
    info = group.score.info
    target = family.targets[number]
    name = family.names.tolist()[number] if len(family.targets) > 1 else "y"
    is_binned = info_of(family.data.score_func).bins_columns
    is_undirected = is_binned or group.score is not family.scores[number]
    if isinstance(target, RawTarget) or target.df > 1 or is_undirected:
        return ""
    if isinstance(target, Survival):
        return "log hazard ratio per unit of the feature"
    if not isinstance(target, Classes):
        if not isinstance(name, str):
            name = f"y[{name}]"
        if info.estimand:
            return f"{name} per unit of the feature"
        return f"correlation with {name}"
    first, *_, last = target.labels.tolist() * 2
    if family.data.per_class or len(family.targets) == 1:
        return f"{last} - {first}"
    return f"{name}: {last} - {first}"


def why_unattainable(analysis: Analysis, alpha: float) -> str | None:
    """Say why no X could give a selection with these permutations, if that is so."""
    if analysis.permutation_test is None:
        return None
    permutations = analysis.permutation_test.permutations
    total = permutations.count + 1
    if not isinstance(permutations, AllRelabellings):
        if 1 / total <= alpha:
            return None
        return (
            f"with n_permutations={total - 1} no adjusted p-value can be below 1/{total},"
            f" and alpha is {alpha:g}. Use n_permutations={ceil(1 / alpha) - 1} or, better,"
            " far more."
        )
    ties = analysis.family.scheme.n_symmetries(permutations)
    if ties / total <= alpha:
        return None
    return (
        f"these {len(permutations.codes)} rows can be relabelled in only {total} ways, so"
        f" the test gives no adjusted p-value below {ties}/{total}, and alpha is {alpha:g}."
        " Collect more rows, raise alpha, or use another method."
    )


def why_empty(analysis: Analysis, settings: Settings, is_topped_up: bool) -> str | None:
    """Explain a result with no rejection, unless a top-up has made up for an ordinary one."""
    family = analysis.family
    check = analysis.check
    why = why_unattainable(analysis, settings.rate.alpha)
    if why:
        return f"No selection is possible: {why}"
    other_method = "" if family.info.pools_columns else "method='permutation'"
    if check.too_few_rows:
        cause = ""
        if not np.isnan(check.inflation):
            cause = (
                f"the p-values had an inflation of {check.inflation:.3g} and were"
                " corrected, but "
            )
        return (
            f"No features were selected: {cause}there are too few rows, or too few in a"
            " class, for a corrected p-value to pass a threshold meant for so many"
            " features. Put skewed features on a log scale, collect more rows, or try"
            f" {other_method or 'f_classif with permutations'}."
        )
    if is_topped_up:
        return None
    pvalues = by_feature(analysis.pvalues, family)
    weights = family.data.weights
    looked_for = ""
    if family.data.side:
        looked_for = f" The tests look for features that are {direction(family)}."
    if not (pvalues < 1).any():
        return (
            "No features were selected: every p-value is 1 or NaN. Check that X and y"
            f" vary, and that they suit score_func.{looked_for}"
        )
    is_user_score = family.info.target_type is RawTarget
    if other_method and not is_user_score:
        other_method += " with pvalue_method='corrected'"
    if settings.method == "permutation" and (is_user_score or not check.passed):
        other_method = ""
    looser = "alpha" if isinstance(settings.rate, FDP) else "alpha or k"
    smallest = "p-value" if weights is None else "weighted p-value"
    return (
        f"No features were selected: the smallest {smallest},"
        f" {np.nanmin(weighted(pvalues, weights)):.3g}, missed its threshold of"
        f" {analysis.decision.critical_values[0]:.3g}.{looked_for} Try more rows, a larger"
        f" {looser}, or {other_method or 'another score_func'}; or set min_features so that"
        " the next step always has columns."
    )
