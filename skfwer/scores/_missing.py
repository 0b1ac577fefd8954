"""`missing="test"`: a column with NaN gets a second test, of where it is missing.

Its p-value is twice the smaller of the two, by Bonferroni's rule, or the only one that can be
tested. A complete column has one test, and pays nothing.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from skfwer._compute.blocks import transform_columns
from skfwer._compute.partitions import Partitions
from skfwer._compute.sums import measure, measure_columns
from skfwer._design.adjustment import CovariateModel
from skfwer._input.matrix import (
    Block,
    Matrix,
    column_major,
    dense,
    gather_columns,
    with_data,
)
from skfwer._input.target import Classes, RawTarget, Target
from skfwer._null.columns import tail_corrected
from skfwer._score import (
    LeastEffect,
    NullApproximation,
    PermutedColumns,
    Score,
    ScoreInfo,
    ScoreResult,
    Transform,
)
from skfwer.scores._bonferroni import (
    JoinedColumns,
    JoinedNull,
    Part,
    Piece,
    with_winners,
)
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
    # For the rows before averaging. Where it does not vary on a column's observed rows, as when
    # a class has no value, the values have no test. None counts one wherever they vary.
    y_by_row: Target | None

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
            mergeable=False,
            correlates=False,
            joins_tests=True,
        )

    @cached_property
    def null(self) -> NullApproximation | None:
        if self.values.null is None or self.absence.null is None:
            return None
        return JoinedNull(self.pieces, [self.values.null, self.absence.null])

    @property
    def covariate_model(self) -> CovariateModel | None:
        return self.values.covariate_model

    @property
    def transformed(self) -> Transform:
        return self.values.transformed

    def compute(self, X: Matrix) -> ScoreResult:
        values = self.values.compute(self.averaged(X))
        columns, marks = _incomplete(self, X)
        if not len(columns):
            return values
        absence = self.absence.compute(marks)
        pvalues = _joined(self, X, columns, values.pvalue, absence.pvalue)
        wins = absence.pvalue < values.pvalue[columns]
        return _won_by_absence(values, columns, absence, wins)._replace(pvalue=pvalues)

    def floor(
        self, X: Matrix, result: ScoreResult, least: LeastEffect | None
    ) -> NDArray | None:
        """A share of missing values has not the units of X, so `min_estimate` skips it."""
        averages = self.averaged(X)
        values = self.values.compute(averages)
        floor = self.values.floor(averages, values, least)
        columns, marks = _incomplete(self, X)
        if floor is None or not len(columns):
            return floor
        absence = self.absence.compute(marks)
        of_absence = absence.pvalue
        if least and least.effect:
            of_marks = least._replace(estimate=0, unseen=0)
            of_effect = self.absence.floor(marks, absence, of_marks)
            of_absence = np.maximum(of_absence, np.asarray(of_effect))
        return _joined(self, X, columns, np.maximum(floor, values.pvalue), of_absence)

    def held_fixed(self, result: ScoreResult) -> "WithMissingness":
        """Which class has no value changes with a permutation, so that has no say."""
        return replace(self, values=self.values.held_fixed(result), y_by_row=None)

    def as_corrected(self, X: Matrix, result: ScoreResult) -> ScoreResult:
        if self.values.null is None or self.absence.null is None:
            return result
        averages = self.averaged(X)
        values = self.values.compute(averages)
        columns, marks = _incomplete(self, X)
        absence = self.absence.compute(marks)
        wins = absence.pvalue < values.pvalue[columns]
        # Only where both tests show something can the correction change the winner.
        close = np.flatnonzero(
            np.maximum(absence.pvalue, values.pvalue[columns]) < 0.05
        )
        if len(close):
            of_values = tail_corrected(averages, self.values.null, columns[close])
            wins[close] = tail_corrected(marks, self.absence.null, close) < of_values
        return _won_by_absence(values, columns, absence, wins)._replace(
            pvalue=result.pvalue
        )

    def with_estimates(self, X: Matrix, result: ScoreResult) -> ScoreResult:
        values = self.values.with_estimates(self.averaged(X), result)
        columns = np.flatnonzero(result.of_missingness)
        if values is result or not len(columns):
            return values
        marks = self.averaged(missingness(X[:, columns]))
        absence = self.absence.with_estimates(marks, take_results(result, columns))
        return _won_by_absence(
            values, columns, absence, np.ones(len(columns), dtype=bool)
        )

    def for_permutations(self, X: Block, columns: NDArray) -> list[PermutedColumns]:
        (piece,) = replace(self, y_by_row=None).pieces(gather_columns(X, columns))
        return [JoinedColumns(columns, piece.parts)]

    def pieces(self, block: Block) -> Iterator[Piece]:
        incomplete, marks = _incomplete(self, block)
        has_values = np.ones(block.shape[1], dtype=bool)
        parts = []
        if len(incomplete):
            has_values[incomplete] = _has_test_of_values(self, block[:, incomplete])
            parts.append(Part(self.absence, column_major(marks), incomplete))
        if has_values.any():
            tested = np.flatnonzero(has_values)
            averages = self.averaged(gather_columns(block, tested))
            parts.append(Part(self.values, column_major(averages), tested))
        n_tests = np.bincount(np.concatenate([part.owner for part in parts]))
        yield Piece(slice(0, block.shape[1]), parts, n_tests)

    def expanded(self, block: Block) -> tuple[Block, NDArray]:
        tested, owner = self.values.expanded(self.averaged(block))
        columns, marks = _incomplete(self, block)
        if not len(columns):
            return tested, owner
        marks, of_marks = self.absence.expanded(marks)
        owner = np.r_[owner, columns[of_marks]]
        order = np.argsort(owner, kind="stable")
        return np.hstack([dense(tested), dense(marks)])[:, order], owner[order]

    def with_each_test(self, change: Callable[[Score], Score]) -> Score:
        values = self.values.with_each_test(change)
        return replace(self, values=values, absence=self.absence.with_each_test(change))


def _incomplete(score: WithMissingness, X: Matrix) -> tuple[NDArray, Matrix]:
    """Return the columns that have NaN, and their indicators as they are tested."""
    columns = np.flatnonzero(count_missing(X))
    if not len(columns):
        return columns, np.empty((X.shape[0], 0))
    return columns, score.averaged(missingness(X[:, columns]))


def _joined(
    score: WithMissingness,
    X: Matrix,
    columns: NDArray,
    of_values: NDArray,
    of_absence: NDArray,
) -> NDArray:
    """Join the p-values of all the columns with those of the incomplete ones' absence."""
    n_tests = 1 + _has_test_of_values(score, X[:, columns])
    pvalues = np.array(of_values)
    smaller = np.minimum(pvalues[columns], of_absence)
    pvalues[columns] = np.minimum(n_tests * smaller, 1)
    return pvalues


def _has_test_of_values(score: WithMissingness, X: Matrix) -> NDArray:
    """Mark the columns whose values vary, on rows on which y does."""
    y = score.y_by_row
    moments = measure_columns(X) if y is None else measure(X, y)
    varies = moments.log_variances() > -np.inf
    if y is None:
        return varies
    if isinstance(y, Classes):
        return varies & (np.count_nonzero(moments.n, axis=0) > 1)
    return varies & (moments.root_ss[1] > 0)


def count_missing(X: Matrix) -> NDArray:
    return X.shape[0] - np.broadcast_to(measure_columns(X).n[0], X.shape[1])


def _won_by_absence(
    values: ScoreResult, columns: NDArray, absence: ScoreResult, wins: NDArray
) -> ScoreResult:
    """Describe those of the columns whose absence wins by that test."""
    absence = absence._replace(of_missingness=np.ones(1, dtype=bool))
    return with_winners(values, columns, absence, wins)
