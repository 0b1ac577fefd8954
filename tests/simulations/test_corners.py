"""Studies in corners where a check by formula alone, or a straight line, fails."""

import warnings

import numpy as np
import pytest
from scipy import special, stats
from statsmodels.duration.hazard_regression import PHReg

from benchmarks.sweep.arguments import ArguedStudy, MissingStudy
from benchmarks.sweep.boundary import BoundaryStudy
from benchmarks.sweep.corners import (
    FewRowsStudy,
    OtherScoreStudy,
    SignalStudy,
    TrendStudy,
)
from benchmarks.sweep.designs import DesignedStudy
from benchmarks.sweep.errors import judge, pooled, run_once
from benchmarks.sweep.forecasts import ForecastStudy
from benchmarks.sweep.series import SeriesStudy
from benchmarks.sweep.studies import Study
from skfwer import (
    PostHocBound,
    SelectKFWER,
    audit_error_rate,
    kfwer_control,
    scores,
)
from tests.monte_carlo import LEVEL, RUNS, exceeds, holds

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]
ALPHA, S = 0.05, 100


def incomplete(rng, X):
    return np.where(rng.random(X.shape) < rng.random(X.shape[1]) * 0.8, np.nan, X)


PLAIN = {
    "Welch on 0/1": (
        scores.welch_classif,
        lambda rng: rng.random((200, 500)) < 0.1,
        np.arange(200) < 20,
    ),
    "3 v 9": (
        scores.f_classif,
        lambda rng: rng.beta(0.5, 4, (12, 300)),
        np.arange(12) < 3,
    ),
    "moderated": (
        scores.moderated_classif,
        lambda rng: rng.lognormal(size=(20, 1000)),
        np.arange(20) < 3,
    ),
    "Spearman with NaN": (
        scores.spearman_regression,
        lambda rng: incomplete(rng, rng.poisson(1, (12, 300))),
        np.arange(12.0),
    ),
    "one y above 0": (
        scores.f_regression,
        lambda rng: rng.random((40, 200)) < 0.03,
        2.5 * (np.arange(40) == 0),
    ),
}


@pytest.mark.parametrize("name", PLAIN)
def test_without_a_design(name, rng):
    score, draw, y = PLAIN[name]
    fits = [SelectKFWER(score).fit(draw(rng), y) for _ in range(RUNS)]
    assert holds([fit.rejected_.any() for fit in fits], ALPHA)
    assert exceeds(
        [kfwer_control(fit.nominal_pvalues_).rejected.any() for fit in fits], ALPHA
    )


def around(rng, mean, spread=1):
    return mean[:, None] + spread * rng.normal(size=(len(mean), S))


def logistic(rng, log_odds):
    return rng.random(len(log_odds)) < special.expit(log_odds)


def censored(rng, log_hazard, share):
    time = rng.exponential(np.exp(-log_hazard))
    end = np.quantile(time, share)
    return np.c_[time <= end, np.minimum(time, end)]


# Each gives a score, X, y, the design, and what a true feature would follow.
def ranks(rng):
    z, own = rng.normal(size=(2, 1000))
    return (
        scores.spearman_regression,
        around(rng, 2 * z),
        2 * z + own,
        {"covariates": z},
        own,
    )


def survival(rng):
    z, own = rng.normal(size=(2, 1500))
    y = censored(rng, z + own / 2, 0.2)
    return (
        scores.logrank_survival,
        np.exp(around(rng, z / 2)),
        y,
        {"covariates": z},
        own,
    )


def three_classes(rng):
    z = rng.normal(size=600)
    y = (np.outer(z, [-2, 0, 2]) + rng.gumbel(size=(600, 3))).argmax(axis=1)
    return scores.f_classif, around(rng, z**2), y, {"covariates": z}, y == 1


def both_ends(rng):
    z = rng.normal(size=600)
    y = np.abs(z + rng.normal(size=600)) > 1.4
    return scores.f_classif, np.exp(around(rng, z)), y, {"covariates": z}, y


def a_few_curved(rng):
    z, X = rng.normal(size=600), rng.normal(size=(600, 3000))
    X[:, 600::500] += z[:, None] ** 2
    y = logistic(rng, 2 * z - 2)
    return scores.f_classif, X, y, {"covariates": z}, y


def skewed_covariate(rng):
    z = rng.lognormal(0, 2.5, 1000)
    y = logistic(rng, z - 2)
    return scores.f_classif, around(rng, np.log(z)), y, {"covariates": z}, y


def far_out(rng):
    z = np.r_[10, rng.normal(size=499)]
    y = logistic(rng, z)
    return scores.f_classif, np.exp(around(rng, z, 0.5)), y, {"covariates": z}, y


def visits(rng, score=scores.f_classif):
    groups, visit = np.divmod(np.arange(120), 6)
    X = rng.normal(size=(120, S))
    for row in np.flatnonzero(visit):
        X[row] = 0.8 * X[row - 1] + 0.6 * X[row]
    return score, X, visit, {"groups": groups}, visit / 2


