"""A linear test within groups or with covariates: the partial F test."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy import special

from skfwer._data.blocks import map_column_blocks
from skfwer._data.chunks import in_memory
from skfwer._data.columns import number_rows
from skfwer._data.matrix import Matrix, columns_known_as, dense, some_columns
from skfwer._data.target import Classes, Numbers
from skfwer._design.adjustment import (
    CURVED,
    Adjustment,
    confounders_of,
    gain_pvalue,
    gaps_leave_few_rows,
)
from skfwer._design.covariates import Covariates
from skfwer._design.design import Design
from skfwer._design.groups import are_exchangeable
from skfwer._design.models import Fitted
from skfwer._design.shuffles import AllRelabellings, Shuffles, choose_shuffles
from skfwer._design.splines import with_interactions, with_splines
from skfwer._families.base import HypothesisTest, Observed, PValues
from skfwer._families.levels import EachLevel
from skfwer._families.paths import Path, Sieve
from skfwer._families.projection import Projector, RSquaredTail
from skfwer._families.visits import Visits
from skfwer._kernel.confounders import Confounders
from skfwer._kernel.effects import Effects
from skfwer._kernel.estimates import from_correlation
from skfwer._kernel.measure import Scores
from skfwer._kernel.moments import ratio
from skfwer._kernel.partial import (
    PartialFit,
    partial_regression,
    stable_fit,
)
from skfwer._kernel.scaling import standardised, times_columns
from skfwer._tails.balance import Balancer
from skfwer._tails.f_test import f_tail, f_test, one_sided
from skfwer._tails.shuffled import NominalTail

_SHAPES = {
    "line": "act linearly on {}",
    "spline": "act on {} by a sum of smooth curves, for which cubic splines stand",
    "interactions": "act on {} by smooth curves and in pairs, for which cubic splines "
    "and interactions stand",
}
_FEW_ROWS = (
    "The promise is in doubt: too few rows, {}, carry the variation of y for shuffles to "
    "allow for a numeric covariate. Use the default method."
)
_FEWEST_SUBJECTS = 4


@dataclass(frozen=True, eq=False, kw_only=True)
class Adjusted(HypothesisTest):
    plain: Any  # the linear test, bound to the same y
    design: Design
    shape: str  # of the covariates' effect
    adjustment: Adjustment

    evening: ClassVar[str] = (
        "Its spread changes, so y is taken as normal scores and evened out."
    )
    modelled: ClassVar[str] = "y (for classes, its log odds)"

    @classmethod
    def of(cls, plain: Any, design: Design) -> HypothesisTest:
        line = cls._shaped(plain, design, "line", design.covariates)
        line._refuse_if_untestable()
        test = line._richest() if design.interacting else line._curved_if_need_be()
        if design.ordered_visits:
            return Visits.of(test)
        return test._fit_for_shuffles() if design.use == "shuffles" else test

    @abstractmethod
    def _fit_for_shuffles(self) -> "Adjusted": ...

    def _keeping_tiny(self, classes: Classes) -> "Adjusted":
        adjustment = self.adjustment.keeping_tiny_classes(classes.columns())
        return replace(self, adjustment=adjustment)

    @classmethod
    def _shaped(
        cls, plain: Any, design: Design, shape: str, covariates: Covariates
    ) -> "Adjusted":
        confounders = confounders_of(covariates, design.n_rows)
        target, guide = cls._response(plain.target, confounders)
        adjustment = Adjustment.of(covariates, confounders, target.columns(), guide)
        return cls(
            plain.name,
            target,
            side=plain.side,
            plain=plain,
            design=design,
            shape=shape,
            adjustment=adjustment,
        )

    @staticmethod
    def _response(target: Any, confounders: Confounders) -> tuple[Any, np.ndarray]:
        """Return the y that is tested, and the guide to the rows that are alike."""
        return target, target.columns()

    def _curved_if_need_be(self) -> "Adjusted":
        """Take a spline if it explains y better. X has no say, so no guarantee is spent."""
        if not self.design.flexible or self.shuffles_exactly:
            return self
        covariates = with_splines(
            self.design.covariates, self.adjustment.confounders.free_rows
        )
        spline = self._shaped(self.plain, self.design, "spline", covariates)
        if not spline._can_replace(self):
            return self
        needed = not self.plain.can_be_linear or spline._gain_over(self) < CURVED
        return spline if needed else self

    def _richest(self) -> "Adjusted":
        design = self.design
        free_rows = confounders_of(design.covariates, design.n_rows).free_rows
        covariates = with_interactions(design.covariates, free_rows)
        return self._shaped(self.plain, design, "interactions", covariates)

    def _can_replace(self, simpler: "Adjusted") -> bool:
        ours, theirs = self.adjustment, simpler.adjustment
        df = theirs.y_basis.shape[1]
        adds = df < ours.confounders.free_rows < theirs.confounders.free_rows
        return adds and ours.y_basis.shape[1] == df

    def _gain_over(self, simpler: "Adjusted") -> float:
        """Test whether this model of y is the better."""
        small, large = simpler.adjustment.confounders, self.adjustment.confounders
        # Small strata, such as pairs, would make a likelihood ratio up to twice too large.
        if small.sizes.mean() < 10 or self._fitted is None or simpler._fitted is None:
            return gain_pvalue(self.plain.target.columns(), small, large)
        gain = self._fitted.log_likelihood - simpler._fitted.log_likelihood
        df = (small.free_rows - large.free_rows) * self.target.df
        return special.chdtrc(df, 2 * max(gain, 0))

    @cached_property
    def _fitted(self) -> Fitted | None:
        """The model of y, if that is not least squares."""
        return None

    def owes_to_its_model(self, X: Matrix, found: np.ndarray) -> bool:
        """A curve in y that is too slight to show can still select a column that shares it."""
        if not (self.design.flexible and self.design.has_covariates):
            return False
        if not (richest := self._richest())._can_replace(self):
            return False
        ours, theirs = self._fit(X[:, found]), richest._fit(X[:, found])
        before, after = (fit.explained + fit.unexplained for fit in (ours, theirs))
        left = theirs.df_residual + theirs.df
        added = ours.df_residual + ours.df - left
        _, curved = f_test(before - after, after, added, left)
        then, now = _f_test(ours)[1], _f_test(theirs)[1]
        lost = now > np.maximum(10 * then, max(then.max(), 0.05 / X.shape[1]))
        if (lost & (curved < CURVED / len(found))).any():
            return True
        if not self._shuffles_a_curve(richest):
            return False
        # Given y, since a true feature takes on the curve of y.
        gained = ours.unexplained - theirs.unexplained
        _, curved = f_test(gained, theirs.unexplained, added, theirs.df_residual)
        return bool((curved < CURVED / 10 / len(found)).any())

    def _shuffles_a_curve(self, richer: "Adjusted") -> bool:
        """Straight log odds leave a curve in the residuals of least squares."""
        if self.design.use != "shuffles" or self._fitted is None:
            return False
        small, large = self.adjustment.confounders, richer.adjustment.confounders
        return gain_pvalue(self.target.columns(), small, large) < CURVED

    def finds_ordered_visits(self, X: Matrix) -> bool:
        design, y_basis = self.design, self.adjustment.y_basis
        if not (design.flexible and design.within_groups):
            return False
        groups = design.covariates.factors[0]
        if design.n_groups < _FEWEST_SUBJECTS or np.bincount(groups).max() < 3:
            return False
        columns = some_columns(X.shape[1], max(2**16 // y_basis.size, 16))
        with columns_known_as(columns):
            x = dense(self.plain.prepared(in_memory(X[:, columns])))
            fit, residuals = stable_fit(x, self.adjustment.confounders, y_basis)
        residuals -= (y_basis @ fit.coefficients.T) * ~np.isnan(x)
        # A true effect that differs between groups would look the same.
        useless = _f_test(fit)[1] > 1e-3
        useless |= useless.mean() < 0.25
        return not are_exchangeable(residuals[:, useless], y_basis, groups)

    def for_categories(self, design: Design) -> HypothesisTest:
        return EachLevel.of(self, design)

    @abstractmethod
    def _effects(
        self, n: np.ndarray, r_squared: np.ndarray, slopes: np.ndarray
    ) -> Effects: ...

    def _is_separated(self) -> bool:
        return False

    def _refuse_if_untestable(self) -> None:
        free_rows = self.adjustment.confounders.free_rows
        n_rows, df = self.adjustment.y_basis.shape
        if free_rows > 0 and (df == 0 or self._is_separated()):
            raise ValueError(
                "The covariates determine y, so no feature can tell anything beyond them. "
                "Leave out the covariate that stands for y."
            )
        if free_rows <= df:
            raise ValueError(
                f"There are too few rows or groups for a test: of {n_rows} degrees of "
                f"freedom, groups and covariates take {n_rows - free_rows} and so determine "
                "y, or leave nothing once it is fitted."
            )

    def two_sided(self, X: Matrix) -> Observed:
        return self._observed(self._fit(X))

    def _observed(self, fit: PartialFit) -> Observed:
        r_squared = ratio(fit.explained, fit.explained + fit.unexplained)
        y = self.adjustment.confounders.remove(self.target.columns())
        slopes = (
            np.linalg.pinv(self.adjustment.y_basis.T @ y, 1e-9) @ fit.coefficients.T
        )
        effects = self._effects(fit.n - fit.n_alone, r_squared, slopes)
        return Observed(*_f_test(fit), effects=effects, present=fit.n, fit=fit)

    @property
    def title(self) -> str:
        design = self.design
        within = ", within groups" * design.within_groups
        given = ", given the covariates"
        return f"{self.plain.title}{within}{given * design.has_covariates}"

    @property
    def estimand(self) -> str:
        return "" if self.adjustment.is_evened else self.plain.estimand

    def estimates(self, X: Matrix, observed: Observed) -> tuple[np.ndarray, np.ndarray]:
        if not self.estimand or not observed.effects:
            return super().estimates(X, observed)
        fit = observed.fit
        x_spread = fit.spread * np.sqrt(fit.explained + fit.unexplained)
        unit = self.plain.unit(x_spread, self._y_spreads(fit)) * (fit.df > 0)
        return from_correlation(observed.effects.effect, unit, fit.df_residual)

    def _y_spreads(self, fit: PartialFit) -> np.ndarray:
        """What the confounders leave of y, on the rows of each column."""
        y = self.adjustment.confounders.remove(self.target.columns()[:, -1:])[:, 0]
        return self.adjustment.y_basis[:, 0] @ y * np.sqrt(np.maximum(fit.y_share, 0))

    def _fit(self, X: Matrix) -> PartialFit:
        return PartialFit(*map_column_blocks(self._fit_block, X, blas=True))

    def _fit_block(self, block: Matrix) -> PartialFit:
        x, adjustment = self.plain.prepared(block), self.adjustment
        return partial_regression(x, adjustment.confounders, adjustment.y_basis)

    def _for_null(
        self, orientation: int = 1
    ) -> tuple[Confounders, np.ndarray, Callable[[Matrix], Matrix], int]:
        adjustment = self.adjustment
        return (
            adjustment.confounders,
            adjustment.y_basis,
            self.plain.prepared,
            self.side * orientation,
        )

    def _are_testable(self, X: Matrix, columns: np.ndarray) -> np.ndarray:
        """Rounding leaves no effect at exactly 0, unless the confounders explain all."""
        return np.zeros(len(columns), dtype=bool)

    @cached_property
    def balancer(self) -> Balancer:
        """It has the map that the columns would have against what is left of y."""
        target = (
            self.target
            if self.target.labels is not None
            else Numbers(self.adjustment.y_basis[:, 0])
        )
        return replace(self.plain, target=target).balancer_for(f_tail)

    @property
    def assumes_normality(self) -> bool:
        return self.plain.assumes_normality

    def heeds_own_doubts(self, use: str) -> bool:
        return self.plain.heeds_own_doubts(use)

    @property
    def blocks(self) -> np.ndarray:
        return self.adjustment.blocks

    @property
    def shuffles_exactly(self) -> bool:
        return self.adjustment.exact

    @property
    def n_products(self) -> int:
        return self.plain.n_products

    def shuffles(self, most: int, seed: int) -> Shuffles:
        codes = number_rows(self.target.values, in_order=True)
        if not self.shuffles_exactly:  # residuals differ where y ties
            codes = np.arange(len(codes))
        return choose_shuffles(codes, self.blocks, most, seed)

    def doubts_of_shuffles(self, gaps: Matrix | None) -> list[str]:
        """Refitting blurs a shuffled spike, so a rare column would fit y better than any."""
        y = self.target.columns()
        if self.shuffles_exactly:
            return []
        if self.adjustment.rests_on_few_rows(y):
            return [_FEW_ROWS.format("such as a few events")]
        if gaps is not None and gaps_leave_few_rows(y, dense(gaps)):
            return [_FEW_ROWS.format("once a column's missing values are left out")]
        return []

    def n_renamings(self, shuffles: AllRelabellings) -> int:
        if self.side:
            return 1
        codes = shuffles.codes
        return 1 + (
            codes.max() == 1 and all(codes[b].mean() == 0.5 for b in shuffles.blocks)
        )

    def shuffled_pvalues(self, X: Matrix, rows: np.ndarray) -> np.ndarray:
        fit = replace(self, adjustment=self.adjustment.shuffled(rows))._fit(X)
        pvalues = _f_test(fit)[1]
        if not self.side:
            return pvalues
        return np.where(
            pvalues < 1, one_sided(pvalues, self.side * fit.coefficients[:, 0]), 1
        )

    def paths(self, X: Matrix, panel: slice, sieve: Sieve) -> Iterator[Path]:
        if not self.n_products:
            return super().paths(X, panel, sieve)
        adjustment = self.adjustment
        df, free_rows = adjustment.y_basis.shape[1], adjustment.confounders.free_rows
        tail = RSquaredTail(self._tail, free_rows + 1, df, self.side)
        projector = Projector(self._scaled, adjustment.shuffled_bases, tail)
        # With gaps the design changes with the rows that a column has: no formula.
        return projector.paths(X, panel, sieve, self._calling_paths)

    @property
    def _tail(self) -> NominalTail:
        return f_tail

    def _scaled(self, block: Matrix) -> Matrix:
        """No shuffled basis sees the confounders, so only the length must leave them out."""
        x, fit = standardised(self.plain.prepared(block)), self._fit_block(block)
        left = fit.explained + fit.unexplained
        return times_columns(x, ratio(left > 0, np.sqrt(left)))

    def describe(self, pvalues: PValues) -> list[str]:
        return self.plain.describe(pvalues)

    def describe_model(self, pvalues: PValues | None) -> list[str]:
        sentences = [
            "The rows of a group must be exchangeable."
        ] * self.design.within_groups
        assumed = _SHAPES[self.shape]
        if pvalues is None and self.shuffles_exactly:
            sentences.append(
                "y is shuffled within groups and factor levels, which is exact."
            )
        elif pvalues is None:
            sentences.append(
                "With a numeric covariate the guarantee is approximate: it assumes that the "
                f"covariates {assumed.format(self.modelled)}, and that the residuals of y are "
                "exchangeable among rows with a similar predicted y."
            )
            sentences += [self.evening] * self.adjustment.is_evened
        elif self.design.has_covariates:
            unchecked = pvalues.method == "nominal" and np.isnan(pvalues.inflation)
            modelled = "each feature" if unchecked else self.modelled
            sentences.append(
                f"This is approximate: it assumes that they {assumed.format(modelled)}."
            )
        return sentences


def _f_test(fit: PartialFit) -> Scores:
    return f_test(
        fit.explained, fit.unexplained, _compact(fit.df), _compact(fit.df_residual)
    )


def _compact(df: np.ndarray) -> np.ndarray:
    return df[:1] if (df == df[0]).all() else df
