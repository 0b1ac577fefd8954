"""Whole studies drawn at random. A seed fixes the study, and each run draws its data anew.

Every column is a fixed function of a normal latent variable, which depends on y only in the
true features. So the others are null however odd their shape.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from skfwer import SelectFDP, SelectKFWER, scores

# Each takes the latent values, and one number in (0, 1) for each column.
SHAPES = {
    "normal": lambda z, u: z * (0.7 + 0.6 * u),
    "skewed": lambda z, u: np.exp((0.4 + 1.4 * u) * z),
    "heavy": lambda z, u: np.sinh((0.8 + u) * z),
    "bounded": lambda z, u: special.ndtr(z) ** (1 + 7 * u),
    "rare": lambda z, u: (z > 0.8 + 1.7 * u) * 1.0,
    "binary": lambda z, u: (z > 1.3 * u) * 1.0,
    "counts": lambda z, u: np.floor(np.exp(0.8 * z + 3 * u - 1.2)),
    "ratings": lambda z, u: np.round(1.2 * z + 3 + 2 * u).clip(1, 5),
    "zero-inflated": lambda z, u: (z > 1.5 * u - 0.3) * np.exp(z),
    "detection limit": lambda z, u: np.maximum(z, 2 * u - 1),
    "outliers": lambda z, u: z * np.where(np.sin(1e3 * z) > 0.998, 5 + 25 * u, 1),
}
SHAPES_OF = {
    "contingency_classif": ["rare", "binary", "ratings"],
    "fisher_classif": ["rare", "binary"],
}
# A seed picks from this list, so it must not change. Other scores have a kind of their own.
SCORES = [
    "contingency_classif",
    "f_classif",
    "f_regression",
    "fisher_classif",
    "kruskal_classif",
    "logrank_survival",
    "moderated_classif",
    "spearman_regression",
    "welch_classif",
]


def pick(rng, *options):
    return options[rng.integers(len(options))]


def log_uniform(rng, low, high):
    return round(np.exp(rng.uniform(np.log(low), np.log(high))))


@dataclass(frozen=True)
class Study:
    seed: int
    score: str
    options: dict  # of the selector
    n_rows: int
    n_columns: int
    true_share: float
    correlation: float
    shapes: tuple
    text: bool
    y: object  # the classes' shares, a shape, or the share of events
    missing: str | None
    # Whether they differ between classes, which only Welch's null allows.
    unequal_variances: bool

    @classmethod
    def drawn(cls, seed):
        rng = np.random.default_rng([1, seed])
        score, n_rows = pick(rng, *SCORES), log_uniform(rng, 8, 1000)
        options = {"alpha": pick(rng, 0.01, 0.05, 0.05, 0.1, 0.2)}
        options |= pick(rng, {"k": 1}, {"k": 1}, {"k": 5}, {"gamma": 0.1})
        if rng.random() < 0.2 and score != "moderated_classif":
            options |= {"method": "permutation", "n_permutations": 99}
        allowed = SHAPES_OF.get(score, list(SHAPES))
        shapes = tuple(rng.choice(allowed, pick(rng, 1, 1, 3)).tolist())
        welch = score == "welch_classif" and "method" not in options
        unequal_variances = welch and rng.random() < 0.15
        text = rng.random() < 0.12 and not unequal_variances
        missing = pick(rng, None, None, None, "by column", "by class")
        # These cost a call of the score for each permutation.
        slow = text or (
            missing and "method" in options and score == "spearman_regression"
        )
        return cls(
            seed,
            score,
            options,
            n_rows,
            log_uniform(rng, 10, 200 if slow else 3000),
            pick(rng, 0, 0, 0.02, 0.1, 0.5),
            pick(rng, 0, 0, 0.3, 0.8),
            ("normal",) if unequal_variances else shapes,
            text,
            _drawn_target(rng, score, n_rows),
            missing,
            unequal_variances,
        )

    def selector(self, rng):
        Selector = SelectKFWER if "k" in self.options else SelectFDP
        return Selector(getattr(scores, self.score), random_state=rng, **self.options)

    def data(self, rng):
        """Return X, y, the other arguments of `fit`, and a mask of the true features."""
        y, signal = self.target(rng, rng.normal(size=self.n_rows))
        noise = self.noise(rng, len(y))
        if self.unequal_variances:
            noise *= np.where(signal > 0, 3, 1)[:, None]
        X, true = self.features(rng, noise, signal)
        return X, y, {}, true

    def target(self, rng, latent):
        """Return y, and what the true features follow."""
        if self.score == "logrank_survival":
            time = -special.log_ndtr(latent)
            event = time <= np.sort(time)[max(round(self.y * len(time)), 2) - 1]
            return np.c_[event, np.minimum(time, time[event].max())], latent
        if "regression" in self.score:
            y = SHAPES[self.y](latent, 0.6)
            y[latent.argmax()] += np.ptp(y) == 0
            return y, latent
        sizes = 2 + np.floor(np.array(self.y) * (len(latent) - 2 * len(self.y)))
        y = np.searchsorted(sizes.cumsum()[:-1], latent.argsort().argsort(), "right")
        return y, 2.0 * (y == 0) - 0.5

    def noise(self, rng, n_rows):
        shared = rng.normal(size=(n_rows, 5))[:, np.arange(self.n_columns) % 5]
        own = rng.normal(size=shared.shape)
        return self.correlation**0.5 * shared + (1 - self.correlation) ** 0.5 * own

    def true_features(self):
        order = np.random.default_rng([2, self.seed]).permutation(self.n_columns)
        return order < np.ceil(self.true_share * self.n_columns)

    def features(self, rng, latent, signal):
        fixed, s = np.random.default_rng([8, self.seed]), self.n_columns
        true = self.true_features()
        latent = latent + np.outer(signal, true) * min(12 / len(signal) ** 0.5, 2)
        # Either all the columns of a shape are alike, or each has its own setting.
        u, X = fixed.random(pick(fixed, 1, s)) * np.ones(s), np.empty(latent.shape)
        for number, shape in enumerate(self.shapes):
            at = slice(number, None, len(self.shapes))
            X[:, at] = SHAPES[shape](latent[:, at].clip(-8, 8), u[at])
        if self.missing:
            rate = fixed.random(s) * pick(fixed, 0.2, 0.8)
            if self.missing == "by class":
                rate = np.where(signal[:, None] > 0, rate, pick(fixed, 0, 0.3))
            X[rng.random(X.shape) < rate] = np.nan
        if not self.text:
            return X, true
        # Missing is a level of text, so missing values that go with y would make it useful.
        X = pd.DataFrame(X).rename(columns=str)
        for j in range(0, s, pick(fixed, 1, 3)):
            cuts = np.sort(fixed.normal(size=pick(fixed, 1, 3, 10))) * 1.3
            X[str(j)] = pd.Categorical(np.digitize(latent[:, j], cuts))
        return X, true


def _drawn_target(rng, score, n_rows):
    if score == "logrank_survival":
        return pick(rng, 0.05, 0.2, 0.5, 0.9)
    if "regression" in score:
        return pick(rng, *SHAPES)
    n_classes = 2 if score == "fisher_classif" else pick(rng, 2, 2, 2, 3, 4, 6, 10)
    n_classes = min(n_classes, n_rows // 3)
    shares = rng.dirichlet(np.full(n_classes, pick(rng, 0.5, 2, 1000)))
    return tuple((np.floor(shares * 1000) / 1000).tolist())
