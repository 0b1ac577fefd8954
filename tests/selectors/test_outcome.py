import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline

from skfwer import EmptySelectionWarning, SelectFDP, SelectKFWER, scores
from tests.data import first_row_as_pvalues, fit_on_pvalues, planted


def test_an_empty_selection_warns_once_and_helps(Selector):
    X = np.array([[0.5, 0.0321, 0.7, 0.9], [0, 0, 0, 0]])
    selector = Selector(first_row_as_pvalues)
    with pytest.warns(
        EmptySelectionWarning, match="0.0321.*0.0125.*min_features"
    ) as caught:
        selected = selector.fit_transform(X)
    assert len(caught) == 1
    assert caught[0].filename == __file__
    assert selected.shape == selector.transform(X).shape == (2, 0)
    assert_array_equal(selector.inverse_transform(selected), np.zeros((2, 4)))
    assert selector.get_feature_names_out().size == 0


def test_nothing_testable(Selector):
    with pytest.warns(EmptySelectionWarning, match="every p-value is 1 or NaN"):
        Selector().fit(np.ones((6, 3)), [0, 1] * 3)


def test_min_features_keeps_a_pipeline_running(Selector, rng):
    X, y = planted(rng, effect=0)
    pipeline = make_pipeline(Selector(min_features=2), LogisticRegression()).fit(X, y)
    selector = pipeline[0]
    assert not selector.rejected_.any()
    assert set(selector.get_support(indices=True)) == set(
        selector.pvalues_.argsort()[:2]
    )


@pytest.mark.parametrize(
    ("selector", "n_selected", "ending"),
    [
        (SelectKFWER(k=3, min_features=1), 1, "whatever their dependence."),
        (SelectKFWER(k=3, min_features=2), 2, "fewer than k and so still covered."),
        (SelectKFWER(k=3, min_features=3), 3, "not covered: only rejected_ is."),
        (SelectFDP(min_features=1), 1, "Simes' inequality."),
        (SelectFDP(gamma=0.9, min_features=2), 2, "not covered: only rejected_ is."),
    ],
)
def test_the_guarantee_says_whether_a_top_up_is_covered(selector, n_selected, ending):
    fit_on_pvalues(selector, [1e-5, 0.6, 0.7, 0.8, 0.9])
    assert selector.rejected_.sum() == 1
    assert_array_equal(selector.get_support(), np.arange(5) < n_selected)
    assert f"{ending} The p-values are" in selector.guarantee_


def test_the_guarantee_has_its_numbers(rng):
    X, y = planted(rng)
    assert "3 or more false positives is at most 0.01" in (
        SelectKFWER(k=3, alpha=0.01).fit(X, y).guarantee_
    )
    guarantee = SelectFDP(gamma=0.29, method="permutation").fit(X, y).guarantee_
    assert "false discovery proportion above 0.29 is at most 0.05" in guarantee
    assert "exchangeable" in guarantee


@pytest.mark.parametrize(
    "score_func", [scores.f_classif, scores.f_regression, scores.fisher_classif]
)
def test_only_testable_features_top_up(score_func):
    y = np.repeat([0, 1], 4)
    equal_in_both_classes = np.arange(8) % 2
    X = np.c_[np.ones(8), np.full(8, np.nan), equal_in_both_classes, np.arange(8) < 3]
    with pytest.warns(UserWarning, match="min_features=3, but only 2 of 4"):
        selector = SelectKFWER(score_func, min_features=3).fit(X, y)
    assert selector.get_support().tolist() == [False, False, True, True]


@pytest.mark.parametrize(
    ("selector", "ending"),
    [
        (SelectKFWER(), "still covered."),
        (SelectFDP(), "still covered."),
        (SelectFDP(method="stepdown-harmonic"), "still covered."),
        (SelectFDP(method="permutation", random_state=0), "still covered."),
        (SelectFDP(method="guo-romano"), "not covered"),
        (SelectFDP(feature_weights=np.arange(30) % 2 + 1), "not covered"),
    ],
)
def test_max_features_keeps_the_best_and_claims_what_is_proved(selector, ending, rng):
    X, y = planted(rng)
    whole = selector.fit(X, y).rejected_
    capped = clone(selector).set_params(max_features=2).fit(X, y)
    assert set(capped.get_support(indices=True)) == set(selector.summary().index[:2])
    assert_array_equal(capped.rejected_, whole)
    assert f"best 2 of {whole.sum()}, which is {ending}" in capped.guarantee_
    assert "capped" not in capped.set_params(max_features=30).fit(X, y).guarantee_


@pytest.mark.parametrize(
    "options",
    [
        {"max_features": 0},
        {"max_features": 1.5},
        {"max_features": 2, "min_features": 3},
    ],
)
def test_a_bad_budget(options, rng):
    with pytest.raises(ValueError, match="max_features"):
        SelectKFWER(**options).fit(*planted(rng))