def visits_as_numbers(rng):
    return visits(rng, scores.f_regression)


DESIGNED = [
    ranks,
    survival,
    three_classes,
    both_ends,
    a_few_curved,
    skewed_covariate,
    far_out,
    visits,
    visits_as_numbers,
]


@pytest.mark.parametrize("study", DESIGNED)
@pytest.mark.parametrize("how", ["auto", "corrected", "permutation", "bound"])
def test_with_a_design(study, how, rng):
    failures, found = [], []
    for _ in range(RUNS):
        score, X, y, design, signal = study(rng)
        X[:, 0] = 2 * signal + rng.normal(size=len(X))
        if how == "bound":
            bound = PostHocBound(score).fit(X, y, **design)
            failures.append(
                bound.max_false_positives(range(1, X.shape[1])) < X.shape[1] - 1
            )
            found.append(bound.max_false_positives([0]) == 0)
            continue
        options = {"method" if how == "permutation" else "pvalue_method": how}
        selector = SelectKFWER(score, n_permutations=99, random_state=rng, **options)
        rejected = selector.fit(X, y, **design).rejected_
        failures.append(rejected[1:].any())
        found.append(rejected[0])
    assert holds(failures, ALPHA)
    assert np.mean(found) > 0.8


@pytest.mark.parametrize("study", [ranks, survival, three_classes, both_ends, visits])
def test_the_audit_agrees(study, rng):
    score, X, y, design, _ = study(rng)
    audit = audit_error_rate(
        SelectKFWER(score), X, y, n_permutations=RUNS, random_state=0, **design
    )
    assert holds(audit.n_selected > 0, ALPHA)


@pytest.mark.parametrize("kind", ["normal", "0/1"])
@pytest.mark.parametrize("remedy", [None, "log size", "equal rows"])
def test_the_remedies_for_sizes_that_go_with_y(kind, remedy, rng):
    failures, warned, found = [], [], []
    for _ in range(RUNS):
        sizes = np.r_[
            rng.choice([1, 1, 1, 2, 4], 20), rng.choice([1, 2, 4, 6, 6, 6, 6, 6], 60)
        ]
        groups = np.repeat(np.arange(80), 1 if remedy == "equal rows" else sizes)
        y = groups < 20
        X = rng.normal(size=(len(y), S)) + 4 * np.outer(y, np.arange(S) == 0)
        design = {"covariates": np.log(sizes)[groups]} if remedy == "log size" else {}
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            selector = SelectKFWER().fit(
                X > 1 if kind == "0/1" else X, y, groups=groups, **design
            )
        warned.append(any("equally many rows" in str(w.message) for w in caught))
        failures.append(selector.rejected_[1:].any())
        found.append(selector.rejected_[0])
    assert exceeds(failures, ALPHA) == (remedy is None)
    assert np.mean(warned) > 0.9 if remedy is None else not any(warned)
    assert np.mean(found) > 0.9


def cox_score_pvalues(X, y, z):
    slope = PHReg(y[:, 1], z[:, None], y[:, 0]).fit().params[0]
    pvalues = []
    for x in X.T:
        model, at = PHReg(y[:, 1], np.c_[z, x], y[:, 0]), np.array([slope, 0])
        statistic = model.score(at) @ np.linalg.solve(
            -model.hessian(at), model.score(at)
        )
        pvalues.append(stats.chi2.sf(statistic, 1))
    return np.array(pvalues)


def test_survival_finds_nearly_what_a_cox_score_test_does(rng):
    ours = theirs = 0
    for _ in range(25):
        z = rng.normal(size=400)
        X = around(rng, z / 2)
        y = censored(rng, z + 0.3 * X[:, :4].sum(axis=1), 0.7)
        ours += (
            SelectKFWER(scores.logrank_survival)
            .fit(X, y, covariates=z)
            .rejected_[:4]
            .sum()
        )
        theirs += kfwer_control(
            np.r_[cox_score_pvalues(X[:, :4], y, z), np.ones(S - 4)]
        ).rejected.sum()
    assert ours >= 0.85 * theirs > 30


@pytest.mark.parametrize("score", [scores.spearman_regression, scores.kruskal_classif])
def test_a_needless_spline_costs_little(score, rng):
    found = np.zeros(2)
    for _ in range(RUNS):
        z, own = rng.normal(size=(2, 200))
        y = own > 0 if score is scores.kruskal_classif else own
        X = (
            rng.normal(size=(200, S))
            + np.outer(stats.zscore(y * 1.0), np.arange(S) < 30) * 0.3
        )
        for number, method in enumerate(["auto", "nominal"]):
            found[number] += (
                SelectKFWER(score, pvalue_method=method)
                .fit(X, y, covariates=z)
                .rejected_[:30]
                .sum()
            )
    assert found[0] >= 0.9 * found[1] > 500


