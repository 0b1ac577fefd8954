"""Log hazard ratios, against statsmodels' Cox model."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from statsmodels.duration.hazard_regression import PHReg

from skfwer import (
    SelectKFWER,
    scores,
)

# Any other warning is an error, so a fit outside `warns` asserts that there is none.
pytestmark = pytest.mark.filterwarnings("ignore::skfwer.EmptySelectionWarning")


def estimates(X, y, **design):
    selector = SelectKFWER(scores.logrank_survival, pvalue_method="nominal").fit(
        X, y, **design
    )
    return (
        selector.summary(estimates=True)
        .sort_index()[["estimate", "std_error"]]
        .to_numpy()
    )


def by_statsmodels(x, y, z):
    kept = ~np.isnan(x)
    fit = PHReg(y[kept, 1], np.c_[x, z][kept], y[kept, 0]).fit(
        method="bfgs", gtol=1e-6, maxiter=500
    )
    return fit.params[0], fit.bse[0]


@pytest.mark.parametrize("outlier", [30, 99, 400])
@pytest.mark.repetitive
def test_an_outlier_at_the_earliest_event_does_not_stop_the_iteration(outlier, rng):
    x = rng.normal(size=400)
    y = np.c_[np.ones(400), rng.exponential(np.exp(-x))]
    first = y[:, 1].argmin()
    # So large a risk explains its own event in full, and leaves the others as they were.
    expected = by_statsmodels(
        np.delete(x, first), np.delete(y, first, 0), np.empty((399, 0))
    )
    x[first] = outlier
    assert_allclose(estimates(x[:, None], y)[0], expected, rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("container", [np.array, sparse.csr_array])
@pytest.mark.parametrize("n_covariates", [0, 3])
def test_each_column_is_fitted_on_its_observed_rows(container, n_covariates, rng):
    z = rng.normal(size=(500, n_covariates))
    latent = rng.normal(size=(500, 4)) + z.sum(axis=1, keepdims=True) / 2
    X = np.c_[latent[:, :2] > 1, np.exp(latent[:, 2]) / 3, latent[:, 3]]
    y = np.c_[
        rng.random(500) < 0.8,
        rng.exponential(np.exp(-X @ [1, 0, 0.4, 0.5] - z.sum(axis=1) / 3)),
    ]
    X[:, :3][rng.random((500, 3)) < 0.3] = np.nan
    found = estimates(container(X), y, covariates=z if n_covariates else None)
    expected = np.array([by_statsmodels(x, y, z) for x in X.T])
    assert_allclose(found[:, 0], expected[:, 0], atol=0.01)
    assert_allclose(found[:, 1], expected[:, 1], rtol=0.02)


def test_a_fit_that_does_not_converge_gives_nan(rng, monkeypatch):
    x = rng.lognormal(size=200)
    y = np.c_[np.ones(200), rng.exponential(np.exp(-x))]
    monkeypatch.setattr("skfwer._design.hazard_ratios._MAX_STEPS", 1)
    assert np.isnan(estimates(x[:, None], y)).all()


def test_sparse_columns_that_are_empty_have_no_hazard_ratio(rng):
    y = np.c_[np.ones(30), rng.exponential(size=30)]
    selector = SelectKFWER(
        scores.logrank_survival, method="permutation", n_permutations=19
    )
    table = selector.fit(sparse.csr_array((30, 2)), y).summary(estimates=True)
    assert table["estimate"].isna().all()
