import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from skfwer import PostHocBound, SelectKFWER, scores
from tests.containers import CONTAINERS

BOTH = [scores.binned_classif, scores.binned_regression]


def by_scipy(score, x, y):
    x, y = x[~np.isnan(x)], y[~np.isnan(x)]
    n_bins = np.clip(len(x) // 8, 2, 6)
    bins = np.floor(n_bins * (stats.rankdata(x) - 0.5) / len(x))
    if score is scores.binned_regression:
        return tuple(stats.f_oneway(*(y[bins == b] for b in np.unique(bins))))
    table = stats.contingency.crosstab(bins, y).count
    return stats.chi2_contingency(table, correction=False)[:2]


@pytest.mark.parametrize("score", BOTH)
@pytest.mark.parametrize("container", ["fortran", "csr", "csc", "dask", "polars"])
@pytest.mark.parametrize("n_rows", [30, 121])
def test_equals_scipy_on_the_bins(score, container, n_rows, rng):
    X, y = rng.normal(size=(n_rows, 10)), rng.permutation(n_rows) % 3
    X[:, 2:6] = X[:, 2:6].round()
    X[:, 4:8] = X[:, 4:8].clip(0)
    X[:, ::2] = np.where(rng.random((n_rows, 5)) < 0.2, np.nan, X[:, ::2])
    expected = np.transpose([by_scipy(score, x, y) for x in X.T])
    assert_allclose(score(CONTAINERS[container](X), y), expected, atol=1e-12)


@pytest.mark.parametrize("score", BOTH)
def test_a_constant_or_empty_column_is_not_tested(score):
    X = np.c_[np.ones(40), np.zeros(40), np.full(40, np.nan)]
    assert_array_equal(score(X, np.arange(40) % 2), [[0] * 3, [1] * 3])


def shapes(score, rng):
    """The first two columns depend on y, in ways that no F test sees."""
    X, y = rng.normal(size=(400, 20)), rng.permutation(400) % 2
    if score is scores.binned_regression:
        X[:, :2] = rng.uniform(-2, 2, (400, 2))
        return X, X[:, 0] ** 2 + np.abs(2 * X[:, 1]) + rng.normal(size=400)
    X[y == 1, 0] *= 3
    X[y == 1, 1] = rng.choice([-1, 1], 200) + X[y == 1, 1] / 5
    return X, y


@pytest.mark.parametrize("score", BOTH)
@pytest.mark.parametrize("method", ["stepdown", "permutation"])
@pytest.mark.parametrize("pvalue_method", ["auto", "corrected"])
@pytest.mark.parametrize("design", [None, "covariates", "groups"])
def test_finds_a_u_a_variance_and_two_modes(score, method, pvalue_method, design, rng):
    X, y = shapes(score, rng)
    arguments = {"covariates": rng.normal(size=400)} if design == "covariates" else {}
    if design == "groups":
        X, y, arguments = X.repeat(2, 0), y.repeat(2), {"groups": np.arange(800) // 2}
    options = {"method": method, "pvalue_method": pvalue_method, "random_state": 0}
    selector = SelectKFWER(score, alpha=0.01, n_permutations=199, **options)
    assert selector.fit(X, y, **arguments).get_support(indices=True).tolist() == [0, 1]
    assert_array_equal(selector.transform(X), X[:, :2])


@pytest.mark.parametrize("score", BOTH)
def test_has_a_bound_and_no_direction(score, rng):
    X, y = shapes(score, rng)
    assert PostHocBound(score).fit(X, y).max_false_positives([0, 1, 2]) == 1
    with pytest.raises(ValueError, match=f"'less' does not work.*{score.__name__}"):
        SelectKFWER(score, alternative="less").fit(X, y)
