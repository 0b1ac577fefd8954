"""Random forecasting tables: one series or a panel, with a calendar, lags and covariates."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks.sweep.designs import EFFECTS
from benchmarks.sweep.series import OWN_PAST, SERIES, SeriesStudy, autoregressive
from benchmarks.sweep.studies import log_uniform, pick

WEEK = 7
# Noise has no lag that is a true feature.
WITH_MEMORY = "short memory", "long memory", "walks", "trends", "growth", "counts"


@dataclass(frozen=True)
class ForecastStudy(SeriesStudy):
    """`n_rows` is the length of the longest series."""

    n_series: int = 1
    shocks: float = 0  # the weight in y of what all the series share
    shared_features: bool = (
        False  # whether every other column is the same in all series
    )
    ragged: bool = False
    by_time: bool = False  # the order of the rows
    named_by: str = "groups"
    covariates: str | None = None
    true: str = "levels"

    @classmethod
    def drawn(cls, seed):
        rng, study = np.random.default_rng([18, seed]), super().drawn(seed)
        kind = pick(rng, *SERIES, *OWN_PAST)
        covariates = pick(rng, None, None, None, "calendar", "number", "both")
        true = pick(rng, "levels", "calendar", "lags")
        if true == "lags" and kind not in WITH_MEMORY:
            true = "calendar"
        # A season of about a week would share the cycle that a true calendar gives y.
        if true == "calendar" and (
            covariates in ("calendar", "both") or kind == "seasons"
        ):
            true = "levels"
        study = replace(
            study,
            kind=kind,
            covariates=covariates,
            true=true,
            n_true=pick(rng, 0, 3, 3),
        )
        # Classes would keep what a covariate does to y from adding up.
        study = replace(
            study,
            n_rows=min(study.n_rows, 4000),
            n_classes=0 if covariates else study.n_classes,
        )
        if rng.random() < 0.5:
            return study
        n_rows = log_uniform(rng, 40, 500)
        permuting = "method", "n_permutations"
        return replace(
            study,
            options={k: v for k, v in study.options.items() if k not in permuting},
            n_rows=n_rows,
            n_columns=min(study.n_columns, 25),
            n_series=log_uniform(rng, 2, 12_000 // n_rows),
            shocks=pick(rng, 0, 0.5, 0.9),
            shared_features=rng.random() < 0.5,
            ragged=rng.random() < 0.3 and n_rows > 70,
            by_time=rng.random() < 0.5,
            named_by=pick(rng, "groups", "groups and dates", "MultiIndex"),
        )

    def data(self, rng):
        y = np.zeros((1, 1))
        while not np.ptp(y, axis=1).any():  # a short series may have no rare state
            X, y = self.null_panel(rng)
        known = {}
        if self.covariates in ("calendar", "both"):
            X, y, known["day"] = self.with_a_week(rng, X, y)
        if self.covariates in ("number", "both"):
            X, y, known["weather"] = self.with_weather(rng, X, y)
        true = np.arange(self.n_columns) < self.n_true
        if self.n_true:
            X[..., true], y = self.true_features_and_y(rng, y)
        if not self.n_classes:
            y = y * rng.lognormal(size=(self.n_series, 1))
        X, y, arguments = self.as_table(rng, X, y, known)
        values, y = self.as_observed(rng, X.to_numpy(copy=True), y)
        return pd.DataFrame(values, X.index), y, arguments, true

    def null_panel(self, rng):
        """Return X as (series, times, columns), and y as (series, times)."""
        drawn = [self.null_features_and_y(rng) for _ in range(self.n_series + 1)]
        X, y = map(np.array, zip(*drawn, strict=True))
        # Features that are made of the past of y share what y does.
        if self.kind in OWN_PAST:
            X[1:] = (1 - self.shocks) * X[1:] + self.shocks * X[0]
        elif self.shared_features:
            X[1:, :, ::2] = X[0, :, ::2]
        return X[1:], (1 - self.shocks) * y[1:] + self.shocks * y[0]

    def with_a_week(self, rng, X, y):
        """Give y and every feature a weekly pattern, which differs between the series."""
        day = np.arange(self.n_rows) % WEEK
        patterns = (rng.normal(size=WEEK) + rng.normal(size=(self.n_series, WEEK)))[
            :, day
        ]
        return *self.moved_by(patterns, X, y), day.astype(str)

    def with_weather(self, rng, X, y):
        weather = autoregressive(rng, self.n_rows, 0.9 * self.setting)
        effect = EFFECTS[("line", "U", "plateau")[self.seed % 3]](weather)
        return *self.moved_by(effect[None], X, y), weather

    def moved_by(self, effect, X, y):
        return X + effect[..., None] * _step(X), y + effect * _step(y)

    def true_features_and_y(self, rng, y):
        if self.true == "lags":
            lags = [np.c_[y[:, :lag], y[:, :-lag]] for lag in (1, 1, 2)]
            noise = rng.normal(size=(*y.shape, 3)) * _step(y)[..., None]
            return np.stack(lags, axis=-1) + noise * [0, 0.3, 0], y
        if self.true == "calendar":
            days = np.arange(self.n_rows)[:, None] % WEEK == np.arange(3)
            return days, y + 1.5 * _step(y) * days.any(axis=1)
        scaled = stats.zscore(y, axis=None)[..., None]
        return scaled + rng.normal(size=(*y.shape, 3)), y

    def as_table(self, rng, X, y, known):
        series, time = np.indices(y.shape)
        starts = rng.integers(self.n_rows // 2, size=(self.n_series, 1)) * self.ragged
        cells = np.flatnonzero(time >= starts)
        if self.by_time:
            cells = cells[np.argsort(time.flat[cells], kind="stable")]
        series, time = series.flat[cells], time.flat[cells]
        arguments = {}
        if known:
            arguments["covariates"] = {name: each[time] for name, each in known.items()}
        index = pd.date_range("2020-01-01", periods=self.n_rows)[time]
        if self.named_by == "MultiIndex":
            index = pd.MultiIndex.from_arrays([series, index])
        elif self.n_series > 1:
            arguments["groups"] = series
            index = index if self.named_by == "groups and dates" else None
        return pd.DataFrame(X[series, time], index), y[series, time], arguments


def _step(values):
    """Return the usual size of a change in time, or 1 if there is none."""
    sizes = np.diff(values, axis=1).std(axis=1, keepdims=True)
    return np.where(sizes > 0, sizes, 1)
