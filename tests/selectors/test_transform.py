import datetime
import pickle
from itertools import product

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import config_context
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline

from skfwer import EmptySelectionWarning, SelectFDP, SelectKFWER
from tests.containers import CONTAINERS
from tests.data import TRUE, planted, user_f_test


def values(X):
    return X.toarray() if sparse.issparse(X) else np.asarray(X)


@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize("method", ["stepdown", "permutation"])
def test_any_container_there_and_back(Selector, container, method, rng):
    X, y = planted(rng)
    X[0, 1] = X[5, 20] = np.nan
    selector = Selector(method=method, n_permutations=99, random_state=0)
    expected = clone(selector).fit(X, y).adjusted_pvalues_
    given = CONTAINERS[container](X.copy())
    before = pickle.dumps(given) if container != "dask" else None
    selected = selector.fit_transform(given, y)
    assert_allclose(selector.adjusted_pvalues_, expected, rtol=1e-9)
    assert_array_equal(values(selected), X[:, :5])
    widened = selector.inverse_transform(selected)
    assert_array_equal(values(widened), np.where(TRUE, X, 0))
    assert (
        sparse.issparse(selected) == sparse.issparse(widened) == sparse.issparse(given)
    )
    if sparse.issparse(given) and container != "duplicates":
        assert (given != pickle.loads(before)).nnz == 2  # the two NaN
    elif container in {"fortran", "strided", "list"}:
        assert pickle.dumps(given) == before


@pytest.mark.parametrize(
    ("container", "output"),
    [(name, "default") for name in ("list", "csr", "csc", "pandas", "polars", "dask")]
    + list(product(["list", "pandas", "polars"], ["pandas", "polars"])),
)
def test_an_empty_selection_in_any_container(container, output, rng):
    X, y = planted(rng, effect=0)
    selector = SelectKFWER().set_output(transform=output)
    with pytest.warns(EmptySelectionWarning):
        selected = selector.fit_transform(CONTAINERS[container](X), y)
    assert selected.shape == (80, 0)
    assert_array_equal(values(selector.inverse_transform(selected)), np.zeros((80, 30)))


@pytest.fixture
def mixed(rng):
    y = np.arange(60) % 2
    count = 5 * y + rng.integers(3, size=60)
    columns = {
        "noise": rng.normal(size=60),
        "small": (y + rng.normal(size=60) / 4).astype(np.float32),
        "count": [None, *count[1:].tolist()],
        "flag": y.astype(bool),
        "large": count + 2**40,
    }
    return columns, y


