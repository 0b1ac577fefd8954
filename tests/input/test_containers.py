"""Odd containers give the float64 array's result, or an error that names them."""

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from skfwer import SelectionDisplay, SelectKFWER, scores
from tests.data import TRUE, planted

pytestmark = pytest.mark.filterwarnings("ignore::skfwer.EmptySelectionWarning")

PANDAS_DTYPES = [
    *("bool", "int8", "uint64", "float16", "float32", "object", "boolean", "UInt8"),
    *("Float32", "bool[pyarrow]", "int16[pyarrow]"),
    *(
        pd.SparseDtype(*a)
        for a in [(bool, False), (int, 0), (float, 0), (float, np.nan)]
    ),
]
NUMPY_DTYPES = [bool, "i1", "u8", "f2", "f4", ">i4", np.longdouble, object]


def flags(seed):
    X, y = planted(np.random.default_rng(seed), n_rows=40, n_columns=6)
    return (X > 1) * 1.0, y


def assert_same_fit(score, given, X, y):
    found, expected = (
        SelectKFWER(score, pvalue_method="corrected").fit(data, y)
        for data in (given, X)
    )
    assert_allclose(found.nominal_pvalues_, expected.nominal_pvalues_, rtol=1e-9)
    assert_allclose(found.pvalues_, expected.pvalues_, rtol=1e-7)


some_score = st.sampled_from(
    [scores.f_classif, scores.spearman_regression, scores.contingency_classif]
)


@pytest.mark.slow
@given(
    st.integers(0, 99), st.lists(st.sampled_from(PANDAS_DTYPES), min_size=1), some_score
)
def test_any_mixture_of_pandas_dtypes(seed, dtypes, score):
    X, y = flags(seed)
    frame = pd.DataFrame(X > 0).astype({j: dtypes[j % len(dtypes)] for j in range(6)})
    assert_same_fit(score, frame, X, y)


@given(
    st.integers(0, 99),
    st.sampled_from(NUMPY_DTYPES),
    st.sampled_from([np.array, np.asfortranarray, sparse.csr_array, sparse.lil_matrix]),
    some_score,
)
def test_any_numpy_dtype(seed, dtype, container, score):
    X, y = flags(seed)
    if dtype in ("f2", ">i4", object):  # SciPy has no such sparse matrices
        container = np.array
    assert_same_fit(score, container(X.astype(dtype)), X, y)


@pytest.mark.parametrize("form", ["sparse", "objects", "list"])
def test_pandas_na(form, rng):
    X, y = planted(rng)
    X[3, 1] = np.nan
    objects = np.where(np.isnan(X), pd.NA, X)
    columns = {j: pd.arrays.SparseArray(x, fill_value=pd.NA) for j, x in enumerate(X.T)}
    given = {
        "sparse": pd.DataFrame(columns),
        "objects": objects,
        "list": objects.tolist(),
    }
    assert_array_equal(SelectKFWER().fit_transform(given[form], y), X[:, :5])


def test_sparse_dummies_beside_a_sparse_number(rng):
    X, y = planted(rng)
    frame = pd.get_dummies(pd.Series(y.astype(str)), sparse=True)
    frame["amount"] = pd.arrays.SparseArray(X[:, 0].clip(0), fill_value=0)
    selected = SelectKFWER().fit_transform(frame, y)
    assert_array_equal(selected.toarray(), np.c_[1 - y, y, X[:, 0].clip(0)])


@pytest.mark.parametrize(
    "labels",
    [
        np.arange(30) + 7000,
        np.arange(30) / 4,
        pd.MultiIndex.from_product([["a", "b"], range(15)]),
    ],
)
def test_names_that_are_not_strings(labels, rng):
    X, y = planted(rng)
    frame = pd.DataFrame(X, columns=labels)
    selector = SelectKFWER().fit(frame, y)
    expected = set(map(str, frame.columns[:5]))
    assert set(selector.summary()["name"][:5]) == expected
    assert set(SelectionDisplay.from_estimator(selector).top_names) == expected
    with pytest.raises(ValueError, match="same order"):
        selector.transform(frame.iloc[:, ::-1])
    assert selector.fit(X, y).summary()["name"].str.startswith("x").all()


