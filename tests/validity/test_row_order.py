"""Dependence between rows that shows in their order gets a warning."""

import numpy as np
import pytest
from scipy import signal, sparse
from sklearn import config_context, datasets
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import make_pipeline

from skfwer import PostHocBound, SelectFDP, SelectKFWER, ValidityWarning, scores
from tests.data import user_f_test

# Any other warning is an error, so a test with no `warns` asserts that there is none.
pytestmark = pytest.mark.filterwarnings("ignore::skfwer.EmptySelectionWarning")
DEPENDENT = "neighbouring rows.*groups.*metadata routing"


def series(rng, rho, shape):
    return signal.lfilter([1], [1, -rho], rng.normal(size=shape), axis=0)


def replicates(rng):
    subject = np.repeat(np.arange(40), 4)
    X = rng.normal(size=(40, 200))[subject] + rng.normal(size=(160, 200)) / 2
    return X, rng.permutation(40)[subject] % 2, subject


@pytest.mark.parametrize("rho", [0.7, 0.9])
@pytest.mark.parametrize("Estimator", [SelectKFWER, SelectFDP, PostHocBound])
@pytest.mark.parametrize("method", [None, "permutation"])
def test_autocorrelated_series_warn(rho, Estimator, method, rng):
    X, y = series(rng, rho, (300, 100)), series(rng, rho, 300)
    estimator = Estimator(scores.f_regression, n_permutations=39)
    estimator.set_params(method=method or estimator.method)
    with pytest.warns(ValidityWarning, match=DEPENDENT):
        assert "neighbouring rows" in estimator.fit(X, y).guarantee_


@pytest.mark.parametrize(
    "score", [scores.f_classif, scores.kruskal_classif, user_f_test]
)
@pytest.mark.parametrize("container", [np.array, sparse.csr_array])
def test_replicates_warn_until_they_are_named(score, container, rng):
    X, y, subject = replicates(rng)
    selector = SelectKFWER(score, pvalue_method="nominal")
    with pytest.warns(ValidityWarning, match=DEPENDENT):
        assert selector.fit(container(X), y).rejected_.any()
    assert not selector.fit(container(X), y, groups=subject).rejected_.any()


def test_a_search_that_keeps_the_groups_warns_until_it_routes_them(rng):
    X, y, subject = replicates(rng)
    model = make_pipeline(SelectKFWER(min_features=1), LogisticRegression())
    search = GridSearchCV(model, {"selectkfwer__k": [1]}, cv=GroupKFold(2))
    with pytest.warns(ValidityWarning, match=DEPENDENT):
        search.fit(X, y, groups=subject)
    with config_context(enable_metadata_routing=True):
        model[0].set_fit_request(groups=True)
        search.fit(X, y, groups=subject)


def test_a_trend_warns_until_it_is_a_covariate(rng):
    time = np.linspace(-3, 3, 300)
    X = time[:, None] + rng.normal(size=(300, 50))
    y = time + rng.normal(size=300) * 2
    selector = SelectKFWER(scores.f_regression)
    with pytest.warns(ValidityWarning, match=DEPENDENT):
        selector.fit(X, y + np.sin(3 * time) * 3)
    assert not selector.fit(X, y, covariates=time).rejected_.any()


@pytest.mark.parametrize("n_rows", [12, 60, 3000])
def test_independent_rows_that_are_sorted_by_y_are_quiet(n_rows, rng):
    y = np.sort(rng.normal(size=n_rows))
    X = rng.normal(size=(n_rows, 30)) + 3 * y[:, None] ** 2
    SelectKFWER(scores.f_regression, pvalue_method="nominal").fit(X, y)
    SelectKFWER(pvalue_method="nominal").fit(X[:, :5] - 3 * y[:, None] ** 2, y > 0)


@pytest.mark.parametrize(
    "name", ["iris", "wine", "breast_cancer", "digits", "diabetes", "linnerud"]
)
def test_the_data_of_scikit_learn_are_quiet(name):
    X, y = getattr(datasets, f"load_{name}")(return_X_y=True)
    score = scores.f_regression if y.dtype == float else scores.f_classif
    assert "may not hold" not in SelectKFWER(score).fit(X, y).guarantee_


@pytest.mark.slow
def test_the_real_data_are_quiet(golub, words, khan, yeast, ames, gse7390):
    for X, y in [golub, words, khan, yeast, (gse7390[0], gse7390[1]["event"])]:
        assert "may not hold" not in SelectKFWER().fit(X, y).guarantee_
    assert "may not hold" not in SelectKFWER(scores.f_regression).fit(*ames).guarantee_


def test_rows_sorted_by_a_lognormal_y_are_quiet(rng):
    log_y = np.sort(rng.normal(size=400)) * 1.5
    X = 3 * log_y[:, None] + rng.normal(size=(400, 20))
    assert SelectKFWER(scores.f_regression).fit(X, np.exp(log_y)).rejected_.all()


def test_long_runs_of_one_donor_warn(rng):
    donor = np.arange(6000) // 600
    X = rng.normal(size=(10, 30))[donor] + rng.normal(size=(6000, 30))
    with pytest.warns(ValidityWarning, match=DEPENDENT):
        SelectKFWER().fit(X, donor % 2)


def test_what_a_covariate_explains_of_the_neighbours_is_no_dependence(rng):
    slow = series(rng, 0.95, 300)
    X, y = slow[:, None] + rng.normal(size=(300, 40)) / 2, series(rng, 0.8, 300)
    with pytest.warns(ValidityWarning, match=DEPENDENT):
        SelectKFWER(scores.f_regression).fit(X, y)
    SelectKFWER(scores.f_regression).fit(X, y, covariates=slow)


def test_a_few_visits_of_each_subject_are_no_series(rng):
    subject, visit = np.divmod(np.arange(400), 10)
    X = series(rng, 0.9, (10, 40, 30)).swapaxes(0, 1).reshape(400, 30)
    selector = SelectKFWER(scores.f_regression).fit(X, visit, groups=subject)
    assert "neighbouring rows" not in selector.guarantee_


def test_labels_are_averaged_in_their_groups_before_neighbours_are_compared(rng):
    # The rows of a group lie far apart, and only the later ones follow their neighbours.
    groups = np.arange(1200) % 300
    X, y = series(rng, 0.95, (300, 30))[groups] > 0, series(rng, 0.95, 300)[groups] > 0
    X[:300] = rng.random((300, 30)) < 0.5
    with pytest.warns(ValidityWarning, match="neighbouring rows"):
        SelectKFWER(scores.contingency_classif).fit(X, y, groups=groups)


def test_sorted_classes_with_unordered_means_are_no_series(rng):
    y = np.arange(600) // 50
    X = rng.normal(size=(600, 20)) + 3 * rng.normal(size=(12, 20))[y]
    assert SelectKFWER().fit(X, y).rejected_.all()
