import subprocess
import sys
from functools import partial

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, stats
from sklearn import feature_selection
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline
from statsmodels.stats.multitest import multipletests

from skfwer import SelectFDP, SelectKFWER, fdp_control, kfwer_control, scores
from tests.data import TRUE, fit_on_pvalues, planted, user_f_test


def t_test(X, y, **options):
    return stats.ttest_ind(X[y == 0], X[y == 1], **options)


def test_the_default_is_holm_on_anova(rng):
    X, y = planted(rng, effect=0.8)
    selector = SelectKFWER().fit(X, y)
    expected = stats.f_oneway(X[y == 0], X[y == 1])
    rejected, adjusted, *_ = multipletests(expected.pvalue, method="holm")
    assert rejected.any()
    assert_allclose(selector.scores_, expected.statistic, rtol=1e-9)
    assert_allclose(selector.pvalues_, expected.pvalue, rtol=1e-9)
    assert_allclose(selector.adjusted_pvalues_, adjusted, rtol=1e-9)
    assert_allclose(selector.critical_values_, 0.05 / np.arange(30, 0, -1))
    assert_array_equal(selector.get_support(), rejected)
    assert_array_equal(selector.transform(X), X[:, rejected])


@pytest.mark.parametrize(
    ("Selector", "control", "options"),
    [
        (SelectKFWER, kfwer_control, {"k": np.int64(3), "method": "single-step"}),
        (SelectKFWER, kfwer_control, {"k": 3, "method": "guo-romano", "alpha": 0.2}),
        (SelectFDP, fdp_control, {"gamma": np.float64(0.3), "method": "romano-shaikh"}),
        (SelectFDP, fdp_control, {"gamma": 0.2, "method": "stepdown-harmonic"}),
    ],
)
def test_parameters_reach_the_procedure(Selector, control, options, rng):
    selector = Selector(**options).fit(*planted(rng))
    expected = control(selector.pvalues_, **options)
    assert_array_equal(selector.adjusted_pvalues_, expected.adjusted_pvalues)
    assert_array_equal(selector.rejected_, expected.rejected)
    procedure, guarantee = str(expected).split("rejected. ")[1].split(": ")
    assert selector.guarantee_.startswith(f"{procedure} on ANOVA F tests: {guarantee}")


@pytest.mark.parametrize(
    "score_func",
    [user_f_test, t_test, partial(t_test, equal_var=False)],
)
def test_any_score_function_plugs_in(Selector, score_func, rng):
    assert_array_equal(Selector(score_func).fit(*planted(rng)).rejected_, TRUE)


@pytest.mark.parametrize(
    "as_labels",
    [
        lambda y: np.array(["b", "a"])[y],
        lambda y: y.astype(bool),
        lambda y: y.tolist(),
        lambda y: y * 2.0 - 1,
        lambda y: pd.Categorical(np.array(["b", "a"])[y], ["unused", "a", "b"]),
        lambda y: pd.Series(y, dtype="Int64", index=np.arange(len(y))[::-1]),
        lambda y: pd.Series(y.astype(str), dtype="string[pyarrow]"),
        lambda y: pd.DataFrame({"label": y.astype(str)}),
        lambda y: pl.Series(y.astype(str), dtype=pl.Categorical),
        lambda y: pl.DataFrame({"label": y}),
    ],
)
@pytest.mark.parametrize(
    ("method", "score_func"),
    [("stepdown", scores.f_classif), ("permutation", user_f_test)],
)
def test_labels_of_any_kind(as_labels, method, score_func, rng):
    X, y = planted(rng)
    selector = SelectKFWER(score_func, method=method, n_permutations=39, random_state=0)
    expected = clone(selector).fit(X, y).adjusted_pvalues_
    assert_allclose(
        selector.fit(X, as_labels(y)).adjusted_pvalues_, expected, rtol=1e-9
    )


@pytest.mark.parametrize("method", ["stepdown", "permutation"])
@pytest.mark.parametrize("container", [np.array, sparse.csr_array])
@pytest.mark.repetitive
def test_two_dimensional_y_is_passed_through(method, container, rng):
    y = np.eye(3, dtype=int)[np.arange(90) % 3]
    X = rng.poisson(1 + 5 * np.outer(y[:, 0], TRUE))
    selector = SelectKFWER(feature_selection.chi2, method=method, n_permutations=99)
    selector.set_params(random_state=0, pvalue_method="nominal").fit(container(X), y)
    assert_allclose(selector.pvalues_, feature_selection.chi2(X, y)[1])
    assert selector.rejected_[:5].all()


def test_no_y_with_a_function_that_ignores_it(rng):
    X = rng.normal(size=(50, 30)) + TRUE
    selector = SelectKFWER(lambda X, y: stats.ttest_1samp(X, 0))
    expected = multipletests(stats.ttest_1samp(X, 0).pvalue, method="holm")[0]
    assert_array_equal(selector.fit(X).rejected_, expected)
    with pytest.raises(ValueError, match="permutes y.*y is None"):
        selector.set_params(method="permutation").fit(X)


