"""What a fitted selector keeps, and what it does not."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.datasets import load_wine
from sklearn.feature_selection import SelectFwe

from skfwer import SelectKFWER, scores

pytestmark = pytest.mark.filterwarnings("ignore::skfwer.EmptySelectionWarning")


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
