import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from patsy import dmatrix
from scipy import optimize, special, stats

from benchmarks import real_data
from skfwer import SelectKFWER, ValidityWarning
from skfwer._compute.inputs import Inputs
from skfwer._family.scoring import compute
from skfwer.scores import f_classif, moderated_classif, moderated_trend_classif
from tests.containers import CONTAINERS
from tests.monte_carlo import holds

pytestmark = pytest.mark.filterwarnings("ignore::skfwer.EmptySelectionWarning")


def genes(rng, sizes, s):
    y = np.repeat(range(len(sizes)), sizes)
    X = rng.normal(size=(len(y), s)) + np.outer(y == 0, np.arange(s) < 20) * 5
    return X / np.sqrt(rng.chisquare(6, s)), y


def literal(X, y, n_knots=1):
    """Smyth (2004), a column at a time."""
    fits = []
    for x in X.T:
        groups = [g for g in (x[(y == c) & ~np.isnan(x)] for c in set(y)) if len(g)]
        between = sum(len(g) * (g.mean() - np.nanmean(x)) ** 2 for g in groups)
        d = sum(map(len, groups)) - len(groups)
        fits.append(
            [between, len(groups) - 1, sum(len(g) * g.var() for g in groups) / d, d]
        )
    between, df, s2, d = np.transpose(fits)
    e = np.log(s2) - special.digamma(d / 2) + np.log(d / 2)
    trend = e.mean()
    if n_knots > 1:
        means = np.nanmean(X, axis=0)
        knots = np.quantile(means, np.linspace(0, 1, n_knots))[1:-1]
        terms = dmatrix("cr(x, knots=knots) - 1", {"x": means, "knots": knots})
        trend = terms @ np.linalg.lstsq(terms, e, rcond=None)[0]
    excess = (
        np.sum((e - trend) ** 2) / (len(e) - n_knots)
        - special.polygamma(1, d / 2).mean()
    )
    d0 = 2 * optimize.bisect(lambda h: special.polygamma(1, h) - excess, 0.01, 1000)
    prior = np.exp(trend + special.digamma(d0 / 2) - np.log(d0 / 2))
    F = between / df / ((d0 * prior + d * s2) / (d0 + d))
    return F, stats.f.sf(F, df, d0 + d)


def test_equals_limma(golub, data_folder):
    expected = pd.read_csv(data_folder / "reference" / "golub_limma.csv")["p_moderated"]
    selector = SelectKFWER(moderated_classif).fit(*golub)
    assert_allclose(selector.nominal_pvalues_, expected, rtol=1e-8)
    assert selector.rejected_.sum() == 122


@pytest.mark.parametrize("container", ["read-only", "fortran", "csr", "dask"])
@pytest.mark.parametrize("unit", [1, 1e200])
def test_three_classes_nan_and_constant_columns(container, unit, rng):
    X, y = genes(rng, [4, 5, 3], 60)
    X[::5, 1] = X[y == 2, 2] = np.nan
    found = moderated_classif(
        CONTAINERS[container](np.c_[X, np.ones(12), np.nan * y] * unit), y
    )
    assert_allclose(found, np.c_[np.array(literal(X, y)), [0, 1], [0, 1]], rtol=1e-8)


def test_wide_data_and_batches_share_one_prior(rng):
    X, y = genes(rng, [4, 4], 40_000)
    X[:, 20_000:] *= 1.5
    expected, columns = moderated_classif(X, y)[1], rng.permutation(40_000)
    assert_allclose(
        moderated_classif(X[:, columns], y)[1], expected[columns], rtol=1e-9
    )
    selector = SelectKFWER(moderated_classif).partial_fit(X[::2], y[::2])
    assert_allclose(
        selector.partial_fit(X[1::2], y[1::2]).pvalues_, expected, rtol=1e-9
    )


def test_one_column_and_equal_variances(rng):
    X, y = genes(rng, [5, 5], 1)
    assert_allclose(moderated_classif(X, y), f_classif(X, y))
    copies = X + np.outer(y, np.arange(30) / 10)
    statistics, pvalues = moderated_classif(copies, y)
    assert_allclose(statistics, f_classif(copies, y)[0], rtol=1e-6)
    assert_allclose(pvalues, stats.f.sf(statistics, 1, 8 * 30))


