"""Three or more visits that cannot be shuffled: test each subject's contrasts as pairs."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from skfwer._data.matrix import Matrix, dense
from skfwer._data.target import Target
from skfwer._design.design import Design
from skfwer._design.groups import sides_of_contrasts
from skfwer._families.base import HypothesisTest, Observed, PValues
from skfwer._families.levels import EachLevel
from skfwer._families.several import Piece, Several
from skfwer._kernel.moments import ratio
from skfwer._kernel.partial import stable_fit


@dataclass(frozen=True, eq=False, kw_only=True)
class Visits(Several):
    """`inner` is the paired test, on two rows for each subject."""

    within: Any  # the adjusted test that would take the visits for exchangeable
    sides: list[tuple[Matrix, Matrix]]

    @classmethod
    def of(cls, within: Any) -> "Visits":
        groups = within.design.covariates.factors[0]
        subjects = np.flatnonzero(np.bincount(groups) > 1)
        sides = [
            (a[subjects], b[subjects])
            for a, b in sides_of_contrasts(within.target, groups)
        ]
        inner = within.plain.paired(len(subjects))
        return cls(
            inner.name,
            inner.target,
            side=inner.side,
            inner=inner,
            within=within,
            sides=sides,
        )

    def observe(self, X: Matrix) -> Observed:
        return super().observe(X)._replace(effects=self.within.observe(X).effects)

    def pieces(self, block: Matrix) -> list[Piece]:
        x = dense(self.within.plain.prepared(block))
        present = ~np.isnan(x) * 1.0
        adjustment = self.within.adjustment
        x = stable_fit(x, adjustment.confounders, adjustment.y_basis)[1]
        pieces = []
        for high, low in self.sides:
            weights = high @ present, low @ present
            difference = ratio(high @ x, weights[0]) - ratio(low @ x, weights[1])
            # A subject that lacks one side counts as 0, which no flip of sign changes.
            difference *= (np.minimum(*weights) > 0) & (np.abs(difference) > 1e-12)
            pairs = np.stack([-difference, difference], axis=1).reshape(-1, x.shape[1])
            pieces.append(Piece(self.inner, pairs, np.arange(x.shape[1])))
        return pieces

    @property
    def title(self) -> str:
        return f"t test of each group's contrasts{', one-sided' * abs(self.side)}"

    @property
    def read_target(self) -> Target:
        return self.within.target

    def for_categories(self, design: Design) -> HypothesisTest:
        return EachLevel.of(self, design)

    def describe_model(self, pvalues: PValues | None) -> list[str]:
        sentences = [
            "The rows of a group are not exchangeable, so each group gives one number for "
            "each contrast of y, and those are tested across groups as pairs are. They must "
            "be symmetric about 0 for a useless feature."
        ]
        if self.within.design.has_covariates:
            sentences.append("The covariates are first taken out of each feature.")
        return sentences
