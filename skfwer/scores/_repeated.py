"""Repeated measures whose order matters: a paired test for each contrast of y."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from skfwer._compute.confounders import membership
from skfwer._compute.moments import ratio, unit_vector
from skfwer._compute.regression import stable_fit
from skfwer._design.adjustment import choose_model
from skfwer._design.covariates import Covariates
from skfwer._design.design import Design
from skfwer._input.matrix import Block, Matrix, Sparse, dense
from skfwer._input.target import Classes
from skfwer._score import ScoreInfo, ScoreResult
from skfwer.scores._adjusted import CovariateAdjusted
from skfwer.scores._bonferroni import BonferroniMin
from skfwer.scores._linear import Anova

# These change results.

_MAX_ALL_PAIRS = 6  # classes; the pairs of more would cost too large a factor


def in_pairs(n_pairs: int, side: int) -> CovariateAdjusted:
    """Return the paired test of rows that come two by two."""
    pairs, second = np.divmod(np.arange(2 * n_pairs), 2)
    design = Design(
        Covariates([pairs], []), len(pairs), as_written=False, within_groups=True
    )
    target = Classes(np.arange(2), second)
    model = choose_model(target, design, for_ranks=False)
    return CovariateAdjusted(Anova(target, side), model)


@dataclass(frozen=True)
class RepeatedMeasures(BonferroniMin):
    """Three or more rows of a subject that are not exchangeable.

    Each subject gives one number for each contrast of y. Its score is the paired test, for
    which that number d becomes the two rows -d and d.
    """

    within: CovariateAdjusted  # the test that would take the rows for exchangeable
    subjects: NDArray

    @cached_property
    def info(self) -> ScoreInfo:
        name = self.within.info.name
        test = "paired-contrast F test"
        return replace(
            self.scores[0].info, name=name, test=test, estimand="", joins_tests=True
        )

    def for_indicators(self) -> "RepeatedMeasures":
        return replace(self, within=self.within.for_indicators())

    def compute(self, X: Matrix) -> ScoreResult:
        within = self.within.compute(X)
        result = super().compute(X)._replace(n_tested=within.n_tested)
        return result._replace(effect=within.effect, highest=within.highest)

    def expanded(self, block: Block) -> tuple[Block, NDArray]:
        x = dense(self.within.transformed(block))
        model = self.within.model
        observed = (~np.isnan(x)).astype(float)
        residuals = stable_fit(x, model.confounders, model.y_basis)[1]
        differences = []
        for high, low in self._contrasts:
            weights = high @ observed, low @ observed
            d = ratio(high @ residuals, weights[0]) - ratio(low @ residuals, weights[1])
            # A subject that lacks one side counts as 0, which no flip of sign changes.
            d[(np.minimum(*weights) == 0) | (np.abs(d) <= 1e-12)] = 0
            differences.append(d)
        d = np.stack(differences, axis=-1).reshape(len(differences[0]), -1)
        owner = np.arange(x.shape[1]).repeat(len(differences))
        return np.stack([-d, d], axis=1).reshape(-1, d.shape[1]), owner

    @cached_property
    def _contrasts(self) -> list[list[Sparse]]:
        """For each contrast, the weights of the rows on its two sides, by subject."""
        target = self.within.target
        members = membership(self.subjects)
        sizes = np.bincount(self.subjects)
        if isinstance(target, Classes):
            # The difference of two classes is symmetric, which one against the rest is not.
            # Among many classes, those that are 1, 2, 4, ... apart are compared.
            inside = target.columns().T
            n_classes = len(target.labels)
            pairs = list(combinations(range(n_classes), 2))
            if n_classes > _MAX_ALL_PAIRS:
                pairs = [(a, b) for a, b in pairs if (b - a).bit_count() == 1]
            sides = [(inside[b], inside[a]) for a, b in pairs]
        else:
            y = unit_vector(target.values)
            y = y - (members @ y / sizes)[self.subjects]
            y[np.abs(y) <= 1e-12] = 0
            sides = [(np.maximum(y, 0), np.maximum(-y, 0))]
        members = members[np.flatnonzero(sizes > 1)]
        return [[members.multiply(rows).tocsr() for rows in both] for both in sides]