def test_refuses_what_it_cannot_do(rng):
    X, y = genes(rng, [5, 5], 30)
    with pytest.raises(
        ValueError, match="moderated_classif.*depends on the other columns"
    ):
        SelectKFWER(moderated_classif, method="permutation").fit(X, y)


def test_equals_limma_with_covariates(gse7390):
    genes, clinical, in_r = gse7390
    selector = SelectKFWER(moderated_classif, min_features=1)
    selector.fit(genes, clinical["event"], covariates=clinical[["age", "er", "grade"]])
    assert_allclose(selector.nominal_pvalues_, in_r["p_limma_adjusted"], rtol=1e-8)


@pytest.mark.filterwarnings("ignore:.*too few arrangements")
def test_pairs_find_more_than_the_paired_t(rng):
    spreads = rng.chisquare(8, 2000) ** -0.5
    before = rng.normal(size=(4, 2000)) * 3
    after = (
        before + (rng.normal(size=(4, 2000)) + 6 * (np.arange(2000) < 100)) * spreads
    )
    data = np.r_[before, after], np.arange(8) > 3
    fits = [
        SelectKFWER(s, min_features=1).fit(*data, groups=np.arange(8) % 4)
        for s in (moderated_classif, f_classif)
    ]
    assert fits[0].rejected_[:100].sum() > 50 > 5 * fits[1].rejected_.sum()
    assert fits[0].rejected_[100:].sum() <= 1


def test_columns_on_another_scale_warn(rng):
    X, y = rng.normal(size=(10, 5000)), np.arange(10) % 2
    X[:, 0] = 30 * (np.arange(10) // 2 + 2 * y)  # t = 2
    with pytest.warns(UserWarning, match="vary far more than the others"):
        SelectKFWER(moderated_classif).fit(X, y)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["normal", "lognormal", "poisson"])
@pytest.mark.parametrize("sizes", [(5, 5), (3, 12), (20, 20), (20, 180)])
def test_holds_on_any_shape(kind, sizes, rng):
    failures, found, found_by_f = [], 0, 0
    for _ in range(200):
        X, y = genes(rng, sizes, 1000)
        if kind != "normal":
            X = (
                getattr(rng, kind)(size=X.shape)
                + np.outer(y == 0, np.arange(1000) < 20) * 12
            )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            rejected = SelectKFWER(moderated_classif).fit(X, y).rejected_
            failures.append(rejected[20:].any())
        found += rejected[:20].mean() / 200
        found_by_f += np.mean(f_classif(X[:, :20], y)[1] < 0.05 / 1000) / 200
    assert holds(failures, 0.05)
    few_normal_rows = (kind, sizes) == ("normal", (5, 5))
    assert found > (found_by_f if few_normal_rows else 0.5)


@pytest.fixture
def eight_cultures(snf2):
    is_mutant = snf2[1]
    rows = np.r_[np.flatnonzero(~is_mutant)[:4], np.flatnonzero(is_mutant)[:4]]
    return real_data.log_counts(rows), is_mutant[rows]


@pytest.mark.parametrize(
    ("column", "min_estimate", "n_selected"),
    [("p_trend", 0, 387), ("p_treat_trend", 1, 82)],
)
def test_the_trend_equals_limma(
    column, min_estimate, n_selected, eight_cultures, data_folder
):
    expected = pd.read_csv(data_folder / "reference" / "snf2_trend.csv")[column]
    selector = SelectKFWER(
        moderated_trend_classif, min_estimate=min_estimate, pvalue_method="nominal"
    )
    assert_allclose(selector.fit(*eight_cultures).pvalues_, expected, rtol=1e-8)
    assert selector.rejected_.sum() == n_selected


def log_counts(rng, sizes, s):
    X, y = genes(rng, sizes, s)
    means = rng.uniform(0, 12, s)
    return means + X * (0.1 + np.exp(-means / 3)), y


