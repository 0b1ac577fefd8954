"""What all built-in scores have in common."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from scipy import sparse
from sklearn.feature_selection import SelectFwe, SelectKBest

from skfwer import scores
from tests.containers import CONTAINERS, LAYOUTS
from tests.scores.references import (
    ALL,
    ON_CLASSES,
    ON_MEASUREMENTS,
    ON_NUMBERS,
    assert_scores,
    data_for,
    reference,
)

every_score = pytest.mark.parametrize("score", ALL)
every_layout = pytest.mark.parametrize("layout", LAYOUTS)


@every_score
@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize("missing", [0, 0.1])
def test_equals_the_reference(score, container, missing, rng):
    X, y = data_for(score, rng)
    X[:, 1:][rng.random(X[:, 1:].shape) < missing] = np.nan
    before = X.copy()
    assert_scores(score(CONTAINERS[container](X), y), reference(score, before, y))
    assert_array_equal(X, before)


@every_score
def test_far_into_the_tail(score, rng):
    X, y = data_for(score, rng, n_rows=1500, n_columns=20)
    expected = reference(score, X, y)
    assert ((expected[1] > 1e-300) & (expected[1] < 1e-80)).any()
    assert_scores(score(X, y), expected)


@pytest.mark.parametrize("score", ON_MEASUREMENTS)
@given(
    seed=st.integers(0, 2**32),
    n_rows=st.integers(40, 90),
    power=st.integers(-400, 400),
    container=st.sampled_from(["fortran", "read-only", "csr", "csc"]),
)
@pytest.mark.repetitive
def test_units_and_row_order_do_not_matter(score, seed, n_rows, power, container):
    rng = np.random.default_rng(seed)
    X, y = data_for(score, rng, n_rows, n_columns=4)
    rows = rng.permutation(n_rows)
    rescaled = CONTAINERS[container](X[rows] * -(4.0**power))
    assert_scores(score(rescaled, y[rows]), reference(score, X, y), rtol=1e-7)


@every_score
@every_layout
@pytest.mark.parametrize("value", [0, 0.1, 1e9 + 0.1, -1e-200, np.nan])
def test_a_constant_column(score, layout, value, rng):
    X, y = data_for(score, rng)
    expected = reference(score, X, y)
    X[:, 3], expected[:, 3] = value, (0, 1)
    X[::9, 4], X[1::9, 4] = np.nan, np.nan
    X[~np.isnan(X[:, 4]), 4], expected[:, 4] = value, (0, 1)
    statistics, pvalues = score(layout(X), y)
    assert_scores((statistics, pvalues), expected)
    assert (statistics[3:5] == 0).all()
    assert (pvalues[3:5] == 1).all()


@every_score
@every_layout
def test_a_column_seen_in_one_class_or_one_row(score, layout, rng):
    X, y = data_for(score, rng)
    X[y != y[0], 0] = np.nan
    X[1:, 1] = np.nan
    statistics, pvalues = score(layout(X), y)
    assert statistics[:2].tolist() == [0, 0]
    assert pvalues[:2].tolist() == [1, 1]


@pytest.mark.parametrize("score", [scores.f_classif, scores.welch_classif])
@every_layout
@pytest.mark.parametrize(
    "values", [(0.1, 0.7, 0.3), (0.3, 0, 0), (1e9, 1e9 + 0.1, 1e9)]
)
def test_constant_within_classes(score, layout, values, rng):
    y = rng.permutation(np.arange(31) % 3)
    statistics, pvalues = score(layout(np.array(values)[y, None]), y)
    assert (statistics[0], pvalues[0]) == (np.inf, 0)


@pytest.mark.parametrize("score", ON_NUMBERS)
def test_a_perfect_fit(score, rng):
    y = rng.normal(size=50)
    assert score(np.outer(y, [3, -0.1]), y)[1].tolist() == [0, 0]


@pytest.mark.parametrize("score", ON_MEASUREMENTS)
@every_layout
@pytest.mark.parametrize(("dtype", "offset"), [(np.float32, 1000), (np.float64, 1e9)])
@pytest.mark.parametrize("moved", [slice(None), slice(7, 8)], ids=["all", "one"])
@pytest.mark.repetitive
def test_large_offsets(score, layout, dtype, offset, moved, rng):
    X, y = data_for(score, rng, n_columns=40)
    offsets = np.zeros(40)
    offsets[moved] = offset
    X = (X + offsets).astype(dtype)
    assert_scores(score(layout(X), y), reference(score, X - offsets, y))


@pytest.mark.parametrize("score", ON_MEASUREMENTS)
def test_columns_on_different_scales(score, rng):
    X, y = data_for(score, rng)
    scales = np.resize(2.0 ** np.array([-40, 40, 0, -700, 700]), X.shape[1])
    assert_scores(score(X * scales, y), reference(score, X, y))


@pytest.mark.parametrize("score", ON_NUMBERS)
def test_a_target_with_a_large_offset(score, rng):
    X, y = data_for(score, rng)
    X[::5, 2] = np.nan
    y = y + 1e9
    assert_scores(score(X, y), reference(score, X, y - 1e9))


@every_score
@pytest.mark.parametrize("layout", [np.array, sparse.csr_array])
@pytest.mark.parametrize(
    ("dtype", "low", "high"),
    [(bool, 0, 1), (np.uint8, 0, 255), (np.int32, -(2**31), 2**31 - 1)],
)
@pytest.mark.repetitive
def test_narrow_integers_do_not_overflow(score, layout, dtype, low, high, rng):
    y = np.arange(200_000) % 2
    X = np.where(rng.random((len(y), 2)) < 0.7 + 0.01 * y[:, None], high, low)
    assert_scores(score(layout(X.astype(dtype)), y), reference(score, X, y), rtol=1e-7)


@every_score
@pytest.mark.parametrize("container", ["read-only", "fortran", "csr", "csc", "dask"])
@pytest.mark.parametrize("value", [np.inf, -np.inf])
def test_inf_names_its_column(score, container, value, rng):
    X, y = data_for(score, rng)
    X[0 if value > 0 else 200, 7] = value
    with pytest.raises(ValueError, match="Column 7 of X contains inf"):
        score(CONTAINERS[container](X), y)
    with pytest.raises(ValueError, match="Column 'gene7' of X contains inf"):
        score(pd.DataFrame(X).add_prefix("gene"), y)


@pytest.mark.parametrize("score", ON_CLASSES)
def test_a_continuous_target(score, rng):
    X, y = data_for(score, rng)
    with pytest.raises(ValueError, match="continuous.*f_regression"):
        score(X, rng.normal(size=len(y)))


@pytest.mark.parametrize("score", [scores.f_classif, scores.kruskal_classif])
def test_nearly_distinct_integers(score, rng):
    X, y = data_for(score, rng)
    with pytest.warns(UserWarning, match="distinct values.*f_regression"):
        score(X, np.arange(len(y)) % 220)


@every_score
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (np.zeros_like, "one class|constant"),
        (lambda y: [*y[:-1], np.nan], "missing value.*row 239"),
        (lambda y: [None, *y[1:]], "missing value.*row 0"),
        (lambda y: [np.nan, *y[1:].astype(str)], "missing value"),
        (lambda y: pd.array([pd.NA, *y[1:].astype(str)]), "missing value"),
        (lambda y: [np.inf, *y[1:]], "y contains inf"),
        (lambda y: y[1:], r"240 rows.*\(239,\)"),
        (lambda y: np.c_[y, y], "1d array"),
        (lambda y: None, "y is None"),
    ],
)
def test_bad_targets(score, spoil, message, rng):
    X, y = data_for(score, rng)
    with pytest.raises(ValueError, match=message):
        score(X, spoil(y))


@pytest.mark.parametrize("score", ON_NUMBERS)
def test_labels_given_to_a_regression_score(score):
    with pytest.raises(ValueError, match="numeric.*f_classif"):
        score(np.eye(4), list("abab"))


def test_a_class_with_one_row(rng):
    X, y = rng.normal(size=(9, 3)), np.array(list("aaaabbbbc"))
    for score in (scores.f_classif, scores.kruskal_classif):
        assert_scores(score(X, y), reference(score, X, y))
    with pytest.raises(ValueError, match="Class 'c' has one row"):
        scores.welch_classif(X, y)
    with pytest.raises(ValueError, match="Class 'a' has one row"):
        scores.f_classif(X[:3], list("abc"))


@every_score
def test_works_in_the_selectors_of_scikit_learn(score, rng):
    X, y = data_for(score, rng)
    pvalues = reference(score, X, y)[1]
    assert_array_equal(SelectFwe(score).fit(X, y).get_support(), pvalues < 0.05 / 12)
    assert (
        SelectKBest(score, k=1).fit(X, y).get_support(indices=True) == pvalues.argmin()
    )


@every_score
def test_pickles_under_its_public_path(score):
    stored = pickle.dumps(score, protocol=0)
    assert stored.startswith(f"cskfwer.scores\n{score.__name__}\n".encode())
    assert pickle.loads(stored) is score


@pytest.mark.parametrize(
    ("score", "column"),
    [
        (scores.f_classif, "p_anova"),  # t.test(var.equal=TRUE)
        (scores.welch_classif, "p_welch"),  # oneway.test
        (scores.kruskal_classif, "p_kruskal"),  # kruskal.test
    ],
)
def test_equals_r_on_golub(score, column, golub, golub_in_r):
    np.testing.assert_allclose(score(*golub)[1], golub_in_r[column], rtol=1e-8)
