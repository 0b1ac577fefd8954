"""`feature_weights`, and `weights` of the procedures."""

from fractions import Fraction
from functools import partial

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, stats
from sklearn.base import clone
from sklearn.feature_selection import VarianceThreshold
from sklearn.pipeline import make_pipeline

from skfwer import (
    SelectFDP,
    SelectionDisplay,
    SelectKFWER,
    audit_error_rate,
    fdp_control,
    kfwer_control,
    scores,
)
from tests.containers import CONTAINERS
from tests.data import planted, user_f_test
from tests.monte_carlo import RUNS, attains, holds

pytestmark = pytest.mark.filterwarnings("ignore::skfwer.EmptySelectionWarning")


@given(
    seed=st.integers(0, 2**32),
    s=st.integers(3, 40),
    kind=st.sampled_from(["single-step", "stepdown", "fdp"]),
)
def test_constants_equal_a_literal_reading(seed, s, kind):
    rng = np.random.default_rng(seed)
    pvalues, weights = rng.random(s) ** 8, rng.lognormal(size=s) * (np.arange(s) > 0)
    scaled, k = weights / weights.mean(), 2

    def largest(n):
        return sum(sorted(scaled)[::-1][:n])

    if kind == "fdp":
        result = fdp_control(pvalues, gamma=0.2, weights=weights)
        ms = [int(Fraction(1, 5) * i) + 1 for i in range(1, s + 1)]
        critical = [m * 0.05 / largest(s + m - i) for i, m in enumerate(ms, 1)]
    else:
        result = kfwer_control(pvalues, k=k, method=kind, weights=weights)
        ranks = range(1, s + 1) if kind == "stepdown" else [k] * s
        critical = [k * 0.05 / largest(s + k - max(i, k)) for i in ranks]
    assert_allclose(result.critical_values, critical)
    order = 1 + np.argsort(pvalues[1:] / scaled[1:])
    passes = np.cumprod(pvalues[order] / scaled[order] <= critical[:-1]).sum()
    assert set(np.flatnonzero(result.rejected)) == set(order[:passes])


@pytest.mark.parametrize("method", ["stepdown", "permutation"])
def test_equal_weights_change_nothing(Selector, method, rng):
    X, y = planted(rng, n_columns=200, effect=1)
    plain = Selector(method=method, n_permutations=99, random_state=0).fit(X, y)
    weighted = clone(plain).set_params(feature_weights=np.full(200, 0.1)).fit(X, y)
    assert_array_equal(weighted.adjusted_pvalues_, plain.adjusted_pvalues_)
    assert_array_equal(weighted.feature_weights_, plain.feature_weights_)
    assert weighted.inflation_ == pytest.approx(plain.inflation_, nan_ok=True)
    assert "not chosen by looking at y" in weighted.guarantee_


@pytest.mark.parametrize("score", [scores.f_classif, scores.welch_classif, user_f_test])
@pytest.mark.repetitive
def test_permutations_divide_by_the_weights(score, rng):
    X, y = planted(rng, n_columns=150, effect=1)
    weights = rng.lognormal(size=150) * (np.arange(150) % 7 > 0)
    weights /= weights.mean()

    def divided(X, y):
        statistics, pvalues = score(X, y)
        return statistics, np.minimum(pvalues / np.maximum(weights, 1e-300), 1)

    for make in (SelectKFWER, partial(SelectKFWER, k=3), SelectFDP):
        options = {"method": "permutation", "n_permutations": 39, "random_state": 0}
        found = make(score, feature_weights=weights, **options).fit(X, y)
        assert_allclose(
            found.adjusted_pvalues_,
            make(divided, **options).fit(X, y).adjusted_pvalues_,
        )


@pytest.mark.slow
def test_weights_on_null_features_keep_the_guarantee_and_spend_it(rng):
    weights, failures = np.r_[np.full(20, 0.01), rng.lognormal(size=80)], []
    for _ in range(3000):
        pvalues = np.r_[np.zeros(20), rng.random(80)]
        result = kfwer_control(pvalues, weights=weights)
        assert result.rejected[:20].all()
        failures.append(result.rejected[20:].any())
    assert attains(failures, 0.05)


def test_every_form_gives_one_result(rng):
    X, y = planted(rng, n_columns=8)
    frame, weights = pd.DataFrame(X).add_prefix("g"), np.arange(8.0)
    series = pd.Series(weights, frame.columns)
    for form in (
        weights.tolist(),
        series[::-1],
        series.to_dict(),
        pd.Series(weights)[::-1],
        lambda X: series[X.columns],
    ):
        selector = SelectKFWER(feature_weights=form, min_features=8)
        with pytest.warns(UserWarning, match="only 7 of 8"):
            selector.fit(frame, y)
        assert_allclose(selector.feature_weights_, weights / 3.5)
        assert not selector.get_support()[0]
    table = selector.summary()
    assert (table["pvalue"] / table["weight"]).is_monotonic_increasing
    assert (
        SelectionDisplay.from_estimator(selector).top_names
        == table["name"][:5].tolist()
    )