@pytest.mark.parametrize("container", ["read-only", "csr", "dask", "polars"])
@pytest.mark.parametrize(("s", "n_knots"), [(200, 4), (29, 3)])
@pytest.mark.repetitive
def test_the_trend_with_three_classes_nan_and_constant_columns(
    container, s, n_knots, rng
):
    X, y = log_counts(rng, [4, 5, 3], s)
    X[::5, 1] = X[y == 2, 2] = np.nan
    found = moderated_trend_classif(
        CONTAINERS[container](np.c_[X, np.full(12, 99), np.nan * y]), y
    )
    assert_allclose(
        found, np.c_[np.array(literal(X, y, n_knots)), [0, 1], [0, 1]], rtol=1e-8
    )


def test_the_trend_of_columns_with_one_mean_and_of_exact_variances(rng):
    X, y = genes(rng, [4, 4], 60)
    X = np.round(8 * X)
    X[-1] -= X.sum(axis=0)
    assert_allclose(moderated_trend_classif(X, y), moderated_classif(X, y))
    means = np.linspace(0, 5, 60)
    exact = means + np.outer(X[:, 0], np.exp(-means))
    statistics = moderated_trend_classif(exact, y)[0]
    assert_allclose(statistics, statistics[0], rtol=1e-5)


def test_the_trend_in_batches(rng):
    X, y = log_counts(rng, [4, 4], 300)
    selector = SelectKFWER(moderated_trend_classif).partial_fit(X[::2], y[::2])
    expected = moderated_trend_classif(X, y)[1]
    assert_allclose(
        selector.partial_fit(X[1::2], y[1::2]).pvalues_, expected, rtol=1e-9
    )


@pytest.mark.parametrize("design", ["none", "pairs", "a number"])
@pytest.mark.parametrize("has_nan", [False, True])
def test_permutations_give_each_column_its_own_prior(design, has_nan, rng):
    X, y = log_counts(rng, [8, 8], 50)
    X[3, ::2] = np.nan if has_nan else X[3, ::2]
    arguments = {
        "pairs": {"groups": np.arange(16) % 8},
        "a number": {"covariates": rng.random(16)},
    }
    selector = SelectKFWER(moderated_trend_classif)
    family = selector._read(
        Inputs(X, y, **arguments.get(design, {})), selector._settings()
    )
    (result,) = compute(family)
    fixed = family.scores[0].held_fixed(result)
    unmoved = np.tile(np.arange(16), (2, 1))
    for part in fixed.for_permutations(X, np.arange(50)):
        found = part.statistics(unmoved).pvalues(np.arange(2 * len(part.columns)))
        assert_allclose(found, np.tile(result.pvalue[part.columns], 2), rtol=1e-5)


@pytest.mark.parametrize("is_paired", [False, True])
def test_an_ordinary_small_study_is_told_only_what_is_so(is_paired, eight_cultures):
    X, y = eight_cultures
    rows, design = (
        (slice(8), {"groups": np.arange(8) % 4}) if is_paired else (slice(1, 7), {})
    )
    with pytest.warns(
        ValidityWarning, match="no exact test exists.*as limma's"
    ) as caught:
        selector = SelectKFWER(moderated_trend_classif).fit(X[rows], y[rows], **design)
    assert selector.rejected_.sum() > 150
    for words in str(caught[0].message), selector.guarantee_:
        assert "failed" not in words
        assert "log scale" not in words


def test_skew_and_failures_are_named_where_they_are_seen_and_logs_help(rng):
    y = np.arange(7) < 2
    X = rng.normal(size=(7, 2000)) + 30 * np.outer(y, np.arange(2000) < 20)
    selector = SelectKFWER(alpha=0.01, min_features=1)
    with pytest.warns(
        ValidityWarning, match=r"failed on [1-9]\d* of \d+ .*skewed.*log scale"
    ):
        selector.fit(np.exp(2 * X), y)
    with pytest.warns(ValidityWarning, match="t test's do.$"):
        assert selector.fit(X, y).rejected_.sum() == 20
    with pytest.warns(ValidityWarning, match="permutations of y.$"):
        selector.fit(np.exp(2 * X) - 5, y)
