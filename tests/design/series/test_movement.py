"""The tests of changes and of followers, in one series and in many."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from sklearn import config_context
from sklearn.compose import make_column_transformer
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from sklearn.pipeline import make_pipeline

from benchmarks.sweep.series import autoregressive, growth
from skfwer import PostHocBound, SelectKFWER, ValidityWarning
from skfwer._compute.sums import standardised
from skfwer._design.series import movement
from skfwer._design.series.covariates import RecursiveFit
from skfwer._design.series.levels import SeriesModel
from skfwer._design.series.movement import MovementModel
from skfwer._design.series.timeline import read_timeline
from skfwer.scores import f_regression, timeseries_classif, timeseries_regression
from tests.containers import CONTAINERS

pytestmark = pytest.mark.filterwarnings("ignore::skfwer.EmptySelectionWarning")


def moved(X, y, groups=None, covariates=None):
    timeline = read_timeline({}, None, groups, covariates, len(y), linear=False)
    return MovementModel(y, timeline).test(X).tests


def fitted(X, y, score=timeseries_regression, **design):
    return SelectKFWER(score).fit(X, y, **design)


def literal_t_test(sums):
    deviations = sums - sums.mean()
    rho = deviations[1:] @ deviations[:-1] / (deviations @ deviations) + 1 / len(sums)
    rho = np.clip(rho, 0, 0.95)
    factor = (1 + rho) / (1 - rho)
    return stats.ttest_1samp(sums, 0).statistic / factor**0.5, (len(sums) - 1) / factor


def less_earlier(values, m):
    return values - values.rolling(m).mean().shift()


def test_both_equal_a_literal_reading(rng, monkeypatch):
    monkeypatch.setattr(movement, "_MIN_VARIANCE", 0)
    m = 10
    y = pd.Series(autoregressive(rng, 48 * m, 0.8))
    x = y + rng.normal(size=len(y)) * 0.7
    changes = less_earlier(x, m)[m:-m], less_earlier(y[::-1], m)[::-1][m:-m]
    time = np.arange(46 * m)
    dx, dy = (each - np.polyval(np.polyfit(time, each, 3), time) for each in changes)
    sums = (dx * dy).groupby(time // m).sum().to_numpy()
    twice = (
        pd.DataFrame({"x": x, "y": y})
        .pipe(less_earlier, m)
        .pipe(less_earlier, m)[2 * m :]
    )
    correlations = np.array([g["x"].corr(g["y"]) for _, g in twice.groupby(time // m)])

    tests = moved(x.to_numpy()[:, None], y.to_numpy())
    assert_allclose(np.ravel(tests["changes"]), literal_t_test(sums))
    assert_allclose(np.ravel(tests["followers"]), literal_t_test(correlations))


def test_the_recursive_fit_equals_least_squares_on_the_earlier_rows(rng):
    terms, x = rng.normal(size=(30, 3)), rng.normal(size=(30, 1))
    terms -= terms.mean(axis=0)
    found = RecursiveFit.of(terms, [slice(0, 20), slice(20, 30)]).residuals(x)[:, 0]
    prediction = sm.OLS(x[:20, 0], terms[:20]).fit()
    later = prediction.get_prediction(terms[20:])
    errors = (x[20:, 0] - later.predicted_mean) / later.se_obs * prediction.scale**0.5
    assert_allclose(found[20:], errors, rtol=1e-5)
    assert np.abs(found[:20]).max() < 0.01
    fit = RecursiveFit.of(terms, [slice(0, 9), slice(9, 20), slice(20, 30)])
    assert_allclose(fit.transposed(np.eye(30)), fit.residuals(np.eye(30)).T, atol=1e-9)


def test_a_cycle_beside_a_trend_and_the_lag_of_a_walk_are_found(rng):
    walk = rng.normal(0.2, size=1001).cumsum()
    weekend = np.arange(1000) % 7 >= 5
    X = np.c_[weekend, walk[:-1], rng.normal(0.2, size=(1000, 10)).cumsum(axis=0)]
    for column, y, name in [
        (0, walk[1:] + 9 * weekend, "changes"),
        (1, walk[1:], "followers"),
    ]:
        table = fitted(X, y).summary(estimates=True)
        assert table.index[0] == column
        assert name in table["test"].iloc[0]
        assert table["rejected"][column] > table["rejected"].sort_index()[2:].any()


def test_a_follower_must_move_the_way_that_it_correlates(rng):
    trend, noise = np.arange(400) / 20, rng.normal(size=400)
    t = moved(np.c_[trend + noise, trend - noise, noise], trend + noise)["followers"].t
    assert t[0] > 10
    assert t[1] == t[2] == 0


@pytest.mark.parametrize("covariates", [None, np.arange(1000) % 7 == 0])
def test_unrelated_growth_is_not_selected(covariates, rng):
    statistics = []
    for _ in range(8):
        table = growth(rng, (1000, 21), 0)
        statistics.append(
            moved(table[:, 1:], table[:, 0], None, covariates)["changes"].t
        )
    assert abs(np.mean(statistics)) < 0.4


def test_rare_events_that_never_meet_show_nothing(rng):
    y = np.zeros(4000)
    y[50::100] = 1
    x = np.roll(y, -20)[:, None]
    assert abs(moved(x, y)["changes"].t[0]) < 2


def noise_and_its_past(rng, n_series, n_times):
    """Return a lag, and trailing means, of a y that is noise."""
    totals = rng.normal(size=(n_series, n_times + 13)).cumsum(axis=1)
    now = np.arange(12, 12 + n_times)
    X = [totals[:, now - 3] - totals[:, now - 4]]
    X += [totals[:, now] - totals[:, now - window] for window in (4, 8, 12)]
    y = totals[:, now + 1] - totals[:, now]
    return (
        np.stack(X, axis=-1).reshape(-1, 4),
        y.ravel(),
        np.arange(n_series).repeat(n_times),
    )


@pytest.mark.parametrize("has_calendar", [False, True])
def test_many_series_add_up_no_bias_in_the_past_of_y(has_calendar, rng):
    X, y, groups = noise_and_its_past(rng, 3000, 60)
    quarter = pd.Categorical(np.arange(len(y)) % 4) if has_calendar else None
    assert fitted(X, y, groups=groups, covariates=quarter).pvalues_.min() > 0.02


def test_the_levels_of_one_series_allow_for_the_bias_of_a_calendar(rng):
    y = rng.normal(size=800)
    hour = pd.Categorical(np.arange(700) % 100)
    assert fitted(y[:700, None], y[100:], covariates=hour).pvalues_[0] > 0.05


def test_levels_allow_for_the_variance_that_covariates_take(rng):
    timeline = read_timeline(
        {}, None, None, pd.Categorical(np.arange(400) % 150), 400, False
    )
    (batch,) = MovementModel(rng.normal(size=400), timeline).batches
    model = SeriesModel.of(batch.y.left[:, 0, 0], batch.filters.basis)
    model = replace(model, bias=0)
    weights = model.weights(standardised(rng.normal(size=(400, 500))))
    assert (
        np.mean(
            400
            * (standardised(weights).T @ standardised(model.innovations[:, None])) ** 2
        )
        < 1.15
    )


@pytest.fixture
def panel(rng):
    """Twelve series of unequal size, with shared shocks. The first two columns are true."""
    shape = 12, 120
    X = autoregressive(rng, (*shape[::-1], 6), 0.5).swapaxes(0, 1)
    X[..., 1], X[..., 2] = np.arange(120) % 4 == 0, autoregressive(rng, 120, 0.9)
    y = (
        X[..., 0]
        - 2 * X[..., 1]
        + rng.normal(size=shape)
        + rng.normal(size=120).cumsum()
    )
    y *= rng.lognormal(size=(12, 1))
    return X.reshape(-1, 6), y.ravel(), np.arange(12).repeat(120)


@pytest.mark.parametrize("container", ["csr", "dask", "pandas", "polars"])
@pytest.mark.parametrize("covariates", [None, "number", "factor"])
@pytest.mark.repetitive
def test_a_panel_in_every_container(container, covariates, panel, rng):
    X, y, groups = panel
    X[rng.random(X.shape) < 0.03 * (np.arange(6) != 1)], X[:, 5] = np.nan, 0.1
    known = {None: None, "number": rng.random(1440), "factor": np.arange(1440) % 3 == 0}
    design = {"groups": groups, "covariates": known[covariates]}
    expected = fitted(X, y, **design)
    assert_allclose(
        fitted(CONTAINERS[container](X), y, **design).pvalues_, expected.pvalues_
    )
    assert expected.get_support(indices=True).tolist() == [0, 1]
    assert expected.pvalues_[5] == 1


@given(st.integers(0, 2**16))
def test_the_order_of_the_series_and_the_units_of_x_do_not_matter(seed):
    rng = np.random.default_rng(seed)
    lengths = rng.integers(35, 90, 5)
    lengths[0] = 6  # too short to add anything
    groups = np.arange(5).repeat(lengths)
    X, y = rng.normal(size=(len(groups), 3)), rng.normal(size=len(groups))
    time = np.concatenate([np.arange(-length, 0) for length in lengths])
    rows = np.lexsort((rng.permutation(5)[groups], time))
    rescaled = X * 10.0 ** rng.integers(-9, 9, 5)[groups, None]
    expected = moved(X, y, groups)
    for name, test in moved(rescaled[rows], y[rows], groups[rows]).items():
        assert_allclose(test, expected[name], rtol=1e-6)


def test_neither_large_nor_small_series_drown_the_others(rng):
    groups = np.arange(40).repeat(100)
    X = rng.normal(size=(4000, 2))
    is_large = groups < 2
    y = np.where(is_large, 1000 * X[:, 0], (X[:, 1] - X[:, 0] / 19) / 2) + rng.normal(
        size=4000
    )
    table = fitted(X, y, groups=groups).summary(estimates=True).sort_index()
    assert table["rejected"].all()
    assert ["by size" in name for name in table["test"]] == [True, False]


def test_shared_shocks_and_features_count_once(rng):
    X, y = autoregressive(rng, (200, 30), 0.7), autoregressive(rng, 200, 0.7)
    copies = moved(np.tile(X, (50, 1)), np.tile(y, 50), np.arange(50).repeat(200))
    assert np.abs(copies["changes"].t).max() < 4


def test_series_at_times_of_their_own_keep_stretches_of_the_usual_length(panel):
    X, y, groups = panel
    days = pd.to_timedelta(np.arange(1440) % 120, "D") + pd.to_timedelta(groups, "s")
    expected = fitted(X, y, groups=groups).pvalues_
    assert_allclose(fitted(pd.DataFrame(X, days), y, groups=groups).pvalues_, expected)


def test_the_table_of_a_panel_is_about_what_happens_within_series(panel):
    X, y, groups = panel
    table = (
        fitted(X, y, groups=groups).summary(effects=True, estimates=True).sort_index()
    )
    dummies = pd.get_dummies(groups).to_numpy(float)
    slopes = [sm.OLS(y, np.c_[x, dummies]).fit().params[0] for x in X.T]
    within = [np.corrcoef(X[groups == g].T, y[groups == g])[-1, :-1] for g in range(12)]
    assert_allclose(table["estimate"], slopes)
    assert_allclose(table["effect"], np.mean(within, axis=0))
    assert "within series" in table["test"][0]


def test_classes_sides_text_targets_and_absence_in_a_panel(panel, rng):
    X, y, groups = panel
    signal = X[:, 0] - 2 * X[:, 1] + rng.normal(size=1440)
    for cuts, highest in [([0], [1, 0]), ([-1, 0.5], [2, 0])]:
        selector = fitted(
            X, np.digitize(signal, cuts), timeseries_classif, groups=groups
        )
        table = selector.summary(effects=True, estimates=True).sort_index()
        assert selector.get_support(indices=True).tolist() == [0, 1]
        assert table["highest_class"][:2].tolist() == highest
        assert table["estimate"].isna().all() == (len(cuts) > 1)
    selector = SelectKFWER(timeseries_regression, alternative="less")
    assert selector.fit(X, y, groups=groups).get_support(indices=True).tolist() == [1]
    text = pd.DataFrame({"a": np.where(X[:, 1], "first", "other"), "b": X[:, 3]})
    assert fitted(text, np.c_[y, y[::-1] % 1], groups=groups).rejected_.tolist() == [
        1,
        0,
    ]
    X[signal > 1, 3] = np.nan
    bound = PostHocBound(timeseries_regression, missing="test").fit(X, y, groups=groups)
    assert bound.max_false_positives([0, 1, 3]) == 0
    assert "nominal, and unchecked" in bound.guarantee_


def test_changes_that_go_against_the_correlation_give_no_direction(rng):
    """Those of a slow cycle do."""
    cycle = np.sin(np.arange(180) / 180 * 2 * np.pi * 7)
    y = (cycle + rng.normal(size=(30, 180)) / 4).ravel()
    X, groups = (
        -np.tile(cycle, 30)[:, None] + rng.normal(size=(5400, 1)),
        np.arange(5400) // 180,
    )
    row = fitted(X, y, groups=groups).summary(estimates=True).iloc[0]
    assert row["rejected"]
    assert np.isnan(row["std_error"])
    selector = SelectKFWER(timeseries_regression, alternative="greater")
    assert selector.fit(X, y, groups=groups).pvalues_[0] == 1


@pytest.mark.parametrize("n_series", [1, 8])
@pytest.mark.parametrize("kind", ["calendar", "curve"])
def test_covariates_discount_what_is_shared(kind, n_series, rng):
    shape = n_series, 400
    known = np.arange(400) % 7 if kind == "calendar" else rng.normal(size=400)
    shared = (
        rng.normal(size=(n_series, 7))[:, known] if kind == "calendar" else known**2
    )
    X = 30 * np.broadcast_to(shared, shape)[..., None] + rng.normal(size=(*shape, 10))
    y = (X[..., 0] + rng.normal(size=shape)).ravel()
    X[..., 9] = shared
    X, groups = X.reshape(-1, 10), np.arange(n_series).repeat(400)
    covariates = np.tile(known.astype(str) if kind == "calendar" else known, n_series)
    assert fitted(X, y, groups=groups).rejected_.all()
    selector = fitted(X, y, groups=groups, covariates=covariates)
    assert selector.get_support(indices=True).tolist() == [0]
    assert selector.pvalues_[9] == 1
    table = selector.summary(estimates=True)
    assert table["estimate"][0] == pytest.approx(1, abs=0.15)
    assert "given the covariates" in table["test"][0]
    if kind == "curve":
        straight = SelectKFWER(timeseries_regression, pvalue_method="nominal")
        assert straight.fit(X, y, groups=groups, covariates=covariates).rejected_.all()


def test_the_error_of_a_fit_makes_no_followers_where_both_are_calm(rng):
    time = np.arange(400)[:, None]
    scale = np.where(np.abs(time - 200) > 170, 300, 1)
    pvalues = []
    for _ in range(20):
        table = 5 * time + scale * rng.normal(size=(400, 81))
        weekday = pd.Categorical(time[:, 0] % 7)
        t, df = moved(table[:, 1:], table[:, 0], None, weekday)["followers"]
        pvalues.append(stats.t.sf(t, df))
    assert np.mean(np.array(pvalues) < 0.01) < 0.017


def test_what_several_series_cannot_do_is_refused(panel):
    X, y, groups = panel
    for name, value in [("method", "permutation"), ("pvalue_method", "corrected")]:
        with pytest.raises(ValueError, match=f"^{name}='{value}'.*several series"):
            SelectKFWER(timeseries_regression, **{name: value}).fit(X, y, groups=groups)
    with pytest.raises(ValueError, match="y never changes within a series"):
        fitted(X, groups * 1.0, groups=groups)
    with pytest.raises(ValueError, match="covariates determine y"):
        fitted(X, y, groups=groups, covariates=y)
    with pytest.raises(ValueError, match="119 terms.*shock that all series share"):
        fitted(X, y, groups=groups, covariates=pd.Categorical(np.arange(1440) % 120))
    X[7, 4] = np.inf
    with pytest.raises(ValueError, match="Column 4 of X contains inf"):
        fitted(X, y, groups=groups)


def test_short_series_are_refused_and_the_advice_works(rng):
    X = rng.normal(size=(200, 12, 20)).cumsum(axis=1)
    y = X[..., 0] + rng.normal(size=(200, 12)).cumsum(axis=1) + rng.normal(size=12)
    with pytest.raises(
        ValueError, match="200 series are too short.*one row of each series"
    ):
        fitted(X.reshape(-1, 20), y.ravel(), groups=np.arange(200).repeat(12))
    assert fitted(X[:, -1], y[:, -1], f_regression).get_support(indices=True) == [0]


def test_a_column_that_is_fixed_in_each_series_is_named_and_can_be_passed_through(
    panel,
):
    X, y, groups = panel
    index = pd.MultiIndex.from_product([list("abcdefghijkl"), range(1, 121)])
    X = pd.DataFrame(X, index).add_prefix("x").assign(one=1.0, area=groups * 1.5)
    X["state"] = np.where(groups < 5, "north", "south")
    with pytest.warns(
        ValidityWarning, match="within a series.*: 'area', 'state'\\. .*passthrough"
    ):
        fitted(X, y)
    columns = make_column_transformer(
        ("passthrough", ["area", "state"]),
        remainder=SelectKFWER(timeseries_regression),
        verbose_feature_names_out=False,
    )
    assert columns.fit(X, y).get_feature_names_out().tolist() == [
        "area",
        "state",
        "x0",
        "x1",
    ]


def test_groups_are_routed_through_a_search(panel, tmp_path):
    X, y, groups = (
        each[np.argsort(np.arange(1440) % 120, kind="stable")] for each in panel
    )
    with config_context(enable_metadata_routing=True):
        selector = SelectKFWER(
            timeseries_regression, min_features=1, memory=str(tmp_path)
        )
        model = make_pipeline(selector.set_fit_request(groups=True), Ridge())
        search = GridSearchCV(model, {"selectkfwer__k": [1]}, cv=TimeSeriesSplit(2))
        search.fit(X, y, groups=groups)
    assert "12 series" in search.best_estimator_[0].guarantee_
    assert_allclose(
        search.best_estimator_[0].pvalues_, fitted(*panel[:2], groups=panel[2]).pvalues_
    )


def test_covariates_with_no_room_for_curves_are_straight_lines(rng):
    known = rng.normal(size=(60, 8))
    X, y = rng.normal(size=(60, 3)) + known[:, :3], rng.normal(size=60)
    straight = SelectKFWER(timeseries_regression, pvalue_method="nominal")
    expected = straight.fit(X, y, covariates=known).pvalues_
    assert_allclose(fitted(X, y, covariates=known).nominal_pvalues_, expected)
