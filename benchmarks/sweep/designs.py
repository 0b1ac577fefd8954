"""Random studies with groups or covariates, which move both y and the null features."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from benchmarks.sweep.studies import Study, log_uniform, pick

# Of a standard normal variable, which the covariate is a monotone function of.
EFFECTS = {
    "none": lambda z: 0 * z,
    "line": lambda z: z,
    "curve": lambda z: np.exp(z / 1.5) - 1.25,
    "U": lambda z: (z * z - 1) / 1.4,
    "plateau": lambda z: 1.3 * np.tanh(2 * z),
    "old age": lambda z: 2 * np.maximum(z - 1, 0),
}
COVARIATES = {
    "normal": lambda z: 50 + 10 * z,
    "skewed": lambda z: np.exp(z),
    "very skewed": lambda z: np.exp(2.5 * z),
    "whole numbers": lambda z: np.round(3 * z),
    "factor": lambda z: np.digitize(z, [-0.6, 0.2, 1]).astype(str),
    "rare levels": lambda z: np.digitize(z, [-2, -1.7, 0, 0.3, 1.5, 1.8, 2.2]).astype(
        str
    ),
}
GROUPS = ["replicates", "uneven sizes", "pairs", "incomplete pairs", "donors", "visits"]
BETWEEN_GROUPS_ONLY = "welch_classif"


@dataclass(frozen=True)
class DesignedStudy(Study):
    groups: str | None = None
    serial: float = 0  # the correlation of neighbouring visits
    covariates: tuple = ()  # each is (kind, effect on y, effect on x)
    changing_variance: bool = False

    @classmethod
    def drawn(cls, seed):
        rng, plain = np.random.default_rng([4, seed]), super().drawn(seed)
        score = plain.score.replace("fisher", "contingency")
        groups = pick(rng, *GROUPS) if rng.random() < 0.45 else None
        n_covariates = pick(rng, 0, 0, 0, 1) if groups else pick(rng, 1, 1, 2, 3)
        if score == BETWEEN_GROUPS_ONLY:
            groups, n_covariates = pick(rng, *GROUPS[:2]), 0
        if groups in GROUPS[2:] and score == "logrank_survival":
            groups = GROUPS[0]
        covariates = tuple(
            (pick(rng, *COVARIATES), pick(rng, *EFFECTS), pick(rng, *EFFECTS))
            for _ in range(n_covariates)
        )
        slow = plain.missing or plain.text or score == "contingency_classif"
        return replace(
            plain,
            score=score,
            n_rows=log_uniform(rng, 30, 300 if groups or slow else 1000),
            n_columns=min(plain.n_columns, 60 if slow else 500),
            missing=plain.missing and "by column",
            unequal_variances=False,
            groups=groups,
            serial=pick(rng, 0, 0.4, 0.8) if groups == "visits" else 0,
            covariates=covariates,
            changing_variance=bool(covariates) and rng.random() < 0.3,
        )

    def data(self, rng):
        fixed, n = np.random.default_rng([5, self.seed]), self.n_rows
        table, on_y, on_x, scale = self.confounders(rng, fixed)
        y, signal = self.target(rng, on_y + scale * rng.normal(size=n))
        unit = np.arange(n)  # the rows of a unit share y and the covariates
        if self.groups in GROUPS[2:]:
            groups, y, signal, unit = self.within_groups(rng, fixed)
        elif self.groups:
            most = np.where(signal > 0, 2, 8) if self.groups == "uneven sizes" else 6
            unit = groups = np.repeat(unit, rng.integers(1, most, n))
        noise = self.noise(rng, n)
        for row in np.flatnonzero(y) if self.serial else []:  # all but first visits
            noise[row] = (
                self.serial * noise[row - 1] + (1 - self.serial**2) ** 0.5 * noise[row]
            )
        latent = (on_x + scale[:, None] * noise)[unit]
        arguments = {"covariates": table.take(unit)} if self.covariates else {}
        if self.groups:
            arguments["groups"] = groups
            latent += (
                self.noise(rng, groups.max() + 1)[groups]
                + self.noise(rng, len(unit)) / 2
            )
        X, true = self.features(rng, latent / 1.5, signal[unit])
        return X, y[unit], arguments, true

    def confounders(self, rng, fixed):
        """Return the covariates, their effects on y and on X, and the scale of both."""
        n, table = self.n_rows, {}
        on_y, on_x, scale = np.zeros(n), np.zeros((n, self.n_columns)), np.ones(n)
        for number, (kind, of_y, of_x) in enumerate(self.covariates):
            z = rng.normal(size=n)
            table[f"z{number}"] = values = COVARIATES[kind](z)
            # What a coarse covariate leaves out would be a confounder of its own.
            z = pd.Series(z).groupby(values).transform("mean").to_numpy()
            moved = fixed.random(self.n_columns) < pick(fixed, 0.03, 0.5, 1)
            on_y += EFFECTS[of_y](z)
            on_x += np.outer(EFFECTS[of_x](z), moved)
            if self.changing_variance and number == 0:
                scale = np.exp(
                    0.4 * EFFECTS[pick(fixed, "line", "plateau", "U")](z).clip(-3, 3)
                )
        return pd.DataFrame(table), on_y, on_x, scale

    def within_groups(self, rng, fixed):
        """Give each subject two or more conditions."""
        n_visits = pick(fixed, 3, 4, 6) if self.groups == "visits" else 2
        groups, visit = np.divmod(np.arange(self.n_rows), n_visits)
        unit = np.arange(self.n_rows)
        if self.groups == "incomplete pairs":
            unit = unit[rng.random(len(unit)) < 0.8]
        elif self.groups == "donors":
            unit = np.repeat(unit, rng.integers(1, 8, len(unit)))
        return groups[unit], visit, 3.0 * (visit / (n_visits - 1) - 0.5), unit
