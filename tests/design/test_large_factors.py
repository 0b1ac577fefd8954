"""Crossed factors with many levels are never made dense, and that changes no result."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, sparse

from skfwer import SelectKFWER, scores
from skfwer._compute import confounders

N_ROWS = 700


def crossed(rng, layout):
    first = rng.integers(90, size=N_ROWS)
    second = {
        "random": rng.integers(70, size=N_ROWS),
        "islands": first // 30 * 25 + rng.integers(25, size=N_ROWS),
        "chain": (first + rng.integers(2, size=N_ROWS)).clip(1, 88),
    }[layout]
    table = pd.DataFrame({"first": first, "second": second, "nested": second // 9})
    # The second number adds nothing to the factors.
    return table.astype("category").assign(age=rng.normal(size=N_ROWS), code=second)


def columns_and_y(rng, table):
    y = table["age"].to_numpy() + rng.normal(size=N_ROWS)
    X = rng.lognormal(size=(N_ROWS, 6)) * (rng.random((N_ROWS, 6)) < 0.6)
    X[:, 0] += 2 * y
    X[:, 1] = np.sin(table["code"])  # which the factors determine
    X[:3, 2] = np.nan
    return X, y


@pytest.mark.parametrize("layout", ["random", "islands", "chain"])
@pytest.mark.repetitive
def test_nominal_pvalues_equal_statsmodels(rng, layout):
    table = crossed(rng, layout)
    X, y = columns_and_y(rng, table)
    X[:200, 3] = np.nan
    selector = SelectKFWER(scores.f_regression, pvalue_method="nominal")
    pvalues = selector.fit(X, y, covariates=table).pvalues_
    dummies, expected = pd.get_dummies(table).to_numpy(float), []
    for x in X.T[2:]:
        rows = ~np.isnan(x)
        design = np.c_[y[rows], linalg.orth(dummies[rows], rcond=1e-10)]
        expected.append(sm.OLS(x[rows], design).fit().pvalues[0])
    assert_allclose(pvalues[2:], expected, rtol=1e-8)
    assert pvalues[0] < 1e-20
    assert pvalues[1] == 1


@pytest.mark.parametrize(
    ("target", "container", "options"),
    [
        ("two", np.asarray, {}),
        ("two", sparse.csr_matrix, {"pvalue_method": "corrected"}),
        ("three", np.asarray, {"pvalue_method": "corrected"}),
        ("number", sparse.csc_array, {"pvalue_method": "corrected"}),
        ("time", np.asarray, {}),
    ],
)
@pytest.mark.repetitive
def test_results_equal_those_of_dense_dummies(
    rng, monkeypatch, target, container, options
):
    table = crossed(rng, "islands")
    X, y = columns_and_y(rng, table)
    score, y = {
        "two": (scores.f_classif, y > 0),
        "three": (scores.f_classif, np.digitize(y, [-0.6, 0.6])),
        "number": (scores.f_regression, y),
        "time": (scores.logrank_survival, np.c_[rng.random(N_ROWS) < 0.8, np.exp(y)]),
    }[target]

    def fit():
        return SelectKFWER(score, **options).fit(container(X), y, covariates=table)

    ours = fit()
    monkeypatch.setattr(confounders, "MANY_TERMS", np.inf)
    by_dummies = fit()
    assert ours.rejected_[0]
    assert_array_equal(ours.rejected_, by_dummies.rejected_)
    assert_allclose(ours.pvalues_, by_dummies.pvalues_, rtol=1e-8)
    assert_allclose(ours.inflation_, by_dummies.inflation_, rtol=1e-8)


def test_terms_that_the_strata_all_but_explain_leave_no_basis():
    # LAPACK would keep the first pivot, however small.
    kept, inverse = confounders._whitened(np.eye(3) * 1e-25, np.ones(3))
    assert (kept.shape, inverse.shape) == ((0,), (0, 0))
