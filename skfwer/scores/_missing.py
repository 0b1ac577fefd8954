"""`missing="test"`: a column with NaN gets a second test, of where it is missing.

Its p-value is twice the smaller of the two, by Bonferroni's rule, or the only one that can be
tested. A complete column has one test, and pays nothing.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from skfwer._compute.blocks import transform_columns
from skfwer._compute.partitions import Partitions
from skfwer._compute.sums import measure_columns
from skfwer._design.adjustment import CovariateModel
from skfwer._input.matrix import (
    Block,
    Matrix,
    column_major,
    dense,
    gather_columns,
    with_data,
)
from skfwer._input.target import RawTarget, Target
from skfwer._null.columns import tail_corrected
from skfwer._score import (
    BY_COLUMN,
    LeastEffect,
    NullApproximation,
    PermutedColumns,
    Score,
    ScoreInfo,
    ScoreResult,
    Transform,
)
from skfwer.scores._bonferroni import JoinedColumns
from skfwer.scores._linear import take_results


def missingness(X: Matrix) -> Matrix:
    """Return 1 where X is NaN, and 0 elsewhere. X stays sparse, or lazy."""
    if isinstance(X, Partitions):
        return replace(X, marks_missing=True)
    return transform_columns(_marks, X, X.shape[0])


def _marks(block: Block, _: slice) -> Block:
    if isinstance(block, np.ndarray):
        return np.isnan(block).view(np.int8)
    marks = with_data(block, np.isnan(block.data).view(np.int8)).copy()
    marks.eliminate_zeros()
    return column_major(marks)


@dataclass(frozen=True)
class WithMissingness(Score):
    values: Score
    absence: Score  # the test of the indicators
    # Rows are averaged here, and not before, since an average hides what was missing.
    averaged: Transform
    # A class with no value leaves one test. But which class that is changes with a permutation,
    # so a permutation test counts two wherever the values vary.
    counts_by_class: bool

    @property
    def target(self) -> Target | RawTarget:
        return self.values.target

    @property
    def side(self) -> int:
        return self.values.side

    @cached_property
    def info(self) -> ScoreInfo:
        remark = (
            "A column with missing values gets a second test, of where they are, and twice the"
            " smaller p-value. It is null if both its values and their absence are."
        )
        return replace(
            self.values.info,
            remark=f"{self.values.info.remark} {remark}".strip(),
            assumes_normality=False,
            mergeable=False,
            correlates=False,
            joins_tests=True,
        )

    @cached_property
    def null(self) -> NullApproximation | None:
        if self.values.null is None or self.absence.null is None:
            return None
        return _BothNulls(self, self.values.null, self.absence.null)

    @property
    def covariate_model(self) -> CovariateModel | None:
        return self.values.covariate_model

    @property
    def transformed(self) -> Transform:
        return self.values.transformed

    def compute(self, X: Matrix) -> ScoreResult:
        values = self.values.compute(self.averaged(X))
        columns, marks = self.incomplete(X)
        if not len(columns):
            return values
        absence = self.absence.compute(marks)
        pvalues = self.joined(X, values, columns, values.pvalue, absence.pvalue)
        wins = absence.pvalue < values.pvalue[columns]
        return _with_winners(values, columns, absence, wins)._replace(pvalue=pvalues)

    def beyond(self, X: Matrix, result: ScoreResult, least: LeastEffect) -> NDArray:
        """A share of missing values has not the units of X, so `min_estimate` skips it."""
        averages = self.averaged(X)
        values = self.values.compute(averages)
        pvalues = np.maximum(self.values.beyond(averages, values, least), values.pvalue)
        columns, marks = self.incomplete(X)
        absence = self.absence.compute(marks)
        of_absence = absence.pvalue
        if least.effect:
            of_effect = self.absence.beyond(marks, absence, least._replace(estimate=0))
            of_absence = np.maximum(of_absence, of_effect)
        return self.joined(X, values, columns, pvalues, of_absence)

    def as_corrected(self, X: Matrix, result: ScoreResult) -> ScoreResult:
        if self.values.null is None or self.absence.null is None:
            return result
        averages = self.averaged(X)
        values = self.values.compute(averages)
        columns, marks = self.incomplete(X)
        absence = self.absence.compute(marks)
        wins = absence.pvalue < values.pvalue[columns]
        # Only where both tests show something can the correction change the winner.
        close = np.flatnonzero(
            np.maximum(absence.pvalue, values.pvalue[columns]) < 0.05
        )
        if len(close):
            of_values = tail_corrected(averages, self.values.null, columns[close])
            wins[close] = tail_corrected(marks, self.absence.null, close) < of_values
        return _with_winners(values, columns, absence, wins)._replace(
            pvalue=result.pvalue
        )

    def with_estimates(self, X: Matrix, result: ScoreResult) -> ScoreResult:
        values = self.values.with_estimates(self.averaged(X), result)
        columns = np.flatnonzero(result.of_missingness)
        if values is result or not len(columns):
            return values
        marks = self.averaged(missingness(X[:, columns]))
        absence = self.absence.with_estimates(marks, take_results(result, columns))
        return _with_winners(
            values, columns, absence, np.ones(len(columns), dtype=bool)
        )

    def permuted(self, X: Block, columns: NDArray) -> list[PermutedColumns]:
        block = gather_columns(X, columns)
        averages = column_major(self.averaged(block))
        incomplete, marks = self.incomplete(block)
        # Constant values have no test, and so add nothing to the count.
        tested = np.setdiff1d(
            np.arange(len(columns)), incomplete[~_varies(block, incomplete)]
        )
        parts = self.values.permuted(averages, tested) if len(tested) else []
        owners = [part.columns for part in parts]
        if len(incomplete):
            of_absence = self.absence.permuted(
                column_major(marks), np.arange(len(incomplete))
            )
            parts += of_absence
            owners += [incomplete[part.columns] for part in of_absence]
        return [JoinedColumns(columns, parts, owners)]

    def expanded(self, block: Block) -> tuple[Block, NDArray]:
        tested, owner = self.values.expanded(self.averaged(block))
        columns, marks = self.incomplete(block)
        if not len(columns):
            return tested, owner
        marks, of_marks = self.absence.expanded(marks)
        owner = np.r_[owner, columns[of_marks]]
        order = np.argsort(owner, kind="stable")
        return np.hstack([dense(tested), dense(marks)])[:, order], owner[order]

    def with_each_test(self, change: Callable[[Score], Score]) -> Score:
        values = self.values.with_each_test(change)
        return replace(self, values=values, absence=self.absence.with_each_test(change))

    def with_prior(self, prior: tuple[float, float]) -> "WithMissingness":
        return replace(self, values=self.values.with_prior(prior))

    def parametric_pvalues(self, X: Matrix) -> NDArray | None:
        pvalues = self.values.parametric_pvalues(self.averaged(X))
        if pvalues is not None:  # an indicator's variance follows from its mean
            columns, marks = self.incomplete(X)
            pvalues[columns] = np.minimum(
                pvalues[columns], self.absence.compute(marks).pvalue
            )
        return pvalues

    def incomplete(self, X: Matrix) -> tuple[NDArray, Matrix]:
        """Return the columns that have NaN, and their indicators as they are tested."""
        columns = incomplete_columns(X)
        if not len(columns):
            return columns, np.empty((X.shape[0], 0))
        return columns, self.averaged(missingness(X[:, columns]))

    def joined(
        self,
        X: Matrix,
        values: ScoreResult,
        columns: NDArray,
        of_values: NDArray,
        of_absence: NDArray,
    ) -> NDArray:
        """Join the p-values of all the columns with those of the incomplete ones' absence."""
        if self.counts_by_class:
            has_two = (values.pvalue[columns] < 1) | (values.effect[columns] != 0)
        else:
            has_two = _varies(X, columns)
        pvalues = np.array(of_values)
        smaller = np.minimum(pvalues[columns], of_absence)
        pvalues[columns] = np.minimum(np.where(has_two, 2 * smaller, smaller), 1)
        return pvalues


