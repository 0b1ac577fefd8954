"""`groups` and `covariates`."""

import warnings
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, stats
from sklearn import config_context, feature_selection
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_validate
from sklearn.pipeline import make_pipeline
from statsmodels.discrete.discrete_model import MNLogit
from statsmodels.duration.hazard_regression import PHReg

from skfwer import (
    EmptySelectionWarning,
    SelectFDP,
    SelectKFWER,
    audit_error_rate,
    scores,
)
from skfwer._compute.confounders import Confounders
from skfwer._design.cox import fit_cox
from skfwer._design.models import fit_classes
from skfwer._input.target import Survival
from tests.containers import CONTAINERS
from tests.data import planted, user_f_test
from tests.monte_carlo import attains, exceeds

pytestmark = pytest.mark.filterwarnings("ignore::skfwer.EmptySelectionWarning")
Nominal = partial(SelectKFWER, pvalue_method="nominal")
LINEAR = [
    scores.f_classif,
    scores.kruskal_classif,
    scores.f_regression,
    scores.spearman_regression,
]


@pytest.fixture
def study(rng):
    covariates = pd.DataFrame(
        {
            "age": rng.normal(50, 10, 90),
            "site": rng.choice(list("abcd"), 90),
            "sex": rng.integers(2, size=90),
        }
    )
    y = rng.integers(3, size=90)
    X = rng.normal(size=(90, 8)) + np.outer(covariates["age"] / 10, np.arange(8) % 2)
    X[:, 0] += 2 * y
    X[:, 4] = (X[:, 4] > 0.5) * 1.0
    X[::5, 1] = X[covariates["site"] == "a", 2] = X[y == 2, 3] = np.nan
    return X, y, covariates


def test_equals_r(gse7390):
    genes, clinical, in_r = gse7390
    selector = Nominal().fit(
        genes, clinical["event"], covariates=clinical[["age", "er", "grade"]]
    )
    assert_allclose(selector.pvalues_, in_r["p_event_adjusted"], rtol=1e-8)


@pytest.mark.parametrize("score", LINEAR)
@pytest.mark.filterwarnings("ignore:.*missing=.test.")
@pytest.mark.repetitive
def test_equals_the_partial_f_test_of_statsmodels(score, study):
    X, y, covariates = study
    on_ranks, expected = (
        score in (scores.kruskal_classif, scores.spearman_regression),
        [],
    )
    for x in X.T:
        table = covariates.assign(x=x, y=y)
        table = (
            table.assign(x=table["x"].rank(), y=table["y"].rank())
            if on_ranks
            else table
        ).dropna()
        term = "C(y)" if "classif" in score.__name__ else "y"
        small, full = (
            smf.ols(f"x ~ age + site + sex {more}", table).fit()
            for more in ("", f"+ {term}")
        )
        expected.append(full.compare_f_test(small)[:2])
    selector = Nominal(score).fit(X, y, covariates=covariates)
    assert_allclose(np.c_[selector.scores_, selector.pvalues_], expected, rtol=1e-8)


@pytest.mark.parametrize("container", [np.array, sparse.csr_array])
@pytest.mark.parametrize("n_pairs", [12, 10_000])
def test_pairs_give_the_paired_t_test(container, n_pairs, rng):
    before = rng.normal(size=(n_pairs, 5)) * 5
    after = before + rng.normal(size=(n_pairs, 5)) + 3 / n_pairs**0.5
    after[3, 0] = np.nan
    rows = rng.permutation(2 * n_pairs)
    X, y, groups = np.r_[before, after][rows], rows >= n_pairs, rows % n_pairs
    selector = SelectKFWER().fit(container(X), y, groups=groups)
    expected = stats.ttest_rel(before, after, nan_policy="omit").pvalue
    assert_allclose(selector.nominal_pvalues_, expected, rtol=1e-8)
    assert f"independent units are the {n_pairs} groups" in selector.guarantee_


@pytest.mark.parametrize("score", [*LINEAR, scores.welch_classif, user_f_test])
@pytest.mark.parametrize("method", ["stepdown", "permutation"])
def test_replicates_are_averaged(score, method, rng):
    groups = np.repeat(np.arange(30), rng.integers(1, 5, 30))
    X = (
        rng.lognormal(size=(len(groups), 10))
        + np.outer(groups % 2, np.arange(10) < 2) * 5
    )
    if score is not user_f_test:
        X[::3, 4], X[:, 5] = np.nan, 0.1
    means = pd.DataFrame(X).groupby(groups).mean().to_numpy(copy=True)
    means[:, 5] = means[:, 5].round(12)
    selector = SelectKFWER(score, method=method, n_permutations=39, random_state=0)
    expected = clone(selector).fit(means, np.arange(30) % 2)
    selector.fit(X, groups % 2, groups=[f"donor {g}" for g in groups])
    assert_allclose(selector.adjusted_pvalues_, expected.adjusted_pvalues_, rtol=1e-7)
    assert_array_equal(selector.transform(X), X[:, expected.rejected_])


