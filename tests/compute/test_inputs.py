"""Whatever Dask has done to a frame, X is never paired with the wrong y."""

import gc
import os
import sys
import uuid
import warnings
from collections import Counter
from pathlib import Path

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, SubprocessCluster
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from skfwer import PostHocBound, SelectKFWER, audit_error_rate, scores
from skfwer._compute import graphs, lazy

pytestmark = [
    pytest.mark.filterwarnings("ignore::skfwer.EmptySelectionWarning"),
    # Dask's shuffles on disk use what pandas is retiring, and leave files to be collected.
    pytest.mark.filterwarnings("ignore::DeprecationWarning:partd"),
    pytest.mark.filterwarnings("ignore::ResourceWarning"),
]
N = 600
COLUMNS = ["strong", "confounded", "noise", "word"]
PERSIST = r"persist\(\).*save"
LOOKUP = pd.DataFrame({"key": np.arange(40), "extra": np.arange(40) % 7})


def made_table():
    rng = np.random.default_rng(0)
    z = rng.normal(size=N)
    y = (z + rng.normal(size=N) > 0) * 1
    return pd.DataFrame(
        {
            "id": rng.permutation(N),
            "key": rng.integers(40, size=N),
            "strong": y + rng.normal(size=N),
            "confounded": z + rng.normal(size=N) / 2,
            "noise": np.where(rng.random(N) < 0.1, np.nan, rng.normal(size=N)),
            "word": np.where(rng.random(N) < 0.3 + 0.4 * y, "high", "low"),
            "z": z,
            "y": y,
        }
    )


TABLE = made_table()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("table")
    dd.from_pandas(TABLE, npartitions=4).to_parquet(folder)
    return folder


@pytest.fixture
def joined(folder):
    return merged(dd.read_parquet(folder))


@pytest.fixture
def scratch(tmp_path):
    """Return a function that lists the folders of ours in Dask's temporary directory."""
    with dask.config.set({"temporary-directory": str(tmp_path)}):
        yield lambda: list(tmp_path.glob("skfwer*"))


def merged(frame, n_partitions=3, **options):
    if isinstance(frame, pd.DataFrame):
        return frame.merge(LOOKUP, on="key").drop(columns="extra")
    lookup = dd.from_pandas(LOOKUP, npartitions=n_partitions)
    options = {"broadcast": False} | options
    return frame.merge(lookup, on="key", **options).drop(columns="extra")


def unchanged(frame):
    return frame


def by_id(frame, **options):
    """Every id has one row, so this shuffles the rows and keeps them."""
    return frame.groupby("id").first(**options).reset_index()


def both(step):
    return step, step


# Each is a step in Dask, and one that leaves the same rows in pandas.
STEPS = {
    "merge": both(merged),
    "merge by broadcast": (lambda f: merged(f, 2, broadcast=True), merged),
    "merge with one partition": (lambda f: merged(f, 1), merged),
    "sort_values": both(lambda f: f.sort_values("key")),
    "set_index": both(lambda f: f.assign(at=f["key"]).set_index("at")),
    "shuffle": (lambda f: f.shuffle("key"), unchanged),
    "shuffle by tasks": (lambda f: f.shuffle("key", shuffle_method="tasks"), unchanged),
    "groupby": (lambda f: by_id(f, split_out=3), by_id),
    "drop_duplicates": (lambda f: f.drop_duplicates("id", split_out=2), unchanged),
    "filter": both(lambda f: f[f["id"] % 7 > 0]),
    "assign": both(lambda f: f.assign(strong=2 * f["strong"] + 1)),
    "reset_index": both(lambda f: f.reset_index(drop=True)),
    "repartition": (lambda f: f.repartition(npartitions=3), unchanged),
    "repartition by size": (lambda f: f.repartition(partition_size="20kB"), unchanged),
    "map_partitions": (lambda f: f.map_partitions(unchanged, meta=f._meta), unchanged),
    "categorize": (lambda f: f.categorize(["word"], index=False), unchanged),
    "persist": (lambda f: f.persist(), unchanged),
}
CHAINS = st.lists(st.sampled_from(list(STEPS)), max_size=3)
SOURCES = st.sampled_from(["parquet", "pandas"])
FORMS = st.sampled_from(["columns", "columns", "covariates", "y computed", "arrays"])


