"""A linear score within groups or given covariates, which becomes the partial F test.

`_compute/regression.py` has its formula, and `_design/adjustment.py` the model of y.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np
from numpy.typing import NDArray

from skfwer._compute.blocks import join_blocks, map_blocks
from skfwer._compute.confounders import COLLINEAR, MANY_TERMS
from skfwer._compute.moments import ratio
from skfwer._compute.regression import (
    ROUNDING,
    PartialFit,
    partial_regression,
    solve_each,
    stable_fit,
)
from skfwer._compute.sums import standardised
from skfwer._compute.tails import F_TAIL, NominalTail, on_side
from skfwer._design.adjustment import CovariateModel
from skfwer._input.matrix import (
    Block,
    Matrix,
    dense,
    gather_columns,
    in_pieces,
    scale_columns,
)
from skfwer._input.target import Classes, Target
from skfwer._null.adjusted import AdjustedNull
from skfwer._permutation.statistics import MAX_SUMMED_CLASSES, OnOneScale, Refitted
from skfwer._score import (
    LeastEffect,
    PermutedColumns,
    Score,
    ScoreInfo,
    ScoreResult,
    Statistics,
    Transform,
)
from skfwer.scores._least_effect import linear_beyond
from skfwer.scores._linear import (
    Linear,
    Projection,
    RSquared,
    effect_of_classes,
    split_incomplete,
    with_slopes,
)

# These change only speed or memory.

_BASES_AT_ONCE = 2**20  # values, in the bases of a few incomplete columns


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

    def for_indicators(self) -> "CovariateAdjusted":
        return CovariateAdjusted(cast(Linear, self.score.for_indicators()), self.model)

    @cached_property
    def info(self) -> ScoreInfo:
        info = self.score.info
        test = "rank-based partial F test" if info.ordinal else "partial F test"
        return replace(
            info,
            test=test,
            statistic="",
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
        result = self.finished(X, result, fit, y_root_ss)
        pvalue = on_side(self.side, result.pvalue, result.effect, fit.is_testable)
        return result._replace(pvalue=pvalue)

    def for_permutations(self, X: Block, columns: NDArray) -> list[PermutedColumns]:
        if self.target.df >= MAX_SUMMED_CLASSES:
            return [_Refitted(self, X, columns)]
        complete, incomplete = split_incomplete(X, columns)
        # The design changes with the rows that a column has, so no sums will do for those.
        prepared: list[PermutedColumns] = []
        n_terms = X.shape[0] - self.model.confounders.df_residual
        if n_terms <= MANY_TERMS:
            pieces = in_pieces(incomplete, _BASES_AT_ONCE // (X.shape[0] * n_terms))
            prepared += [_RefittedAtOnce(self, X, few) for few in pieces]
        elif len(incomplete):
            prepared.append(_Refitted(self, X, incomplete))
        if len(complete):
            n = self.model.confounders.df_residual + 1
            df = self.model.y_basis.shape[1]
            scale = RSquared(self.tail, n, df, self.side)
            prepared.append(Projection(self, X, complete, scale))
        return prepared

    @cached_property
    def null(self) -> AdjustedNull:
        return AdjustedNull.of(self.model, self.side, self.score.transformed)

    def floor(
        self, X: Matrix, result: ScoreResult, least: LeastEffect | None
    ) -> NDArray | None:
        if least is None:
            return None
        model = self.score.regression(self.model.confounders, self.model.y_basis)
        df = np.full(1, self.model.y_basis.shape[1])
        df_residual = self.df_of_effect(result)
        return linear_beyond(X, result, least, self.side, model, (df, df_residual))

    def with_estimates(self, X: Matrix, result: ScoreResult) -> ScoreResult:
        return self.score.with_estimates_given(X, result, self.model.confounders)

    def scaled(self, block: Block) -> Block:
        """No permuted basis sees the confounders, so only the length must leave them out."""
        block = self.transformed(block)
        fit = partial_regression(block, self.model.confounders, self.model.y_basis)
        return scale_columns(standardised(block), self.scale_factors(block, fit))

    def permuted_bases(self, permutations: NDArray) -> NDArray:
        return self.model.permuted_bases(permutations)

    # A test that judges the same fit by another variance replaces these.

    @property
    def tail(self) -> NominalTail:
        return F_TAIL

    def finished(
        self, X: Matrix, result: ScoreResult, fit: PartialFit, y_root_ss: NDArray
    ) -> ScoreResult:
        return result

    def two_sided(self, X: Block, fit: PartialFit) -> NDArray:
        return fit.f_test()[1]

    def scale_factors(self, block: Block, fit: PartialFit) -> NDArray:
        return ratio(fit.total > 0, np.sqrt(fit.total))

    def df_of_effect(self, result: ScoreResult) -> NDArray:
        return result.df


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
        return _pvalues_of(
            self.score, block, fit_columns(block, permuted, self.score.transformed)
        )


class _RefittedAtOnce(_Refitted):
    """The same for all the permutations together, which is far faster on few rows.

    Let M take a column to its residuals on its observed rows. With a permuted basis U, y
    explains x' M U (U' M U)⁻¹ U' M x, and M does not change with the permutation.
    """

    def __init__(self, score: CovariateAdjusted, X: Block, columns: NDArray) -> None:
        super().__init__(score, X, columns)
        confounders = score.model.confounders
        x = dense(score.transformed(gather_columns(X, columns)))
        self.x = x
        self.fit, self.residuals = stable_fit(x, confounders, score.model.y_basis)
        self.observed = (~np.isnan(x)).astype(float)
        terms = np.hstack([confounders.members.T.toarray(), confounders.basis.vectors])
        vectors, lengths, _ = np.linalg.svd(
            self.observed.T[..., None] * terms, full_matrices=False
        )
        # For each column, an orthonormal basis of the confounders on its observed rows.
        self.bases = (vectors * (lengths > COLLINEAR)[:, None]).transpose(1, 0, 2)
        self.cost = len(columns) * terms.shape[1] * score.model.y_basis.shape[1]

    def statistics(self, permutations: NDArray) -> Statistics:
        U = self.score.model.permuted_bases(permutations)
        df = len(U)
        shared = np.tensordot(U, self.bases, 1)
        information = (U[:, None] * U) @ self.observed
        information -= np.einsum("apjk,bpjk->abpj", shared, shared)
        products = (U @ self.residuals).reshape(df, -1)
        solved, ranks = solve_each(information.reshape(df, df, -1), products[:, None])
        fit = PartialFit(
            *(np.concatenate([each] * len(permutations)) for each in self.fit)
        )
        explained = np.einsum("kj,kj->j", solved[:, 0], products)
        unexplained = fit.total - explained
        fit = fit._replace(
            df=ranks,
            df_residual=fit.df_residual + fit.df - ranks,
            explained=explained,
            unexplained=np.where(unexplained > ROUNDING * fit.total, unexplained, 0),
            coefficients=solved[:, 0].T,
        )
        pvalues = _pvalues_of(self.score, self.x, fit).reshape(len(permutations), -1)
        # Rounded down, so that a near-perfect fit that lost digits still ties with y.
        return OnOneScale(-np.fmin(pvalues * (1 - 1e-7), 1))


def _pvalues_of(score: CovariateAdjusted, X: Block, fit: PartialFit) -> NDArray:
    """Return those of a fit on a permuted basis, whose first vector points as y does."""
    effect = np.where(fit.is_testable, fit.coefficients[:, 0], 0)
    return on_side(score.side, score.two_sided(X, fit), effect, fit.is_testable)