def rare_events(rng, n_rows, n_events):
    """The events, and the ones of every rare column, gather at high z."""
    z = rng.normal(size=n_rows)
    risk = 2 * z + rng.gumbel(size=n_rows)
    y = risk >= np.sort(risk)[-n_events]
    X = rng.random((n_rows, 100)) < 0.015 * np.exp(1.5 * z[:, None])
    X[:, 0] = y ^ (rng.random(n_rows) < 0.01)
    return X, y, z


@pytest.mark.parametrize(("n_rows", "n_events"), [(1000, 60), (400, 16), (200, 8)])
@pytest.mark.parametrize("method", ["stepdown", "permutation"])
def test_a_few_events_that_a_covariate_predicts(n_rows, n_events, method, rng):
    selector = SelectKFWER(method=method, n_permutations=99, random_state=rng)
    studies = (rare_events(rng, n_rows, n_events) for _ in range(RUNS))
    masks = np.array(
        [selector.fit(X, y, covariates=z).rejected_ for X, y, z in studies]
    )
    assert holds(masks[:, 1:].any(axis=1), ALPHA)
    assert masks[:, 0].mean() > (0.9 if n_events > 50 else 0.5)


def failures_of(study):
    """Run it often enough for its alpha. Every run counts, unless no valid test exists."""
    count = round(1.1 * RUNS * 0.05 / min(study.options["alpha"], 0.05))
    runs = [run_once(study, number) for number in range(count)]
    return [run.failed for run in runs if run.counts]


@pytest.mark.parametrize("n_rows", [9, 12, 21, 30])
@pytest.mark.parametrize("score", [scores.f_classif, scores.kruskal_classif])
def test_counts_on_few_rows_with_a_covariate(n_rows, score, rng):
    failures, found = [], []
    for _ in range(RUNS):
        y = rng.permutation(n_rows) % 3
        z = y - 1 + rng.normal(size=n_rows)
        X = np.floor(np.exp(0.6 * z[:, None] + rng.normal(size=(n_rows, 1000)) - 1))
        failures.append(SelectKFWER(score).fit(X, y, covariates=z).rejected_.any())
        normal = rng.normal(size=(n_rows, 20)) + z[:, None]
        normal[:, 0] += 20 * (y == 1)
        found.append(SelectKFWER().fit(normal, y, covariates=z).rejected_[0])
    assert holds(failures, ALPHA)
    assert np.mean(found) > 0.7


@pytest.mark.parametrize(
    "seed", [200059, 200204, 200217, 300357, 6000008, 6000027, 6000471]
)
def test_hard_studies_on_few_rows(seed):
    study = FewRowsStudy.drawn(seed)
    assert holds(failures_of(study), study.options["alpha"])


@pytest.mark.parametrize(
    ("kind", "seed"),
    [
        (SeriesStudy, 3000222),
        (SeriesStudy, 3000038),
        (SeriesStudy, 5000119),
        (ForecastStudy, 44),
        (ForecastStudy, 172),
        (ForecastStudy, 6000222),
    ],
)
def test_hard_series(kind, seed):
    study = kind.drawn(seed)
    assert holds(failures_of(study), study.options["alpha"])


@pytest.mark.parametrize(
    ("kind", "seed"),
    [
        (Study, 5000403),
        (ArguedStudy, 5000417),
        (BoundaryStudy, 23),
        (BoundaryStudy, 102),
    ],
    ids=["enumerated, with NaN", "ten classes", "outliers", "outliers and a covariate"],
)
def test_hard_studies_of_other_kinds(kind, seed):
    study = kind.drawn(seed)
    assert holds(failures_of(study), study.options["alpha"])


def test_welch_on_five_rows_a_class():
    assert holds(failures_of(Study.drawn(71918)), 0.01)


@pytest.mark.parametrize(
    "seed",
    [20460, 20814, 30113, 30806, 100373, 50509],
    ids=[
        *("short columns", "huge values", "a tiny class", "a tiny class, permuted"),
        *("a changing variance", "NaN that leave tiny classes"),
    ],
)
def test_hard_studies_of_the_sweep(seed):
    study = DesignedStudy.drawn(seed)
    assert holds(failures_of(study), study.options["alpha"])


@pytest.mark.parametrize(
    ("kind", "count", "least_found"),
    [
        (Study, 150, 0.3),
        (DesignedStudy, 60, 0.3),
        (ArguedStudy, 60, 0.3),
        (OtherScoreStudy, 40, 0.3),
        (TrendStudy, 30, 0.3),
        (SignalStudy, 40, 0.3),
        (FewRowsStudy, 40, 0.02),
        (SeriesStudy, 30, 0.3),
        (ForecastStudy, 60, 0.3),
        (BoundaryStudy, 30, 0.3),
        (MissingStudy, 30, 0.3),
    ],
)
def test_a_slice_of_the_sweep(kind, count, least_found):
    verdicts = [judge(kind.drawn(seed)) for seed in range(count)]
    assert [str(verdict) for verdict in verdicts if verdict.broken] == []
    failed, alpha = pooled(verdicts)
    assert stats.poisson.sf(failed.sum() - 1, alpha.sum()) > LEVEL
    assert np.nanmean([run.found for v in verdicts for run in v.screen]) > least_found