@pytest.mark.parametrize(
    "score_func",
    [feature_selection.mutual_info_classif, feature_selection.r_regression],
)
@pytest.mark.parametrize("n_columns", [2, 30])
def test_a_score_with_no_pvalues(Selector, score_func, n_columns, rng):
    X, y = planted(rng)
    with pytest.raises(ValueError, match=f"{score_func.__name__} returned no p-values"):
        Selector(score_func).fit(X[:, :n_columns], y)


@pytest.mark.parametrize(
    ("output", "problem"),
    [
        ((np.ones(29), np.ones(29)), r"shape \(29,\).*30 columns"),
        ((np.ones(30), 0.01), r"p-values of shape \(\)"),
        ((np.ones(30), np.ones((30, 2))), r"shape \(30, 2\)"),
        ((np.ones(30), np.full(30, 1.5)), r"1.5, outside \[0, 1\]"),
        ((np.ones(30), np.full(30, -np.inf)), "outside"),
        ((np.ones(30), ["small"] * 30), "not real numbers"),
        ((np.ones(30), None), "no p-values"),
    ],
)
def test_bad_output_names_the_function(output, problem, rng):
    def faulty(X, y, unused):
        return output

    with pytest.raises(ValueError, match=f"faulty returned.*{problem}"):
        SelectKFWER(partial(faulty, unused=0)).fit(*planted(rng))


def test_nan_pvalues_are_counted_in_one_warning(Selector):
    with pytest.warns(UserWarning, match="NaN for 2 of 4") as caught:
        selector = fit_on_pvalues(
            Selector(min_features=2), [np.nan, 0.001, np.nan, 0.5]
        )
    assert len(caught) == 1
    assert selector.get_support().tolist() == [False, True, False, True]
    assert_allclose(selector.adjusted_pvalues_, [np.nan, 0.004, np.nan, 1])


def test_a_score_function_cannot_change_the_data(rng):
    def centre_in_place(X, y):
        y[:] = 0
        X -= X.mean(axis=0)

    X, y = planted(rng)
    before = X.copy()
    with pytest.raises(ValueError, match="centre_in_place needs to write to X"):
        SelectKFWER(centre_in_place).fit(X, y)
    assert_array_equal(X, before)
    assert X.flags.writeable
    assert y.any()


@pytest.mark.parametrize("score_func", [scores.f_classif, t_test])
def test_inf_names_the_column(score_func, rng):
    X, y = planted(rng)
    X[3, 8] = np.inf
    with pytest.raises(ValueError, match="Column 'g8' of X contains inf"):
        SelectKFWER(score_func).fit(pd.DataFrame(X).add_prefix("g"), y)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("alpha", np.nan),
        ("method", "permutations"),
        ("pvalue_method", "exact"),
        ("min_features", -1),
        ("min_features", 0.5),
        ("n_permutations", 0),
        ("n_permutations", 10_000_001),
        ("random_state", "seed"),
        ("random_state", -1),
        ("n_jobs", 0),
        ("verbose", "yes"),
        ("memory", 3),
        ("score_func", "f_classif"),
    ],
)
def test_bad_parameters_are_refused_before_any_scoring(Selector, name, value):
    selector = Selector(lambda X, y: pytest.fail("scored")).set_params(**{name: value})
    with pytest.raises((ValueError, TypeError), match=f"{name}.*{value}"):
        selector.fit(np.eye(4), [0, 0, 1, 1])


@pytest.mark.parametrize("method", ["stepdown", "permutation"])
def test_k_above_the_number_of_features(method, rng):
    X, y = planted(rng)
    selector = SelectKFWER(k=30, method=method, random_state=0).fit(X, y)
    with pytest.warns(UserWarning, match="k=31 is above.*acts as k=30"):
        above = clone(selector).set_params(k=31).fit(X, y)
    assert_array_equal(above.adjusted_pvalues_, selector.adjusted_pvalues_)


def test_set_params_changes_nothing_until_the_next_fit(Selector, rng):
    X, y = planted(rng)
    selector = Selector().fit(X, y)
    summary, guarantee = selector.summary(), selector.guarantee_
    selector.set_params(alpha=0.9, min_features=20, method="guo-romano")
    selector.get_support()[:] = False
    assert_array_equal(selector.transform(X), X[:, :5])
    assert selector.summary().equals(summary)
    assert selector.guarantee_ == guarantee
    assert selector.fit(X, y).get_support().sum() >= 20


def test_a_failed_fit_changes_nothing(Selector, rng):
    X, y = planted(rng)
    selector = Selector()
    with pytest.raises(ValueError, match="one class"):
        selector.fit(X, 0 * y)
    with pytest.raises(NotFittedError):
        selector.transform(X)
    selector.fit(X, y)
    with pytest.raises(ValueError, match="one class"):
        selector.fit(pd.DataFrame(X[:, :3], columns=list("abc")), 0 * y)
    assert_array_equal(selector.transform(X), X[:, :5])


