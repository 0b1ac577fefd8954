"""Inputs that could give a wrong result in silence, waste memory, or get a poor message."""

import pickle

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.datasets import load_wine
from sklearn.feature_selection import SelectFwe, VarianceThreshold
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import TargetEncoder

from skfwer import (
    PostHocBound,
    SelectFDP,
    SelectKFWER,
    UselessBound,
    audit_error_rate,
    fdp_control,
    kfwer_control,
    scores,
)
from tests.data import TRUE, planted

pytestmark = pytest.mark.filterwarnings("ignore::skfwer.EmptySelectionWarning")


@pytest.mark.parametrize("Estimator", [SelectKFWER, PostHocBound])
def test_a_reordered_series_in_a_dict_of_covariates_warns(Estimator, rng):
    X, y = planted(rng)
    age = pd.Series(rng.normal(size=80)).sort_values()
    with pytest.warns(UserWarning, match="covariates.*order"):
        Estimator().fit(pd.DataFrame(X), y, covariates={"age": age})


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


def test_prepivoting_fills_nan_alike_in_dense_and_sparse_x(rng):
    selector = SelectKFWER(method="permutation", pvalue_method="corrected")
    selector.set_params(n_permutations=99, random_state=0)
    for _ in range(3):
        X, y = planted(rng, n_rows=40)
        X = np.where(rng.random(X.shape) < 0.1, np.nan, X > 1)
        dense = selector.fit(X, y).adjusted_pvalues_
        assert_allclose(selector.fit(sparse.csr_array(X), y).adjusted_pvalues_, dense)


@pytest.mark.parametrize("method", ["stepdown", "permutation"])
def test_two_classes_against_the_rest_are_one_test(method, rng):
    X, y = planted(rng)
    plain, per_class = (
        SelectKFWER(per_class=flag, method=method, random_state=0).fit(X, y)
        for flag in (False, True)
    )
    assert_array_equal(per_class.adjusted_pvalues_, plain.adjusted_pvalues_)
    assert_array_equal(per_class.target_pvalues_, [plain.pvalues_] * 2)


@pytest.mark.parametrize("per_class", [False, True])
def test_a_quantity_as_classes_is_refused_before_the_work_grows(per_class, rng):
    X, y = rng.normal(size=(5000, 3)), rng.integers(1000, 3000, 5000)
    design = {} if per_class else {"covariates": X[:, 0]}
    with pytest.raises(ValueError, match="so many classes.*f_regression"):
        SelectKFWER(per_class=per_class).fit(X, y, **design)


@pytest.mark.filterwarnings("ignore:Features:UserWarning", "ignore::RuntimeWarning")
def test_empty_columns_cost_little_and_change_nothing(rng):
    y, s = rng.permutation(400) % 20, 2**16
    counts = rng.poisson(0.2 + 3 * np.outer(y == 0, np.arange(1000) < 5))
    used = np.sort(rng.choice(s, 1000, replace=False))
    counts = sparse.csr_array(counts)
    X = sparse.csr_array((counts.data, used[counts.indices], counts.indptr), (400, s))
    selector = SelectKFWER(pvalue_method="nominal").fit(X, y)
    stored = pickle.dumps(selector)
    assert len(stored) < 4 * len(pickle.dumps(SelectFwe().fit(X, y)))
    opened = pickle.loads(stored)
    assert opened.summary(effects=True).equals(selector.summary(effects=True))
    assert_allclose(opened.pvalues_, scores.f_classif(X, y)[1])
    later = X[:, ::-1]  # which fills columns that were empty
    both = scores.f_classif(sparse.vstack([X, later]), np.r_[y, y])[1]
    assert_allclose(opened.partial_fit(later, y).pvalues_, both)


@pytest.mark.parametrize("score", [scores.f_classif, scores.f_regression])
@pytest.mark.parametrize("batches", [False, True])
def test_a_pickle_holds_no_value_of_a_row(score, batches, rng):
    X, y = load_wine(return_X_y=True)
    X = X + rng.normal(100, 5, X.shape)
    selector = SelectKFWER(score, pvalue_method="nominal")
    stored = pickle.dumps((selector.partial_fit if batches else selector.fit)(X, y))
    assert not any(value.tobytes() in stored for value in X.ravel())