def incomplete_columns(X: Matrix) -> NDArray:
    n_observed = np.broadcast_to(measure_columns(X).n[0], X.shape[1])
    return np.flatnonzero(n_observed < X.shape[0])


def _varies(X: Matrix, columns: NDArray) -> NDArray:
    return measure_columns(X).root_ss[0, columns] > 0


def _with_winners(
    values: ScoreResult, columns: NDArray, absence: ScoreResult, wins: NDArray
) -> ScoreResult:
    """Describe those of the columns whose absence wins by that test."""
    absence = absence._replace(of_missingness=np.ones(1, dtype=bool))
    fields: dict = {}
    for name in BY_COLUMN:
        own = getattr(values, name)
        other = getattr(absence, name)
        field = np.broadcast_to(own, len(values.pvalue)).astype(
            np.result_type(own, other)
        )
        field[columns[wins]] = np.broadcast_to(other, len(wins))[wins]
        fields[name] = field
    return values._replace(**fields, moments=None)


class _BothNulls:
    """Each test is checked and corrected as usual."""

    sees_raw_columns = False

    def __init__(
        self,
        score: WithMissingness,
        values: NullApproximation,
        absence: NullApproximation,
    ) -> None:
        self.score = score
        self.values = values
        self.absence = absence
        self.cells = values.cells

    def pvalues(self, block: Block) -> NDArray:
        averages = column_major(self.score.averaged(block))
        pvalues = self.values.pvalues(averages)
        columns, marks = self.score.incomplete(block)
        if not len(columns):
            return pvalues
        of_absence = self.absence.pvalues(column_major(marks))
        values = self.score.values.compute(averages)
        return self.score.joined(block, values, columns, pvalues, of_absence)

    def rejection_probability(self, block: Block, threshold: float) -> NDArray:
        averages = column_major(self.score.averaged(block))
        columns, marks = self.score.incomplete(block)
        complete = np.setdiff1d(np.arange(block.shape[1]), columns)
        found = np.zeros(block.shape[1])
        if len(complete):
            found[complete] = self.values.rejection_probability(
                averages[:, complete], threshold
            )
        if len(columns):
            found[columns] = self.values.rejection_probability(
                averages[:, columns], threshold / 2
            )
            found[columns] += self.absence.rejection_probability(
                column_major(marks), threshold / 2
            )
        return found

    def min_pvalue(self) -> float:
        return self.values.min_pvalue()

    def leverage(self, block: Block) -> NDArray:
        found = self.values.leverage(column_major(self.score.averaged(block)))
        columns, marks = self.score.incomplete(block)
        if len(columns):
            of_absence = self.absence.leverage(column_major(marks))
            found[columns] = np.maximum(found[columns], of_absence)
        return found

    def calibrated(self, inflation: float, threshold: float) -> float:
        return self.values.calibrated(inflation, threshold)
