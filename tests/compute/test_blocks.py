"""Inputs large enough to be cut into tiles and spread over threads."""

import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, stats
from threadpoolctl import threadpool_info, threadpool_limits

from skfwer._compute import blocks
from skfwer._compute.tails import f_test
from skfwer.scores import f_classif
from tests.containers import LAYOUTS
from tests.scores.references import (
    ALL,
    ON_MEASUREMENTS,
    assert_scores,
    data_for,
    reference,
)


@pytest.fixture
def started_threads(monkeypatch):
    started, start = [], threading.Thread.start
    monkeypatch.setattr(
        threading.Thread, "start", lambda t: started.append(t) or start(t)
    )
    return started


@pytest.mark.slow
@pytest.mark.parametrize("score", ON_MEASUREMENTS)
@pytest.mark.parametrize("shape", [(210, 17_000), (120_000, 40)])
def test_every_block_and_any_number_of_threads(score, shape, monkeypatch, rng):
    X, y = data_for(score, rng, *shape)
    some = np.linspace(0, shape[1] - 1, 9).astype(int)
    X[:, : shape[1] // 2] += rng.normal(size=(shape[0], 1)) * 20  # keeps p above 0
    X[-50:, some[1]] = np.nan
    X[:, some[-2]] = X[:, some[-2]].round(1) * 8 + 2**30
    expected = reference(score, X[:, some] - 2**30 * (some == some[-2]), y)
    for layout in LAYOUTS:
        arranged, results = layout(X), []
        for n_threads in (1, 3):
            monkeypatch.setattr(blocks, "_allowed_threads", lambda n=n_threads: n)
            results.append(np.array(score(arranged, y)))
        assert_array_equal(*results)
        assert_scores(results[0][:, some], expected)


@pytest.mark.slow
@pytest.mark.parametrize("layout", LAYOUTS)
def test_many_classes(layout, rng):
    X, y = rng.normal(size=(600, 20)), rng.permutation(600) % 280
    assert_scores(f_classif(layout(X), y), reference(f_classif, X, y))


@pytest.mark.slow
def test_an_error_in_a_late_block_names_its_column(rng):
    X = rng.normal(size=(200, 20_000))
    X[150, 18_765] = np.inf
    for layout in LAYOUTS:
        with pytest.raises(ValueError, match="Column 18765 "):
            f_classif(layout(X), np.arange(200) % 2)
    assert not [t for t in threading.enumerate() if t.name.startswith("skfwer")]


def test_threads_start_only_when_wanted(started_threads, monkeypatch, rng):
    X, y = rng.normal(size=(200, 20_000)), np.arange(200) % 2
    f_classif(X[:38, :3051], y[:38])
    with threadpool_limits(1):
        f_classif(X, y)
    with monkeypatch.context() as patch:
        patch.setenv("OMP_NUM_THREADS", "1")
        f_classif(X, y)
    assert not started_threads
    monkeypatch.setattr(blocks, "_allowed_threads", lambda: 2)
    f_classif(X, y)
    assert started_threads


def test_two_calls_at_once(rng):
    X, y = rng.normal(size=(200, 20_000)), np.arange(200) % 2
    before = threadpool_info()
    with ThreadPoolExecutor(2) as pool:
        results = list(pool.map(f_classif, [X] * 4, [y] * 4))
    assert threadpool_info() == before
    assert_array_equal(results, [f_classif(X, y)] * 4)


@pytest.mark.parametrize("score", ALL)
@pytest.mark.repetitive
def test_sparse_input_is_never_made_dense(score, rng):
    n_rows, n_columns = 40_000, 50_000  # 16 GB if dense
    cells = rng.choice(n_rows * 3000, 200_000, replace=False)
    places = (cells // 3000, cells % 3000 * 16)
    X = sparse.csr_array((np.ones(len(cells)), places), shape=(n_rows, n_columns))
    y = np.arange(n_rows) % 2
    tracemalloc.start()
    with threadpool_limits(1):
        _, pvalues = score(X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < n_rows * n_columns / 20
    assert pvalues[16] == pytest.approx(reference(score, X[:, [16]].toarray(), y)[1, 0])


@pytest.mark.parametrize(
    ("df_model", "df_residual"), [(1, 1), (1, 36), (4, 2e4), (10, 3)]
)
def test_many_pvalues_at_once_equal_scipy(df_model, df_residual):
    statistic = np.r_[0, np.geomspace(1e-6, 500, 9000), np.inf]
    explained = statistic * df_model / df_residual
    _, pvalues = f_test(explained, np.ones(1), df_model, df_residual)
    assert_allclose(pvalues, stats.f.sf(statistic, df_model, df_residual), rtol=1e-9)


@pytest.mark.parametrize("kind", [sparse.csr_array, sparse.csr_matrix])
@pytest.mark.parametrize("density", [0, 0.001, 0.6])
def test_picked_columns_of_csr_are_those_of_the_dense_matrix(kind, density):
    # The lowest density leaves rows empty, and the highest is read in several pieces.
    rng = np.random.default_rng(0)
    X = rng.normal(size=(900, 700)) * (rng.random((900, 700)) < density)
    columns = np.r_[0, np.sort(rng.choice(np.arange(1, 699), 50, replace=False)), 699]
    found = blocks.map_blocks(lambda block: block.toarray(), kind(X), columns=columns)
    assert_array_equal(np.hstack(found), X[:, columns])
