"""Permutations of y given numeric covariates, and what is computed on them."""

from collections import Counter
from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats
from sklearn.feature_selection import SelectFwe
from statsmodels.duration.hazard_regression import PHReg

from skfwer import SelectKFWER, audit_error_rate, scores
from skfwer._analysis import steps
from skfwer._compute.confounders import Confounders
from skfwer._design.likelihood import ExponentialFamily
from skfwer._design.noise import AddedNoise
from skfwer._permutation.conditional import ConditionalPermutations
from tests.permutation.literal import assert_literal, partial_pvalues

pytestmark = pytest.mark.filterwarnings("ignore::skfwer.EmptySelectionWarning")
PERMUTING = {"method": "permutation", "n_permutations": 19, "random_state": 0}


def sampler(n_rows, count, seed, blocks=None):
    rng = np.random.default_rng(n_rows)
    parameters, statistics = rng.normal(size=(2, n_rows, 2))
    blocks = np.zeros(n_rows, int) if blocks is None else blocks
    likelihood = ExponentialFamily(parameters, statistics, parameters)
    return ConditionalPermutations(likelihood, blocks, count, seed)


@pytest.mark.slow
def test_draws_are_as_frequent_as_they_are_likely():
    parameters, statistics, _ = sampler(4, 1, 0).likelihood
    every = list(permutations(range(4)))
    likely = special.softmax([np.sum(parameters * statistics[list(p)]) for p in every])
    # The draws of one seed share their sweeps, so each seed gives only a few.
    drawn = [sampler(4, 4, seed).rows(slice(0, 4)) for seed in range(500)]
    counts = Counter(map(tuple, np.vstack(drawn)))
    assert likely.max() > 20 * likely.min()
    assert_allclose([counts[each] / 2000 for each in every], likely, atol=0.03)


@given(st.lists(st.integers(0, 3), min_size=2, max_size=30), st.integers(1, 599))
def test_rows_stay_in_their_blocks_whatever_the_batches(blocks, cut):
    blocks = np.unique(blocks, return_inverse=True)[1]
    drawn = sampler(len(blocks), 600, 1, blocks)
    rows = drawn.rows(slice(0, 600))
    assert_array_equal(np.sort(rows), np.indices(rows.shape)[1])
    assert (blocks[rows] == blocks).all()
    assert_array_equal(
        np.r_[drawn.rows(slice(0, cut)), drawn.rows(slice(cut, 600))], rows
    )


@pytest.fixture
def drawn(monkeypatch):
    """Return a function that gives the permutations of the last permutation test."""
    tests, make = [], steps.PermutationTest
    monkeypatch.setattr(
        steps, "PermutationTest", lambda *a: tests.append(make(*a)) or tests[-1]
    )
    return lambda: tests[-1].permutations.rows(slice(0, tests[-1].permutations.count))


@pytest.mark.parametrize("kind", ["two classes", "three classes", "number"])
@pytest.mark.repetitive
def test_equals_a_literal_loop_over_the_permuted_y(kind, drawn, rng):
    z, own = rng.normal(size=(2, 40))
    site = np.arange(40) % 2
    cuts = {"two classes": [0], "three classes": [-0.5, 0.5]}.get(kind)
    y = np.digitize(z + own, cuts) if cuts else z + own
    X = rng.normal(size=(40, 6)) + np.outer(own, [2, 1, 0, 0, 0, 0])
    X[:4, 1] = np.nan
    score = scores.f_classif if cuts else scores.f_regression
    selector = SelectKFWER(score, alpha=0.2, **PERMUTING)
    selector.fit(X, y, covariates=pd.DataFrame({"z": z, "site": site.astype(str)}))
    assert "conditional permutation test" in selector.guarantee_
    assert (site[drawn()] == site).all()
    columns = pd.get_dummies(y, drop_first=True).to_numpy(float) if cuts else y
    literal = [partial_pvalues(X, columns[rows], np.c_[z, site]) for rows in drawn()]
    assert_literal(selector, np.array(literal))


def test_survival_is_permuted_whole_against_a_fixed_risk(drawn, rng):
    z, own = rng.normal(size=(2, 50))
    time, event = rng.exponential(np.exp(-z / 2 - own)), rng.random(50) < 0.8
    X = rng.normal(size=(50, 5)) + np.outer(own, [2, 1, 0, 0, 0])
    selector = SelectKFWER(scores.logrank_survival, alpha=0.2, **PERMUTING)
    selector.fit(X, np.c_[event, time], covariates=z)
    risk = np.exp(z * PHReg(time, z[:, None], event).fit().params[0])
    literal = []
    for rows in drawn():
        t, e = time[rows], event[rows]
        jumps = e / ((t >= t[:, None]) @ risk)
        literal.append(partial_pvalues(X, e - risk * ((t <= t[:, None]) @ jumps), z))
    n_as_extreme = np.sum(np.min(literal, axis=1) <= np.sort(selector.pvalues_)[0])
    assert selector.adjusted_pvalues_.min() == (1 + n_as_extreme) / 20
    assert selector.critical_values_[0] == pytest.approx(
        np.sort(np.min(literal, axis=1))[3], rel=0.05
    )


