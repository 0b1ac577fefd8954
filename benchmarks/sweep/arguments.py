"""Random studies with weights, prepivoted permutations, one side, or several targets."""

from dataclasses import dataclass, replace

import numpy as np

from benchmarks.sweep.designs import DesignedStudy
from benchmarks.sweep.studies import Study, pick


@dataclass(frozen=True)
class ArguedStudy:
    base: Study
    weights: str | None
    n_targets: int

    @classmethod
    def drawn(cls, seed):
        rng = np.random.default_rng([6, seed])
        base = pick(rng, Study, Study, DesignedStudy).drawn(seed)
        options, classes = dict(base.options), "classif" in base.score
        if base.score != "moderated_classif" and rng.random() < 0.3:
            options |= {
                "method": "permutation",
                "n_permutations": 99,
                "pvalue_method": "corrected",
            }
        # Welch's null allows unequal variances only between the classes themselves.
        unequal_variances = base.unequal_variances and "method" not in options
        several = (
            rng.random() < 0.4
            and not unequal_variances
            and base.score != "logrank_survival"
        )
        options["per_class"] = several and classes and rng.random() < 0.6
        one_df = (
            not classes
            or options["per_class"]
            or (len(base.y) == 2 and getattr(base, "groups", "") != "visits")
        )
        levels = base.text or (
            base.score == "contingency_classif" and "ratings" in base.shapes
        )
        if one_df and not levels:
            options["alternative"] = pick(rng, "two-sided", "greater", "less")
        weights = pick(rng, None, None, "variance", "random", "a few", "on the null")
        slow = base.missing and "method" in options
        return cls(
            replace(
                base,
                options=options,
                unequal_variances=unequal_variances,
                n_columns=min(base.n_columns, 60 if slow else 1000),
            ),
            None
            if (weights, base.score) == ("variance", "moderated_classif")
            else weights,
            3 if several and not options["per_class"] and type(base) is Study else 1,
        )

    @property
    def seed(self):
        return self.base.seed

    @property
    def options(self):
        return self.base.options

    def selector(self, rng):
        fixed, s = np.random.default_rng([7, self.seed]), self.base.n_columns
        weights = {
            "random": fixed.lognormal(size=s),
            "a few": (fixed.permutation(s) < 6 + s // 100) * 1.0,
            "on the null": np.where(self.base.true_features(), 0.05, 1),
        }
        return self.base.selector(rng).set_params(
            feature_weights=weights.get(self.weights, self.weights)
        )

    def data(self, rng):
        X, y, arguments, true = self.base.data(rng)
        others = [rng.permutation(y) for _ in range(1, self.n_targets)]
        return X, np.column_stack([y, *others]) if others else y, arguments, true


@dataclass(frozen=True)
class MissingStudy(ArguedStudy):
    """The same with `missing="test"`. Half of the true features show only by their absence."""

    @classmethod
    def drawn(cls, seed):
        study = super().drawn(seed)
        n_columns = min(study.base.n_columns, 300)
        plain = {"missing": None, "text": False, "unequal_variances": False}
        return replace(study, base=replace(study.base, n_columns=n_columns, **plain))

    def selector(self, rng):
        return super().selector(rng).set_params(missing="test")

    def data(self, rng):
        X, y, arguments, true = super().data(rng)
        fixed = np.random.default_rng([17, self.seed])
        rates = fixed.random(X.shape[1]) * pick(fixed, 0.05, 0.3, 0.7)
        is_missing = rng.random(X.shape) < rates
        hidden = np.flatnonzero(true)[::2]
        is_missing[:, hidden] = X[:, hidden] > X[:, hidden].mean(axis=0)
        X[:, hidden] = rng.permuted(X[:, hidden], axis=0)
        return np.where(is_missing, np.nan, X), y, arguments, true
