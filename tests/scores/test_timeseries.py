"""The scores for a time series, and the model of y behind them."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import linalg, stats
from sklearn.linear_model import Ridge
from sklearn.model_selection import TimeSeriesSplit, cross_val_score
from sklearn.pipeline import make_pipeline

from benchmarks.real_data import rentals
from benchmarks.sweep.series import autoregressive, volatility
from skfwer import (
    PostHocBound,
    SelectFDP,
    SelectKFWER,
    ValidityWarning,
    audit_error_rate,
    scores,
)
from skfwer._compute.sums import standardised
from skfwer._design.series import levels as series
from skfwer.scores import timeseries_classif, timeseries_regression
from tests.containers import CONTAINERS
from tests.monte_carlo import RUNS, exceeds, holds

pytestmark = pytest.mark.filterwarnings("ignore::skfwer.EmptySelectionWarning")
TRENDS = ["a label that drifts", "a fall and a rise"]


@pytest.fixture
def study(rng):
    """The first three columns go with y, the third downwards."""
    X, y = autoregressive(rng, (400, 20), 0.8), autoregressive(rng, 400, 0.8)
    X[:, :3] = np.outer(y, [1, 1, -1]) + rng.normal(size=(400, 3)) / 2
    return X, y


def of_levels(X, y):
    """Return the statistics and the p-values of that test alone."""
    model = series.SeriesModel.of(y * 1.0)
    return scores.f_regression(model.weights(standardised(X)), model.innovations)


def test_levels_equal_a_literal_reading(study, monkeypatch):
    X, y = study
    model = series.SeriesModel.of(y)
    order, centred = model.n_dropped, stats.zscore(y)
    windows = [each for each in (4, 8, 16, 32) if each >= 1.5 * order]
    past = linalg.toeplitz(np.r_[0, centred[:-1]], np.zeros(32))
    terms = np.c_[
        past[:, :order], np.transpose([past[:, :w].mean(axis=1) for w in windows])
    ]
    fit = sm.OLS(centred[order:], sm.add_constant(terms[order:])).fit()
    weights = np.c_[
        np.eye(32)[:, :order], np.transpose([(np.arange(32) < w) / w for w in windows])
    ]
    A = linalg.toeplitz(
        np.r_[1, -weights @ fit.params[1:], np.zeros(367)], np.zeros(400)
    )
    z = np.linalg.solve(A.T, X - X.mean(axis=0))[order:]
    expected = [stats.pearsonr(column, fit.resid).pvalue for column in z.T]
    assert order > 0
    ratios = np.log(of_levels(X, y)[1]) / np.log(expected)
    # The other estimates of the variance can only raise a p-value, and are near this one.
    assert 0.8 < ratios.min() <= ratios.max() < 1.01
    monkeypatch.setattr(series.SeriesModel, "_variance_given_y", lambda self, x: 0.0)
    assert_allclose(np.log(of_levels(X, y)[1]), np.log(expected), rtol=0.01)


def walks(rng):
    table = rng.normal(0.1, size=(300, 31)).cumsum(axis=0)
    return table[:, 1:], table[:, 0]


def states_and_incomplete_walks(rng):
    X, y = walks(rng)
    return np.where(rng.random(X.shape) < 0.2, np.nan, X), 1.0 * (y > np.median(y))


def trailing_means(rng):
    totals, now = rng.normal(size=400).cumsum(), np.arange(60, 380)
    return totals[now, None] - totals[now[:, None] - np.arange(2, 60, 2)], totals[
        now + 10
    ] - totals[now]


def shared_volatility(rng):
    table = volatility(rng, (1500, 31), 1)
    return table[:, 1:], table[:, 0]


@pytest.mark.slow
@pytest.mark.parametrize(
    "draw", [walks, states_and_incomplete_walks, trailing_means, shared_volatility]
)
def test_holds_where_the_textbook_test_fails(draw, rng):
    studies = [draw(rng) for _ in range(RUNS)]
    ours, textbook = (
        [score(X, y)[1].min() <= 0.05 / 30 for X, y in studies]
        for score in (timeseries_regression, scores.f_regression)
    )
    assert holds(ours, 0.05)
    assert exceeds(textbook, 0.05)


@pytest.mark.slow
def test_a_season_that_the_model_leaves_is_allowed_for(rng):
    y = (
        np.sin(np.arange(3000) / 25)
        + np.sin(np.arange(3000) / 300)
        + rng.normal(size=3000)
        > 1
    )
    statistics = of_levels(autoregressive(rng, (3000, 1000), 0.99), y)[0]
    assert 0.6 < statistics.mean() < 1.15


def test_a_filter_that_explodes_is_damped():
    response = series._damped_inverse(np.array([1, -1.5]), 2000)
    assert 1 <= np.abs(response).max() <= 1e4
    assert_allclose(
        series._damped_inverse(np.array([1, -0.9]), 50), 0.9 ** np.arange(50)
    )


@pytest.mark.parametrize(
    ("score", "textbook", "n_classes"),
    [
        (timeseries_regression, scores.f_regression, 0),
        (timeseries_classif, scores.f_classif, 2),
        (timeseries_classif, scores.f_classif, 3),
    ],
)
@pytest.mark.repetitive
def test_independent_rows_keep_their_power(score, textbook, n_classes, rng):
    """That is the power at half of alpha, since the other half goes to local movement."""
    found = np.zeros(2)
    for _ in range(10):
        y = rng.integers(n_classes, size=300) if n_classes else rng.normal(size=300)
        signal = stats.zscore(y == 0 if n_classes else y)
        X = rng.normal(size=(300, 200)) + 0.25 * np.outer(signal, np.arange(200) < 50)
        found[0] += np.sum(score(X, y)[1][:50] < 0.05 / 200)
        found[1] += np.sum(textbook(X, y)[1][:50] < 0.025 / 200)
    assert found[0] >= 0.9 * found[1] > 200


@pytest.mark.parametrize("container", ["csr", "dask", "pandas", "polars"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"pvalue_method": "corrected"},
        {"method": "permutation"},
        {"method": "permutation", "pvalue_method": "corrected"},
        {"feature_weights": "variance"},
    ],
)
@pytest.mark.parametrize("n_classes", [0, 2, 3])
@pytest.mark.repetitive
def test_every_container_and_method(container, options, n_classes, study):
    X, y = study
    X[::7, [0, 5]], X[:, 6] = np.nan, 0.1
    y = np.digitize(y, [-0.4, 0.4][: n_classes - 1]) if n_classes else y
    selector = SelectKFWER(
        timeseries_classif if n_classes else timeseries_regression, **options
    )
    selector.set_params(n_permutations=99, random_state=0)
    expected = selector.fit(X, y).adjusted_pvalues_
    assert_allclose(
        selector.fit(CONTAINERS[container](X), y).adjusted_pvalues_, expected
    )
    assert selector.get_support(indices=True).tolist() == [0, 1, 2]
    assert selector.pvalues_[6] == 1


@pytest.mark.parametrize("method", ["stepdown", "permutation"])
def test_text_sides_and_targets(method, study, rng):
    X, y = study
    selector = SelectKFWER(
        timeseries_regression, method=method, n_permutations=99, random_state=0
    )
    text = pd.DataFrame(np.digitize(X[:, [0, 7, 8]], [-1, 1]).astype(str))
    assert selector.fit(text, y).rejected_.tolist() == [True, False, False]
    selector.fit(X, np.c_[rng.normal(size=400), y])
    assert_allclose(
        selector.nominal_pvalues_[:3], 2 * timeseries_regression(X, y)[1][:3]
    )
    assert selector.set_params(alternative="less").fit(X, y).get_support(
        indices=True
    ) == [2]
    assert (
        PostHocBound(timeseries_regression).fit(X, y).max_false_positives(range(5)) == 2
    )


def test_the_table_and_the_guarantee(study):
    X, y = study
    selector = SelectFDP(timeseries_regression).fit(X, y)
    table = selector.summary(effects=True, estimates=True).sort_index()
    fits = [stats.linregress(x, y) for x in X.T]
    assert_allclose(
        table[["estimate", "effect"]], [(fit.slope, fit.rvalue) for fit in fits]
    )
    by_levels = table[table["test"] == "time-series test of levels (t²)"]
    t = np.abs(by_levels["estimate"] / by_levels["std_error"])
    assert len(by_levels) > 3
    assert_allclose(np.minimum(4 * stats.t.sf(t, 398), 1), by_levels["pvalue"])
    assert "approximate: it assumes that the rows are one series" in selector.guarantee_
    model = make_pipeline(selector.set_params(min_features=1), Ridge())
    assert cross_val_score(model, X, y, cv=TimeSeriesSplit(3)).min() > 0.7


def test_what_cannot_be_sound_is_refused(study):
    X, y = study
    selector = SelectKFWER(timeseries_regression)
    with pytest.raises(
        ValueError, match="audit does not work with.*timeseries_regression"
    ):
        audit_error_rate(selector, X, y)
    with pytest.raises(ValueError, match="too short.*30 rows"):
        selector.fit(X[:20], y[:20])
    for exact in (np.arange(400), np.arange(400) % 7, np.sin(np.arange(400) / 9)):
        with pytest.raises(ValueError, match="predicts it exactly"):
            selector.fit(X, exact)


def test_the_warning_about_dependent_rows_names_these_scores(study):
    with pytest.warns(
        ValidityWarning, match="timeseries_regression or timeseries_classif"
    ):
        SelectKFWER(scores.f_regression).fit(*study)
    assert (
        "may not hold" not in SelectKFWER(timeseries_regression).fit(*study).guarantee_
    )


def test_the_rentals_keep_their_real_features(data_folder, rng):
    X, y = rentals()
    noise = np.hstack(
        [autoregressive(rng, (len(y), 25), rho) for rho in (0.5, 0.9, 0.97, 0.995)]
    )
    rejected = SelectKFWER(timeseries_regression).fit(np.c_[X, noise], y).rejected_
    assert rejected[: X.shape[1]].sum() >= 21
    assert rejected[X.shape[1] :].sum() <= 1


def test_memory_shows_through_noise_in_a_feature(rng):
    """Filled NaN are such noise."""
    X, y = walks(rng)
    noisy = X + 1.5 * X.std(axis=0) * rng.normal(size=X.shape)
    assert of_levels(noisy, y)[0].mean() < 1.5


def test_a_feature_that_is_wild_when_y_is_pays_for_it(rng):
    table = volatility(rng, (1500, 301), 1)
    assert of_levels(table[:, 1:], table[:, 0])[0].mean() < 1.2


@pytest.mark.parametrize("Estimator", [SelectKFWER, PostHocBound])
def test_permutations_find_a_cycle_and_never_more_than_the_procedure(Estimator, rng):
    weekend = np.arange(300) % 7 >= 5
    y = 3.0 * weekend + rng.normal(size=300)
    # Copies would let permutations alone take a lenient threshold.
    weak = 0.27 * y[:, None] / y.std() * np.linspace(0.3, 1, 200) + rng.normal(
        size=(300, 1)
    )
    X = np.c_[weekend, weak]
    default, permuting = (
        Estimator(timeseries_regression, pvalue_method="nominal", **options).fit(X, y)
        for options in ({}, {"method": "permutation", "random_state": 0})
    )
    assert "must pass method=" in permuting.guarantee_
    if Estimator is SelectKFWER:
        assert permuting.rejected_[0]
        assert (permuting.adjusted_pvalues_ >= default.adjusted_pvalues_).all()
    else:
        bounds = (each.max_false_positives(range(201)) for each in (default, permuting))
        assert next(bounds) <= next(bounds) < 201


def test_the_table_names_the_test_that_wins_once_levels_are_corrected(rng):
    y = rng.lognormal(size=600)
    X = rng.lognormal(size=(600, 300)) + y[:, None] / 5
    nominal, corrected = (
        SelectKFWER(timeseries_regression, pvalue_method=kind)
        .fit(X, y)
        .summary(estimates=True)
        .sort_index()
        for kind in ("nominal", "corrected")
    )
    has_changed = nominal["test"].str.contains("levels")
    has_changed &= corrected["test"].str.contains("changes")
    assert has_changed.any()
    table = corrected[has_changed]
    half_width = table["ci_high"] - table["estimate"]
    assert (
        half_width > 2 * table["std_error"]
    ).all()  # on the stretches' degrees of freedom


def selected_beside_a_trend(study, n_columns, rng):
    """Every column has a trend of the shape of y's, and only the first goes with y."""
    is_label = study == "a label that drifts"
    time = np.linspace(-1, 1, 900)
    trend = time if is_label else 2 * time**2
    y = 3.5 * trend + autoregressive(rng, 900, 0.6)
    y = y > 0 if is_label else y
    X = np.outer(trend, rng.normal(size=n_columns))
    X += autoregressive(rng, X.shape, 0.6)
    X[:, 0] = y / y.std() + rng.normal(size=900)
    score = timeseries_classif if is_label else timeseries_regression
    return SelectKFWER(score).fit(X, y).rejected_


