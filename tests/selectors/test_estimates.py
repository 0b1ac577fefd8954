"""`summary(estimates=True)`, against statsmodels and SciPy."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

from skfwer import SelectKFWER, scores
from tests.containers import CONTAINERS
from tests.test_stored import load

pytestmark = pytest.mark.filterwarnings("ignore::skfwer.EmptySelectionWarning")
ROWS = np.arange(80)
Y, Z = ROWS % 2, np.sin(ROWS)
DESIGNS = {
    "none": ({}, np.ones((80, 1))),
    "covariate": ({"covariates": Z}, np.c_[np.ones(80), Z]),
    "pairs": ({"groups": ROWS // 2}, np.eye(40)[ROWS // 2]),
}


@pytest.fixture
def X(rng):
    X = (rng.normal(size=(80, 5)) + np.outer(Y + Z, [1, -1, 0, 0, 0])) * [
        1,
        50,
        0.01,
        1,
        1,
    ]
    X[:, 3], X[:, 4] = X[:, 3] + 1e4, np.maximum(X[:, 4], 0)
    return X


def estimates(score, X, y, **design):
    selector = SelectKFWER(score, pvalue_method="nominal").fit(X, y, **design)
    return (
        selector.summary(estimates=True)
        .sort_index()[["estimate", "std_error"]]
        .to_numpy()
    )


@pytest.mark.parametrize("container", ["fortran", "csr"])
@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("numeric", [False, True])
def test_least_squares(numeric, design, container, X):
    (arguments, terms), y = DESIGNS[design], 3 * Y + np.cos(3 * ROWS) if numeric else Y
    X[::7, 1] = np.nan
    expected = []
    for x in X.T:
        response, term = (y, x) if numeric else (x, y)
        fit = sm.OLS(
            response, np.c_[term - np.nanmean(term), terms], missing="drop"
        ).fit()
        expected.append([fit.params[0], fit.bse[0]])
    score = scores.f_regression if numeric else scores.f_classif
    assert_allclose(
        estimates(score, CONTAINERS[container](X), y, **arguments), expected, rtol=1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize("container", ["fortran", "csr", "dask"])
@pytest.mark.parametrize("design", ["none", "covariate", "factor"])
def test_the_log_hazard_ratio_is_that_of_a_cox_model(design, container, rng):
    n = 400
    z, site = rng.normal(size=n), np.arange(n) % 3
    rare, rarest = rng.permutation(n) < 20, rng.permutation(n) < 4
    X = np.c_[
        rare,
        rarest,
        rng.lognormal(size=n),
        z + rng.normal(size=n) / 2,
        rng.normal(size=(n, 3)),
        rng.random((n, 20)) < 0.03,
    ]
    log_risk = X[:, :5] @ [np.log(8), np.log(3), 0.3, 0.5, 1] + z / 2
    time, event = rng.exponential(np.exp(-log_risk)).round(3), rng.random(n) < 0.8
    covariates = {"none": None, "covariate": z, "factor": site.astype(str)}[design]
    fits = [
        sm.PHReg(
            time,
            np.c_[x, z] if design == "covariate" else x,
            event,
            strata=site if design == "factor" else None,
        ).fit(method="bfgs")
        for x in X.T
    ]
    found = estimates(
        scores.logrank_survival,
        CONTAINERS[container](X),
        np.c_[event, time],
        covariates=covariates,
    )
    assert_allclose(found[:, 0], [fit.params[0] for fit in fits], atol=0.1)
    assert_allclose(found[:, 1], [fit.bse[0] for fit in fits], rtol=0.2)


def test_welch_and_moderated_errors_give_their_statistics(X):
    difference = X[Y == 1].mean(axis=0) - X[Y == 0].mean(axis=0)
    t = stats.ttest_ind(X[Y == 1], X[Y == 0], equal_var=False).statistic
    assert_allclose(
        estimates(scores.welch_classif, X, Y),
        np.c_[difference, difference / t],
        rtol=1e-6,
    )
    for design in ({}, {"covariates": Z}):
        selector = SelectKFWER(scores.moderated_classif).fit(
            stats.zscore(X), Y, **design
        )
        table = selector.summary(estimates=True)
        assert_allclose(
            (table["estimate"] / table["std_error"]) ** 2, table["statistic"]
        )


@pytest.mark.parametrize("score", [scores.f_classif, scores.f_regression])
def test_each_target_and_batch(score, X):
    X[3, 1], targets = np.nan, np.c_[Y, ROWS < 30]
    table = SelectKFWER(score).fit(X, targets).summary(per_target=True, estimates=True)
    for number, y in enumerate(targets.T):
        own = table[table["target"] == number].sort_index()
        assert_allclose(
            own[["estimate", "std_error"]], estimates(score, X, y), rtol=1e-6
        )
    batches = SelectKFWER(score).partial_fit(X[:-1], Y[:-1]).partial_fit(X[-1:], Y[-1:])
    assert_allclose(
        batches.summary(estimates=True)["estimate"].sort_index(),
        estimates(score, X, Y)[:, 0],
    )


def test_each_column_names_its_test(X):
    frame = pd.DataFrame({"dose": X[:, 0], "site": (ROWS % 3).astype(str)})
    table = SelectKFWER().fit(frame, Y).summary(estimates=True)
    assert table["test"].tolist() == ["ANOVA F test", "Pearson chi-squared test"]
    assert table["estimate"].isna().tolist() == [False, True]
    assert np.isnan(
        [
            estimates(scores.kruskal_classif, X, Y),
            estimates(scores.f_classif, X, ROWS % 3),
        ]
    ).all()


def test_an_old_pickle_asks_for_a_fit():
    with pytest.raises(ValueError, match="Fit it again"):
        load("0.2.0")[-1][0].summary(estimates=True)
