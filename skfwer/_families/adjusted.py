"""A linear test within groups or with covariates: the partial F test."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from skfwer._data.blocks import map_column_blocks
from skfwer._data.columns import number_rows
from skfwer._data.matrix import Matrix, stored_columns, with_data
from skfwer._data.target import Classes, Numbers
from skfwer._design.adjustment import Adjustment
from skfwer._design.design import Design
from skfwer._design.shuffles import AllRelabellings, Shuffles, choose_shuffles
from skfwer._families.base import HypothesisTest, Observed, Path, PValues, Sieve
from skfwer._families.projection import Projector, RSquaredTail
from skfwer._kernel.effects import Effects
from skfwer._kernel.measure import Scores
from skfwer._kernel.moments import ratio, unit_vector
from skfwer._kernel.partial import Confounders, PartialFit, partial_regression
from skfwer._kernel.scaling import standardised
from skfwer._tails.adjusted import ClassesNull, NumbersNull
from skfwer._tails.bernoulli import ClassModel
from skfwer._tails.f_test import f_tail, f_test
from skfwer._tails.shuffled import Null


@dataclass(frozen=True, eq=False, kw_only=True)
class Adjusted(HypothesisTest):
    plain: Any  # the linear test, bound to the same y
    adjustment: Adjustment
    has_covariates: bool

    @classmethod
    def of(cls, plain: Any, design: Design) -> "Adjusted":
        test = cls(
            plain.name,
            plain.target,
            plain=plain,
            adjustment=Adjustment.of(design.covariates, cls.columns_of(plain.target)),
            has_covariates=design.has_covariates,
        )
        test._refuse_if_untestable()
        return test

    @staticmethod
    @abstractmethod
    def columns_of(target: Any) -> np.ndarray: ...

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

    def observe(self, X: Matrix) -> Observed:
        fit, adjustment = self._fit(X), self.adjustment
        r_squared = ratio(fit.explained, fit.explained + fit.unexplained)
        y = adjustment.confounders.remove(self.columns_of(self.target))
        slopes = np.linalg.pinv(adjustment.y_basis.T @ y, 1e-9) @ fit.coefficients.T
        return Observed(*_f_test(fit), effects=self._effects(fit.n, r_squared, slopes))

    def _fit(self, X: Matrix) -> PartialFit:
        return PartialFit(*map_column_blocks(self._fit_block, X, blas=True))

    def _fit_block(self, block: Matrix) -> PartialFit:
        x, adjustment = self.plain.prepared(block), self.adjustment
        return partial_regression(x, adjustment.confounders, adjustment.y_basis)

    def _for_null(self) -> tuple[Confounders, np.ndarray, Callable[[Matrix], Matrix]]:
        return self.adjustment.confounders, self.adjustment.y_basis, self.plain.prepared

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

    def n_renamings(self, shuffles: AllRelabellings) -> int:
        codes = shuffles.codes
        return 1 + (
            codes.max() == 1 and all(codes[b].mean() == 0.5 for b in shuffles.blocks)
        )

    def shuffled_pvalues(self, X: Matrix, rows: np.ndarray) -> np.ndarray:
        return _f_test(
            replace(self, adjustment=self.adjustment.shuffled(rows))._fit(X)
        )[1]

    def paths(self, X: Matrix, panel: slice, sieve: Sieve) -> Iterator[Path]:
        if not self.n_products:
            return super().paths(X, panel, sieve)
        adjustment = self.adjustment
        df, free_rows = adjustment.y_basis.shape[1], adjustment.confounders.free_rows
        tail = RSquaredTail(f_tail, free_rows + 1, df)
        projector = Projector(self._scaled, adjustment.shuffled_bases, tail)
        # With gaps the design changes with the rows that a column has: no formula.
        return projector.paths(X, panel, sieve, self._calling_paths)

    def _scaled(self, block: Matrix) -> Matrix:
        """No shuffled basis sees the confounders, so only the length must leave them out."""
        x, fit = standardised(self.plain.prepared(block)), self._fit_block(block)
        left = fit.explained + fit.unexplained
        scale = ratio(left > 0, np.sqrt(left))
        if sparse.issparse(x):
            return with_data(x, x.data * scale[stored_columns(x)])
        return x * scale

    def describe(self, pvalues: PValues) -> list[str]:
        return self.plain.describe(pvalues)

    def describe_model(self, pvalues: PValues | None) -> list[str]:
        if pvalues is None and self.shuffles_exactly:
            return ["y is shuffled within groups and factor levels, which is exact."]
        if pvalues is None:
            return [
                "With a numeric covariate the guarantee is approximate: it assumes that the "
                "covariates act linearly, and that the residuals of y are exchangeable "
                "among rows with a similar predicted y."
            ]
        if not self.has_covariates:
            return []
        unchecked = pvalues.method == "nominal" and np.isnan(pvalues.inflation)
        modelled = "each feature" if unchecked else "y (for classes, its log odds)"
        return [
            f"This is approximate: it assumes that they act linearly on {modelled}."
        ]


class AdjustedAnova(Adjusted):
    @staticmethod
    def columns_of(target: Classes) -> np.ndarray:
        return np.eye(len(target.labels))[target.codes]

    def _effects(
        self, n: np.ndarray, r_squared: np.ndarray, slopes: np.ndarray
    ) -> Effects:
        return Effects.of_classes(n, r_squared, slopes)

    @cached_property
    def null(self) -> ClassesNull:
        n_classes, codes = len(self.target.labels), self.target.codes.astype(np.intp)
        models = [
            ClassModel.fit(self.adjustment.confounders, codes == code)
            for code in range(1 if n_classes == 2 else 0, n_classes)
        ]
        return ClassesNull(*self._for_null(), codes, models)

    def _is_separated(self) -> bool:
        """Whether a cut on the covariates gives the classes, on too many rows for chance."""
        confounders = self.adjustment.confounders
        n_terms = confounders.basis.shape[1] + len(confounders.sizes)
        if self.shuffles_exactly or self.target.sizes.min() < 5 * n_terms:
            return False
        return all(model.separates() for model in self.null.models)


class AdjustedCorrelation(Adjusted):
    @staticmethod
    def columns_of(target: Numbers) -> np.ndarray:
        return unit_vector(target.values)[1][:, None]

    def _effects(
        self, n: np.ndarray, r_squared: np.ndarray, slopes: np.ndarray
    ) -> Effects:
        return Effects.of_numbers(n, np.sqrt(r_squared) * np.sign(slopes[0]))

    @cached_property
    def null(self) -> Null:
        codes = number_rows(self.target.values)
        if codes.max() > 1:
            return NumbersNull(*self._for_null(), codes, self.blocks)
        # Two values are two classes, whatever the score.
        model = ClassModel.fit(self.adjustment.confounders, codes == 1)
        return ClassesNull(*self._for_null(), codes, [model])


def _f_test(fit: PartialFit) -> Scores:
    return f_test(
        fit.explained, fit.unexplained, _compact(fit.df), _compact(fit.df_residual)
    )


def _compact(df: np.ndarray) -> np.ndarray:
    return df[:1] if (df == df[0]).all() else df