def censored_by(z, rng):
    time, end = rng.exponential(size=len(z)), rng.exponential(np.exp(-1.5 * z))
    return np.c_[time <= end, np.minimum(time, end)]


# Each gives a score, y, and a function of y that goes with a function of the covariate.
DEPENDENCES = {
    "classes": lambda z, e, rng: (scores.f_classif, z + e > 0, np.float64, z),
    "many classes": lambda z, e, rng: (
        scores.f_classif,
        pd.qcut(z + e, 14, labels=False),
        np.float64,
        z,
    ),
    "a skewed number": lambda z, e, rng: (
        scores.f_regression,
        np.exp(z + e),
        np.log,
        z,
    ),
    "a curve": lambda z, e, rng: (scores.f_regression, z**2 + e, np.float64, z**2),
    "a curve that outliers hide": lambda z, e, rng: (
        scores.f_regression,
        z**2 + e + 1e4 * (np.arange(len(z)) == np.abs(z).argmin()),
        stats.rankdata,
        z**2,
    ),
    "a variance": lambda z, e, rng: (scores.f_regression, e * np.exp(z / 2), np.abs, z),
    "a hazard": lambda z, e, rng: (
        scores.logrank_survival,
        np.c_[np.ones(len(z)), rng.exponential(np.exp(z))],
        lambda y: np.log(y[:, 1]),
        z,
    ),
    "censoring": lambda z, e, rng: (
        scores.logrank_survival,
        censored_by(z, rng),
        lambda y: y[:, 0],
        z,
    ),
    "two labels": lambda z, e, rng: (
        scores.f_classif,
        np.c_[e > 0, z + e > 0],
        lambda y: y[:, 1],
        z,
    ),
    "like numbers": lambda z, e, rng: (
        scores.f_regression,
        (z + e)[:, None] + rng.normal(size=(len(z), 3)) / 5,
        lambda y: y[:, 2],
        z,
    ),
    "a user's score": lambda z, e, rng: (
        lambda X, y, covariates: scores.f_classif(X, y),
        z + e > 0,
        np.float64,
        z,
    ),
}


@pytest.mark.parametrize("name", DEPENDENCES)
def test_draws_are_confounded_as_y_is_and_are_otherwise_new(name, drawn, rng):
    z, own = rng.normal(size=(2, 400))
    score, y, of_y, of_z = DEPENDENCES[name](z, own, rng)
    SelectKFWER(score, **PERMUTING).fit(rng.normal(size=(400, 2)), y, covariates=z)
    values = of_y(y) * 1.0
    observed = stats.spearmanr(values, of_z)[0]
    permuted = [stats.spearmanr(values[rows], of_z)[0] for rows in drawn()]
    assert abs(observed) > 0.3
    assert np.mean(permuted) == pytest.approx(observed, abs=0.07)
    assert np.mean(drawn() == np.arange(400)) < 0.1


def test_one_side_keeps_its_sign(rng):
    z, own = rng.normal(size=(2, 60))
    X = rng.normal(size=(60, 8)) + np.outer(own, [2, -2, 0, 0, 0, 0, 0, 0])
    for score, y in [(scores.f_classif, z + own > 0), (scores.f_regression, z + own)]:
        for column, side in enumerate(["greater", "less"]):
            selector = SelectKFWER(score, alternative=side, **PERMUTING)
            assert selector.fit(X, y, covariates=z).get_support(indices=True) == [
                column
            ]


def test_a_column_that_is_y_itself_ties_with_a_draw_of_y(rng):
    y, z = np.arange(7) < 3, rng.normal(size=7)
    selector = SelectKFWER(**PERMUTING | {"n_permutations": 999})
    assert selector.fit(y[:, None], y, covariates=z).adjusted_pvalues_[0] > 1 / 70


def test_the_audit_keeps_the_confounding(rng):
    z = rng.normal(size=100)
    X, y = rng.normal(size=(100, 5)) + 2 * z[:, None], z + rng.normal(size=100) > 0
    ours, unadjusted = (
        audit_error_rate(each, X, y, covariates=z, n_permutations=10, random_state=0)
        for each in (SelectKFWER(), SelectFwe())
    )
    assert ours.rate <= 0.3
    assert unadjusted.rate == 1


def test_draws_of_survival_keep_a_spread_that_follows_a_covariate(drawn, rng):
    z = rng.normal(size=800)
    latent = np.exp(0.7 * z) * rng.normal(size=800)
    y = np.c_[np.ones(800), np.exp(latent / 10)]
    selector = SelectKFWER(scores.logrank_survival, **PERMUTING)
    selector.fit(rng.normal(size=(800, 2)), y, covariates=z)
    observed = stats.spearmanr(np.abs(latent), z)[0]
    permuted = [stats.spearmanr(np.abs(latent[rows]), z)[0] for rows in drawn()]
    assert np.mean(permuted) > 0.8 * observed