def fitted(frame, columns=COLUMNS, **design):
    return SelectKFWER(pvalue_method="nominal").fit(
        frame[columns], frame["y"], **design
    )


def check_chain(folder, source, chain, form):
    """A fit has pandas' result. Only if y is no column of the frame may it be refused."""
    table = TABLE
    frame = dd.read_parquet(folder) if source == "parquet" else dd.from_pandas(TABLE, 4)
    try:
        for name in chain:
            frame = STEPS[name][0](frame)
            table = STEPS[name][1](table)
        X, y, columns = frame[COLUMNS], frame["y"], COLUMNS
        if form == "y computed":
            y = y.compute().to_numpy()
        elif form == "arrays":
            columns = COLUMNS[:3]
            X = frame[columns].to_dask_array().compute_chunk_sizes()
            y = y.to_dask_array().compute_chunk_sizes()
        else:
            frame.to_delayed(optimize_graph=False)[0].compute()
    except Exception:  # Dask itself fails on some chains
        return "unsupported"
    design = {"covariates": frame["z"]} if form == "covariates" else {}
    expected = fitted(table, columns, **dict.fromkeys(design, table["z"]))
    try:
        found = SelectKFWER(pvalue_method="nominal").fit(X, y, **design)
    except ValueError as error:
        if form in ("columns", "covariates") or "persist()" not in str(error):
            raise
        return "refused"
    assert_allclose(found.pvalues_, expected.pvalues_, rtol=1e-6)
    return "fitted"


def check_chains(folder, schedulers, count):
    outcomes = Counter()

    @settings(max_examples=count, suppress_health_check=list(HealthCheck))
    @given(SOURCES, CHAINS, FORMS, st.sampled_from(schedulers))
    def check(source, chain, form, scheduler):
        with dask.config.set(scheduler=scheduler), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            outcomes[check_chain(folder, source, chain, form)] += 1

    with warnings.catch_warnings():
        # A cluster's threads draw from `random` at any time, which hypothesis notices.
        warnings.filterwarnings("ignore", "Do not use the `random` module")
        check()
    assert outcomes["fitted"] > count / 2


def test_any_chain_of_steps_gives_the_result_of_pandas(folder):
    check_chains(folder, ["threads", "sync"], 4)


@pytest.mark.slow
def test_many_more_chains(folder):
    check_chains(folder, ["threads", "sync"], 80)


@pytest.fixture
def client(monkeypatch):
    """Up to Python 3.11, Dask can deadlock on a sort if its scheduler shares the process."""
    # Early releases start the program `dask`, which must be that of this environment.
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    address = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        SubprocessCluster(n_workers=2, threads_per_worker=1, **address) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_chains_on_a_cluster_which_keeps_nothing(folder, client, scratch):
    check_chains(folder, [client], 20)
    gc.collect()  # the frames that the chains persisted themselves
    frame = merged(dd.read_parquet(folder))
    with pytest.raises(ValueError, match="contains inf") as failure:
        fitted(frame.assign(strong=frame["strong"] / 0))
    assert failure.traceback  # which still holds the table
    assert not client.futures
    assert not scratch()


@pytest.mark.parametrize("name", ["repartition by size", "categorize"])
@pytest.mark.parametrize("y_is_lazy", [True, False])
@pytest.mark.repetitive
def test_frames_whose_columns_dask_cannot_pick_alike(name, y_is_lazy, folder):
    frame = STEPS[name][0](dd.read_parquet(folder))
    y = frame["y"] if y_is_lazy else TABLE["y"]
    found = SelectKFWER().fit(frame[COLUMNS], y)
    assert_allclose(
        found.pvalues_, SelectKFWER().fit(TABLE[COLUMNS], TABLE["y"]).pvalues_
    )


