"""Seeds, processes, threads, progress and interruption."""

import _thread
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
from joblib import parallel_config
from numpy.testing import assert_array_equal
from sklearn.base import clone
from threadpoolctl import threadpool_info, threadpool_limits

from skfwer import SelectKFWER, scores
from skfwer.scores._linear import Projection
from tests.data import planted, unadorned, user_f_test


@pytest.mark.parametrize(
    "backend", [pytest.param("loky", marks=pytest.mark.slow), "threading"]
)
@pytest.mark.parametrize("score", [user_f_test, scores.welch_classif])
@pytest.mark.repetitive
def test_one_seed_gives_one_result_whatever_n_jobs(Permuting, score, backend, rng):
    X, y = planted(rng, effect=1)
    alone = Permuting(score, n_permutations=99).fit(X, y)
    with parallel_config(backend):
        shared = clone(alone).set_params(n_jobs=2).fit(X, y)
    assert_array_equal(shared.adjusted_pvalues_, alone.adjusted_pvalues_)
    assert_array_equal(shared.critical_values_, alone.critical_values_)


@pytest.mark.slow
def test_n_jobs_spreads_the_calls(rng):
    threads = set()

    def score(X, y):
        threads.add(threading.get_ident())
        return scores.f_classif(X, y)

    with parallel_config("threading"):
        SelectKFWER(score, method="permutation", n_jobs=2).fit(*planted(rng))
    assert len(threads) == 3


@pytest.mark.parametrize("seeded", [int, np.random.RandomState, np.random.default_rng])
def test_seeds(seeded, rng):
    X, y = planted(rng)
    first, again, other = (
        SelectKFWER(method="permutation", random_state=seeded(seed))
        .fit(X, y)
        .critical_values_
        for seed in (1, 1, 2)
    )
    assert_array_equal(first, again)
    assert (first != other).any()


@pytest.mark.slow
def test_fits_at_once_leave_the_thread_limits_alone(Permuting, rng):
    X, y = planted(rng, n_columns=5000)
    before = threadpool_info()
    with ThreadPoolExecutor(3) as pool:
        fits = list(pool.map(lambda _: Permuting().fit(X, y), range(6)))
    assert threadpool_info() == before
    with threadpool_limits(1):
        expected = Permuting().fit(X, y).critical_values_
    assert_array_equal([fit.critical_values_ for fit in fits], [expected] * 6)


@pytest.mark.parametrize(
    "score", [scores.f_classif, partial(unadorned, scores.f_classif)]
)
def test_progress(score, use_small_blocks, capsys, rng):
    use_small_blocks()
    selector = SelectKFWER(score, method="permutation", n_permutations=99)
    selector.fit(*planted(rng))
    assert capsys.readouterr() == ("", "")
    selector.set_params(verbose=True).fit(*planted(rng))
    assert "99/99" in capsys.readouterr().err


@pytest.fixture
def interruptible():
    """A process started in the background ignores SIGINT."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


def test_an_interrupt_stops_the_work_and_cleans_up(interruptible, monkeypatch, rng):
    X, y = planted(rng, n_columns=20_000)
    calls, statistics = [], Projection.statistics

    def interrupting(self, permutations):
        calls.append(len(permutations))
        if len(calls) == 3:
            _thread.interrupt_main()
        return statistics(self, permutations)

    monkeypatch.setattr(Projection, "statistics", interrupting)
    before = threadpool_info()
    selector = SelectKFWER(method="permutation", n_permutations=10**6)
    with pytest.raises(KeyboardInterrupt):
        selector.fit(X, y)
    assert sum(calls) < 10**4
    assert not hasattr(selector, "n_features_in_")
    assert threadpool_info() == before
    assert not [t for t in threading.enumerate() if t.name.startswith("skfwer")]


def test_a_score_that_fails_on_a_permutation(rng):
    X, y = planted(rng)

    def fragile(X, permuted):
        return np.ones(30), np.full(30, 0.5 if (permuted == y).all() else 2)

    with pytest.raises(ValueError, match="fragile returned the p-value 2"):
        SelectKFWER(fragile, method="permutation").fit(X, y)