@pytest.mark.slow
@pytest.mark.parametrize("study", TRENDS)
def test_unrelated_trends_of_one_shape_hold(study, rng):
    rejected = np.array([selected_beside_a_trend(study, 6, rng) for _ in range(RUNS)])
    assert holds(rejected[:, 1:].any(axis=1), 0.05)
    assert rejected[:, 0].mean() > 0.8


@pytest.mark.parametrize("study", TRENDS)
def test_unrelated_trends_are_not_selected_in_bulk(study, rng):
    rejected = np.array([selected_beside_a_trend(study, 40, rng) for _ in range(6)])
    assert rejected[:, 1:].sum() < 3 < rejected[:, 0].sum()


def test_levels_do_not_vouch_for_a_trend_by_a_link_that_goes_against_it(rng):
    trend = np.linspace(-4, 4, 900)
    y = trend + autoregressive(rng, 900, 0.6) > 0
    X = np.c_[trend + 2 * y, trend - 2 * y] + rng.normal(size=(900, 2)) / 2
    _, pvalues = of_levels(X, y)
    assert pvalues[0] < 1e-4
    assert pvalues[1] > 0.99


def test_a_long_memory_is_no_trend(rng):
    y = autoregressive(rng, 2000, 0.95)
    assert series.SeriesModel.of(y).trends.size == 0