def test_every_argument_and_every_entry_is_tied(joined):
    design = {"groups": joined["id"], "covariates": {"z": joined["z"]}}
    found = SelectKFWER().fit(joined[COLUMNS], joined["y"] > 0, **design)
    expected = SelectKFWER().fit(TABLE[COLUMNS], TABLE["y"], covariates=TABLE["z"])
    assert_allclose(found.pvalues_, expected.pvalues_, rtol=1e-6)
    assert found.get_feature_names_out().tolist() == ["strong", "word"]

    X, y = joined[["strong"]], joined["y"]
    statistic = scores.f_classif(TABLE[["strong"]], TABLE["y"])[0]
    assert_allclose(scores.f_classif(X, y)[0], statistic)
    assert_allclose(SelectKFWER().partial_fit(X, y).scores_, statistic)
    assert PostHocBound().fit(X, y).max_false_positives(["strong"]) == 0
    products = scores.columnwise(np.dot)(X, y)
    assert_allclose(products, TABLE["strong"] @ TABLE["y"])
    assert audit_error_rate(SelectKFWER(), X, y, n_permutations=2, n_jobs=2).rate < 1


UNPAIRED = {
    "y is an array": lambda f: (f[COLUMNS], TABLE["y"].to_numpy(), {}),
    "y is sorted again": lambda f: (f[COLUMNS], f.sort_values("id")["y"], {}),
    "X is sorted again": lambda f: (f.sort_values("id")[COLUMNS], f["y"], {}),
    "y is cut otherwise": lambda f: (f[COLUMNS], f["y"].repartition(npartitions=1), {}),
    "groups is an array": lambda f: (f[COLUMNS], f["y"], {"groups": np.arange(N)}),
    "X is in memory": lambda f: (TABLE[COLUMNS], f["y"], {}),
    "X is read in place": lambda f: (dd.from_pandas(TABLE[COLUMNS], 4), f["y"], {}),
    "X is computed": lambda f: (dd.from_pandas(TABLE[["z"]], 4).cumsum(), f["y"], {}),
    "X is an array": lambda f: (f[["strong"]].to_dask_array(), TABLE["y"], {}),
    "a covariate": lambda f: (
        TABLE[COLUMNS],
        TABLE["y"],
        {"covariates": {"z": f["z"]}},
    ),
}


@pytest.mark.parametrize("case", UNPAIRED)
def test_what_cannot_be_paired_is_refused(case, joined):
    X, y, design = UNPAIRED[case](joined)
    with pytest.raises(ValueError, match=f"comes from a Dask shuffle.*{PERSIST}"):
        SelectKFWER().fit(X, y, **design)


@pytest.mark.slow
def test_the_advice_to_persist_or_to_save_works(joined, tmp_path):
    joined.to_parquet(tmp_path)
    for frame in (joined.persist(), dd.read_parquet(tmp_path)):
        X = frame[COLUMNS[:3]]
        for form in (X, X.to_dask_array().compute_chunk_sizes()):
            found = SelectKFWER().fit(form, frame["y"].compute().to_numpy())
            assert_allclose(found.scores_, fitted(TABLE, COLUMNS[:3]).scores_)


@pytest.mark.slow
def test_the_selection_is_paired_by_assigning_y_to_it(joined):
    """As the manual advises."""
    selected = SelectKFWER().fit_transform(joined[COLUMNS], joined["y"])
    table = joined[[*selected.columns, "y"]].compute()
    assert_allclose(
        fitted(table, ["strong"]).scores_, fitted(TABLE, ["strong"]).scores_
    )
    again = SelectKFWER().fit(selected, joined["y"])
    assert again.rejected_.all()


def mapped(frame, function):
    """Dask would take two functions with equal state for one, so each gets a mark."""
    mark = uuid.uuid4().hex
    return frame.map_partitions(lambda part, _: function(part), mark, meta=frame._meta)


def in_a_new_order(frame):
    """Dask's names say nothing of this shuffle, and nor does the index."""
    seeds = iter(range(10**6))

    def reordered(part):
        return part.sample(frac=1, random_state=next(seeds)).set_axis(part.index)

    return mapped(frame, reordered)


