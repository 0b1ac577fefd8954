"""The shortcuts past the saddlepoint agree with it, and stand aside where they would not."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.datasets import load_breast_cancer, load_diabetes, load_wine

from skfwer import SelectKFWER, scores
from skfwer._input.target import Classes
from skfwer._null import permutation, plain
from skfwer._null.permutation import PermutationNull
from skfwer._null.plain import Cumulants, plain_inflations


def test_cumulants_agree_with_scipy():
    X = np.random.default_rng(0).gamma(2, size=(50, 4))
    found = Cumulants.of(X)
    assert_allclose(found.skewness, stats.skew(X))
    assert_allclose(found.kurtosis, stats.kurtosis(X))
    assert_allclose(found.farthest, np.abs(stats.zscore(X)).max(axis=0))
    flags = (np.arange(50) < 10)[:, None] * 1.0
    assert_allclose(Cumulants.of_indicators(np.array([0.2])), Cumulants.of(flags))


@pytest.mark.parametrize(
    ("load", "score"),
    [
        (load_wine, scores.f_classif),
        (load_breast_cancer, scores.f_classif),
        (load_diabetes, scores.f_regression),
    ],
)
def test_the_series_is_near_the_saddlepoint(load, score, monkeypatch):
    X, y = load(return_X_y=True)
    by_series = SelectKFWER(score).fit(X, y)
    monkeypatch.setattr(plain, "_MAX_ROW_TERM", 0)
    by_saddlepoint = SelectKFWER(score).fit(X, y)
    assert 0 < abs(by_series.inflation_ - by_saddlepoint.inflation_) < 0.15
    assert_array_equal(by_series.rejected_, by_saddlepoint.rejected_)


@pytest.mark.parametrize(
    ("x", "n_rows"),
    [
        pytest.param((3, 0, 3), 400, id="skewed"),
        pytest.param((0, 10, 3), 400, id="heavy tails"),
        pytest.param((0, 0, 10), 400, id="one far row"),
        pytest.param((0, 0, 1), 38, id="few rows"),
    ],
)
def test_each_guard_refuses_a_column(x, n_rows):
    y = Cumulants(*np.array([[1.5], [2], [3]]))
    refused, normal = (Cumulants(*np.array(each)[:, None]) for each in (x, (0, 0, 3)))
    assert plain_inflations(normal, y, 400, 1e-5) == 1
    assert np.isnan(plain_inflations(refused, y, n_rows, 1e-5))


def test_a_bound_settles_only_columns_that_pass_by_far(monkeypatch):
    rng = np.random.default_rng(0)
    y = np.arange(300) % 30
    strengths = np.linspace(0, 1.2, 200)
    X = (
        rng.gamma(2, size=(300, 200))
        * np.exp(strengths * rng.normal(size=(30, 200)))[y]
    )
    bounded = SelectKFWER(pvalue_method="corrected").fit(X, y).pvalues_
    monkeypatch.setattr(permutation, "_FAR_BELOW", 0)
    full = SelectKFWER(pvalue_method="corrected").fit(X, y).pvalues_
    is_moved = ~np.isclose(bounded, full, rtol=1e-3, atol=0)
    assert is_moved.sum() > 20
    assert (full[is_moved] < bounded[is_moved]).all()
    assert bounded[is_moved].max() < 1e-10


@pytest.mark.parametrize("options", [{"side": 1}, {"takes_labels": True}])
def test_the_series_is_only_for_two_sided_tests_of_numbers(options, rng):
    target = Classes(np.arange(2), np.arange(400) % 2)
    X = rng.integers(9, size=(400, 3)).astype(float)
    assert np.isfinite(PermutationNull(target).by_series(X, 1e-3)).all()
    assert np.isnan(PermutationNull(target, **options).by_series(X, 1e-3)).all()


def test_the_series_gives_no_answer_where_its_tail_is_zero(rng):
    null = PermutationNull(Classes(np.arange(2), np.arange(6) % 2))
    assert np.isnan(null.by_series(rng.normal(size=(6, 3)), 1e-60)).all()