@pytest.mark.parametrize("dtype", ["Int64", "int64[pyarrow]", "category", object])
def test_pandas_keeps_names_index_and_dtypes(mixed, dtype):
    columns, y = mixed
    X = pd.DataFrame(columns, index=pd.Index(np.arange(60)[::-1] // 2, name="patient"))
    X["count"] = X["count"].astype(dtype)
    before = X.copy()
    selector = SelectKFWER().set_output(transform="pandas")
    for configured in (selector, clone(selector), pickle.loads(pickle.dumps(selector))):
        selected = configured.fit_transform(X, y)
        pd.testing.assert_frame_equal(selected, X.drop(columns="noise"))
    selected.iloc[:, 0] = np.float32(0)
    pd.testing.assert_frame_equal(X, before)
    assert isinstance(selector.set_output(transform="default").transform(X), np.ndarray)


def test_polars_keeps_names_and_dtypes(mixed):
    columns, y = mixed
    X = pl.DataFrame(columns)
    selected = SelectKFWER().set_output(transform="polars").fit_transform(X, y)
    assert selected.schema == X.drop("noise").schema
    assert selected.equals(X.drop("noise"))


@pytest.mark.parametrize("library", [pd, pl])
@pytest.mark.parametrize("output", [pd, pl])
def test_output_set_from_outside(mixed, library, output):
    columns, y = mixed
    X = library.DataFrame(columns)
    with config_context(transform_output=output.__name__):
        by_config = SelectKFWER().fit_transform(X, y)
    pipeline = make_pipeline(SelectKFWER()).set_output(transform=output.__name__)
    for selected in (by_config, clone(pipeline).fit_transform(X, y)):
        assert isinstance(selected, output.DataFrame)
        assert list(selected.columns) == ["small", "count", "flag", "large"]
        if library is output:
            assert list(selected.dtypes) == list(X.dtypes)[1:]


def test_inside_a_column_transformer(mixed):
    columns, y = mixed
    X = pd.DataFrame(columns).assign(note="text")
    transformer = make_column_transformer((SelectKFWER(), ["noise", "small"]))
    selected = transformer.set_output(transform="pandas").fit_transform(X, y)
    assert selected.dtypes.to_dict() == {"selectkfwer__small": np.float32}


@pytest.mark.parametrize("library", [pd, pl])
@pytest.mark.parametrize(
    "value", ["text", "1.5", datetime.datetime(2020, 1, 1), datetime.timedelta(1)]
)
def test_a_column_that_is_not_numeric(mixed, library, value):
    columns, y = mixed
    with pytest.raises(ValueError, match="Column 'visit' of X is not numeric"):
        SelectKFWER(user_f_test).fit(
            library.DataFrame(columns | {"visit": [value] * 60}), y
        )


def test_text_in_a_frame_with_numbers_for_names():
    with pytest.raises(ValueError, match="Column 2024 of X is not numeric"):
        SelectKFWER(user_f_test).fit(
            pd.DataFrame({2023: [1, 2, 3], 2024: list("abc")}), [0, 0, 1]
        )


def test_text_in_a_list_of_rows():
    with pytest.raises(ValueError, match="Column 1 of X is not numeric"):
        SelectKFWER().fit([[1, "a"], [2, "b"], [3, "c"]], [0, 0, 1])


def test_a_sparse_frame(rng):
    X, y = planted(rng)
    frame = pd.DataFrame(X).astype(pd.SparseDtype(float, 0))
    assert_array_equal(SelectKFWER().fit_transform(frame, y).toarray(), X[:, :5])


@pytest.mark.filterwarnings("ignore:X does not have valid feature names")
@pytest.mark.parametrize("library", [pd, pl])
def test_other_columns_than_in_fit_are_refused(mixed, library):
    columns, y = mixed
    selector = SelectKFWER().fit(library.DataFrame(columns), y)
    with pytest.raises(ValueError, match="same order"):
        selector.transform(library.DataFrame(dict(reversed(columns.items()))))
    with pytest.raises(
        ValueError, match="X has 2 features, but SelectKFWER selected 4"
    ):
        selector.inverse_transform(np.eye(2))


@pytest.mark.parametrize("library", ["pandas", "polars"])
@pytest.mark.filterwarnings("ignore::skfwer.EmptySelectionWarning")
def test_dask_x_gives_a_frame_when_one_is_asked_for(library, rng):
    X, y = planted(rng)
    frame = SelectFDP().set_output(transform=library).fit_transform(da.from_array(X), y)
    assert type(frame).__module__.startswith(library)
    assert_array_equal(frame.to_numpy(), X[:, TRUE])


@pytest.mark.filterwarnings("ignore::skfwer.EmptySelectionWarning")
def test_inverse_transform_of_sparse_chunks(rng):
    X, y = planted(rng)
    selector = SelectKFWER().fit(X, y)
    lazy = da.from_array(selector.transform(X), chunks=(30, 2)).map_blocks(
        sparse.csr_matrix
    )
    wide = selector.inverse_transform(lazy).compute()
    assert_array_equal(wide.toarray(), X * selector.get_support())


def test_text_is_refused_by_a_selector_that_has_seen_only_numbers(rng):
    X, y = planted(rng)
    selector = SelectKFWER().fit(X, y)
    with_text = X.astype(object)
    with_text[0, 0] = "high"
    with pytest.raises(ValueError, match="[Cc]olumn 0"):
        selector.transform(with_text)
