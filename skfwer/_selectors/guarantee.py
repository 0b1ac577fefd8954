"""Put an analysis into words: `guarantee_`, and the tests and contrasts of the table."""

from collections.abc import Iterator

import numpy as np

from skfwer._analysis.record import (
    Analysis,
    PValues,
    Settings,
    feature_pvalues,
    method_that_ran,
)
from skfwer._design.adjustment import CovariateModel
from skfwer._design.design import Design
from skfwer._family.family import Family
from skfwer._input.features import MixedColumns
from skfwer._input.target import Classes, Survival
from skfwer._permutation.schemes import AllRelabellings
from skfwer._score import ColumnSet
from skfwer._validity.check import Diagnosis
from skfwer.procedures._bounds import PostHoc
from skfwer.procedures._control import weighted
from skfwer.procedures._rates import FDP, KFWER, guarantee_of, state_guarantee
from skfwer.scores._user import UserScore

_PERMUTATION_ASSUMPTION = (
    "the {} are exchangeable, the null features are jointly independent of y (one that "
    "differs in variance alone is not), and each p-value depends on its own column only"
)
_NOT_COVERED = "not covered: only rejected_ is"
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


def guarantee(
    analysis: Analysis, settings: Settings, n_selected: int | None = None
) -> str:
    """State the procedure, the test and the guarantee, and then all that it rests on."""
    family = analysis.family
    rate = settings.rate
    method = method_that_ran(analysis, settings)
    names = dict.fromkeys(
        f"{column_set.score.info.test}s" for column_set in family.column_sets
    )
    tests = " and ".join(names)
    if family.info.user_defined:
        tests = family.info.name
    has_weights = family.data.weights is not None
    exchangeable = _PERMUTATION_ASSUMPTION.format(family.info.units)
    if isinstance(rate, PostHoc):
        assumed = exchangeable
        if method != "permutation":
            assumed = f"the p-values {rate.methods[method]}"
        first = (
            f"{_BOUND_TITLES[method]} on {tests}: the probability that any set of features,"
            " however it was chosen, holds more false positives than its bound is at most"
            f" {rate.alpha:g}, provided {assumed}. The bound's own alpha, method and score"
            " must be fixed beforehand."
        )
    elif method == "permutation":
        stated = state_guarantee(rate, exchangeable, has_weights=has_weights)
        first = f"{_permutation_title(rate)} on {tests}: {stated}."
    else:
        stated = guarantee_of(rate, method, has_weights=has_weights)
        first = f"{rate.methods[method].title} on {tests}: {stated}."
    sentences = [first]
    if n_selected is not None and not isinstance(rate, PostHoc):
        sentences += _about_size(analysis, rate, method, n_selected)
    about_pvalues = _about_permutations if method == "permutation" else _about_pvalues
    sentences += about_pvalues(analysis)
    sentences += _about_least_effect(analysis)
    sentences += _about_tests(family)
    sentences += dict.fromkeys(_about_design(analysis))
    return " ".join([*sentences, *map(str, analysis.caveats)])


def _about_size(
    analysis: Analysis, rate: KFWER | FDP, method: str, n_selected: int
) -> Iterator[str]:
    n_rejected = analysis.decision.rejected.sum()
    if n_selected > n_rejected:
        # Fewer than k can always be selected: Lehmann and Romano, Remark 2.1.
        covered = _NOT_COVERED
        if n_selected < rate.smallest_failure:
            covered = "fewer than k and so still covered"
        top_up = (
            f"min_features topped the selection up from {n_rejected} to {n_selected}"
        )
        yield f"{top_up}, which is {covered}."
    elif n_selected < n_rejected:
        covered = _covers_best(analysis, rate, method, n_selected)
        cap = f"max_features capped the selection at the best {n_selected} of {n_rejected}"
        yield f"{cap}, which is {covered}."


def _covers_best(analysis: Analysis, rate: KFWER | FDP, method: str, count: int) -> str:
    """Say whether the guarantee is proved for the best so many of the rejected features."""
    weights = analysis.family.data.weights
    if isinstance(rate, KFWER):
        return "still covered"
    if method == "permutation":
        # Its bound holds at every rank at once, so for any rank that passes.
        pvalues = weighted(feature_pvalues(analysis.pvalues, analysis.family), weights)
        passes = (
            np.sort(pvalues)[count - 1] <= analysis.decision.critical_values[count - 1]
        )
        return "still covered" if passes else _NOT_COVERED
    if weights is not None:
        return _NOT_COVERED
    return rate.methods[method].leading_parts or _NOT_COVERED


