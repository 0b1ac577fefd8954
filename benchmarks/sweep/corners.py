"""Random studies of three more kinds: other scores, many true features, and very few rows."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import stats
from sklearn import feature_selection

from benchmarks.sweep.designs import DesignedStudy
from benchmarks.sweep.studies import Study, log_uniform, pick
from skfwer import scores


def anova(X, y):
    """A user's F test, whose p-values nothing corrects."""
    return scores.f_classif(X, y)


def pearson(X, y):
    return scores.f_regression(X, y)


def range_of_means(X, y):
    """A statistic with no p-value, on a scale that differs between columns."""
    return np.ptp([X[y == label].mean(axis=0) for label in np.unique(y)], axis=0)


def rank_covariance(X, y):
    ranks = stats.rankdata(y) - (len(y) + 1) / 2
    return np.abs(ranks @ stats.rankdata(X, axis=0))


# Each is the function, and the built-in score whose kind of y it takes.
OTHER_SCORES = {
    "binned_classif": (scores.binned_classif, "f_classif"),
    "binned_regression": (scores.binned_regression, "f_regression"),
    "scikit-learn's f_classif": (feature_selection.f_classif, "f_classif"),
    "scikit-learn's f_regression": (feature_selection.f_regression, "f_regression"),
    "scikit-learn's chi2": (feature_selection.chi2, "f_classif"),
    "anova": (anova, "f_classif"),
    "pearson": (pearson, "f_regression"),
    "range_of_means": (range_of_means, "f_classif"),
    "rank_covariance": (rank_covariance, "f_regression"),
}
COUNTS = "rare", "binary", "counts", "ratings", "zero-inflated"


def first_with_score(kind, seed, score):
    """Draw studies until one has the score, so that its y suits."""
    studies = (kind.drawn(1000 * seed + attempt) for attempt in range(1000))
    return next(study for study in studies if study.score == score)


@dataclass(frozen=True)
class OtherScoreStudy:
    """A binned score, one of scikit-learn's, or a user's with or without p-values."""

    seed: int
    function: str
    base: Study

    @classmethod
    def drawn(cls, seed):
        rng = np.random.default_rng([9, seed])
        name = pick(rng, *OTHER_SCORES, "binned_classif", "binned_regression")
        is_binned = name.startswith("binned")
        kind = pick(rng, Study, Study, DesignedStudy) if is_binned else Study
        base = first_with_score(kind, seed, OTHER_SCORES[name][1])
        base = replace(
            base, n_columns=min(base.n_columns, 500 if kind is Study else 60)
        )
        if not is_binned and "'s f_" not in name:
            base = replace(base, text=False, missing=None)
        if name.endswith("chi2"):
            base = replace(base, shapes=(pick(rng, *COUNTS),))
        if name in ("range_of_means", "rank_covariance"):
            options = base.options | {"method": "permutation", "n_permutations": 99}
            base = replace(base, options=options, n_columns=min(base.n_columns, 100))
        return cls(seed, name, base)

    @property
    def options(self):
        return self.base.options

    def selector(self, rng):
        function = OTHER_SCORES[self.function][0]
        return self.base.selector(rng).set_params(score_func=function)

    def data(self, rng):
        return self.base.data(rng)


@dataclass(frozen=True)
class TrendStudy(OtherScoreStudy):
    """`moderated_trend_classif`, on columns whose variance falls as their mean rises."""

    @classmethod
    def drawn(cls, seed):
        kind = pick(
            np.random.default_rng([19, seed]), Study, Study, DesignedStudy, FewRowsStudy
        )
        base = first_with_score(kind, seed, "moderated_classif")
        return cls(seed, "moderated_trend_classif", replace(base, text=False))

    def selector(self, rng):
        return self.base.selector(rng).set_params(
            score_func=scores.moderated_trend_classif
        )

    def data(self, rng):
        X, y, arguments, true = self.base.data(rng)
        means = np.random.default_rng([20, self.seed]).uniform(0, 12, X.shape[1])
        return means + X * (0.15 + np.exp(-means / 2)), y, arguments, true


class SignalStudy(Study):
    """Many true features that are correlated, under the loose settings of a grid search."""

    @classmethod
    def drawn(cls, seed):
        rng, study = np.random.default_rng([10, seed]), super().drawn(seed)
        options = {k: v for k, v in study.options.items() if k not in ("k", "gamma")}
        options["alpha"] = pick(rng, 0.05, 0.1, 0.2, 0.3, 0.5)
        if rng.random() < 0.5:
            options["k"] = log_uniform(rng, 1, study.n_columns // 3)
            options["k"] = pick(rng, options["k"], options["k"], study.n_columns // 3)
        else:
            options["gamma"] = pick(rng, 0.05, 0.1, 0.2, 0.4)
        share, correlation = pick(rng, 0.05, 0.2, 0.5), pick(rng, 0.3, 0.6, 0.9)
        return replace(
            study, options=options, true_share=share, correlation=correlation
        )


class FewRowsStudy(Study):
    """From 8 to 30 rows, and a numeric covariate that moves both y and every feature."""

    @classmethod
    def drawn(cls, seed):
        rng, study = np.random.default_rng([11, seed]), super().drawn(seed)
        n_rows = log_uniform(rng, 8, 30)
        score = study.score.replace("fisher", "contingency").replace("welch", "f")
        y = study.y
        if "classif" in score:
            n_classes = min(pick(rng, 2, 3, 3, 4), n_rows // 3)
            y = (0.999 / n_classes,) * n_classes
        shapes = study.shapes
        if score != "contingency_classif":
            shapes = pick(rng, shapes, ("counts",))
        plain = {"text": False, "missing": None, "unequal_variances": False}
        n_columns = min(study.n_columns, 1000)
        study = replace(study, n_rows=n_rows, n_columns=n_columns, **plain)
        return replace(study, score=score, y=y, shapes=shapes)

    def data(self, rng):
        z = rng.normal(size=self.n_rows)
        y, signal = self.target(rng, 0.7 * z + 0.7 * rng.normal(size=self.n_rows))
        latent = 0.6 * z[:, None] + self.noise(rng, self.n_rows)
        X, true = self.features(rng, latent, signal)
        return X, y, {"covariates": z}, true