def test_an_ordered_y_is_ranked_by_its_order(rng):
    X, codes = rng.normal(size=(60, 5)), rng.integers(3, size=60)
    y = pd.Categorical.from_codes(codes, ["mild", "moderate", "acute"], ordered=True)
    assert_allclose(
        scores.spearman_regression(X, y), scores.spearman_regression(X, codes)
    )


def test_a_dict_under_cross_validation_asks_for_a_frame(rng):
    X, y = planted(rng)
    model = make_pipeline(SelectKFWER(), LogisticRegression())
    params = {"selectkfwer__covariates": {"age": X[:, -1]}}
    with pytest.raises(ValueError, match="pass a frame"):
        cross_validate(model, X, y, params=params, error_score="raise")
    params = {"selectkfwer__covariates": pd.DataFrame({"age": X[:, -1]})}
    assert cross_validate(model, X, y, params=params)["test_score"].mean() > 0.9


def test_the_advice_on_one_side_works(rng):
    X, three = rng.normal(size=(60, 5)), rng.permutation(60) % 3
    selector = SelectKFWER(alternative="greater")
    with pytest.raises(ValueError, match="Give each class a 0/1 column"):
        selector.fit(X, np.c_[three, three > 0])
    assert len(selector.fit(X, np.c_[np.eye(3)[three], three > 0]).targets_) == 4
    with pytest.raises(ValueError, match="per_class=True"):
        selector.fit(X, three)
    assert len(selector.set_params(per_class=True).fit(X, three).targets_) == 3


def test_a_class_of_one_row_is_named(rng):
    y = np.array(["rare", *"ab" * 10])
    with pytest.raises(ValueError, match="Class 'rare' has one row"):
        SelectKFWER(scores.welch_classif, per_class=True).fit(rng.random((21, 3)), y)


@pytest.mark.parametrize("argument", ["X", "y", "groups", "covariates"])
def test_a_lazy_frame_is_refused(argument, rng):
    X, y = planted(rng)
    with pytest.raises(TypeError, match=f"{argument} .*collect"):
        SelectKFWER().fit(**{"X": X, "y": y, argument: pl.LazyFrame({"a": y})})


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_dask_x_gives_a_frame_when_one_is_asked_for(library, rng):
    X, y = planted(rng)
    frame = SelectFDP().set_output(transform=library).fit_transform(da.from_array(X), y)
    assert type(frame).__module__.startswith(library)
    assert_array_equal(frame.to_numpy(), X[:, TRUE])


@pytest.mark.slow
def test_the_audit_of_a_pipeline_sees_a_step_that_leaks_y(rng):
    X, y = rng.integers(30, size=(500, 20)), rng.integers(2, size=500)
    model = make_pipeline(TargetEncoder(), SelectKFWER(), LogisticRegression())
    audit = audit_error_rate(model, X, y, n_permutations=40, random_state=0)
    assert audit.confidence_interval[0] > 0.05
    assert "TargetEncoder" in str(audit)


def test_the_audit_of_a_harmless_pipeline_is_that_of_its_selector(rng):
    X, y = planted(rng)
    selector, options = (
        SelectKFWER(alpha=0.5),
        {"n_permutations": 12, "random_state": 0},
    )
    model = make_pipeline(VarianceThreshold(), selector, LogisticRegression())
    alone, inside = (audit_error_rate(e, X, y, **options) for e in (selector, model))
    assert alone.n_selected.any()
    assert_array_equal(inside.n_selected, alone.n_selected)
    with pytest.raises(TypeError, match="or a Pipeline that has one"):
        audit_error_rate(model[:1], X, y)


def test_the_earlier_names_of_the_bound_work_in_silence(rng):
    X, y = planted(rng)
    bound = pickle.loads(pickle.dumps(UselessBound(alpha=0.1).fit(X, y)))
    assert isinstance(bound, PostHocBound)
    assert bound.max_useless(range(8)) == bound.max_false_positives(range(8)) == 3
