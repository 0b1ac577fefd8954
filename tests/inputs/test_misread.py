"""Ordinary inputs that are easily taken for something else."""

import datetime
import importlib
import inspect
import re
import sys
from decimal import Decimal

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, stats

import skfwer
from skfwer import PostHocBound, SelectKFWER, scores
from tests.data import planted

pytestmark = pytest.mark.filterwarnings("ignore::skfwer.EmptySelectionWarning")
N = 120
ROWS = np.arange(N)
Y = ROWS % 2
FRAMES = {
    "pandas": pd.DataFrame,
    "pandas on Arrow": lambda table: pa.table(table).to_pandas(
        types_mapper=pd.ArrowDtype
    ),
    "nullable": lambda table: pd.DataFrame(table).convert_dtypes(),
    "polars": pl.DataFrame,
    "Arrow": pa.table,
    "Arrow batch": pa.RecordBatch.from_pydict,
}
TABLES = FRAMES | {
    "dict": dict,
    "records": lambda table: pd.DataFrame(table).to_records(index=False),
    "objects": lambda table: pd.DataFrame(table).to_numpy(object),
    "rows": lambda table: list(zip(*table.values(), strict=True)),
}
DAYS = [datetime.date(2020, 1, 1) + datetime.timedelta(int(d)) for d in ROWS // 3]


@pytest.fixture
def X(rng):
    return rng.normal(size=(N, 6)) + np.outer(Y, [2, -2, 0, 0, 0, 0])


def pvalues(X, y=Y, score=scores.f_classif, **design):
    return SelectKFWER(score).fit(X, y, **design).pvalues_


@pytest.mark.parametrize("frame", ["pandas", "polars", "Arrow"])
def test_measurements_read_as_text_warn_once(frame, X):
    table = {
        "assay": [".", *map(str, X[1:, 0].round(2))],
        "count": ["?", *map(str, ROWS[1:] % 15)],
        "limit": ["<0.1", *(f"{value:.1f}" for value in np.abs(X[1:, 1]))],
        "seen": list(map(str, DAYS)),
        "codes": list(map(str, ROWS % 3 + 1)),
        "site": list(map(str, ROWS % 24 + 1)),
    }
    with pytest.warns(UserWarning, match="to_numeric") as caught:
        pvalues(FRAMES[frame](table))
    (message,) = [str(w.message) for w in caught if "No features" not in str(w.message)]
    for words in [
        "'assay' (where '.'",
        "'count' (where '?'",
        "'<0.1'",
        "'seen' (dates",
    ]:
        assert words in message
    assert "codes" not in message
    assert "site" not in message


def test_declared_categories_and_real_text_give_no_warning(X, ames):
    pvalues(pd.DataFrame({"zip": pd.Categorical(X[:, 0].round(1).astype(str))}))
    pvalues(*ames, score=scores.f_regression)


def test_decimals_beside_whole_numbers(X):
    column = pd.Series([None, *map(Decimal, X[1:, 0])]).fillna(0)
    assert_allclose(pvalues(column.to_frame()), pvalues(np.c_[column.astype(float)]))


@pytest.mark.parametrize("names", [list("abcdef"), range(6), [5, 4, 3, 2, 1, 10]])
def test_a_boolean_series_is_aligned(names, X):
    X = pd.DataFrame(X[:, ::-1], columns=names)
    bound, table = PostHocBound().fit(X, Y), SelectKFWER().fit(X, Y).summary()
    by_name = pd.Series(np.arange(6) < 4, X.columns)
    assert bound.max_false_positives(table["rejected"]) == 0
    assert bound.max_false_positives(table["rejected"].head(3)) == 0
    assert bound.max_false_positives(~table["rejected"]) == 4
    for mask in (by_name, by_name[::-1], by_name.astype("boolean"), by_name.to_dict()):
        assert bound.max_false_positives(mask) == 4
    with pytest.warns(UserWarning, match="read by position"):
        assert bound.max_false_positives(by_name.set_axis(list("uvwxyz"))) == 4
    with pytest.raises(ValueError, match="has 3 entries"):
        bound.max_false_positives(pd.Series([True] * 3))


@pytest.mark.slow
@settings(max_examples=15)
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


def test_an_arrow_table_keeps_its_names(X):
    table = pa.table({"a": X[:, 0], "b": X[:, 2], "c": np.where(Y, "u", "v")})
    selector = SelectKFWER().fit(table, Y)
    assert selector.get_feature_names_out().tolist() == ["a", "c"]
    assert selector.transform(table)[1].tolist() == [X[1, 0], "u"]
    for library in ("pandas", "polars"):
        assert list(
            selector.set_output(transform=library).transform(table)["c"][:2]
        ) == ["v", "u"]


def test_covariates_that_became_text_warn(X, rng):
    table = np.column_stack([rng.integers(30, 70, N), rng.choice(["f", "m"], N)])
    with pytest.warns(UserWarning, match="column 0 of covariates") as caught:
        pvalues(X, covariates=table)
    assert len(caught) == 1


@pytest.mark.parametrize("name", ["groups", "covariates"])
@pytest.mark.parametrize("names", ["age", ["age", "sex"], pd.Index(["age"])])
def test_names_in_place_of_values(name, names, X):
    with pytest.raises(ValueError, match=f"{name} looks like names.*Pass their values"):
        pvalues(X, **{name: names})


@pytest.mark.parametrize(
    "make",
    [
        pd.Series,
        pa.array,
        pl.Series,
        lambda days: pd.Series(days, dtype="date32[pyarrow]"),
        lambda days: pd.Series(pd.to_datetime(days, utc=True)),
        lambda days: pd.Series(pd.to_datetime(days)).dt.to_period("D"),
    ],
)
def test_dates_as_a_covariate(make, X):
    few = make([DAYS[row // 20 * 3] for row in ROWS])
    expected = pvalues(X, covariates=(ROWS // 20).astype(str))
    assert_allclose(pvalues(X, covariates=few), expected)
    with pytest.warns(UserWarning, match="many dates.*days since a start"):
        pvalues(X, covariates=make(DAYS))


@pytest.mark.parametrize(
    "make",
    [
        lambda codes: codes,
        lambda codes: pa.table({"batch": codes}),
        lambda codes: pd.Series(codes, dtype=pd.ArrowDtype(codes.type)),
    ],
)
def test_a_dictionary_of_numbers_is_a_factor(make, X):
    expected = pvalues(X, covariates=(ROWS % 5).astype(str))
    found = pvalues(X, covariates=make(pa.array(ROWS % 5).dictionary_encode()))
    assert_allclose(found, expected)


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
def test_the_declared_order_of_y_gives_the_sign(library, design, X):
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


def test_survival_targets(X):
    event, time, score = ROWS % 3 > 0, ROWS[::-1] + 1, scores.logrank_survival
    expected = pvalues(X, np.c_[event, time], score)
    durations = [datetime.timedelta(int(days)) for days in time]
    for frame in ("polars", "pandas", "Arrow"):
        y = FRAMES[frame]({"event": event, "time": durations})
        assert_allclose(pvalues(X, y, score), expected)
    with pytest.raises(ValueError, match="status == 2"):
        pvalues(X, np.c_[event + 1, time], score)
    with pytest.warns(UserWarning, match="negative times"):
        assert_allclose(pvalues(X, np.c_[event, time - 9], score), expected)


def test_fisher_on_two_words(X):
    ones = X[:, 0] > 1
    table = pd.DataFrame({"word": np.where(ones, "yes", "no")})
    expected = stats.fisher_exact(pd.crosstab(ones, Y)).pvalue
    selector = SelectKFWER(scores.fisher_classif).fit(table, Y)
    assert_allclose([selector.pvalues_, scores.fisher_classif(table, Y)[1]], expected)
    assert selector.summary(effects=True)["effect"][0] > 0
    assert selector.transform(table).shape == (N, 1)
    selector.fit(table.assign(more=(ROWS % 3).astype(str)), Y)
    assert_allclose(selector.nominal_pvalues_[0], expected)
    assert "Fisher exact tests and Pearson chi-squared tests" in selector.guarantee_


def test_subjects_seen_once_are_not_counted(X):
    X[0, 1] = np.nan
    selector = SelectKFWER().fit(X, Y, groups=np.where(ROWS < 100, ROWS // 2, ROWS))
    assert selector.summary(effects=True)["n_rows"][[0, 1]].tolist() == [100, 98]
    assert "the 50 groups" in selector.guarantee_
    assert "independent groups" in selector.guarantee_


def test_few_rows_with_nan_keep_their_power(rng):
    y = np.arange(20) < 10
    for _ in range(5):
        X = rng.normal(size=(20, 2000)) + 4 * np.outer(y, np.arange(2000) < 100)
        X[rng.random(X.shape) < 0.2] = np.nan
        assert SelectKFWER().fit(X, y).rejected_[:100].sum() > 60


def test_a_column_of_nan_among_many_classes(X):
    found, expected = (
        SelectKFWER().fit(np.c_[X, np.full(N, value)], ROWS % 12).inflation_
        for value in (np.nan, 0)
    )
    assert found == expected > 0.5


def test_weights_in_grams_give_our_warning_alone(rng):
    y = rng.normal(3400, 500, 1000).round(-1)
    with pytest.warns(UserWarning, match="If y is a quantity") as caught:
        SelectKFWER(min_features=1).fit(rng.lognormal(size=(1000, 20)), y)
    assert len(caught) == 1


def test_an_upgrade_with_no_version_is_noticed(X, tmp_path, monkeypatch):
    package = tmp_path / "site-packages" / "unversioned"
    package.mkdir(parents=True)
    monkeypatch.syspath_prepend(package.parent)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    for pvalue in (0.1, 0.2):
        (package / "__init__.py").write_text(
            f"def score(X, y): return X[0], X[0] * 0 + {pvalue}"
        )
        importlib.invalidate_caches()
        score = importlib.import_module("unversioned").score
        assert (
            SelectKFWER(score, memory=tmp_path / "cache").fit(X, Y).pvalues_[0]
            == pvalue
        )
        del sys.modules["unversioned"]


def test_a_masked_dask_y_is_missing(X):
    with pytest.raises(ValueError, match="missing value.*row 3"):
        pvalues(X, da.ma.masked_array(da.from_array(Y), ROWS == 3))


def test_wide_polars_integers(X):
    whole = (X * 10).astype(int)
    frame = pl.DataFrame(whole).cast(pl.Int128)
    selector = SelectKFWER().fit(frame, pl.Series(Y, dtype=pl.Int128))
    assert_allclose(selector.pvalues_, pvalues(whole))
    assert_array_equal(
        selector.set_output(transform="pandas").transform(frame), whole[:, :2]
    )


def test_inverse_transform_of_sparse_chunks(rng):
    X, y = planted(rng)
    selector = SelectKFWER().fit(X, y)
    lazy = da.from_array(selector.transform(X), chunks=(30, 2)).map_blocks(
        sparse.csr_matrix
    )
    wide = selector.inverse_transform(lazy).compute()
    assert_array_equal(wide.toarray(), X * selector.get_support())


@pytest.mark.parametrize("name", sorted(set(skfwer.__all__) - {"__version__"}))
def test_the_source_can_be_shown(name):
    public = getattr(skfwer, name)
    assert re.search(rf"(def|class) {name}\b", inspect.getsource(public))