@pytest.mark.parametrize("container", ["fortran", "csr", "dask"])
def test_variance(container, rng):
    X, y = planted(rng, n_columns=20)
    X[:, 7], X[::2, 8] = X[:, 6], np.nan
    expected = (stats.rankdata(np.nanvar(X, axis=0, ddof=1)) - 0.5) ** 2
    selector = SelectKFWER(feature_weights="variance")
    assert_allclose(
        selector.fit(CONTAINERS[container](X), y).feature_weights_,
        expected / expected.mean(),
    )
    batches = clone(selector).partial_fit(X[::2], y[::2]).partial_fit(X[1::2], y[1::2])
    assert_allclose(batches.feature_weights_, selector.feature_weights_)
    assert_allclose(selector.fit(stats.zscore(X[:, :7]), y).feature_weights_, 1)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ([1, -1, 1], "negative, for feature 'x1'"),
        ([1, 1, None], "missing.*'x2'"),
        ([np.inf, 1, 1], "infinite"),
        ([1, 1], "length 3"),
        ([0, 0, 0], "all zero"),
        ({"x0": 1, "x1": 1, "z": 1}, "unknown name 'z'"),
        ({"x0": 1, "x1": 1}, "missing a weight for 'x2'"),
        ("spread", "'variance'.*got 'spread'"),
        (["a", "b", "c"], "must be numbers"),
    ],
)
def test_bad_weights(weights, message, rng):
    with pytest.raises(ValueError, match=f"feature_weights.*{message}"):
        SelectKFWER(feature_weights=weights).fit(
            rng.normal(size=(20, 3)), np.arange(20) % 2
        )


def test_what_refuses_them(rng):
    for method in ("guo-romano", "romano-shaikh", "stepdown-harmonic"):
        with pytest.raises(ValueError, match=f"{method}.*weights"):
            fdp_control([0.1, 0.2], method=method, weights=[1, 2])
    with pytest.raises(ValueError, match="guo-romano.*weights"):
        SelectKFWER(method="guo-romano", feature_weights="variance").fit(*planted(rng))
    with pytest.raises(
        ValueError, match="'variance' does not work with skfwer's moderated"
    ):
        SelectKFWER(scores.moderated_classif, feature_weights="variance").fit(
            *planted(rng)
        )
    with pytest.raises(AttributeError, match="partial_fit"):
        SelectKFWER(feature_weights=len).partial_fit(*planted(rng))


def test_the_check_weights_the_columns(rng, tmp_path):
    X, y = rng.normal(size=(200, 3000)), np.arange(200) < 20
    skewed = np.arange(3000) % 20 == 7
    X[:, skewed] = rng.lognormal(size=(200, 150))
    for weights, expected in [(skewed + 1e-4, "corrected"), (~skewed, "nominal")]:
        selector = SelectKFWER(feature_weights=weights, memory=tmp_path)
        assert selector.fit(X, y).pvalue_method_ == expected


@pytest.mark.slow
def test_the_audit_takes_a_function_of_x(rng):
    X, y = sparse.csr_matrix(rng.poisson(0.1, (200, 100))), np.arange(200) < 30
    selector = SelectKFWER(feature_weights=lambda X: X.sum(axis=0))
    audit = audit_error_rate(selector, X, y, n_permutations=RUNS, random_state=0)
    assert holds(audit.n_selected > 0, 0.05)


def test_golub(golub):
    selectors = SelectKFWER(), SelectKFWER(k=10), SelectFDP()
    fits = [
        each.set_params(feature_weights="variance").fit(*golub) for each in selectors
    ]
    assert [fit.rejected_.sum() for fit in fits] == [121, 194, 275]


@pytest.mark.parametrize("control", [kfwer_control, fdp_control])
@pytest.mark.parametrize("container", [pd.Series, dict])
def test_weights_are_paired_with_pvalues_by_name(control, container):
    pvalues = pd.Series({"a": 0.03, "b": 0.5})
    result = control(pvalues, weights=container({"b": 0.1, "a": 1.9}))
    assert result.rejected.tolist() == [True, False]


def test_weights_may_name_a_column_that_was_dropped(rng):
    X, y = planted(rng, n_columns=6)
    X = pd.DataFrame(X, columns=list("abcdef")).assign(f=1.0)
    weights = dict(zip("fedcba", range(6, 0, -1), strict=True))
    model = make_pipeline(VarianceThreshold(), SelectKFWER(feature_weights=weights))
    model.set_output(transform="pandas").fit(X, y)
    assert_allclose(model[1].feature_weights_, np.arange(1, 6) / 3)
    del weights["a"]
    with pytest.raises(ValueError, match="'a'"):
        model.fit(X, y)


def test_a_nullable_weight_that_is_missing_is_named(rng):
    weights = pd.array([1, None, *range(28)], dtype="Int64").astype(object)
    with pytest.raises(ValueError, match="missing .NaN., for feature 'x1'"):
        SelectKFWER(feature_weights=weights).fit(*planted(rng))
