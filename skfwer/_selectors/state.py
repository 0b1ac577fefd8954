"""What a fitted selector keeps for `partial_fit` and `summary`, as plain arrays."""

import numpy as np
from numpy.typing import NDArray

from skfwer._analysis.record import Analysis
from skfwer._compute.moments import SufficientStatistics
from skfwer._family.family import Family, mirrored_classes
from skfwer._input.target import Classes
from skfwer._selectors.guarantee import describe_contrast, describe_test
from skfwer._selectors.migration import State
from skfwer.procedures._control import step_down
from skfwer.procedures._rates import ErrorRate

OF_ABSENCE = "missingness: "  # before the name of such a test


def sufficient_statistics(analysis: Analysis) -> State | None:
    family = analysis.family
    moments = analysis.results[0].moments
    data = family.data
    if moments is None or not family.info.mergeable or len(family.column_sets) > 1:
        return None
    if data.per_class or (data.design and data.design.n_groups):
        return None
    return SufficientStatistics.of(moments, family.typed_targets[0]).to_arrays(
        data.source
    )


def _by_row(family: Family, values: NDArray, *, signed: bool = False) -> NDArray:
    """Copy a value for each test to one for each entry of `target_pvalues_`."""
    if mirrored_classes(family):
        return np.r_[-values if signed else values, values]
    return np.array(values)


def stored_effects(analysis: Analysis) -> State | None:
    family = analysis.family
    nominal = analysis.nominal
    best = analysis.best
    target = family.targets[0]
    highest = nominal.highest[best]
    if family.info.user_defined:
        return None
    is_single = len(family.targets) == 1
    labels = target.labels if is_single and isinstance(target, Classes) else None
    if family.data.per_class and not is_single:
        # A correlation with a class, in the units of that class's distance from the mean.
        sizes = np.array([each.values.sum() for each in family.targets])
        by_class = nominal.effect.reshape(len(sizes), -1).T
        distances = by_class * np.sqrt(sizes.sum() / sizes - 1)
        highest = np.where(distances.any(axis=1), distances.argmax(axis=1), -1)
        highest = family.data.for_all_features(highest)
        labels = family.names
    effects = {"n_rows": nominal.n_tested[best], "effect": nominal.effect[best]}
    return effects | {"highest": highest, "labels": labels}


def stored_estimates(analysis: Analysis) -> State:
    family = analysis.family
    best = analysis.best_tests
    pairs = zip(family.column_sets, analysis.results, strict=True)
    nominal = family.join(
        [
            column_set.score.with_estimates(column_set.X, each)
            for column_set, each in pairs
        ]
    )
    column_sets = family.column_sets
    is_several = len(family.targets) > 1
    is_corrected = (
        family.data.for_stored_columns(analysis.pvalues) != analysis.nominal.pvalue
    )
    is_corrected &= ~np.isnan(analysis.nominal.pvalue)
    set_numbers = np.arange(len(column_sets))
    of_set = family.stored(list(set_numbers[:, None]))
    of_absence = nominal.of_missingness
    is_mirrored = np.zeros(len(of_set), dtype=bool)
    classes = mirrored_classes(family)
    if classes:  # the first class against the rest comes first
        best = best + family.n_features
        is_mirrored = np.r_[~is_mirrored, is_mirrored]
    # Few tests have words of their own, so each points to those of its kind.
    facts = of_absence, nominal.variant, of_set, is_corrected
    n_variants = len(family.info.variants)
    kinds = 1 + bool(classes), 1 + family.tests_absence, n_variants, len(column_sets), 2
    which = np.ravel_multi_index(
        (is_mirrored, *(np.resize(each, len(is_mirrored)) for each in facts)), kinds
    ).astype(np.min_scalar_type(np.prod(kinds)))
    tests, contrasts = zip(
        *(_words(analysis, *kind) for kind in np.ndindex(kinds)), strict=True
    )
    df_varies = (nominal.df != nominal.df[0]).any()
    return {
        "tests": list(tests),
        "contrasts": list(contrasts),
        "which": which,
        "values": _by_row(family, nominal.estimate, signed=True),
        "errors": _by_row(family, nominal.std_error),
        "df": _by_row(family, nominal.df) if df_varies else nominal.df[0],
        "name": family.info.estimand if family.targets[0].df == 1 else "",
        "source": family.data.source,
        "best": best if is_several or classes else None,
    }


def _words(
    analysis: Analysis,
    is_mirrored: int,
    of_absence: int,
    variant: int,
    number: int,
    is_corrected: int,
) -> tuple[str, str]:
    """Return the name of a test of the column set with that number, and its contrast."""
    family = analysis.family
    column_set = family.column_sets[number]
    test = describe_test(analysis, column_set, variant, bool(is_corrected))
    contrast = describe_contrast(family, column_set)
    if of_absence:
        test = OF_ABSENCE + test
        contrast = contrast.replace("unit of the feature", "missing value")
    classes = mirrored_classes(family)
    if classes and is_mirrored and contrast:
        contrast = " - ".join(map(str, classes.labels.tolist()))
    return test, contrast


def stored_pairs(analysis: Analysis, rate: ErrorRate) -> State | None:
    """Keep what `summary(per_target=True)` needs, if there are several targets."""
    family = analysis.family
    nominal = analysis.nominal
    test = analysis.permutation_test
    if len(family.targets) == 1 and not mirrored_classes(family):
        return None
    pairs: State = {"rate": rate.plain(), "n_rows": _by_row(family, nominal.n_tested)}
    pairs["statistic"] = _by_row(family, nominal.statistic)
    pairs["effect"] = _by_row(family, nominal.effect, signed=True)
    if mirrored_classes(family):
        pairs["adjusted"] = np.tile(analysis.decision.adjusted_pvalues, 2)
        pairs["critical"] = analysis.decision.critical_values.repeat(2)
    elif test and analysis.permuted_family:
        # A stepdown on all the pairs can wait until it is asked for, and permutations cannot.
        decision = test.decide(
            analysis.permuted_family.column_sets, analysis.pvalues, family.weights, rate
        )
        if analysis.second_method:
            method = analysis.second_method
            decision = decision.and_also(
                step_down(analysis.pvalues, rate, method, family.weights)
            )
        pairs["adjusted"] = decision.adjusted_pvalues
        pairs["critical"] = decision.critical_values
    return pairs