def test_a_trend_is_what_the_calendar_leaves_of_it(rng):
    calendar = linalg.orth(np.eye(60)[np.arange(360) % 60] - 1 / 60)
    y = np.linspace(-30, 30, 360) + rng.normal(size=360)
    trends = series.SeriesModel.of(y - calendar @ (calendar.T @ y), calendar).trends
    assert trends.shape == (360, 3)
    assert_allclose(calendar.T @ trends, 0, atol=1e-9)


@pytest.mark.slow
def test_taking_out_a_trend_leaves_no_teeth_of_the_calendar(rng):
    """Whatever the calendar takes from one trend, it takes from every other."""
    month = (np.arange(400) % 60).astype(str)
    failures = []
    for _ in range(RUNS):
        table = np.linspace(0, 60, 400)[:, None] + rng.normal(size=(400, 6))
        selector = SelectKFWER(timeseries_regression)
        selector.fit(table[:, 1:], table[:, 0], covariates=month)
        failures.append(selector.rejected_.any())
    assert holds(failures, 0.05)


def test_a_column_that_is_wild_where_y_is_gets_the_variance_of_white(rng):
    model = series.SeriesModel.of(volatility(rng, (600, 1), 0.5)[:, 0])
    e = model.innovations
    # Each column is large on the rows of the largest innovations, with a sign of its own.
    weights = model.weights(standardised(e[:, None] ** 2 * rng.normal(size=(600, 400))))
    z = (e @ weights) / np.linalg.norm(weights, axis=0) / e.std()
    assert np.ptp(model.scales) > 0
    assert 0.5 < z.std() < 1.2


def test_what_a_covariate_adds_to_a_feature_changes_no_pvalue(rng):
    y, batch = rng.normal(size=300), rng.random(300) < 0.5
    X = rng.normal(size=(300, 4)) + y[:, None] / 3
    selector = SelectKFWER(timeseries_regression, pvalue_method="nominal")
    expected = selector.fit(X, y, covariates=batch).pvalues_
    found = selector.fit(X + 50 * batch[:, None], y, covariates=batch).pvalues_
    assert_allclose(found, expected, rtol=1e-6)
    assert selector.rejected_.all()


def test_a_correction_with_no_small_pvalue_to_correct(rng):
    selector = SelectKFWER(timeseries_regression, pvalue_method="corrected")
    selector.fit(np.ones((200, 2)), rng.normal(size=200))
    assert selector.pvalues_.tolist() == [1, 1]