def _about_least_effect(analysis: Analysis) -> Iterator[str]:
    if analysis.least_effect_test is None:
        return
    least = analysis.least_effect_test.least
    sizes = []
    if least.effect:
        sizes.append(f"its true effect, as a correlation, is beyond {least.effect:g}")
    if least.estimate:
        sizes.append(
            f"its true {analysis.family.info.estimand} is beyond {least.estimate:g}"
        )
    how = (
        "approximate, and allows for each column's shape"
        if least.robust
        else "for normal features"
    )
    yield f"A feature is also null unless {' and '.join(sizes)}; that test is {how}."
    if least.unseen:
        yield (
            "Many columns have outliers, so each must pass as if one more row held"
            f" {least.unseen:.0%} of its variance."
        )
    if least.estimate and analysis.family.tests_absence:
        yield "min_estimate does not apply to the test of missingness."


def _permutation_title(rate: KFWER | FDP) -> str:
    if isinstance(rate, FDP):
        return "Blanchard-Neuvial-Roquain (2020) permutation bound"
    if rate.k == 1:
        return "Westfall-Young (1993) permutation stepdown"
    return "Korn et al. (2004) permutation procedure"


def _about_permutations(analysis: Analysis) -> Iterator[str]:
    test = analysis.permutation_test
    if test and isinstance(test.permutations, AllRelabellings):
        yield f"It used all {test.permutations.count + 1} relabellings of y."
    elif test:
        yield f"It used {test.permutations.count} random permutations of y."
    score = analysis.family.scores[0]
    has_no_pvalues = isinstance(score, UserScore) and score.gives_statistics_alone
    if has_no_pvalues and (analysis.nominal.statistic < 0).any():
        yield (
            "Some statistics are negative, and only large values count: if their sign is a"
            " direction, return the absolute value."
        )
    if analysis.diagnosis and analysis.fell_back:
        yield from _about_fallback(analysis, analysis.diagnosis)
    if analysis.second_method and analysis.family.data.timeline:
        yield (
            "Rows in time are never quite exchangeable, so a feature must pass"
            f" method={analysis.second_method!r} too, and the guarantee is approximate."
        )
    if test and test.prepivoted:
        yield (
            "The p-values are prepivoted: each is mapped to about its probability under"
            " permutations, for y and every permutation alike."
        )


def _about_fallback(analysis: Analysis, diagnosis: Diagnosis) -> Iterator[str]:
    yield (
        f"The study is small and {diagnosis.reason}, so this test ran in place of"
        " the method that was asked for."
    )
    if analysis.permuted_family and analysis.family.data.maker.stand_in:
        yield f"It compares the columns by their {analysis.permuted_family.info.test}s."
    if analysis.floor is not None:
        yield (
            "A feature must pass that method too, by a test for normal data, so that it"
            f" is enough that {analysis.family.info.null_hypothesis}."
        )
    if _has_prior(analysis):
        yield "The prior of the variances is held fixed, which is approximate."


def _about_pvalues(analysis: Analysis) -> Iterator[str]:
    family = analysis.family
    info = family.info
    diagnosis = analysis.diagnosis
    units = (
        "groups" if family.data.design and family.data.design.n_groups else info.units
    )
    if family.has_exact_pvalues:
        yield f"The p-values are exact. They assume independent {units}."
        return
    yield f"The p-values are {_kind_in_words(analysis)}."
    if analysis.kind is PValues.CORRECTED:
        yield f"They assume independent {units}, and that {info.null_hypothesis}."
        return
    if info.user_defined:
        return
    if _has_passed_by_formula(diagnosis):
        assumed = f"independent {units}, and that {info.null_hypothesis}"
    elif info.assumes_normality:
        assumed = f"independent {units} and nearly normal features"
    else:
        assumed = f"independent {units} and a large sample"
    if _has_prior(analysis):
        assumed += ", with variances from one common prior"
    yield f"They assume {assumed}."


def _has_prior(analysis: Analysis) -> bool:
    return any(result.prior is not None for result in analysis.results)


def _has_passed_by_formula(diagnosis: Diagnosis | None) -> bool:
    if diagnosis is None or diagnosis.failures:
        return False
    return not np.isnan(diagnosis.inflation)


def _kind_in_words(analysis: Analysis) -> str:
    diagnosis = analysis.diagnosis
    if analysis.kind is PValues.CORRECTED:
        return "tail-corrected, and approximate permutation p-values"
    if diagnosis and diagnosis.failures:
        n_failures, n_permutations, _ = diagnosis.failures
        if not analysis.family.info.user_defined:
            return "nominal, on too few rows to correct"
        if n_permutations:
            return f"nominal, and failed on {n_failures} of {n_permutations} permutations of y"
    if _has_passed_by_formula(diagnosis):
        return (
            f"nominal, and were checked on this X (inflation {analysis.inflation:.2f})"
        )
    return "nominal, and unchecked"


