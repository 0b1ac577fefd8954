"""Other processes see the same data, and other threads are left alone."""

import multiprocessing
import threading
import warnings

import numpy as np
import pandas as pd
import pytest
from joblib import parallel_config
from numpy.testing import assert_array_equal
from scipy import sparse
from sklearn import config_context, feature_selection, get_config

from skfwer import SelectKFWER, audit_error_rate, scores
from skfwer._compute.processes import for_workers
from skfwer.scores._linear import Projection
from tests.data import TRUE, planted, user_f_test


def permuting(score=user_f_test, **options):
    return SelectKFWER(
        score, method="permutation", n_permutations=39, random_state=0, **options
    )


def edited(mapped):
    mapped[:, 7:] = mapped[::-1, 7:] ** 3
    return mapped


def sparse_over(mapped):
    indices, indptr = np.tile(np.arange(40), 40), np.arange(41) * 40
    return sparse.csr_matrix((edited(mapped).ravel(), indices, indptr))


VIEWS = {
    "whole": ("r", lambda mapped: mapped),
    "transposed": ("r", lambda mapped: mapped.T),
    "reversed": ("r", lambda mapped: mapped[::-1, ::-2]),
    "strided": ("r", lambda mapped: mapped.T[:, 3::2]),
    "frame": ("r", lambda mapped: pd.DataFrame(mapped.T, copy=False)),
    "edited": ("c", edited),
    "sparse": ("c", sparse_over),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::skfwer.EmptySelectionWarning")
@pytest.mark.parametrize("view", VIEWS)
def test_workers_see_the_same_memmap(view, tmp_path, rng):
    np.save(tmp_path / "X.npy", rng.normal(size=(40, 40)))
    mode, take = VIEWS[view]
    X, y = take(np.load(tmp_path / "X.npy", mmap_mode=mode)), np.arange(40) < 9
    results = []
    for n_jobs in (1, 2):
        options = {"n_permutations": 30, "random_state": 0, "n_jobs": n_jobs}
        audit = audit_error_rate(
            feature_selection.SelectFwe(alpha=0.9), X, y, **options
        )
        results.append(
            np.r_[permuting(n_jobs=n_jobs).fit(X, y).critical_values_, audit.n_selected]
        )
    assert_array_equal(*results)


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("n_jobs", [None, pytest.param(2, marks=pytest.mark.slow)])
def test_the_multiprocessing_backend(n_jobs, rng):
    X, y = planted(rng)
    with parallel_config(backend="multiprocessing"):
        assert_array_equal(permuting(n_jobs=n_jobs).fit(X, y).rejected_, TRUE)
        audit = audit_error_rate(SelectKFWER(), X, y, n_permutations=4, n_jobs=n_jobs)
    assert len(audit.n_selected) == 4


def test_the_configuration_reaches_the_workers(rng):
    seen = set()

    def score(X, y):
        seen.add(get_config()["working_memory"])
        return scores.f_classif(X, y)

    with config_context(working_memory=123), parallel_config("threading"):
        permuting(score, n_jobs=2).fit(*planted(rng))
    assert seen == {123}


@pytest.fixture
def pause():
    """Give a function that holds its first caller until the test ends, and a starter."""
    inside, released, threads = threading.Event(), threading.Event(), []

    def hold():
        if not inside.is_set():
            inside.set()
            released.wait(60)

    def start(function, *args):
        threads.append(threading.Thread(target=function, args=args))
        threads[0].start()
        assert inside.wait(60)

    yield hold, start
    released.set()
    threads[0].join()


def test_warnings_show_while_another_thread_permutes(pause, rng):
    (hold, start), (X, y) = pause, planted(rng)

    def score(X, permuted):
        if (permuted != y).any():
            hold()
            warnings.warn("once a permutation", stacklevel=1)
        return scores.f_classif(X, permuted)

    start(permuting(score).fit, X, y)
    with pytest.raises(UserWarning, match="k=31 is above"):  # the suite's own filter
        SelectKFWER(k=31).fit(X, y)


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.skipif(
    "fork" not in multiprocessing.get_all_start_methods(), reason="no fork"
)
def test_a_fork_while_another_thread_permutes(pause, monkeypatch, rng):
    (hold, start), data = pause, planted(rng, n_columns=10_000)
    statistics = Projection.statistics
    monkeypatch.setattr(Projection, "statistics", lambda *a: hold() or statistics(*a))
    start(permuting(scores.f_classif).fit, *data)
    child = multiprocessing.get_context("fork").Process(
        target=permuting(scores.f_classif).fit, args=data, daemon=True
    )
    child.start()
    child.join(30)
    assert child.exitcode == 0


def test_edits_to_a_memmap_that_are_not_in_its_file_reach_the_workers(tmp_path):
    np.save(tmp_path / "X.npy", np.zeros((4, 3)))
    X = np.load(tmp_path / "X.npy", mmap_mode="c")
    X[0] = 1
    sent = for_workers(X)
    assert_array_equal(sent, X)
    # joblib would send a memmap, or a view of one, as the name of its file.
    assert not isinstance(sent, np.memmap)
    assert not isinstance(sent.base, np.ndarray)
