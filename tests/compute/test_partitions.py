"""A Dask DataFrame gives the result of the same table in pandas."""

import os
from decimal import Decimal
from itertools import pairwise

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.base import clone

from skfwer import (
    PostHocBound,
    SelectFDP,
    SelectKFWER,
    ValidityWarning,
    audit_error_rate,
    scores,
)
from skfwer._compute import lazy, partitions
from skfwer._compute.inputs import opened
from skfwer._compute.leverage import max_leverage
from skfwer.scores._missing import missingness
from tests.data import user_f_test

pytestmark = pytest.mark.filterwarnings("ignore::skfwer.EmptySelectionWarning")
CUTS = [0, 40, 40, 130, 131, 300]  # so one partition is empty, and one has one row


@pytest.fixture
def table(rng):
    """The first partitions hold one class, and each holds other levels of `place`."""
    y = np.r_[np.zeros(40, int), rng.integers(2, size=260)]
    x = rng.normal(size=(6, 300)) + np.outer([1.5, 0, 1.5, 1.5, 0, 0], y)
    return pd.DataFrame(
        {
            "strong": x[0],
            "skewed": np.where(rng.random(300) < 0.1, np.nan, np.exp(x[1])),
            "count": pd.Series(x[2].round())
            .astype("Int64")
            .mask(rng.random(300) < 0.1),
            "word": pd.Series(
                np.array(["low", "mid", "high"])[np.digitize(x[3], [0, 1])],
                dtype="string",
            ).mask(x[4] > 1.5),
            "place": pd.Series(
                [f"p{row // 50}" if row % 40 else f"rare{row}" for row in range(300)],
                dtype="category",
            ),
            "flag": x[4] > 0,
            "grade": pd.Categorical(np.digitize(x[5], [-1, 1]), ordered=True),
            "y": y,
        }
    )


def in_partitions(table):
    parts = [table.iloc[start:stop].copy() for start, stop in pairwise(CUTS)]
    for part in parts:
        if "place" in part:
            part["place"] = part["place"].cat.remove_unused_categories()
    return dd.from_delayed(
        [dask.delayed(part) for part in parts], meta=table[:0], verify_meta=False
    )


def assert_same(found, expected):
    tables = (each.summary(effects=True, estimates=True) for each in (found, expected))
    pd.testing.assert_frame_equal(*tables, rtol=1e-6)
    assert found.guarantee_ == expected.guarantee_


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "f_classif",
        "welch_classif",
        "kruskal_classif",
        "binned_classif",
        "f_regression",
        "timeseries_classif",
    ],
)
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"pvalue_method": "corrected"},
        {"method": "permutation", "n_permutations": 39},
        {"missing": "test", "feature_weights": "variance"},
    ],
)
def test_equals_pandas(name, options, table):
    selector = SelectFDP(getattr(scores, name), random_state=0, **options)
    frame = in_partitions(table)
    found = clone(selector).fit(frame.drop(columns="y"), frame["y"])
    assert_same(found, selector.fit(table.drop(columns="y"), table["y"]))
    assert {"strong", "word"} <= set(found.get_feature_names_out())


@pytest.mark.parametrize("argument", ["groups", "covariates"])
@pytest.mark.filterwarnings("ignore:y varies within only")
@pytest.mark.repetitive
def test_a_design_and_a_least_effect(argument, table):
    table["z"] = np.arange(300) // 3 if argument == "groups" else np.sin(np.arange(300))
    fits = [
        SelectKFWER(min_effect=0.2).fit(
            each[["strong", "skewed", "word"]], each[["y"]], **{argument: each["z"]}
        )
        for each in (in_partitions(table), table)
    ]
    assert_same(*fits)
    assert fits[0].rejected_[0]


def test_the_bound_the_audit_and_the_score_functions(table):
    frame, y = in_partitions(table), table.pop("y")
    X = frame.drop(columns="y")
    assert_allclose(scores.f_classif(X, frame["y"]), scores.f_classif(table, y))
    assert PostHocBound().fit(X, y).max_false_positives(["strong", "flag"]) == 1
    assert audit_error_rate(SelectKFWER(), X, y, n_permutations=2).rate < 1
    for score in (user_f_test, scores.columnwise(stats.pearsonr)):
        assert SelectKFWER(score).fit(X[["strong", "flag"]], y).rejected_.tolist() == [
            True,
            False,
        ]
    with pytest.raises(ValueError, match="'word' of X is not numeric"):
        SelectKFWER(user_f_test).fit(X, y)
    two = pd.DataFrame(
        {"a": np.where(table["strong"] > 1, "yes", "no"), "b": table["flag"]}
    )
    assert_allclose(
        scores.fisher_classif(in_partitions(two), y), scores.fisher_classif(two, y)
    )


