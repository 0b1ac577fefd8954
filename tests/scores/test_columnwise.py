import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.feature_selection import SelectFwe

from skfwer import SelectKFWER
from skfwer.scores import spearman_regression
from skfwer.scores._user import columnwise
from tests.containers import CONTAINERS
from tests.scores.references import assert_scores, data_for


@pytest.mark.parametrize("container", ["list", "csr", "coo", "polars", "dask"])
def test_equals_the_built_in_score(container, rng):
    X, y = data_for(spearman_regression, rng)
    X[::7, 1], X[:, 2], X[:, 3] = np.nan, 0.1, np.nan
    rho, pvalues = columnwise(stats.spearmanr)(CONTAINERS[container](X), y)
    assert_scores((np.abs(rho), pvalues), spearman_regression(X, y))


def test_pickles_by_its_public_function_and_plugs_in(rng):
    X, y = data_for(spearman_regression, rng)
    stored = pickle.dumps(columnwise(stats.pearsonr), protocol=0)
    assert b"\ncolumnwise" in stored
    assert SelectFwe(pickle.loads(stored)).fit(X, y).get_support()[
        [0, -1]
    ].tolist() == [1, 0]


def test_a_test_that_writes_leaves_the_data_alone():
    def scribble(x, y):
        x[:], y[:] = 0, 0
        return 1, 0.5

    X, y = np.eye(3), np.arange(3)
    columnwise(scribble)(X, y)
    assert (X.trace(), y.sum()) == (3, 3)


def test_errors_name_the_cause():
    X, y = pd.DataFrame({"a": [1.0, 2, 3], "b": [1, np.inf, 2]}), [1, 2, 3]
    with pytest.raises(ValueError, match="Column 'b' of X contains inf"):
        columnwise(stats.pearsonr)(X, y)
    with pytest.raises(ValueError, match=r"columnwise\(dot\) returned no p-values"):
        SelectKFWER(columnwise(np.dot)).fit(X[["a"]], y)
    with pytest.raises(ValueError, match="one class"):
        columnwise(stats.pearsonr)(X, [1, 1, 1])
    with pytest.raises(TypeError, match="test must be a function"):
        columnwise("pearsonr")
