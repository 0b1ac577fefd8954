"""The worst cases of Lehmann and Romano (2005): the bounds are attained, not beaten.

Each distribution is built from the paper's constants, not from the library's.
"""

from fractions import Fraction

import numpy as np
import pytest
from scipy import stats

from skfwer import fdp_control, kfwer_control
from tests.monte_carlo import LEVEL, attains, exceeds, holds
from tests.procedures import literal

RUNS = 6000
ALPHA = 0.2
INFLATION = 1.25


def passes(pvalues, critical_values):
    """Run a stepdown with constants of the test's own."""
    order = np.argsort(pvalues)
    rejected = np.empty(len(pvalues), dtype=bool)
    rejected[order] = np.logical_and.accumulate(pvalues[order] <= critical_values)
    return rejected


def inflated(critical_values, rank):
    larger = critical_values.copy()
    larger[rank - 1] *= INFLATION
    return larger


def assert_uniform(values):
    assert stats.kstest(values, "uniform").pvalue > LEVEL


def theorem_2_1(rng, s, k):
    pvalues = np.full(s, rng.uniform(k / s, 1))
    pvalues[rng.choice(s, k, replace=False)] = rng.uniform(0, k / s)
    return pvalues


@pytest.mark.slow
def test_the_single_step_bound_is_sharp(rng):
    s, k = 12, 3
    draws = np.array([theorem_2_1(rng, s, k) for _ in range(RUNS)])
    assert_uniform(draws[:, 0])
    results = [kfwer_control(p, k=k, alpha=ALPHA, method="single-step") for p in draws]
    assert attains([result.rejected.sum() >= k for result in results], ALPHA)
    cutoff = results[0].critical_values[0] * INFLATION
    assert exceeds((draws <= cutoff).sum(axis=1) >= k, ALPHA)


def always_below(rng, betas):
    """Uniform values on (0, betas[-1]) whose j-th smallest is at most betas[j]: (17)."""
    k = len(betas)
    if k == 1:
        return [rng.uniform(0, betas[0])]
    in_last_interval = rng.random() < k * (betas[-1] - betas[-2]) / betas[-1]
    last = rng.uniform(*(betas[-2:] if in_last_interval else (0, betas[-2])))
    return rng.permutation([*always_below(rng, betas[:-1]), last])


def theorem_2_3(rng, constants, k, i):
    """The first i - k p-values are those of true features, and the rest are null."""
    n_null = len(constants) + k - i
    betas, u = constants[i - k : i], k / n_null
    nulls = rng.uniform(u, 1, n_null)
    if rng.random() < betas[-1] / u:  # Lemma 2.1
        nulls[:k] = always_below(rng, betas)
    else:
        nulls[:k] = rng.uniform(betas[-1], u, k)
    return np.r_[np.zeros(i - k), rng.permutation(nulls)]


@pytest.mark.slow
@pytest.mark.parametrize(("k", "i"), [(1, 1), (1, 6), (3, 3), (3, 8), (2, 11)])
def test_no_stepdown_constant_can_grow(rng, k, i):
    s = 12
    paper = k * ALPHA / (s + k - np.maximum(np.arange(1, s + 1), k))
    draws = np.array([theorem_2_3(rng, paper, k, i) for _ in range(RUNS)])
    assert_uniform(draws[:, -1])
    results = [kfwer_control(p, k=k, alpha=ALPHA) for p in draws]
    assert attains([result.rejected[i - k :].sum() >= k for result in results], ALPHA)

    ours = inflated(results[0].critical_values, i)
    draws = np.array([theorem_2_3(rng, inflated(paper, i), k, i) for _ in range(RUNS)])
    assert_uniform(draws[:, -1])
    assert exceeds([passes(p, ours)[i - k :].sum() >= k for p in draws], ALPHA)


def lemma_3_1(rng, betas, t):
    """Return t uniform p-values, and how many of them were made small."""
    edges = np.r_[0, betas]
    probabilities = t * np.diff(edges) / np.arange(1, len(edges))
    n_small = rng.choice(len(edges), p=np.r_[1 - probabilities.sum(), probabilities])
    pvalues = np.full(t, rng.uniform(edges[-1], 1))
    if n_small:
        pvalues[:n_small] = rng.uniform(edges[n_small - 1], edges[n_small])
    return rng.permutation(pvalues), n_small


@pytest.mark.slow
def test_the_harmonic_sum_is_what_lemma_3_1_needs(rng):
    s, gamma, m = 20, 0.2, 5
    paper = np.arange(1, m + 1) * ALPHA / s / np.sum(1 / np.arange(1, m + 1))
    result = fdp_control(
        np.ones(s), gamma=gamma, alpha=ALPHA, method="stepdown-harmonic"
    )
    ours = np.arange(1, m + 1) * result.critical_values[0]

    def crossings(made_for, betas):
        draws = np.array([lemma_3_1(rng, made_for, s)[0] for _ in range(2 * RUNS)])
        assert_uniform(draws[:, 0])
        return (np.sort(draws)[:, :m] <= betas).any(axis=1)

    assert attains(crossings(paper, ours), ALPHA)
    doubled_first = np.r_[2.0, np.ones(m - 1)]
    assert exceeds(crossings(paper * doubled_first, ours * doubled_first), ALPHA)


def fdp_failures(rng, method, scale):
    """With t small nulls, true features fill the ranks below 10 (t - 1)."""
    s, n_null = 60, 31  # so that up to four false rejections can break gamma = 0.1
    t = np.arange(1, 5)
    betas = t * ALPHA / scale / (s + t - np.maximum(10 * (t - 1), 1))
    failures = []
    for _ in range(RUNS):
        nulls, n_small = lemma_3_1(rng, betas, n_null)
        true = np.arange(s - n_null) >= 10 * (n_small - 1) - 1
        result = fdp_control(np.r_[nulls, true], gamma=0.1, alpha=ALPHA, method=method)
        failures.append(result.rejected[:n_null].sum() > 0.1 * result.rejected.sum())
    return failures, n_null * np.sum(np.diff(betas, prepend=0) / t)


@pytest.mark.slow
def test_the_plain_fdp_stepdown_needs_its_assumption(rng):
    failures, bound = fdp_failures(rng, "stepdown", scale=1)
    assert attains(failures, bound)
    assert exceeds(failures, ALPHA)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "scale"),
    [
        ("stepdown-harmonic", np.sum(1 / np.arange(1, 8))),
        ("romano-shaikh", float(literal.romano_shaikh_constant(Fraction(1, 10), 60))),
    ],
)
def test_the_scaled_fdp_stepdowns_survive_the_same_dependence(rng, method, scale):
    failures, bound = fdp_failures(rng, method, scale)
    assert attains(failures, bound)
    assert holds(failures, ALPHA)
