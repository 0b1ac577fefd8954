"""Random time series, in which the null features have a memory like that of y."""

from dataclasses import dataclass

import numpy as np
from scipy import signal, stats

from benchmarks.sweep.studies import log_uniform, pick
from skfwer import SelectFDP, SelectKFWER, scores


def autoregressive(rng, shape, rho):
    return signal.lfilter(
        [(1 - rho**2) ** 0.5], [1, -rho], rng.normal(size=shape), axis=0
    )


def long_memory(rng, shape, u):
    """Fractionally integrated noise, with d from 0.25 to 0.45."""
    lags = np.arange(1, shape[0])
    weights = np.cumprod(np.r_[1, (lags - 0.75 + 0.2 * u) / lags])
    return signal.fftconvolve(rng.normal(size=shape), weights[:, None], axes=0)[
        : shape[0]
    ]


def trend(rng, shape, u):
    line = np.linspace(-1, 1, shape[0])[:, None] * rng.normal(size=shape[1])
    return 3 * line + autoregressive(rng, shape, 0.7 * u)


def season(rng, shape, u):
    """A feature that shares the cycle of y is not null. So the counts of their cycles over the
    series differ by one or more. y is the first column, and keeps its period in every series.
    """
    n_rows, n_columns = shape
    fewest, most = max(5, n_rows / 200), n_rows / 4
    of_y = fewest * (most / fewest) ** u
    counts = n_rows / rng.uniform(4, n_rows / fewest, n_columns)
    counts = np.where(
        np.abs(counts - of_y) < 1, of_y + 1 + rng.random(n_columns), counts
    )
    counts[0] = of_y
    angles = np.arange(n_rows)[:, None] / n_rows * counts + rng.random(n_columns)
    return 2 * np.sin(2 * np.pi * angles) + autoregressive(rng, shape, 0.7 * u)


def level_shifts(rng, shape, u):
    jumps = rng.normal(size=shape) * (rng.random(shape) < (2 + 8 * u) / shape[0])
    return 2 * jumps.cumsum(axis=0) + rng.normal(size=shape)


def volatility(rng, shape, u):
    """All the series are calm and wild together."""
    return np.exp(autoregressive(rng, (shape[0], 1), 0.9 + 0.09 * u)) * rng.normal(
        size=shape
    )


def growth(rng, shape, u):
    """Each grows from 3 to 100 times, with noise in proportion."""
    logs = np.linspace(0, 1, shape[0])[:, None] * rng.uniform(1, 4.6, shape[1])
    return np.exp(logs + (0.02 + 0.2 * u) * autoregressive(rng, shape, 0.6))


def intermittent(rng, shape, u):
    """Demand on 3 to 30% of the days, of a skewed size."""
    rates = 0.03 * 10**u * np.exp(autoregressive(rng, shape, 0.95) / 2)
    return (rng.random(shape) < rates) * np.ceil(rng.lognormal(size=shape))


# Each takes a generator, the shape, and a number in (0, 1).
SERIES = {
    "short memory": lambda rng, shape, u: autoregressive(rng, shape, 0.3 + 0.65 * u),
    "long memory": long_memory,
    "walks": lambda rng, shape, u: (rng.normal(size=shape) + (u > 0.5) * 0.1).cumsum(
        axis=0
    ),
    "trends": trend,
    "seasons": season,
    "level shifts": level_shifts,
    "volatility": volatility,
    "counts": lambda rng, shape, u: rng.poisson(
        np.exp(autoregressive(rng, shape, 0.9) + 3 * u - 1)
    ),
    "rare states": lambda rng, shape, u: (
        autoregressive(rng, shape, 0.8 + 0.18 * u) > 1.3
    ),
}
OWN_PAST = ["overlapping horizons", "own past"]
FIRST_KINDS = [*SERIES, *OWN_PAST]  # a seed picks from these, so they must not change
SERIES |= {"growth": growth, "intermittent": intermittent}


@dataclass(frozen=True)
class SeriesStudy:
    seed: int
    kind: str
    options: dict
    n_rows: int
    n_columns: int
    n_true: int
    n_classes: int  # 0 for a numeric y
    setting: float
    missing: bool

    @classmethod
    def drawn(cls, seed):
        rng = np.random.default_rng([14, seed])
        options = {"alpha": pick(rng, 0.01, 0.05, 0.05, 0.1)}
        options |= pick(rng, {"k": 1}, {"k": 1}, {"k": 3}, {"gamma": 0.1})
        if rng.random() < 0.15:
            options |= {"method": "permutation", "n_permutations": 99}
        n_classes = pick(rng, 0, 0, 0, 2, 2, 3)
        if n_classes < 3:
            options["alternative"] = pick(rng, "two-sided", "two-sided", "greater")
        n_rows = log_uniform(rng, 60, pick(rng, 2000, 2000, 20_000))
        n_columns = log_uniform(rng, 15, 100 if n_rows < 3000 else 30)
        kind = pick(rng, *FIRST_KINDS)
        n_true = pick(rng, 0, 3)
        return cls(
            seed,
            kind,
            options,
            n_rows,
            n_columns,
            n_true,
            n_classes,
            rng.random(),
            rng.random() < 0.15,
        )

    def selector(self, rng):
        score = (
            scores.timeseries_classif
            if self.n_classes
            else scores.timeseries_regression
        )
        Selector = SelectKFWER if "k" in self.options else SelectFDP
        return Selector(score, random_state=rng, **self.options)

    def data(self, rng):
        y = np.zeros(1)
        while np.ptp(y) == 0:  # a short series may have no rare state
            X, y = self.null_features_and_y(rng)
        true = np.arange(self.n_columns) < self.n_true
        X[:, true] = stats.zscore(y)[:, None] + rng.normal(size=(len(y), self.n_true))
        return *self.as_observed(rng, X, y), {}, true

    def as_observed(self, rng, X, y):
        if self.n_classes and len(np.unique(y)) > self.n_classes:
            cuts = np.quantile(y, np.arange(1, self.n_classes) / self.n_classes)
            y = np.searchsorted(np.minimum(cuts, y.max() - 1e-9), y)
        elif self.n_classes:
            y = np.unique(y, return_inverse=True)[1]
        if self.missing:
            X[rng.random(X.shape) < 0.2] = np.nan
        return X, y

    def null_features_and_y(self, rng):
        if self.kind in SERIES:
            table = SERIES[self.kind](
                rng, (self.n_rows, self.n_columns + 1), self.setting
            )
            return table[:, 1:] * 1.0, table[:, 0] * 1.0
        # The sum of the next steps of a noise, against its trailing means.
        horizon = (
            1
            if self.kind == "own past"
            else 2 + int(self.setting * min(self.n_rows / 20, 18))
        )
        longest = max(self.n_rows // 4, 20)
        totals = rng.normal(size=self.n_rows + longest + horizon).cumsum()
        now = longest + np.arange(self.n_rows)
        windows = np.geomspace(1, longest, self.n_columns).round().astype(int)
        X = (totals[now, None] - totals[now[:, None] - windows]) / windows
        return X, totals[now + horizon] - totals[now]
