"""Corrected p-values and the inflation, against what they approximate."""

from itertools import combinations
from math import comb, factorial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, sparse, stats

from skfwer import SelectKFWER, scores
from skfwer.scores._welch import _normal_inflation
from tests.containers import CONTAINERS
from tests.scores.references import ALL, data_for

pytestmark = pytest.mark.filterwarnings("ignore::skfwer.EmptySelectionWarning")
CORRECTABLE = [score for score in ALL if score is not scores.fisher_classif]


def corrected(X, y, score=scores.f_classif):
    return SelectKFWER(score, pvalue_method="corrected").fit(X, y).pvalues_


def unit(X):
    X = X - X.mean(axis=0)
    return X / np.linalg.norm(X, axis=0)


def r_squared_of_permutations(X, y, classes, count, rng):
    """One line for each permutation, after the observed one."""
    basis = unit(y[:, None] * 1.0)
    if classes:
        basis = np.linalg.qr(unit(np.eye(y.max() + 1)[y, 1:]))[0]
    rows = rng.permuted(np.tile(np.arange(len(y)), (count + 1, 1)), axis=1)
    rows[0] = np.arange(len(y))
    return sum((column[rows] @ unit(X)) ** 2 for column in basis.T)


@pytest.mark.parametrize(("n", "size"), [(20, 10), (200, 20), (1000, 5)])
@pytest.mark.parametrize(
    "score",
    [
        scores.f_classif,
        scores.kruskal_classif,
        scores.contingency_classif,
        scores.f_regression,
    ],
)
def test_equals_the_hypergeometric_law(n, size, score):
    columns, exact = [], []
    for ones in (1, 2, 3, 5, 10, n // 4):
        possible = np.arange(min(ones, size) + 1)
        probabilities = stats.hypergeom.pmf(possible, n, ones, size)
        distances = np.abs(possible * n - ones * size)
        for inside in possible:
            columns.append(
                np.r_[np.arange(size) < inside, np.arange(n - size) < ones - inside]
            )
            exact.append(probabilities[distances >= distances[inside]].sum())
    rows, exact = np.random.default_rng(0).permutation(n), np.array(exact)
    found = corrected(np.transpose(columns)[rows], rows < size, score)
    assert exact.min() < 1e-4
    assert_allclose(found[exact < 0.2], exact[exact < 0.2], rtol=0.1)


@pytest.mark.parametrize("score", [scores.f_classif, scores.kruskal_classif])
@pytest.mark.parametrize("size", [9, 5])
@pytest.mark.repetitive
def test_is_close_to_exact_enumeration(score, size, rng):
    y = np.arange(18) < size
    X = rng.lognormal(np.outer(y, np.linspace(0, 4, 60)))
    tested = unit(stats.rankdata(X, axis=0) if score is scores.kruskal_classif else X)
    sums = np.abs(tested[np.array(list(combinations(range(18), size)))].sum(axis=1))
    exact = (sums >= sums[0] - 1e-12).mean(axis=0)
    found = corrected(X, y, score)
    errors = np.log2(found / exact)[exact < 0.05]
    assert len(errors) > 30
    assert np.median(np.abs(errors)) < 0.4
    assert errors.min() > -1
    assert found.min() >= (1 + (size == 9)) / comb(18, size) * (1 - 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["two classes", "numbers", "four classes"])
def test_is_close_to_a_long_run_of_permutations(kind, rng):
    y = {
        "two classes": (np.arange(120) < 15) * 1,
        "numbers": rng.lognormal(size=120),
        "four classes": np.repeat(range(4), [30] * 4),
    }[kind]
    signal = np.log(y) if kind == "numbers" else 2.0 * (y == 1)
    X = rng.lognormal(np.outer(signal, np.linspace(0.1, 0.6, 60)))
    X[:, ::2] = rng.poisson(X[:, ::2] / 3)
    permuted = r_squared_of_permutations(X, y, kind != "numbers", 200_000, rng)
    events = (permuted[1:] >= permuted[0] - 1e-12).sum(axis=0)
    counted = (events > 30) & (events < 10_000)
    found = corrected(
        X, y, scores.f_regression if kind == "numbers" else scores.f_classif
    )
    errors = np.log2(found[counted] / (events[counted] / 200_000))
    assert len(errors) > 15
    # With more classes each is corrected alone, which is not the same statistic.
    assert np.median(np.abs(errors)) < (1 if kind == "four classes" else 0.3)
    assert np.median(errors) > -0.3


@given(
    seed=st.integers(0, 2**32),
    sizes=st.lists(st.integers(2, 12), min_size=2, max_size=4),
    score=st.sampled_from(CORRECTABLE),
    noise=st.sampled_from([0, 0.01, 1]),
)
def test_is_never_below_the_least_of_any_permutation(seed, sizes, score, noise):
    rng, y = np.random.default_rng(seed), np.repeat(range(len(sizes)), sizes)
    X = np.c_[y, y == 0, -(y**3), y % 2] + noise * rng.lognormal(size=(len(y), 4))
    X = X.round().clip(-5, 5) if score is scores.contingency_classif else X
    selector = SelectKFWER(score, pvalue_method="corrected").fit(X, y)
    least = np.prod([factorial(size) / 1 for size in sizes]) / factorial(len(y))
    changed = selector.nominal_pvalues_ <= 0.5
    assert (selector.pvalues_[changed] >= least * (1 - 1e-9)).all()
    assert (selector.pvalues_ <= 1).all()


@pytest.mark.parametrize("score", CORRECTABLE)
@pytest.mark.parametrize("container", ["fortran", "csr", "csc", "dask", "polars"])
@pytest.mark.filterwarnings("ignore:.*missing=.test.")
@pytest.mark.repetitive
def test_any_container_and_row_order_with_nan(score, container, rng):
    X, y = data_for(score, rng, n_rows=90)
    X[::7, 1], X[:, 8], X[:, 9], X[y != y[0], 10] = np.nan, 0, np.nan, np.nan
    expected, rows = corrected(X, y, score), rng.permutation(90)
    assert expected[0] < 1e-3
    assert expected[8:11].tolist() == [1, 1, 1]
    assert_allclose(
        corrected(CONTAINERS[container](X[rows]), y[rows], score), expected, 1e-7
    )
    present = ~np.isnan(X[:, 1])
    alone = corrected(X[present, 1:2], y[present], score)
    assert np.log(alone[0]) == pytest.approx(np.log(expected[1]), rel=0.03)


@pytest.mark.parametrize("score", [scores.f_classif, scores.f_regression])
@pytest.mark.parametrize("container", [np.array, sparse.csr_array])
def test_units_and_offsets_do_not_matter(score, container, rng):
    y = np.arange(80) < 10
    X = (rng.lognormal(np.outer(y, np.linspace(0, 2, 400))) * 64).round()
    expected = SelectKFWER(score).fit(X, y)
    for changed in (X + 2**30, X * 2.0**-700, X * 2.0**700):
        found = SelectKFWER(score).fit(container(changed), y)
        assert found.inflation_ == pytest.approx(expected.inflation_, rel=1e-6)
        assert_allclose(found.pvalues_, expected.pvalues_, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("draw", ["normal", "lognormal", "poisson"])
@pytest.mark.parametrize("sizes", [(20, 180), (11, 27), (5, 15, 30, 150), None])
def test_the_inflation_is_what_permutations_show(draw, sizes, rng):
    y = (
        rng.lognormal(size=100)
        if sizes is None
        else np.repeat(range(len(sizes)), sizes)
    )
    X = getattr(rng, draw)(size=(len(y), 200))
    permuted = r_squared_of_permutations(X, y, sizes is not None, 20_000, rng)
    df, level = 1 if sizes is None else len(sizes) - 1, 0.05 / 200
    true = (
        np.mean(permuted >= stats.beta.isf(level, df / 2, (len(y) - 1 - df) / 2))
        / level
    )
    selector = SelectKFWER(scores.f_classif if sizes else scores.f_regression)
    assert selector.fit(X, y).inflation_ == pytest.approx(true, rel=0.35)


@pytest.mark.parametrize("sizes", [(50, 5), (20, 20), (8, 8, 8, 30)])
@pytest.mark.repetitive
def test_the_inflation_of_welch_on_normal_data(sizes, rng):
    y = np.repeat(range(len(sizes)), sizes)
    pvalues = scores.welch_classif(rng.normal(size=(len(y), 100_000)), y)[1]
    true = np.mean(pvalues <= 2e-3) / 2e-3
    assert _normal_inflation(sizes, 2e-3) == pytest.approx(true, rel=0.25)


@pytest.mark.slow
def test_welch_gets_the_larger_of_two_pvalues(rng):
    y = np.repeat([0, 1, 2], [6, 40, 20])
    X = (
        rng.normal(size=(66, 12)) * np.array([5, 1, 0.5])[y, None]
        + 8 * (y == 0)[:, None]
    )

    def least(x):
        def statistic(mu):
            return sum(
                (len(g) - 1.5) * np.log1p((g.mean() - mu) ** 2 / g.var())
                for g in (x[y == label] for label in range(3))
            )

        return optimize.brute(
            statistic, [(x.min(), x.max())], Ns=200, full_output=True
        )[1]

    expected = np.maximum(stats.chi2.sf([least(x) for x in X.T], 2), corrected(X, y))
    assert (expected > corrected(X, y)).any()
    assert_allclose(corrected(X, y, scores.welch_classif), expected, rtol=1e-4)