def _about_tests(family: Family) -> Iterator[str]:
    remarks = [
        family.info.remark,
        *(column_set.score.info.remark for column_set in family.column_sets),
    ]
    yield from filter(None, dict.fromkeys(remarks))
    if family.data.absence and not family.tests_absence:
        yield (
            "Where a column is missing was not tested, since with these rows and missing values"
            " no such test could reach the threshold."
        )
    if len(family.targets) > 1:
        which = "classes against the rest" if family.data.per_class else "targets"
        yield (
            f"A feature is tested for each of {len(family.targets)} {which}, gets the"
            " smallest p-value times their number, and is null if it is null for all."
        )
    target = family.targets[0]
    if isinstance(target, Survival):
        yield f"y has {target.event.sum():.0f} events in {len(target.event)} rows."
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
    first, last = target.labels[[0, -1]].tolist()
    return f"{higher} in class {last!r} than in class {first!r}"


def _about_design(analysis: Analysis) -> Iterator[str]:
    design = analysis.family.data.design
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
    yield from _about_adjustment(analysis, design)


def _about_adjustment(analysis: Analysis, design: Design) -> Iterator[str]:
    family = analysis.family
    if family.info.user_defined and design.has_covariates:
        yield f"It is left to {family.info.name} to allow for them."
        if analysis.permutation_test:
            yield (
                "y is permuted within factor levels, which is exact; with a numeric"
                " covariate, by a model of y given it, which is approximate."
            )
    elif design.repeated_measures:
        yield (
            "The rows of a group are not exchangeable, so each group gives one number"
            " for each contrast of y, and those are tested across groups as pairs are."
            " They must be symmetric about 0 for a null feature."
        )
        if design.has_covariates:
            yield "The covariates are first taken out of each feature."
    else:
        if design.within_groups:
            yield "The rows of a group must be exchangeable."
        for model in (analysis.permuted_family or family).models:
            if analysis.permutation_test:
                yield _about_permuted_model(model)
            elif design.has_covariates:
                yield _about_model(model, analysis)


def _about_model(model: CovariateModel, analysis: Analysis) -> str:
    is_corrected = analysis.kind is PValues.CORRECTED
    rests_on_y = is_corrected or _has_passed_by_formula(analysis.diagnosis)
    modelled = _modelled(model) if rests_on_y else "each feature"
    shape = _SHAPES[model.shape].format(modelled)
    return f"This is approximate: it assumes that the covariates {shape}."


def _modelled(model: CovariateModel) -> str:
    if model.cox:
        return "the log hazard of a Cox model"
    return "the log odds of y" if model.classes else "y"


def _about_permuted_model(model: CovariateModel) -> str:
    if model.exact:
        return "y is permuted within groups and factor levels, which is exact."
    return (
        "y is permuted given the covariates, by the conditional permutation test of Berrett et"
        " al. (2020). That is approximate: it assumes that they"
        f" {_SHAPES[model.shape].format(_modelled(model))}."
    )


def describe_test(
    analysis: Analysis, column_set: ColumnSet, variant: int, is_corrected: bool
) -> str:
    """Name the test of a row of the table, its statistic, and the kind of its p-value."""
    info = column_set.score.info
    design = analysis.family.data.design
    name = info.test
    if len(info.variants) > 1:
        name += f" of {info.variants[variant]}"
    words = [f"{name} ({info.statistic})" if info.statistic else name]
    if column_set.score.side:
        words.append("one-sided")
    if design:
        words += _allowed_for(design)
    kind = analysis.kind
    if analysis.fell_back:
        words.append("adjusted by permutations")
    elif is_corrected and kind is not PValues.NOMINAL:
        by = " by prepivoting" if kind is PValues.PREPIVOTED else ""
        words.append(f"p-value tail-corrected{by}")
    return ", ".join(words)


def _allowed_for(design: Design) -> Iterator[str]:
    if design.compared_within is not None:
        yield "within series" if design.timeline else "within groups"
    if (design.timeline or design).has_covariates:
        yield "given the covariates"


def _is_of_text(family: Family, column_set: ColumnSet) -> bool:
    X = family.data.X
    return isinstance(X, MixedColumns) and column_set.X is X.codes


def describe_contrast(family: Family, column_set: ColumnSet) -> str:
    """Say what a positive estimate or effect means, if the test has a direction."""
    number = column_set.tests[0] // family.n_features
    info = column_set.score.info
    target = family.targets[number]
    name = family.names.tolist()[number] if len(family.targets) > 1 else "y"
    is_undirected = family.data.maker.info.no_direction or _is_of_text(
        family, column_set
    )
    if is_undirected or target.df > 1:
        return ""
    if isinstance(target, Survival):
        return "log hazard ratio per unit of the feature"
    if not isinstance(target, Classes):
        if not isinstance(name, str):
            name = f"y[{name}]"
        if info.estimand:
            return f"{name} per unit of the feature"
        return f"correlation with {name}"
    first, last = target.labels[[0, -1]].tolist()
    if family.data.per_class or len(family.targets) == 1:
        return f"{last} - {first}"
    return f"{name}: {last} - {first}"
