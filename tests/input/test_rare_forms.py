"""Forms of input that few users bring give the result of the plain form, or a clear error."""

from decimal import Decimal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from skfwer import SelectKFWER, kfwer_control, scores

pytestmark = pytest.mark.filterwarnings("ignore::skfwer.EmptySelectionWarning")
Y = np.arange(40) % 2
X = np.random.default_rng(1).normal(size=(40, 3)) + np.outer(Y, [3, 0, 0])
Z = np.random.default_rng(2).permutation(40)
NUMERIC = {"score_func": scores.f_regression}
SURVIVAL = {"score_func": scores.logrank_survival}


def fitted(X=X, y=Y, covariates=None, **options):
    return SelectKFWER(**options).fit(X, y, covariates=covariates)


REFUSED = {
    "X is a record array": {"X": np.rec.fromarrays(X.T)},
    "each with its own name": {"X": dd.from_pandas(pd.DataFrame(X)[[]], 2)},
    "y has no columns": {"y": np.empty((40, 0))},
    "one class": {"y": np.zeros((40, 2))},
    "beyond 1e299": {"y": Z * 1e300, **NUMERIC},
    "needs 3 rows": {"X": X[:2], "y": Z[:2], **NUMERIC},
    "It holds text": {"y": np.c_[Y, Z].astype(str), **SURVIVAL},
    "covariates must be 1-D or 2-D": {"covariates": Z.reshape(-1, 1, 1) * [[1, 2]]},
    "a name is repeated": {
        "X": pd.DataFrame(X, columns=list("abc")),
        "feature_weights": pd.Series([1, 2, 3, 4], list("abca")),
    },
    "they are complex": {"score_func": lambda X, y: (X[0], X[0] * 1j)},
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_cannot_be_read_is_named(message):
    with pytest.raises((TypeError, ValueError), match=message):
        fitted(**REFUSED[message])


def records(values):
    return np.rec.fromarrays([values], names="value")


ALIKE = {
    "y of decimals": ("y", [Decimal(int(each)) for each in Z], Z),
    "y with a number as text": ("y", np.array([*range(39), "39"], object), range(40)),
    "y as a column": ("y", Z[:, None], Z),
    "y of one field": ("y", records(Z), Z),
    "covariates as records": ("covariates", records(Z), Z),
    "sparse covariates": ("covariates", sparse.csr_array(Z[:, None]), Z),
    "weights as a matrix": (
        "feature_weights",
        sparse.csr_matrix([[1, 2, 3]]).sum(axis=0),
        [1, 2, 3],
    ),
    "weights with the default index": (
        "feature_weights",
        pd.Series([1, 2, 3]),
        [1, 2, 3],
    ),
}


@pytest.mark.parametrize("name", ALIKE)
def test_equals_the_plain_form(name):
    argument, *forms = ALIKE[name]
    table = pd.DataFrame(X, columns=list("abc"))
    rare, plain = (fitted(table, **NUMERIC, **{argument: form}) for form in forms)
    assert_allclose(rare.adjusted_pvalues_, plain.adjusted_pvalues_)


def test_weights_with_labels_go_by_position_beside_plain_pvalues():
    pvalues, weights = [0.01, 0.02, 0.03], pd.Series([1, 2, 9], list("cab"))
    found, expected = (kfwer_control(pvalues, weights=w) for w in (weights, [1, 2, 9]))
    assert_array_equal(found.adjusted_pvalues, expected.adjusted_pvalues)


def test_weights_by_variance_of_numbers_beside_text():
    numbers = pd.DataFrame(X * [1, 2, 9], columns=list("abc"))
    mixed = numbers.assign(word=np.where(Z < 20, "low", "high"))
    found, expected = (
        fitted(each, feature_weights="variance").feature_weights_
        for each in (mixed, numbers)
    )
    assert_allclose(found[:3] / found[0], expected / expected[0])
    assert np.ptp(expected) > 0.1


def test_categories_and_decimals_survive_a_change_of_library():
    words = np.where(Y, "yes", "no")
    in_polars = pl.DataFrame(
        [
            pl.Series("word", words, pl.Categorical),
            pl.Series("price", [Decimal(int(each)) for each in 90 * Y + Z]),
        ]
    )
    found = SelectKFWER().set_output(transform="pandas").fit_transform(in_polars, Y)
    assert found.dtypes.tolist() == ["category", float]
    in_pandas = pd.DataFrame({"word": words, "code": pd.Categorical(Y)})
    found = SelectKFWER().set_output(transform="polars").fit_transform(in_pandas, Y)
    assert found.dtypes == [pl.String, pl.Int64]


def test_a_weight_is_not_given_to_one_of_two_namesakes():
    pvalues = pd.Series([0.1, 0.2, 0.3], list("aab"))
    with pytest.raises(ValueError, match="share a repeated name"):
        kfwer_control(pvalues, weights={"a": 1, "b": 2})


def test_a_record_y_is_permuted_by_its_last_field_for_a_users_score():
    def of_times(X, y, covariates):
        return scores.f_regression(X, y["time"] if y.dtype.names else y)

    time = Z + 10 * X[:, 1]
    records = np.rec.fromarrays([np.ones(40, bool), time], names="event,time")
    options = {"method": "permutation", "n_permutations": 39, "random_state": 0}
    found, expected = (
        fitted(y=y, covariates=Z, score_func=of_times, **options)
        for y in (records, time)
    )
    assert_array_equal(found.adjusted_pvalues_, expected.adjusted_pvalues_)


def test_an_error_about_the_only_target_names_no_target():
    with pytest.raises(ValueError, match="^The covariates determine y"):
        fitted(covariates=Y)


def test_no_pvalues_take_no_weights():
    assert kfwer_control([], weights=[]).rejected.shape == (0,)


def test_a_users_score_gets_one_row_of_coo_covariates_for_each_group():
    seen = []

    def remembering(X, y, covariates):
        seen.append(covariates.toarray().ravel())
        return scores.f_classif(X, y)

    pair = np.arange(40) // 2
    covariates = sparse.coo_matrix(Z[pair, None])
    selector = SelectKFWER(remembering, pvalue_method="nominal")
    selector.fit(X, pair % 2, groups=pair, covariates=covariates)
    assert_array_equal(seen[0], Z[:20])