@pytest.mark.parametrize("n_targets", [1, 2])
def test_draws_keep_the_long_tail_of_added_noise(n_targets, drawn, rng):
    """With a lighter one, skewed null features would match y better than they do a draw."""
    z = rng.normal(size=400)
    y = 2 * z[:, None] + rng.exponential(size=(400, n_targets)) * [1, 0.5][:n_targets]
    selector = SelectKFWER(scores.f_regression, **PERMUTING)
    selector.fit(rng.normal(size=(400, 3)), y.squeeze(), covariates=z)
    skews = [stats.skew(y[rows, 0] - 2 * z) for rows in drawn()]
    assert np.mean(skews) > 0.8 * stats.skew(y[:, 0] - 2 * z)
    assert np.mean(drawn() != np.arange(400)) > 0.9


def test_draws_keep_noise_that_multiplies(drawn, rng):
    z, own = rng.normal(size=(2, 400))
    y = np.exp(z + own / 3)
    selector = SelectKFWER(scores.f_regression, **PERMUTING)
    selector.fit(rng.normal(size=(400, 3)), y, covariates=z)
    spreads = [np.std(np.log(y[rows]) - z) for rows in drawn()]
    assert np.mean(spreads) == pytest.approx(1 / 3, rel=0.2)


@pytest.mark.slow
def test_many_classes_against_the_rest_are_permuted_as_classes(drawn, rng):
    z, own = rng.normal(size=(2, 100))
    y = stats.rankdata(z + own).astype(int) // 11
    X = rng.normal(size=(100, 3))
    SelectKFWER(**PERMUTING).fit(X, y, covariates=z)
    expected = drawn()
    SelectKFWER(per_class=True, **PERMUTING).fit(X, y, covariates=z)
    spread = [np.corrcoef(y[rows], z)[0, 1] for rows in (*expected, *drawn())]
    assert np.mean(spread[19:]) == pytest.approx(np.mean(spread[:19]), abs=0.03)


def test_many_labels_are_no_mean_with_added_noise(monkeypatch, rng):
    monkeypatch.delattr(AddedNoise, "of")
    z = rng.normal(size=80)
    Y = z[:, None] + rng.normal(size=(80, 5)) > 0
    X = Y[:, :1] + rng.normal(size=(80, 1)) / 4
    assert SelectKFWER(**PERMUTING).fit(X, Y, covariates=z).rejected_.all()


def added_noise(y, z, strata=None):
    strata = np.zeros(len(z), int) if strata is None else strata
    return AddedNoise.of(y.reshape(len(z), -1), Confounders.of(strata, z[:, None]))


def test_a_claim_that_is_0_without_exposure(drawn, rng):
    """Most residuals are then tied."""
    exposure = rng.exponential(size=100) * (np.arange(100) < 30)
    y = exposure * rng.exponential(size=100)
    X = np.c_[y, rng.normal(size=(100, 2))]
    selector = SelectKFWER(scores.f_regression, **PERMUTING)
    assert selector.fit(X, y, covariates=exposure).rejected_[0]
    assert np.mean(y[drawn()] != y) > 0.1


def test_a_target_without_noise_has_a_finite_model(rng):
    z, own = rng.normal(size=(2, 50))
    noise = added_noise(np.c_[z + own, np.zeros(50)], z)
    rows = np.arange(50)
    gain = noise.gain(rows, rows[::-1], rows[:, None], rows[::-1, None])
    assert np.isfinite(gain).all()
    assert np.isfinite(noise.positions).all()


def test_no_y_goes_where_its_noise_would_be_far_beyond_any_seen(rng):
    z = np.linspace(0, 1000, 12)
    (noise,) = added_noise(z + rng.standard_cauchy(12) / 10, z).targets
    at_home, far_off = noise.log_likelihood(np.array([0]), np.array([[0, 11]]))[0]
    assert far_off - at_home < np.log(1e-12)


def test_rows_alone_in_their_group_do_not_narrow_the_noise(rng):
    z, own = rng.normal(size=(2, 400))
    strata = np.r_[np.zeros(100, int), 1:301]
    rows = np.arange(100)
    pairs = rows, rows[::-1], rows[:, None], rows[::-1, None]
    with_them = added_noise(z + own, z, strata).gain(*pairs)
    without = added_noise((z + own)[:100], z[:100]).gain(*pairs)
    assert_allclose(with_them, without, atol=0.05)


def test_columns_with_nan_are_permuted_among_many_terms(monkeypatch, rng):
    z, own = rng.normal(size=(2, 40))
    X = rng.normal(size=(40, 4)) + np.outer(own, [2, 1, 0, 0])
    X[:4, 1:3] = np.nan
    selector = SelectKFWER(scores.f_regression, alpha=0.2, **PERMUTING)
    at_once = selector.fit(X, z + own, covariates=z).critical_values_
    monkeypatch.setattr("skfwer.scores._adjusted.MANY_TERMS", 0)
    one_by_one = selector.fit(X, z + own, covariates=z).critical_values_
    assert_allclose(one_by_one, at_once, rtol=1e-6)
