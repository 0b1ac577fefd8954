import pickle
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from sklearn.exceptions import NotFittedError
from sklearn.feature_selection import SelectKBest
from sklearn.linear_model import RidgeClassifier
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

from skfwer import (
    EmptySelectionWarning,
    PostHocBound,
    SelectionDisplay,
    SelectKFWER,
    UselessBound,
    scores,
)
from skfwer._permutation.schemes import RandomPermutations
from skfwer.procedures._bounds import _largest_unrejected
from tests.containers import CONTAINERS
from tests.data import TRUE, fit_on_pvalues, planted
from tests.monte_carlo import holds
from tests.tables import Y, measurements


def closed_testing(pvalues, alpha):
    """Return every set that closed testing with Simes' test does not reject."""
    s = len(pvalues)
    sets = [set(c) for size in range(s + 1) for c in combinations(range(s), size)]

    def stands(chosen):
        ordered = sorted(pvalues[j] for j in chosen)
        return all(len(chosen) * p > rank * alpha for rank, p in enumerate(ordered, 1))

    return [chosen for chosen in sets if stands(chosen)]


@given(
    pvalues=st.lists(
        st.floats(0, 0.3)
        | st.sampled_from([0, 0.005, 0.01, 0.0125, 0.025, 0.05, 0.1, 1]),
        min_size=1,
        max_size=10,
    ),
    alpha=st.sampled_from([0.05, 0.25]),
    method=st.sampled_from(["simes", "harmonic"]),
    masks=st.lists(st.integers(0, 1023), min_size=5, max_size=5),
)
def test_equals_brute_force_closed_testing(pvalues, alpha, method, masks):
    s = len(pvalues)
    bound = fit_on_pvalues(PostHocBound(alpha=alpha, method=method), pvalues)
    divisor = np.sum(1 / np.arange(1, s + 1)) if method == "harmonic" else 1
    standing = closed_testing(pvalues, alpha / divisor)
    for bits in [*masks, 1023]:
        chosen = {j for j in range(s) if bits >> j & 1}
        assert bound.max_false_positives(chosen) == max(
            len(chosen & other) for other in standing
        )


def test_permutations_equal_a_literal_loop(rng):
    X, y = planted(rng, effect=0.9)
    bound = PostHocBound(
        method="permutation", n_permutations=99, random_state=0, alpha=0.1
    ).fit(X, y)
    permutations, weights = (
        RandomPermutations(80, 99, 0).rows(slice(0, 99)),
        np.arange(30) + 0.25,
    )
    psi = [
        np.min(np.sort(scores.f_classif(X, y[rows])[1]) / weights)
        for rows in permutations
    ]
    thresholds, order = np.sort(psi)[9] * weights, np.argsort(bound.pvalues_)
    for chosen in [
        *(order[:r] for r in range(1, 31)),
        *(rng.permutation(30)[:9] for _ in range(20)),
    ]:
        counts = [
            t + np.sum(bound.pvalues_[chosen] >= c) for t, c in enumerate(thresholds)
        ]
        assert bound.max_false_positives(chosen) == min(*counts, len(chosen))
    assert bound.max_false_positives(order) < 30
    with pytest.warns(EmptySelectionWarning, match="n_permutations=9"):
        assert (
            bound.set_params(n_permutations=5).fit(X, y).max_false_positives(TRUE) == 5
        )


def test_golub(golub):
    def table(**options):
        bound = PostHocBound(**options).fit(*golub)
        order = np.argsort(bound.pvalues_)
        return [bound.max_false_positives(order[:r]) for r in (50, 100, 263, 500, 1000)]

    assert table() == [0, 1, 25, 177, 677]
    by_seed = [table(method="permutation", random_state=seed) for seed in range(5)]
    assert np.median(by_seed, axis=0) == pytest.approx([0, 1, 13.5, 98, 583], rel=0.15)


@pytest.fixture
def genes(rng):
    X, y = planted(rng)
    return pd.DataFrame(X).add_prefix("g"), y


def test_a_set_in_any_form(genes):
    bound = pickle.loads(pickle.dumps(PostHocBound().fit(*genes)))
    mask, names = np.arange(30) < 8, genes[0].columns[:8]
    selectors = [SelectKBest(k=8).fit(*genes), SelectKFWER(min_features=8).fit(*genes)]
    for form in [
        mask,
        pd.Series(mask),
        range(8),
        np.arange(8, dtype="u1")[::-1],
        names,
        set(names),
        *selectors,
    ]:
        assert bound.max_false_positives(form) == 3
    for form in [[], set(), np.zeros(30, bool), "g0", 0]:
        assert bound.max_false_positives(form) == 0
    assert type(bound.max_false_positives(mask)) is int
    assert "fixed beforehand" in bound.guarantee_
    assert "Simes" in bound.guarantee_


@pytest.mark.parametrize(
    ("features", "message"),
    [
        (lambda X, y: ["g1", "h"], "'h' is unknown"),
        (lambda X, y: [1, 2, 1], "repeats 1"),
        (lambda X, y: ["g2", "g2"], "repeats 'g2'"),
        (lambda X, y: [30], "30 is outside"),
        (lambda X, y: [-1], "-1 is outside"),
        (lambda X, y: [True] * 29, "29 entries.*30 features"),
        (lambda X, y: [0.5], "dtype float64"),
        (lambda X, y: SelectKBest().fit(X.iloc[:, 1:], y), "other columns.*29"),
        (lambda X, y: SelectKBest().fit(X.iloc[:, ::-1], y), "other columns.*'g29'"),
        (lambda X, y: SelectKBest(), "not fitted"),
        (lambda X, y: make_pipeline(SelectKBest()), r"best_estimator_\[0\]"),
    ],
)
def test_bad_sets(features, message, genes):
    with pytest.raises((ValueError, TypeError), match=message):
        PostHocBound().fit(*genes).max_false_positives(features(*genes))