@pytest.mark.filterwarnings("ignore:In X, some text looks like")
def test_objects_are_numbers_unless_some_partition_has_a_word(table):
    numbers = [Decimal(int(value)) for value in table["strong"]]
    X = pd.DataFrame({"numbers": numbers, "mixed": [*numbers[:-1], "?"]})
    with dask.config.set({"dataframe.convert-string": False}):
        assert_allclose(
            scores.f_classif(in_partitions(X), table["y"]),
            scores.f_classif(X, table["y"]),
        )


def test_parquet_is_read_by_columns_and_transform_is_lazy(table, tmp_path, monkeypatch):
    for number, (start, stop) in enumerate(pairwise(CUTS)):
        table[start:stop].astype({"place": "string", "grade": int}).to_parquet(
            tmp_path / f"{number}.parquet"
        )
    frame, widths, read = dd.read_parquet(tmp_path), set(), partitions._values
    X = frame.drop(columns="y")
    monkeypatch.setattr(lazy, "_TASK_ELEMENTS", 600)
    monkeypatch.setattr(
        partitions, "_values", lambda *a: widths.add(a[-1].shape[1]) or read(*a)
    )
    selector = SelectKFWER(scores.kruskal_classif).fit(X, frame["y"])
    assert_same(selector, clone(selector).fit(X.compute(), table["y"].to_numpy()))
    assert min(widths) <= 2
    selected = selector.transform(X)
    assert isinstance(selected, dd.DataFrame)
    pd.testing.assert_frame_equal(
        selected.compute(), X.compute()[selector.get_feature_names_out()]
    )
    assert (
        selector.set_output(transform="pandas").transform(X).equals(selected.compute())
    )
    with pytest.raises(ValueError, match="feature names"):
        selector.transform(frame)
    numeric = SelectKFWER().fit(X[["strong", "flag"]], frame["y"])
    wide = numeric.inverse_transform(numeric.transform(X[["strong", "flag"]])).compute()
    assert_array_equal(wide, np.c_[table["strong"], np.zeros(300)])


@pytest.mark.slow
def test_rows_are_paired_by_position(table):
    X = in_partitions(table)[["strong", "word"]]
    with pytest.raises(ValueError, match="inconsistent lengths: X has 300"):
        SelectKFWER().fit(X, in_partitions(table[:-1])["y"])
    with pytest.warns(ValidityWarning, match="y has the index of X in another order"):
        SelectKFWER().fit(X, in_partitions(table[::-1])["y"])
    with pytest.raises(ValueError, match="'day' of X is not numeric: dates"):
        SelectKFWER().fit(
            in_partitions(table.assign(day=pd.Timestamp("2020"))), table["y"]
        )


def test_verbose_shows_progress(table, capsys):
    X = in_partitions(table)[["strong", "word"]]
    SelectKFWER().fit(X, table["y"])
    assert not capsys.readouterr().err
    SelectKFWER(verbose=True).fit(X, table["y"])
    assert "Reading X: 100%" in capsys.readouterr().err


def die_once(partition, folder):
    if len(partition) > 100 and not (folder / "died").exists():
        (folder / "died").touch()
        os._exit(1)
    return partition


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
def test_on_worker_processes_of_which_one_dies(table, tmp_path, capsys):
    X, y = table.drop(columns="y"), table["y"]
    fragile = in_partitions(X).map_partitions(die_once, tmp_path, meta=X[:0])
    address = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **address) as cluster,
        Client(cluster),
    ):
        found = SelectKFWER(verbose=True).fit(fragile, y)
    assert (tmp_path / "died").exists()
    assert "Reading X: 100%" in capsys.readouterr().err
    assert_same(found, SelectKFWER().fit(X, y))


def test_the_marks_of_missing_values_do_not_have_the_range_of_the_values(rng):
    table = pd.DataFrame(100 * rng.normal(size=(50, 2)), columns=["a", "b"])
    table.iloc[:5, 0] = table.iloc[:20, 1] = np.nan
    with opened(
        dd.from_pandas(table, 2), y=None, groups=None, covariates=None
    ) as inputs:
        leverages = max_leverage(missingness(inputs.features(takes_text=False)))
    # Each of k lone ones among n rows holds (1 - k / n) / k of their variance.
    assert_allclose(leverages, [0.9 / 5, 0.6 / 20])
