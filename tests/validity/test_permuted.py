"""The real permutations on which the check tries the nominal p-values."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skfwer import SelectKFWER, scores
from skfwer._validity.check import _Checker
from tests.permutation.literal import partial_pvalues

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture
def sample_of(monkeypatch):
    """Return a function that gives the sample of columns which the check of a fit takes."""
    checkers = []
    start = _Checker.__init__

    def remembered(checker, *arguments):
        start(checker, *arguments)
        checkers.append(checker)

    def sample(X, y, score=scores.f_classif, **design):
        SelectKFWER(score).fit(X, y, **design)
        return checkers[-1]._permuted_sample()

    monkeypatch.setattr(_Checker, "__init__", remembered)
    return sample


def test_given_a_covariate_y_moves_and_a_column_with_nan_stays(sample_of, rng):
    z, own = rng.normal(size=(2, 60))
    X, y = rng.normal(size=(60, 1)) + 3 * z[:, None], z + own
    X[:9] = np.nan
    sample = sample_of(X, y, scores.f_regression, covariates=z)
    literal = [partial_pvalues(X, y[rows], z) for rows in sample._permutations(0)[:5]]
    assert_allclose(sample.smallest_pvalues(0, 1)[:5], literal, rtol=1e-6)


def test_a_column_with_nan_is_permuted_within_its_batches(rng):
    y, batch = np.arange(60) < 30, np.arange(60) % 2 == 0
    X = rng.normal(size=(60, 60)) + 8 * np.outer(y, np.arange(60) < 20)
    X[batch] += 20
    X[rng.random(X.shape) < 0.1] = np.nan
    assert SelectKFWER().fit(X, y, covariates=batch).pvalue_method_ == "nominal"


def test_true_features_are_not_permuted_against_a_prior(sample_of, rng):
    y = np.arange(60) % 2
    X = rng.normal(size=(60, 100)) + 9 * np.outer(y, np.arange(100) < 50)
    ((_, columns),) = sample_of(X, y, scores.moderated_classif).complete
    assert columns.min() >= 50
    assert len(columns) > 45


def test_on_few_rows_a_hundred_thousand_columns_are_all_permuted(sample_of, rng):
    X = rng.normal(size=(6, 100_000))
    assert sample_of(X, np.arange(6) < 3).n_columns == 100_000


def test_welch_has_more_columns_permuted_than_the_f_test(sample_of, rng):
    X, y = rng.random((300, 1000)), np.arange(300) < 100
    assert sample_of(X, y).n_columns < 1000
    assert sample_of(X, y, scores.welch_classif).n_columns == 1000


def test_the_most_extreme_column_is_always_permuted(sample_of, rng):
    X, y = rng.normal(size=(300, 3000)), np.arange(300) < 100
    extreme = [7, 1234, 2998]
    X[0, extreme] = 1000
    ((_, columns),) = sample_of(X, y).complete
    assert set(extreme) <= set(columns)
    assert len(columns) < 1000
