"""A linear score within groups or given covariates, which becomes the partial F test.

`_compute/regression.py` has its formula, and `_design/adjustment.py` the model of y.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from skfwer._compute.blocks import join_blocks, map_blocks
from skfwer._compute.moments import ratio
from skfwer._compute.regression import PartialFit, partial_regression
from skfwer._compute.sums import standardised
from skfwer._compute.tails import F_TAIL, on_side
from skfwer._design.adjustment import CovariateModel
from skfwer._input.matrix import Block, Matrix, scale_columns
from skfwer._input.target import Classes, Target
from skfwer._null.adjusted import AdjustedNull
from skfwer._permutation.statistics import MAX_SUMMED_CLASSES, Refitted
from skfwer._score import PermutedColumns, Score, ScoreInfo, ScoreResult, Transform
from skfwer.scores._linear import (
    Linear,
    Projection,
    RSquared,
    effect_of_classes,
    split_incomplete,
    with_slopes,
)
from skfwer.scores._moderated import Moderated


@dataclass(frozen=True)
class CovariateAdjusted(Score):
    score: Linear
    model: CovariateModel

    @property
    def target(self) -> Target:
        return self.model.target

    @property
    def side(self) -> int:
        return self.score.side

    @property
    def covariate_model(self) -> CovariateModel:
        return self.model

    @property
    def transformed(self) -> Transform:
        return self.score.transformed

    def with_prior(self, prior: tuple[float, float]) -> "CovariateAdjusted":
        return replace(self, score=self.score.with_prior(prior))

    @cached_property
    def info(self) -> ScoreInfo:
        info = self.score.info
        test = "rank-based partial F test" if info.ordinal else "partial F test"
        if info.pools_columns:
            test = f"moderated {test}"
        # Standardised residuals have no units, but a Cox model is fitted apart from them.
        has_units = self.model.cox or not self.model.variance_standardised
        estimand = info.estimand if has_units else ""
        return replace(
            info,
            test=test,
            statistic="",
            estimand=estimand,
            mergeable=False,
            correlates=False,
        )

    def compute(self, X: Matrix) -> ScoreResult:
        fit = fit_columns(X, self.model, self.transformed)
        model = self.model
        y = model.confounders.remove(self.target.columns())
        coordinates = model.y_basis.T @ y
        slopes = np.linalg.pinv(coordinates, 1e-9) @ fit.coefficients.T
        result = ScoreResult(
            *fit.f_test(), fit.n, fit.n - fit.n_alone, df=fit.df_residual
        )
        effect, highest = effect_of_classes(ratio(fit.explained, fit.total), slopes)
        if isinstance(self.target, Classes):
            result = result._replace(effect=effect, highest=highest)
        else:
            result = result._replace(effect=effect * np.sign(slopes[0]))
        # What the confounders leave of y, on the rows of each column.
        y_share = np.where(fit.df > 0, np.maximum(fit.y_share, 0), 0)
        y_root_ss = coordinates[0, -1] * np.sqrt(y_share)
        if self.info.estimand:
            result = with_slopes(result, self.score, fit.root_ss_left, y_root_ss)
        if isinstance(self.score, Moderated):
            result = self.score.moderate_adjusted(result, fit, y_root_ss)
        pvalue = on_side(self.side, result.pvalue, result.effect, fit.is_testable)
        return result._replace(pvalue=pvalue)

    def permuted(self, X: Block, columns: NDArray) -> list[PermutedColumns]:
        if self.target.df >= MAX_SUMMED_CLASSES:
            return [_Refitted(self, X, columns)]
        complete, incomplete = split_incomplete(X, columns)
        # The design changes with the rows that a column has, so no sums will do for those.
        prepared: list = [_Refitted(self, X, incomplete)] if len(incomplete) else []
        if len(complete):
            tail = self.score.tail if self.info.pools_columns else F_TAIL
            n = self.model.confounders.df_residual + 1
            df = self.model.y_basis.shape[1]
            scale = RSquared(tail, n, df, self.side)
            prepared.append(Projection(self, X, complete, scale))
        return prepared

    @cached_property
    def null(self) -> AdjustedNull:
        return AdjustedNull.of(self.model, self.side, self.score.transformed)

    def scaled(self, block: Block) -> Block:
        """No permuted basis sees the confounders, so only the length must leave them out."""
        block = self.transformed(block)
        fit = partial_regression(block, self.model.confounders, self.model.y_basis)
        factors = ratio(fit.total > 0, np.sqrt(fit.total))
        if isinstance(self.score, Moderated):
            factors *= self.score.shrinkage(fit.root_ss_left)
        return scale_columns(standardised(block), factors)

    def permuted_bases(self, permutations: NDArray) -> NDArray:
        return self.model.permuted_bases(permutations)


def fit_columns(X: Matrix, model: CovariateModel, transformed: Transform) -> PartialFit:
    return join_blocks(map_blocks(_fit_block, X, model, transformed, blas=True))


def _fit_block(
    block: Block, model: CovariateModel, transformed: Transform
) -> PartialFit:
    return partial_regression(transformed(block), model.confounders, model.y_basis)


class _Refitted(Refitted):
    score: CovariateAdjusted

    def pvalues_given(self, block: Block, rows: NDArray) -> NDArray:
        model = self.score.model
        permuted = replace(model, y_basis=model.permuted_bases(rows[None])[:, 0].T)
        fit = fit_columns(block, permuted, self.score.transformed)
        effect = np.where(fit.is_testable, fit.coefficients[:, 0], 0)
        return on_side(self.score.side, fit.f_test()[1], effect, fit.is_testable)
