"""Memmaps, and Dask arrays on a real cluster."""

import os
import tracemalloc
from functools import partial

import dask
import dask.array as da
import numpy as np
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, stats
from sklearn.base import clone
from threadpoolctl import threadpool_limits

from skfwer import SelectFDP, SelectKFWER, scores
from skfwer._compute import lazy as lazy_tasks
from tests.data import TRUE, planted, user_f_test
from tests.scores.references import ALL, ON_MOMENTS, data_for


@pytest.fixture(scope="module")
def cluster():
    with LocalCluster(
        n_workers=2,
        threads_per_worker=2,
        host="127.0.0.1",
        # With None the scheduler would still serve HTTP, on port 8787 of all interfaces.
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
    ) as cluster:
        yield cluster


@pytest.fixture
def client(cluster):
    with Client(cluster) as client:
        yield client


def on_workers_only(X, chunks):
    """A Dask array that fails if this process computes any part of it."""
    here = os.getpid()

    def guard(chunk):
        assert os.getpid() != here
        return chunk

    return da.from_array(X, chunks=chunks).map_blocks(guard, meta=X[:0, :0])


@pytest.mark.parametrize(
    "score", [*ALL, user_f_test, scores.columnwise(stats.pearsonr)]
)
@pytest.mark.parametrize("chunks", [(50, 5), (240, 7), ((1, 0, 39, 200), 12)])
@pytest.mark.slow
def test_any_score_and_chunking(client, score, chunks, rng):
    X, y = data_for(score, rng)
    rows = np.argsort(y)  # so that chunks lack classes
    X, y = X[rows], y[rows]
    if score is not user_f_test:
        X[:50, 3] = np.nan
    expected = SelectFDP(score).fit(X, y)
    found = SelectFDP(score).fit(
        on_workers_only(X, chunks), da.from_array(y, chunks=100)
    )
    assert_allclose(found.pvalues_, expected.pvalues_, rtol=1e-9)
    assert_array_equal(found.rejected_, expected.rejected_)


@pytest.mark.parametrize(
    "options", [{"pvalue_method": "corrected"}, {"method": "permutation"}]
)
@pytest.mark.parametrize(
    ("score", "arguments"),
    [
        (scores.f_classif, ["groups"]),
        (scores.kruskal_classif, ["groups", "covariates"]),
        (scores.fisher_classif, []),
        (scores.contingency_classif, []),
    ],
)
@pytest.mark.slow
def test_designs_corrections_and_tables_on_workers(
    client, score, arguments, options, rng
):
    groups = np.arange(240) // 2
    y = groups % 2
    X = (rng.random((240, 12)) < 0.1 + 0.6 * np.outer(y, np.arange(12) < 2)) * 1.0
    X[:9, 3] = np.nan
    design = {"groups": groups, "covariates": rng.normal(size=240)}
    design = {name: design[name] for name in arguments}
    selector = SelectFDP(score, n_permutations=39, random_state=0, **options)
    expected = selector.fit(X, y, **design).adjusted_pvalues_
    selector.fit(on_workers_only(X, (50, 5)), y, **design)
    assert_allclose(selector.adjusted_pvalues_, expected, rtol=1e-6)
    assert selector.rejected_[:2].all()


@pytest.mark.parametrize(
    "score",
    [
        scores.f_classif,
        scores.spearman_regression,
        scores.welch_classif,
        user_f_test,
    ],
)
@pytest.mark.parametrize(
    "Selector", [SelectKFWER, partial(SelectKFWER, k=3), SelectFDP]
)
@pytest.mark.slow
def test_permutations_give_the_in_memory_result(client, Selector, score, rng):
    X, y = planted(rng, effect=1)
    if score is not user_f_test:
        X[3, 20] = np.nan
    selector = Selector(score, method="permutation", n_permutations=59, random_state=0)
    expected = clone(selector).fit(X, y)
    selector.fit(on_workers_only(X, (30, 7)), y)
    assert selector.rejected_.any()
    assert_array_equal(selector.adjusted_pvalues_, expected.adjusted_pvalues_)
    assert_allclose(selector.critical_values_, expected.critical_values_, rtol=1e-8)


@pytest.mark.slow
def test_an_error_on_a_worker_names_the_column(client, rng):
    X, y = planted(rng)
    X[70, 23] = np.inf
    for score in (
        scores.f_classif,
        scores.kruskal_classif,
        user_f_test,
    ):
        with pytest.raises(ValueError, match="Column 23 of X contains inf"):
            SelectKFWER(score).fit(on_workers_only(X, (30, 7)), y)


def test_transforms_stay_lazy(rng):
    def refuse(*args, **kwargs):
        pytest.fail("computed")

    X, y = planted(rng)
    selector = SelectKFWER().fit(X, y)
    with dask.config.set(scheduler=refuse):
        selected = selector.transform(da.from_array(X, chunks=(30, 4)))
        widened = selector.inverse_transform(selected)
    assert_array_equal(selected.compute(scheduler="sync"), X[:, :5])
    assert_array_equal(widened.compute(scheduler="sync"), X * TRUE)


def test_row_chunks_are_cut_into_narrow_column_blocks(monkeypatch, rng):
    shapes = []

    def score(X, y):
        shapes.append(X.shape)
        return scores.f_classif(X, y)

    X, y = planted(rng)
    monkeypatch.setattr(lazy_tasks, "_TASK_ELEMENTS", 800)
    with dask.config.set(scheduler="sync"):
        selector = SelectKFWER(score, pvalue_method="nominal").fit(
            da.from_array(X, chunks=(10, 30)), y
        )
    assert shapes == [(80, 10)] * 3
    assert_array_equal(selector.rejected_, TRUE)


@pytest.mark.parametrize("score", [scores.f_classif, scores.kruskal_classif])
def test_sparse_chunks_and_batches(score, rng):
    X, y = planted(rng)
    lazy = da.from_array(X, chunks=(30, 7)).map_blocks(sparse.csr_matrix)
    with dask.config.set(scheduler="sync"):
        assert_array_equal(SelectKFWER(score).fit(lazy, y).rejected_, TRUE)
        assert_array_equal(SelectKFWER().partial_fit(lazy, y).rejected_, TRUE)


def test_unknown_chunk_sizes(rng):
    X = da.from_array(rng.normal(size=(8, 3)))
    with pytest.raises(ValueError, match="compute_chunk_sizes"):
        SelectKFWER().fit(X[X[:, 0] > 0], [0, 1])


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("score", [*ON_MOMENTS, scores.kruskal_classif])
@pytest.mark.slow
def test_a_memmap_is_never_loaded_whole(order, score, tmp_path, rng):
    # X must dwarf the blocks of a rank test, which take 16 MB whatever its width.
    X, y = planted(rng, n_rows=2000, n_columns=12_000)
    np.save(tmp_path / "X.npy", X.astype(np.float32, order=order))
    mapped = np.load(tmp_path / "X.npy", mmap_mode="r")
    tracemalloc.start()
    with threadpool_limits(1):
        selected = SelectKFWER(score, alpha=1e-6).fit_transform(mapped, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < mapped.nbytes / 4
    assert_array_equal(selected, mapped[:, :5])
