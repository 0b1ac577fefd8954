"""pandas, polars and Arrow give one result, with their dtypes and declared orders."""

from decimal import Decimal

import dask.array as da
import dask.dataframe as dd
import narwhals as nw
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from skfwer import SelectKFWER
from tests.tables import FRAMES, ROWS, TABLES, N, Y, measurements, pvalues

pytestmark = pytest.mark.filterwarnings("ignore::skfwer.EmptySelectionWarning")


def test_decimals_beside_whole_numbers(rng):
    X = measurements(rng)
    column = pd.Series([None, *map(Decimal, X[1:, 0])]).fillna(0)
    assert_allclose(pvalues(column.to_frame()), pvalues(np.c_[column.astype(float)]))


@pytest.mark.slow
@given(
    seed=st.integers(0, 2**32),
    kinds=st.lists(st.integers(0, 4), min_size=1, max_size=4),
)
def test_one_result_for_a_table_in_every_container(seed, kinds):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(N, 3))
    makers = [
        lambda: rng.normal(size=N),
        lambda: rng.integers(9, size=N),
        lambda: rng.random(N) < 0.4,
        lambda: rng.choice(["north", "south", "west"], N),
        lambda: np.array([Decimal(int(v)) / 4 for v in rng.integers(40, size=N)]),
    ]
    table = {f"c{j}": makers[kind]().tolist() for j, kind in enumerate(kinds)}
    incomplete = {name: [None, *values[1:]] for name, values in table.items()}
    for found in (
        [pvalues(X, covariates=make(table)) for make in TABLES.values()],
        [pvalues(make(table)) for make in FRAMES.values()],
        [pvalues(make(incomplete)) for make in FRAMES.values()],
    ):
        assert_allclose(found, [found[0]] * len(found), rtol=1e-8)


def test_an_arrow_table_keeps_its_names(rng):
    X = measurements(rng)
    table = pa.table({"a": X[:, 0], "b": X[:, 2], "c": np.where(Y, "u", "v")})
    selector = SelectKFWER().fit(table, Y)
    assert selector.get_feature_names_out().tolist() == ["a", "c"]
    assert selector.transform(table)[1].tolist() == [X[1, 0], "u"]
    for library in ("pandas", "polars"):
        assert list(
            selector.set_output(transform=library).transform(table)["c"][:2]
        ) == ["v", "u"]


def test_declared_categories_survive_a_change_of_library():
    levels = ["low", "mid", "high"]
    frame = pl.DataFrame(
        {"dose": pl.Series(np.where(Y, "high", "low")).cast(pl.Enum(levels))}
    )
    selector = SelectKFWER().fit(frame, Y).set_output(transform="pandas")
    converted = selector.transform(frame[:1])
    assert converted["dose"].dtype == pd.CategoricalDtype(levels, ordered=True)
    back = selector.set_output(transform="polars").transform(converted)
    assert back["dose"].dtype == pl.Enum(levels)


@pytest.mark.parametrize(
    "design", [{}, {"groups": ROWS // 2}, {"groups": ROWS % 60}, "batches"]
)
@pytest.mark.parametrize("library", ["pandas", "polars", "Arrow"])
def test_the_declared_order_of_y_gives_the_sign(library, design, rng):
    X = measurements(rng)
    order = ["pre", "post"]
    y = pd.Series(pd.Categorical.from_codes(Y, order, ordered=True))
    y = {
        "pandas": y,
        "polars": pl.Series(list(y), dtype=pl.Enum(order)),
        "Arrow": pa.array(y),
    }[library]
    selector = SelectKFWER()
    if design == "batches":
        selector.partial_fit(X[:50], y[:50]).partial_fit(X[50:], y[50:])
    else:
        selector.fit(X, y, **design)
    table = selector.summary(effects=True)
    assert table["effect"][0] > 0 > table["effect"][1]
    assert table["highest_class"][0] == "post"


def test_wide_polars_integers(rng):
    X = measurements(rng)
    whole = (X * 10).astype(int)
    frame = pl.DataFrame(whole).cast(pl.Int128)
    selector = SelectKFWER().fit(frame, pl.Series(Y, dtype=pl.Int128))
    assert_allclose(selector.pvalues_, pvalues(whole))
    assert_array_equal(
        selector.set_output(transform="pandas").transform(frame), whole[:, :2]
    )


def test_a_masked_dask_y_is_missing(rng):
    X = measurements(rng)
    with pytest.raises(ValueError, match="missing value.*row 3"):
        pvalues(X, da.ma.masked_array(da.from_array(Y), ROWS == 3))


@pytest.mark.parametrize(
    "wrap",
    [lambda x: dd.from_pandas(x, 3), lambda x: nw.from_native(x, allow_series=True)],
)
@pytest.mark.parametrize("as_frame", [False, True])
def test_dask_and_narwhals_keep_their_categories(wrap, as_frame, rng):
    X = measurements(rng)
    y = pd.Series(pd.Categorical.from_codes(Y, ["pre", "post"], ordered=True), name="y")
    batch = pd.Series(ROWS % 7, dtype="category", name="batch")
    selector = SelectKFWER(alternative="greater")
    expected = selector.fit(X, y, covariates=batch).pvalues_
    y, batch = (wrap(each.to_frame() if as_frame else each) for each in (y, batch))
    assert_array_equal(selector.fit(X, y, covariates=batch).pvalues_, expected)