def test_bad_use(genes):
    with pytest.raises(NotFittedError):
        PostHocBound().max_false_positives([0])
    with pytest.raises(ValueError, match="'simes', 'harmonic', 'permutation'"):
        PostHocBound(method="stepdown").fit(*genes)
    with pytest.warns(UserWarning, match="NaN for 1"):
        assert (
            fit_on_pvalues(PostHocBound(), [np.nan, 1e-9]).max_false_positives([0, 1])
            == 1
        )


@pytest.mark.filterwarnings("ignore::skfwer.EmptySelectionWarning")
@pytest.mark.parametrize("container", ["csr", "dask", "polars"])
def test_scores_as_the_selectors_do(container, rng):
    X, y = (
        CONTAINERS[container](rng.lognormal(size=(200, 12)) ** 3),
        np.arange(200) < 20,
    )
    design = {"groups": np.arange(200) // 2, "covariates": rng.normal(size=200)}
    bound, selector = (
        kind(pvalue_method="corrected").fit(X, y, **design)
        for kind in (PostHocBound, SelectKFWER)
    )
    assert_array_equal(bound.pvalues_, selector.pvalues_)
    assert "100 groups" in bound.guarantee_


def test_the_display_draws_the_surely_useful(rng):
    bound = PostHocBound().fit(*planted(rng, effect=0.9))
    display = SelectionDisplay.from_estimator(bound)
    display.figure_.canvas.draw()
    order, (lengths, useful) = np.argsort(bound.pvalues_), display.line_.get_data()
    assert useful.max() > 1
    assert useful.tolist() == [
        r - bound.max_false_positives(order[:r]) for r in lengths
    ]
    with pytest.raises(ValueError, match="kind must be one of 'bound'"):
        display.plot(kind="path")


@pytest.mark.slow
def test_holds_for_sets_chosen_after_seeing_y(rng):
    y, true = np.arange(60) % 2, np.arange(200) < 40
    grid = {"selectkbest__k": [20, 45, 90]}
    search = GridSearchCV(make_pipeline(SelectKBest(), RidgeClassifier()), grid, cv=2)
    options = {"n_permutations": 99, "random_state": rng}
    bounds = [
        PostHocBound(method=m, **options) for m in ("simes", "harmonic", "permutation")
    ]
    failures, shown = np.zeros((2, 3, 300))
    for run in range(300):
        X = (
            np.tile(rng.normal(size=(60, 10)), 20)
            + rng.normal(size=(60, 200))
            + 1.6 * np.outer(y, true)
        )
        winner = search.fit(X, y).best_estimator_[0].get_support()
        for number, bound in enumerate(bounds):
            # The adversary knows the truth: if any set fails, that of the null features does.
            bound.fit(X, y)
            failures[number, run] = any(
                bound.max_false_positives(s) < (s & ~true).sum()
                for s in (~true, winner)
            )
            surely = winner.sum() - bound.max_false_positives(winner)
            shown[number, run] = surely / (winner & true).sum()
    assert all(holds(row, 0.05) for row in failures)
    assert shown.mean(axis=1).min() > 0.4


@pytest.mark.filterwarnings("ignore::skfwer.EmptySelectionWarning")
def test_the_earlier_names_of_the_bound_work_in_silence(rng):
    X, y = planted(rng)
    bound = pickle.loads(pickle.dumps(UselessBound(alpha=0.1).fit(X, y)))
    assert isinstance(bound, PostHocBound)
    assert bound.max_useless(range(8)) == bound.max_false_positives(range(8)) == 3


@pytest.mark.parametrize("names", [list("abcdef"), range(6), [5, 4, 3, 2, 1, 10]])
@pytest.mark.filterwarnings("ignore::skfwer.EmptySelectionWarning")
def test_a_boolean_series_is_aligned(names, rng):
    X = measurements(rng)
    X = pd.DataFrame(X[:, ::-1], columns=names)
    bound, table = PostHocBound().fit(X, Y), SelectKFWER().fit(X, Y).summary()
    by_name = pd.Series(np.arange(6) < 4, X.columns)
    assert bound.max_false_positives(table["rejected"]) == 0
    assert bound.max_false_positives(table["rejected"].head(3)) == 0
    assert bound.max_false_positives(~table["rejected"]) == 4
    for mask in (by_name, by_name[::-1], by_name.astype("boolean"), by_name.to_dict()):
        assert bound.max_false_positives(mask) == 4
    with pytest.warns(UserWarning, match="read by position"):
        assert bound.max_false_positives(by_name.set_axis(list("uvwxyz"))) == 4
    with pytest.raises(ValueError, match="has 3 entries"):
        bound.max_false_positives(pd.Series([True] * 3))


@pytest.mark.parametrize("s", [3, 5])
def test_a_pvalue_just_above_simes_threshold_proves_nothing(s):
    pvalues = np.r_[np.nextafter(0.05 / s, 1), np.ones(s - 1)]
    assert s * pvalues[0] > 0.05
    assert _largest_unrejected(pvalues, 0.05) == s