@pytest.mark.parametrize(
    ("name", "advice"), [("AnnData", r"adata\.X"), ("_CSRDataset", "to_memory")]
)
def test_an_object_that_only_has_a_shape(name, advice):
    with pytest.raises(TypeError, match=f"{name}.*{advice}"):
        SelectKFWER().fit(type(name, (), {"shape": (4, 2)})(), [0, 0, 1, 1])


@pytest.mark.parametrize("library", [pd, pl])
def test_transform_gives_an_array_of_its_own(library, rng):
    X, y = planted(rng)
    frame = library.DataFrame(X[:, :5].copy())
    SelectKFWER().fit_transform(frame, y)[:] = 0
    assert_array_equal(frame, X[:, :5])


def test_dtypes_survive_a_change_of_library():
    y = np.arange(40) % 2
    incomplete = [None, *y[1:].tolist()]
    dtypes = {"a": "Int64", "b": "boolean", "c": "float32", "d": "UInt8"}
    frame = pd.DataFrame(dict.fromkeys(dtypes, incomplete)).astype(dtypes)
    in_polars = SelectKFWER().set_output(transform="polars").fit_transform(frame, y)
    assert in_polars.dtypes == [pl.Int64, pl.Boolean, pl.Float32, pl.UInt8]
    back = SelectKFWER().set_output(transform="pandas").fit_transform(in_polars, y)
    pd.testing.assert_frame_equal(back, frame)


@pytest.mark.parametrize("method", ["guo-romano", "permutation"])
@pytest.mark.parametrize(
    "score", [scores.fisher_classif, scores.welch_classif, scores.f_classif]
)
def test_raising_on_floating_point_errors(score, method, rng):
    X, y = planted(rng, n_rows=4000, effect=6)
    with np.errstate(all="raise"):
        selector = SelectKFWER(score, method=method, n_permutations=39, alpha=0.03)
        assert score(X > 2, y)[1][0] == 0
        assert selector.fit(X > 2, y).rejected_[TRUE].all()


@pytest.mark.parametrize("argument", ["X", "y", "groups", "covariates"])
def test_a_lazy_frame_is_refused(argument, rng):
    X, y = planted(rng)
    with pytest.raises(TypeError, match=f"{argument} .*collect"):
        SelectKFWER().fit(**{"X": X, "y": y, argument: pl.LazyFrame({"a": y})})


def test_long_doubles_and_lazy_coo_chunks(rng):
    X, y = planted(rng)
    selector = SelectKFWER(scores.kruskal_classif).fit(X, y)
    expected = selector.pvalues_
    lazy = da.from_array(X, chunks=(30, 10))
    for each in (
        sparse.csr_array(X.astype(np.longdouble)),
        lazy.map_blocks(sparse.coo_matrix),
    ):
        assert_allclose(selector.fit(each, y).pvalues_, expected)
        assert selector.transform(each).shape == (80, 5)
    assert_array_equal(
        selector.transform(lazy[lazy[:, 0] > 0]).compute(), X[X[:, 0] > 0, :5]
    )


@pytest.mark.parametrize(
    "name",
    [
        "f_classif",
        "welch_classif",
        "kruskal_classif",
        "binned_classif",
        "f_regression",
        "spearman_regression",
    ],
)
@pytest.mark.parametrize("container", [np.array, sparse.csr_array])
@pytest.mark.parametrize("adjusted", [False, True])
def test_a_column_that_varies_by_rounding_alone_is_constant(
    name, container, adjusted, rng
):
    y = rng.permutation(100) % 2
    X = (
        0.1
        + 4e-15
        * y[:, None]
        * np.c_[np.ones(100), rng.normal(size=100), rng.random(100)]
    )
    design = (
        {"covariates": np.arange(100) % 2}
        if adjusted and name != "welch_classif"
        else {}
    )
    selector = SelectKFWER(getattr(scores, name)).fit(container(X), y, **design)
    assert_array_equal(selector.pvalues_, 1)