def test_summary():
    selector = fit_on_pvalues(SelectKFWER(min_features=2), [0.5, 0.03, 0.001])
    expected = {
        "name": ["x2", "x1", "x0"],
        "statistic": -np.log([0.001, 0.03, 0.5]),
        "pvalue": [0.001, 0.03, 0.5],
        "adjusted_pvalue": [0.003, 0.06, 0.5],
        "critical_value": [0.05 / 3, 0.025, 0.05],
        "rejected": [True, False, False],
        "selected": [True, True, False],
    }
    pd.testing.assert_frame_equal(selector.summary(), pd.DataFrame(expected, [2, 1, 0]))


def test_summary_ranks_underflowed_pvalues_by_statistic(rng):
    y = np.arange(3000) % 2
    X = rng.normal(size=(3000, 3)) + np.outer(y, [5, 9, 7])
    summary = SelectKFWER().fit(pd.DataFrame(X, columns=list("abc")), y).summary()
    assert (summary["pvalue"] == 0).all()
    assert summary["name"].tolist() == ["b", "c", "a"]


@pytest.mark.slow
def test_every_parameter_can_be_searched(rng):
    pipeline = Pipeline([("select", SelectKFWER()), ("model", LogisticRegression())])
    grid = {
        "select__k": np.array([1, 3]),
        "select__alpha": [0.01, 0.1],
        "select__method": ["stepdown", "permutation"],
        "select__score_func": [scores.f_classif, scores.kruskal_classif],
    }
    search = GridSearchCV(pipeline, grid, cv=2, error_score="raise").fit(*planted(rng))
    assert search.cv_results_["mean_test_score"].min() > 0.9


@pytest.mark.slow
def test_golub_in_a_grid_search(golub):
    X, y = golub
    pipeline = Pipeline([("select", SelectFDP()), ("model", LogisticRegression())])
    grid = {"select__gamma": np.linspace(0, 0.2, 3), "select__alpha": [0.01, 0.05]}
    search = GridSearchCV(pipeline, grid, cv=3, error_score="raise").fit(X, y)
    assert search.best_score_ > 0.9
    assert "M27891_at" in search.best_estimator_[:-1].get_feature_names_out()
    assert len(SelectFDP().fit(X, y).get_feature_names_out()) == 263
    assert len(SelectKFWER(k=10).fit(X, y).get_feature_names_out()) == 201


@pytest.mark.slow
def test_importing_loads_no_extra():
    program = (
        "import sys, sklearn.feature_selection; before = set(sys.modules); import skfwer;"
        "print(*{name.split('.')[0] for name in set(sys.modules) - before})"
    )
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert "skfwer" in loaded
    assert not {"pandas", "polars", "matplotlib", "tqdm", "dask"} & set(loaded)


def test_a_missing_extra_says_what_to_install(monkeypatch, rng):
    X, y = planted(rng)
    selector = SelectKFWER().fit(X, y)
    monkeypatch.setitem(sys.modules, "tqdm", None)
    with pytest.raises(ImportError, match=r"pip install tqdm.*\[progress\]"):
        SelectKFWER(method="permutation", verbose=True).fit(X, y)
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(
        ImportError, match=r"summary\(\) needs pandas.*pip install pandas"
    ):
        selector.summary()


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda X, y: (pl.DataFrame(X).lazy(), y), r"LazyFrame.*collect\(\)"),
        (lambda X, y: (da.from_array(X[:, 0]), y), r"2-D.*\(80,\)"),
        (lambda X, y: (da.from_array(X + 1j), y), "must be numeric.*complex"),
        (lambda X, y: (X * 1e301, y), "Column 0 of X holds values beyond 1e300"),
        (lambda X, y: (X, y + 1j), "Complex data not supported in y"),
        (lambda X, y: (X, np.ma.array(y, mask=np.arange(80) == 7)), "missing.*row 7"),
        (lambda X, y: (X, np.array([1, "a"], dtype=object)[y]), "cannot be ordered"),
    ],
)
def test_unusable_input_names_the_cause(spoil, message, rng):
    with pytest.raises((TypeError, ValueError), match=message):
        SelectKFWER().fit(*spoil(*planted(rng)))


@pytest.mark.filterwarnings("ignore::skfwer.EmptySelectionWarning")
def test_messages_name_the_likely_mistake(rng):
    X, y = planted(rng)
    with pytest.raises(ValueError, match=r"inconsistent.*pass X\.T"):
        SelectKFWER().fit(X.T, y)
    with pytest.raises(ValueError, match="Drop the rows in which y is missing"):
        SelectKFWER().fit(X, np.where(y, np.nan, 0))
    for call in (SelectKFWER().fit, SelectKFWER().partial_fit):
        with pytest.raises(TypeError, match="SelectKFWER.*no sample_weight.*a count"):
            call(X, y, sample_weight=y)
        with pytest.raises(TypeError, match="unexpected keyword argument 'group'"):
            call(X, y, group=y)
    with pytest.raises(ValueError, match="'pandas', 'polars'; got 'panda'"):
        SelectKFWER().set_output(transform="panda")
