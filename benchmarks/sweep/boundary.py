"""Random studies whose null features lie exactly on the boundary of a least effect.

All the null columns have one distribution given y. Its effect is measured on a very long
sample, and becomes `min_effect` or `min_estimate`.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from benchmarks.sweep.studies import SHAPES, SHAPES_OF, log_uniform, pick
from skfwer import SelectFDP, SelectKFWER, scores

# So many rows put the boundary within a tenth of a study's standard error.
POPULATION = 200_000
WITH_ESTIMATES = ["f_classif", "f_regression", "welch_classif", "moderated_classif"]
SCORES = [
    *WITH_ESTIMATES,
    "f_classif",
    "kruskal_classif",
    "spearman_regression",
    "contingency_classif",
    "binned_regression",
]


@dataclass(frozen=True)
class BoundaryStudy:
    seed: int
    score: str
    parameter: str
    options: dict
    n_rows: int
    n_columns: int
    shape: str
    setting: float
    shift: float  # of the latent variable, in the null features
    y: object  # the classes' shares, or a shape
    has_covariate: bool

    @classmethod
    def drawn(cls, seed):
        rng = np.random.default_rng([15, seed])
        score = pick(rng, *SCORES)
        parameter = (
            pick(rng, "min_effect", "min_estimate")
            if score in WITH_ESTIMATES
            else "min_effect"
        )
        options = {"alpha": pick(rng, 0.05, 0.05, 0.1)}
        options |= pick(rng, {"k": 1}, {"k": 1}, {"gamma": 0.1})
        shares = [(0.5, 0.5), (0.7, 0.3), (0.9, 0.1)]
        if parameter == "min_effect":
            shares.append((0.6, 0.3, 0.1))
        y = pick(rng, *shares) if "classif" in score else pick(rng, "normal", "skewed")
        shape = pick(rng, *SHAPES_OF.get(score, SHAPES))
        has_covariate = score in ("f_classif", "f_regression") and rng.random() < 0.3
        if len(y) != 3 and score in WITH_ESTIMATES:
            options["alternative"] = pick(rng, "two-sided", "two-sided", "greater")
        size = log_uniform(rng, 30, 3000), log_uniform(rng, 20, 300)
        return cls(
            seed,
            score,
            parameter,
            options,
            *size,
            shape,
            rng.random(),
            pick(rng, 0.2, 0.5, 1),
            y,
            has_covariate,
        )

    def sample(self, rng, n_rows, shifts):
        if "classif" in self.score:
            y = np.searchsorted(
                np.cumsum(self.y) * n_rows, rng.permutation(n_rows) + 0.5
            )
            signal = 1.0 * (y == 1)
        else:
            latent = rng.normal(size=n_rows)
            y, signal = SHAPES[self.y](latent, 0.3), latent / 2
        z = rng.normal(size=n_rows) * self.has_covariate
        latent = rng.normal(size=(n_rows, len(shifts))) + np.outer(signal, shifts)
        X = SHAPES[self.shape](latent, self.setting) + z[:, None] / 3
        return X, y, {"covariates": z} if self.has_covariate else {}

    @cached_property
    def boundary(self):
        rng = np.random.default_rng([16, self.seed])
        X, y, design = self.sample(rng, POPULATION, np.full(8, self.shift))
        selector = SelectKFWER(getattr(scores, self.score), pvalue_method="nominal")
        table = selector.fit(X, y, **design).summary(effects=True, estimates=True)
        return table[self.parameter.removeprefix("min_")].abs().mean()

    def selector(self, rng):
        Selector = SelectKFWER if "k" in self.options else SelectFDP
        least = {self.parameter: self.boundary}
        return Selector(getattr(scores, self.score), **self.options, **least)

    def data(self, rng):
        """A tenth of the features have a larger shift, where that gives a larger size."""
        is_slope = self.parameter == "min_estimate" and self.score == "f_regression"
        true = np.arange(self.n_columns) < (0 if is_slope else self.n_columns / 10)
        return *self.sample(rng, self.n_rows, self.shift + 1.5 * true), true