@pytest.mark.parametrize("container", ["csr", "dask", "fortran"])
@pytest.mark.parametrize("score", [scores.f_classif, scores.spearman_regression])
@pytest.mark.parametrize(
    "options", [{"pvalue_method": "corrected"}, {"method": "permutation"}]
)
@pytest.mark.filterwarnings("ignore:.*missing=.test.")
@pytest.mark.repetitive
def test_any_container(container, score, options, study):
    X, y, covariates = study
    design = {"groups": np.arange(90) // 6, "covariates": covariates}
    selector = SelectKFWER(score, n_permutations=19, random_state=0, **options)
    expected = clone(selector).fit(X, y, **design)
    selector.fit(CONTAINERS[container](X), y, **design)
    assert selector.rejected_[0]
    assert_allclose(selector.pvalues_, expected.pvalues_, rtol=1e-6)
    assert_allclose(selector.adjusted_pvalues_, expected.adjusted_pvalues_, rtol=1e-6)


def test_pairs_are_enumerated_and_corrected_as_flips_of_sign(rng):
    differences = rng.lognormal(size=(9, 12)) * rng.choice([-1, 1, 1, 1, 1], (9, 12))
    X, y, groups = (
        np.r_[0 * differences, differences],
        np.arange(18) > 8,
        np.arange(18) % 9,
    )
    flipped = np.array(list(product([1, -1], repeat=9))) @ differences
    flipped = np.abs(flipped) / np.linalg.norm(differences, axis=0)
    selector = SelectKFWER(method="permutation").fit(X, y, groups=groups)
    assert selector.adjusted_pvalues_.min() == np.mean(
        flipped.max(axis=1) >= flipped[0].max() - 1e-12
    )
    assert "which is exact" in selector.guarantee_
    exact = np.mean(flipped >= flipped[0] - 1e-12, axis=0)
    corrected = SelectKFWER(pvalue_method="corrected").fit(X, y, groups=groups).pvalues_
    assert np.abs(np.log2(corrected / exact))[exact < 0.2].max() < 1
    assert corrected.min() >= 2 / 512 * (1 - 1e-9)
    with pytest.warns(EmptySelectionWarning, match="16 ways.*2/16"):
        selector.fit(X[groups < 4], y[groups < 4], groups=groups[groups < 4])


@pytest.mark.parametrize("columns", [["site"], ["age", "site"]])
def test_columns_with_nan_see_the_same_permutations(columns, study):
    X, y, covariates = study
    X = np.r_[np.nan_to_num(X), np.zeros((1, 8))]
    # The last row is a site of its own, so its values can make no difference.
    covariates = pd.concat([covariates, covariates[:1].assign(site="z")])[columns]
    selector = SelectKFWER(
        method="permutation", n_permutations=39, random_state=0, alpha=0.3
    )
    expected = clone(selector).fit(X, np.r_[y, 0], covariates=covariates)
    X[-1, ::2] = np.nan
    selector.fit(X, np.r_[y, 0], covariates=covariates)
    assert_allclose(selector.critical_values_, expected.critical_values_, rtol=1e-7)
    assert ("approximate" in selector.guarantee_) == ("age" in columns)


@pytest.mark.filterwarnings("ignore:.*missing=.test.")
def test_covariates_in_any_form(study):
    X, y, covariates = study
    expected = Nominal().fit(X, y, covariates=covariates).pvalues_
    dummies = pd.get_dummies(covariates).to_numpy(float)
    for form in [
        covariates.to_numpy(),
        covariates.to_numpy().tolist(),
        pl.DataFrame(covariates.to_dict("list")),
        covariates.assign(site=pd.Categorical(pd.factorize(covariates["site"])[0])),
        np.c_[dummies, dummies[:, 0] * 1e9 - 7, np.ones(90)],
        sparse.csr_array(dummies),
    ]:
        assert_allclose(
            Nominal().fit(X, y, covariates=form).pvalues_, expected, rtol=1e-8
        )


@pytest.mark.parametrize("dtype", [float, np.float32])
@pytest.mark.parametrize(
    "options", [{"pvalue_method": "corrected"}, {"method": "permutation"}]
)
@pytest.mark.filterwarnings("ignore:.*missing=.test.")
def test_a_feature_that_the_covariates_explain(dtype, options, study):
    X, y, covariates = study
    X[:, 5], X[:, 6], X[:, 7] = (
        0.3 * covariates["age"] + 1000,
        covariates["site"] == "b",
        0.1,
    )
    X[3, 6] = np.nan
    selector = SelectKFWER(n_permutations=39, **options)
    selector.fit(X.astype(dtype), y, covariates=covariates)
    assert selector.pvalues_[5:].tolist() == [1, 1, 1]
    assert selector.rejected_[0]


def test_survival_tracks_the_adjusted_cox_model(gse7390):
    genes, clinical, in_r = gse7390
    selector = SelectKFWER(scores.logrank_survival)
    data = genes.assign(old=clinical["age"] >= 55), clinical[["event", "time"]]
    selector.fit(*data, covariates=clinical[["age", "er", "grade"]])
    logs = np.log([selector.nominal_pvalues_[:-1], in_r["p_cox_adjusted"]])
    assert np.corrcoef(logs)[0, 1] > 0.95
    assert selector.pvalues_[-1] > 0.05
    assert "Cox model" in selector.guarantee_


def test_the_models_of_y_equal_statsmodels(rng):
    z, strata = rng.normal(size=(2000, 2)), rng.integers(3, size=2000)
    confounders = Confounders.of(strata, z)
    y = (z @ [[0, 1, 0], [0, 0, -1]] + rng.gumbel(size=(2000, 3))).argmax(axis=1)
    expected = MNLogit(y, np.c_[z, np.eye(3)[strata]]).fit(disp=0).predict()
    assert_allclose(
        fit_classes(confounders, np.eye(3)[y]).expected, expected, atol=1e-3
    )

    time, event = rng.exponential(np.exp(z[:, 0])).round(1), rng.random(2000) < 0.7
    risk = np.exp(z @ PHReg(time, z, event, strata=strata, ties="breslow").fit().params)
    at_risk = (strata == strata[:, None]) & (time >= time[:, None])
    expected = risk * ((event / (at_risk @ risk)) @ at_risk)
    assert_allclose(
        fit_cox(confounders, Survival(time, event * 1.0, time)).expected,
        expected,
        rtol=2e-3,
    )


@pytest.mark.parametrize("curved", [False, True])
def test_the_guarantee_names_the_model_of_y(curved, rng):
    z = rng.normal(size=300)
    y = (z**2 if curved else z) + rng.normal(size=300)
    X = np.c_[y + rng.normal(size=300), z**2 + rng.normal(size=300)]
    selector = SelectKFWER(scores.f_regression).fit(X, y, covariates=z)
    assert selector.rejected_.tolist() == [True, False]
    assert ("splines" if curved else "linearly") in selector.guarantee_


@pytest.mark.parametrize("design", ["groups", "pairs", "covariates"])
@pytest.mark.parametrize("score", [scores.f_classif, scores.contingency_classif])
@pytest.mark.repetitive
def test_labels_get_the_least_pvalue_of_their_levels(score, design, rng):
    rows = np.arange(120)
    y = rows // 2 % 2
    design = {
        "groups": {"groups": rows // 2},
        "pairs": {"groups": rows // 4},
        "covariates": {"covariates": rng.normal(size=120)},
    }[design]
    codes = np.c_[
        rng.integers(2, size=120) + 2 * y, rng.integers(3, size=120), rows % 7 > 2
    ]
    X = pd.DataFrame(codes).astype(str) if score is scores.f_classif else codes
    expected = [
        Nominal().fit(pd.get_dummies(column), y, **design).pvalues_.min() * count
        for column, count in zip(codes.T, [4, 3, 1], strict=True)
    ]
    assert_allclose(
        Nominal(score).fit(X, y, **design).pvalues_, np.minimum(expected, 1)
    )
    for options in ({}, {"pvalue_method": "corrected"}, {"method": "permutation"}):
        selector = SelectKFWER(
            score, n_permutations=99, alpha=0.01, random_state=0, **options
        )
        assert selector.fit(X, y, **design).rejected_.tolist() == [True, False, False]


@pytest.mark.slow
def test_house_sales_given_their_neighbourhood(ames):
    X = ames[0].select_dtypes(exclude="number")
    selector = SelectKFWER(scores.f_regression)
    selector.fit(X.drop(columns="Neighborhood"), ames[1], covariates=X["Neighborhood"])
    assert selector.rejected_.sum() >= 29


@pytest.mark.parametrize("grouped", [False, True])
@pytest.mark.parametrize("method", ["stepdown", "permutation"])
def test_a_function_that_names_covariates_gets_them(grouped, method, rng):
    seen = []

    def own(X, y, covariates):
        seen.append((len(X), pd.crosstab(covariates["site"].to_numpy(), y).to_numpy()))
        return scores.f_classif(X, y)

    X, y = planted(rng)
    groups = np.arange(80) % 20 * 2 + y if grouped else None
    table = pd.DataFrame({"site": np.where(np.arange(80) % 20 < 5, "a", "b")})
    SelectKFWER(own, method=method, n_permutations=39).fit(
        X, y, groups=groups, covariates=table
    )
    assert seen[0][0] == (len(set(groups)) if grouped else 80)
    assert all(np.array_equal(counts, seen[0][1]) for _, counts in seen)


def test_sizes_that_go_with_y_warn_once(rng):
    groups = np.repeat(np.arange(50), np.where(np.arange(50) < 10, 1, 6))
    with pytest.warns(
        UserWarning, match="equally many rows.*log of the size"
    ) as caught:
        selector = SelectKFWER(min_features=1).fit(
            rng.normal(size=(250, 9)), groups < 10, groups=groups
        )
    assert len(caught) == 1
    assert "size of a group is associated with y" in selector.guarantee_


@pytest.mark.parametrize(("sizes", "warns"), [([1, 1], True), ([3, 4], False)])
def test_the_sizes_of_a_class_of_two_groups_are_noticed(sizes, warns, rng):
    groups = np.repeat(np.arange(44), [*sizes, *np.tile(np.arange(1, 8), 6)])
    X = rng.normal(size=(len(groups), 9))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        SelectKFWER().fit(X, groups < 2, groups=groups)
    assert any("size of a group" in str(each.message) for each in caught) == warns


def test_ordered_visits_are_tested_by_their_slopes(rng):
    groups, visit = np.divmod(np.arange(100), 5)
    X = rng.normal(size=(20, 5, 50)).cumsum(axis=1)
    weights = np.array([-2, -1, 0, 1, 2])
    expected = stats.ttest_1samp(weights @ X, 0).pvalue
    selector = SelectKFWER(scores.f_regression).fit(
        X.reshape(100, 50), visit, groups=groups
    )
    assert_allclose(selector.nominal_pvalues_, expected)
    assert "not exchangeable" in selector.guarantee_


ROWS = np.arange(80)


@pytest.mark.parametrize(
    ("score", "design", "message"),
    [
        (scores.f_classif, {"groups": ROWS[1:]}, "groups have inconsistent lengths"),
        (
            scores.f_classif,
            {"covariates": np.ones((79, 2))},
            "covariates have inconsistent",
        ),
        (scores.f_classif, {"groups": [None, *ROWS[1:]]}, "groups contains a missing"),
        (
            scores.f_classif,
            {"covariates": pd.DataFrame({"age": [*ROWS[1:], np.nan]})},
            "'age' of covariates.*missing.*row 79",
        ),
        (scores.f_classif, {"covariates": ROWS.astype("datetime64[D]")}, "dates"),
        (scores.f_classif, {"covariates": ROWS < 40}, "covariates determine y"),
        (scores.f_classif, {"covariates": ROWS}, "covariates determine y"),
        (
            scores.f_regression,
            {"covariates": (ROWS < 40) * 3},
            "covariates determine y",
        ),
        (
            scores.f_classif,
            {"covariates": ROWS.astype(str)},
            "too few rows.*determine y",
        ),
        (scores.f_classif, {"groups": ROWS < 40}, "too few groups"),
        (scores.f_classif, {"groups": 0 * ROWS}, "too few groups"),
        (scores.welch_classif, {"groups": np.maximum(ROWS, 39)}, "too few groups"),
        (
            scores.welch_classif,
            {"groups": ROWS % 40},
            "welch_classif.*groups within which",
        ),
        (
            user_f_test,
            {"covariates": ROWS % 7},
            "user-defined score user_f_test does not work with covariates",
        ),
        (
            scores.fisher_classif,
            {"groups": ROWS // 2},
            "fisher_classif.*cannot be averaged",
        ),
    ],
)
def test_bad_input(score, design, message, rng):
    with pytest.raises(ValueError, match=message):
        SelectKFWER(score).fit(planted(rng)[0], ROWS < 40, **design)


def test_inf_names_its_column(rng):
    X, y = planted(rng)
    X[3, 8] = np.inf
    for given, design in product([X, sparse.csr_array(X)], ["groups", "covariates"]):
        with pytest.raises(ValueError, match="Column 8 of X contains inf"):
            SelectKFWER().fit(given, y, **{design: ROWS % 9})


@pytest.mark.filterwarnings("ignore:.*too few arrangements")
def test_groups_that_add_nothing_warn(rng):
    with pytest.warns(UserWarning, match="only 5 of 75 groups"):
        SelectKFWER().fit(planted(rng)[0], ROWS < 40, groups=ROWS % 75)


def test_partial_fit_does_not_forget_a_design(rng):
    X, y = planted(rng)
    for design in ({"groups": ROWS}, {"covariates": ROWS % 7}):
        with pytest.raises(ValueError, match="groups or covariates"):
            SelectKFWER().fit(X, y, **design).partial_fit(X, y)


def test_the_cache_keys_on_them(tmp_path, rng):
    X, y = planted(rng)
    selector = SelectKFWER(method="permutation", n_permutations=39, random_state=0)
    for design in [
        {},
        *({n: ROWS % k} for n in ("groups", "covariates") for k in (7, 9)),
    ]:
        cached = clone(selector).set_params(memory=tmp_path).fit(X, y, **design)
        assert_array_equal(
            cached.critical_values_, selector.fit(X, y, **design).critical_values_
        )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*too few arrangements")
def test_pipelines_and_routing(rng):
    X, y = planted(rng)
    design = {
        "groups": ROWS // 8,
        "covariates": pd.DataFrame({"age": rng.normal(size=80)}),
    }
    pipeline = make_pipeline(SelectFDP(min_features=1), LogisticRegression())
    pipeline.fit(
        X, y, **{f"selectfdp__{name}": value for name, value in design.items()}
    )
    assert_array_equal(pipeline[0].pvalues_, SelectFDP().fit(X, y, **design).pvalues_)
    with config_context(enable_metadata_routing=True):
        pipeline[0].set_fit_request(groups=True, covariates=True)
        options = {"cv": GroupKFold(2), "error_score": "raise"}
        search = GridSearchCV(pipeline, {"selectfdp__alpha": [0.01]}, **options).fit(
            X, y, **design
        )
        folds = cross_validate(
            pipeline, X, y, params=design, return_estimator=True, **options
        )
    assert_array_equal(search.best_estimator_[0].pvalues_, pipeline[0].pvalues_)
    assert all("the 5 groups" in fitted[0].guarantee_ for fitted in folds["estimator"])


@pytest.mark.parametrize("name", ["groups", "covariates"])
@pytest.mark.repetitive
def test_the_audit_respects_the_design(name, rng):
    units = ROWS // 4 if name == "groups" else ROWS < 40
    y = units % 2 if name == "groups" else rng.random(80) < 0.1 + 0.7 * units
    X = rng.normal(size=(80, 50)) + 2 * rng.normal(size=(20, 50))[units * 1]
    options = {name: units, "n_permutations": 100, "random_state": 0}
    ours = SelectKFWER(method="permutation", n_permutations=19, alpha=0.25)
    assert attains(audit_error_rate(ours, X, y, **options).n_selected > 0, 0.25)
    theirs = audit_error_rate(feature_selection.SelectFwe(), X, y, **options)
    assert exceeds(theirs.n_selected > 0, 0.5)


@pytest.mark.parametrize("n_rows", [300, 3000])
def test_one_huge_value_has_the_probability_of_its_row(n_rows, rng):
    """On many rows the probability of the most extreme y underflows, which is no bound."""
    z = rng.normal(size=n_rows)
    y = rng.random(n_rows) < 1 / (1 + np.exp(2.5 - z / 4))
    X = rng.normal(size=(n_rows, 6))
    X[np.flatnonzero(y)[:6], np.arange(6)] = n_rows * np.array([1, 2, 3, 5, 10, 100])
    selector = SelectKFWER(pvalue_method="corrected", min_features=1)
    selector.fit(X, y, covariates=z)
    assert selector.nominal_pvalues_.max() < 0.01
    # That row is in the class about once in 13 times.
    assert 0.01 < selector.pvalues_.min() <= selector.pvalues_.max() < 0.3


def test_a_few_rows_that_rank_as_y_does_are_not_selected(rng):
    y, X = np.arange(60.0), rng.normal(size=(60, 500))
    X[:, 0] += y / 8
    X[:, 1] = np.where(y % 10 == 0, y, np.nan)  # as one order in 360 would
    selector = SelectKFWER(scores.spearman_regression).fit(X, y)
    assert selector.nominal_pvalues_[1] < 1e-10
    assert selector.pvalues_[1] == pytest.approx(1 / 360)
    assert selector.rejected_[:2].tolist() == [True, False]
