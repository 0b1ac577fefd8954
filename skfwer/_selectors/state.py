"""What a fitted selector keeps for `partial_fit` and `summary`, as plain arrays."""

import numpy as np
from numpy.typing import NDArray

from skfwer._analysis import Analysis
from skfwer._compute.moments import SufficientStatistics
from skfwer._input.target import Classes
from skfwer._selectors.guarantee import describe_contrast, describe_test
from skfwer._selectors.migration import State
from skfwer.procedures._rates import ErrorRate
from skfwer.scores._family import Family


def sufficient_statistics(analysis: Analysis) -> State | None:
    family = analysis.family
    moments = analysis.results[0].moments
    data = family.data
    if moments is None or not family.info.mergeable or len(family.groups) > 1:
        return None
    if data.per_class or (data.design and data.design.n_groups):
        return None
    return SufficientStatistics.of(moments, family.typed_targets[0]).to_arrays(
        data.source
    )


def _by_row(family: Family, values: NDArray, *, signed: bool = False) -> NDArray:
    """Copy a value for each test to one for each entry of `target_pvalues_`."""
    if family.mirrored_classes:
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
        highest = family.expanded(highest)
        labels = family.names
    effects = {"n_rows": nominal.n_tested[best], "effect": nominal.effect[best]}
    return effects | {"highest": highest, "labels": labels}


def stored_estimates(analysis: Analysis) -> State:
    family = analysis.family
    best = analysis.best_tests
    pairs = zip(family.groups, analysis.results, strict=True)
    nominal = family.join(
        [group.score.with_estimates(group.X, each) for group, each in pairs]
    )
    groups = family.groups
    is_several = len(family.targets) > 1
    # `which` picks a test's words: those of its group, or the next if its p-value was
    # corrected.
    numbers = 2 * np.arange(len(groups), dtype=np.min_scalar_type(8 * len(groups)))
    which = family.stored(list(numbers[:, None]))
    which = which + (
        np.abs(family.condensed(analysis.pvalues) - analysis.nominal.pvalue) > 0
    )
    tests = [describe_test(analysis, g, each) for g in groups for each in (False, True)]
    contrasts = [describe_contrast(family, group) for group in groups for _ in range(2)]
    if family.data.tests_missing:
        which = np.where(nominal.of_missingness, which + len(tests), which)
        tests += [f"missingness: {test}" for test in tests]
        contrasts += [
            each.replace("unit of the feature", "missing value") for each in contrasts
        ]
    classes = family.mirrored_classes
    if classes:
        mirrored = " - ".join(map(str, classes.labels.tolist()))
        contrasts += [each and mirrored for each in contrasts]
        which = np.r_[which + len(tests), which]
        best = best + family.n_features
        tests *= 2
    return {
        "tests": tests,
        "contrasts": contrasts,
        "which": which,
        "values": _by_row(family, nominal.estimate, signed=True),
        "errors": _by_row(family, nominal.std_error),
        "df": _by_row(family, nominal.df) if np.ptp(nominal.df) else nominal.df[0],
        "name": family.info.estimand if family.targets[0].df == 1 else "",
        "source": family.data.source,
        "best": best if is_several or classes else None,
    }


def stored_pairs(analysis: Analysis, rate: ErrorRate) -> State | None:
    """Keep what `summary(per_target=True)` needs, if there are several targets."""
    family = analysis.family
    nominal = analysis.nominal
    test = analysis.permutation_test
    if len(family.targets) == 1 and not family.mirrored_classes:
        return None
    pairs: State = {"rate": rate.plain(), "n_rows": _by_row(family, nominal.n_tested)}
    pairs["statistic"] = _by_row(family, nominal.statistic)
    pairs["effect"] = _by_row(family, nominal.effect, signed=True)
    if family.mirrored_classes:
        pairs["adjusted"] = np.tile(analysis.decision.adjusted_pvalues, 2)
        pairs["critical"] = analysis.decision.critical_values.repeat(2)
    elif (
        test and analysis.permuted
    ):  # a stepdown on all the pairs can wait until it is asked for
        decision = test.decide(
            analysis.permuted.groups, analysis.pvalues, family.weights, rate
        )
        pairs["adjusted"] = decision.adjusted_pvalues
        pairs["critical"] = decision.critical_values
    return pairs