@pytest.mark.parametrize("columns", [["strong", "noise"], ["word"]])
def test_an_order_that_changes_for_no_known_reason(columns, folder):
    frame = in_a_new_order(dd.read_parquet(folder))
    assert_allclose(fitted(frame, columns).scores_, fitted(TABLE, columns).scores_)
    for y in (TABLE["y"], dd.from_pandas(TABLE, 4)["y"]):
        with pytest.raises(ValueError, match=f"another order of rows.*{PERSIST}"):
            SelectKFWER().fit(frame[columns], y)


def test_an_array_whose_order_changes_for_no_known_reason(folder):
    X = in_a_new_order(dd.read_parquet(folder))[["strong"]].to_dask_array()
    with pytest.raises(ValueError, match="another order of rows"):
        SelectKFWER().fit(X.compute_chunk_sizes(), TABLE["y"])


@pytest.mark.parametrize("column", ["strong", "word"])
@pytest.mark.parametrize("rows", [slice(None, None, -1), slice(1, None)])
def test_a_later_pass_notices_other_rows(column, rows, folder, monkeypatch):
    """As if the frame were taken for one of a fixed order, or its files had been replaced."""
    n_calls = Counter()

    def changing(part):
        n_calls[len(part), part.index[0]] += 1
        return part if n_calls[len(part), part.index[0]] == 1 else part.iloc[rows]

    frame = dd.read_parquet(folder)
    X = mapped(frame, changing)[[column]]
    monkeypatch.setattr(graphs, "is_read_by_column", lambda frame: True)
    with pytest.raises(ValueError, match="other rows, or another order"):
        SelectKFWER().fit(X, TABLE["y"])


def test_a_mean_that_rounds_differently_is_no_new_order(folder):
    wobbles = iter(range(10**6))
    X = dd.read_parquet(folder)[["strong"]]
    X = mapped(X, lambda part: part + 1e-7 * next(wobbles))
    assert SelectKFWER().fit(X, TABLE["y"]).rejected_.all()


def test_a_copy_is_on_disk_during_a_fit_and_gone_after_it(joined, folder, scratch):
    seen = []

    def weights(X):
        seen.append([path for each in scratch() for path in each.iterdir()])
        return np.ones(len(COLUMNS))

    selector = SelectKFWER(feature_weights=weights)
    selector.fit(joined[COLUMNS], joined["y"])
    assert seen.pop()
    assert not scratch()
    with pytest.raises(ValueError, match="contains inf"):
        fitted(joined.assign(strong=joined["strong"] / 0))
    assert not scratch()

    def fails(part, partition_info=None):
        if partition_info["number"] == 2:
            raise OSError("a broken file")
        return part

    with pytest.raises(OSError, match="a broken file"):
        fitted(joined.map_partitions(fails, meta=joined._meta))
    assert not scratch()

    # What can be read by column is not copied.
    for frame in (dd.read_parquet(folder), joined.persist()):
        selector.fit(frame[COLUMNS], frame["y"])
        assert not seen.pop()


def test_a_join_reads_only_the_columns_that_it_needs(folder):
    frame = merged(dd.read_parquet(folder))
    if not hasattr(frame, "simplify"):
        pytest.skip("this Dask passes no choice of columns through a join")
    partition = graphs.partitions_together([frame[["strong"]], frame["y"]])[0]
    labels = set()

    def note(key, result, *_):
        labels.update(getattr(result, "columns", []))

    with dask.callbacks.Callback(posttask=note):
        partition.compute(scheduler="sync")
    assert {"strong", "key"} <= labels
    assert "noise" not in labels


COSTLY = {
    "default": {},
    "many tests": {"missing": "test", "per_class": True},
    "a least effect": {
        "missing": "test",
        "min_effect": 0.05,
        "feature_weights": "variance",
    },
    "ranks": {"score_func": scores.kruskal_classif, "per_class": True},
}


def skewed_table():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.lognormal(0, 2, size=(N, 12))).add_prefix("x")
    table = table.mask(rng.random(table.shape) < 0.05)
    y = rng.choice(3, N, p=[0.6, 0.35, 0.05])
    return table.assign(x0=table["x0"] + 100 * y, word=TABLE["word"], y=y)


@pytest.mark.parametrize("options", COSTLY)
@pytest.mark.parametrize("y_is_lazy", [True, False])
@pytest.mark.filterwarnings("ignore::skfwer.ValidityWarning")
@pytest.mark.repetitive
def test_a_partition_is_computed_once_or_with_y_apart_twice(options, y_is_lazy):
    table, calls = skewed_table(), []
    frame = dd.from_pandas(table, 3)
    frame = mapped(frame, lambda part: calls.append(part.index[0]) or part)
    y = frame["y"] if y_is_lazy else table["y"]
    SelectKFWER(**COSTLY[options]).fit(frame.drop(columns="y"), y)
    assert calls.count(0) == (1 if y_is_lazy else 2)


@pytest.mark.parametrize("options", COSTLY)
@pytest.mark.filterwarnings("ignore::skfwer.ValidityWarning")
@pytest.mark.repetitive
def test_no_value_is_read_in_place_more_than_five_times(options, monkeypatch, scratch):
    table, reads, partitions_of = skewed_table(), Counter(), lazy.partitions_of

    def counted(part):
        reads.update((part.index[0], label) for label in part.columns)
        return part

    monkeypatch.setattr(
        lazy,
        "partitions_of",
        lambda f: [lazy.later(counted, p) for p in partitions_of(f)],
    )
    X, y = table.drop(columns="y"), table["y"]
    found = SelectKFWER(**COSTLY[options]).fit(dd.from_pandas(X, 3), y)
    assert 2 <= max(reads.values()) <= 5
    expected = SelectKFWER(**COSTLY[options]).fit(X, y)
    assert_allclose(found.pvalues_, expected.pvalues_, rtol=1e-6)
    assert_array_equal(found.rejected_, expected.rejected_)
    assert not scratch()


def test_lists_and_boolean_labels_get_an_error_of_ours(tmp_path):
    TABLE[["strong"]].assign(tags=[[1, 2]] * N).to_parquet(tmp_path / "lists.parquet")
    with dask.config.set({"dataframe.convert-string": False}):
        for options in ({}, {"dtype_backend": "pyarrow"}):
            X = dd.read_parquet(tmp_path / "lists.parquet", **options)
            with pytest.raises(ValueError, match="'tags' of X is not numeric"):
                SelectKFWER().fit(X, TABLE["y"])
    X = TABLE[["strong", "z"]].set_axis([True, False], axis=1)
    with pytest.raises(ValueError, match="True or False as the name of a column"):
        SelectKFWER().fit(dd.from_pandas(X, 2), TABLE["y"])
    renamed = dd.from_pandas(X, 2).rename(columns=str)
    assert SelectKFWER().fit(renamed, TABLE["y"]).rejected_.all()


def test_real_houses_joined_to_their_neighbourhoods(ames):
    X, price = ames
    table = X[["Neighborhood", "Gr_Liv_Area", "Mo_Sold", "Central_Air"]].assign(y=price)
    places = X.groupby("Neighborhood", as_index=False)["Year_Built"].mean()
    lazy_table, lazy_places = dd.from_pandas(table, 5), dd.from_pandas(places, 4)
    found, expected = (
        SelectKFWER(scores.f_regression).fit(each.drop(columns="y"), each["y"])
        for each in (lazy_table.merge(lazy_places), table.merge(places))
    )
    assert_allclose(found.scores_, expected.scores_)
    assert found.rejected_.tolist() == [True, True, False, True, True]


def test_a_frame_that_a_filter_has_emptied_is_refused(folder):
    frame = dd.read_parquet(folder)
    frame = frame[frame["strong"] > 1e9]
    with pytest.raises(ValueError, match="every partition is empty"):
        SelectKFWER().fit(frame[["strong"]], frame["y"])


def test_a_sparse_array_whose_order_changes_for_no_known_reason():
    seeds = iter(range(10**6))

    def reordered(chunk):
        return sparse.csr_array(np.random.default_rng(next(seeds)).permutation(chunk))

    X = da.from_array(TABLE[["strong", "noise"]].to_numpy(), chunks=(N // 2, 2))
    X = X.map_blocks(reordered, meta=sparse.csr_array((0, 0)), dtype=float)
    with pytest.raises(ValueError, match="another order of rows"):
        SelectKFWER().fit(X, TABLE["y"].to_numpy())
