"""The scores for time series, which join up to three tests by Bonferroni's rule.

The test of levels finds most on short series and slow features, but sees no fixed cycle, and
little beside a trend. The two tests of local movement see both. One series spends half of
alpha on its levels, and half on those two. Several series get the two alone.
`_design/series` has the formulas. More than two classes are each set against the rest.
"""

import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np
from numpy.typing import NDArray
from scipy import special

from skfwer._compute.blocks import join_blocks, map_blocks, reduce_whole_columns
from skfwer._compute.inputs import Inputs
from skfwer._compute.sums import standardised
from skfwer._design.covariates import Covariates
from skfwer._design.design import Design
from skfwer._design.series.levels import SeriesModel
from skfwer._design.series.movement import Found, MovementModel
from skfwer._design.series.timeline import Timeline, read_timeline
from skfwer._input.columns import Column, varies_within
from skfwer._input.matrix import Block, Matrix, column_major, dense, slices
from skfwer._input.target import Classes, Numbers, RawTarget, Target
from skfwer._score import (
    USUAL_ALPHA,
    PermutedColumns,
    Score,
    ScoreInfo,
    ScoreResult,
)
from skfwer.scores._bonferroni import BonferroniMin, JoinedNull, best_of, with_winners
from skfwer.scores._levels import EachLevel
from skfwer.scores._linear import Anova, Correlation, Linear, take_results
from skfwer.scores._maker import Options, ScoreMaker, f_test_of, why_no_least_effect

_VARIANTS = "levels", "changes", "followers", "changes by size"

# These change only speed or memory.

_DENSE_AT_ONCE = 2**22  # values of a sparse X
_MAX_WIDTH = 2**11  # columns, each of which has some 500 sums


def _info(name: str, plain: ScoreInfo) -> ScoreInfo:
    return ScoreInfo(
        f"skfwer's {name}",
        "time-series test",
        plain.target_type,
        statistic="t²",
        estimand=plain.estimand,
        units="innovations of y",
        null_hypothesis="a null feature is uncorrelated with y",
        variants=_VARIANTS,
        joins_tests=True,
    )


OF_NUMBERS = _info("timeseries_regression", Correlation.info)
OF_CLASSES = _info("timeseries_classif", Anova.info)


@dataclass(frozen=True)
class _Levels(BonferroniMin):
    """The correlation test of each column's weights against the innovations of y."""

    model: SeriesModel

    @classmethod
    def of(cls, movement: MovementModel, side: int) -> "_Levels":
        (batch,) = movement.batches
        model = SeriesModel.of(batch.y.left[:, 0, 0], batch.filters.basis)
        return cls([Correlation(Numbers(model.innovations), side)], model)

    def expanded(self, block: Block) -> tuple[Block, NDArray]:
        """A missing value counts as the column's mean."""
        return self.model.weights(standardised(dense(block))), np.arange(block.shape[1])


@dataclass(frozen=True)
class _Movement:
    """The best of the tests of changes and of followers."""

    models: list[MovementModel]  # one, or one for each of three or more classes
    side: int
    has_classes: bool

    def compute(self, X: Matrix) -> ScoreResult:
        return join_blocks(reduce_whole_columns(self._of_columns, operator.add, X))

    def _of_columns(self, X: Block, _: slice) -> list[ScoreResult]:
        width = _MAX_WIDTH
        if not isinstance(X, np.ndarray):
            X = column_major(X)
            width = min(width, _DENSE_AT_ONCE // X.shape[0])
        parts = slices(X.shape[1], width)
        return [self._of_array(dense(X[:, at])) for at in parts]

    def _of_array(self, X: NDArray) -> ScoreResult:
        found = [model.test(X) for model in self.models]
        tests = [self._result(each, name) for each in found for name in each.tests]
        best = best_of(tests)
        correlations = np.array([each.correlation for each in found])
        if len(found) > 1:
            highest = np.where(
                correlations.any(axis=0), correlations.argmax(axis=0), -1
            )
            return best._replace(
                effect=np.abs(correlations).max(axis=0), highest=highest
            )
        highest = np.where(correlations[0] != 0, correlations[0] > 0, -1)
        return best._replace(highest=highest) if self.has_classes else best

    def _result(self, found: Found, name: str) -> ScoreResult:
        t, df = found.tests[name]
        pvalue = 2 * special.stdtr(df, -np.abs(t))
        # The changes of a slow cycle go against those of a feature that equals it. Such a test
        # shows that there is a link, and not its direction or its size.
        agrees = t * found.correlation > 0
        if self.side:
            pvalue = np.where(agrees & (t * self.side > 0), pvalue / 2, 1)
        estimate = found.slope_of_x if self.has_classes else found.slope_of_y
        estimate = np.where(
            np.isfinite(estimate) & (len(self.models) == 1), estimate, np.nan
        )
        return ScoreResult(
            t**2,
            pvalue,
            effect=found.correlation,
            estimate=estimate,
            df=np.where(agrees, df, np.nan),
            variant=np.full(1, _VARIANTS.index(name)),
        )


class _NullOfLevels(JoinedNull):
    """The test of levels is checked and corrected. Those of movement stay as they are."""

    def __init__(self, levels: BonferroniMin, movement: _Movement) -> None:
        nulls = [score.null for score in levels.scores if score.null]
        # Filtering the series once more, only to choose a sample, would double the time.
        super().__init__(levels.pieces, nulls, sees_raw_columns=True)
        self.movement = movement

    def of_levels(self, block: Block) -> NDArray:
        return super().pvalues(block)

    def pvalues(self, block: Block) -> NDArray:
        smaller = np.minimum(self.of_levels(block), self.movement.compute(block).pvalue)
        return np.minimum(2 * smaller, 1)


@dataclass(frozen=True)
class TimeSeries(Score):
    plain: Linear  # the test for independent rows
    timeline: Timeline
    movement: _Movement
    levels: BonferroniMin | None  # of one series

    @classmethod
    def of(cls, target: Target, side: int, timeline: Timeline) -> "TimeSeries":
        columns = target.columns().T[-1:] if target.df == 1 else target.columns().T
        models = [MovementModel(y, timeline) for y in columns]
        _refuse_if_fixed(models, timeline)
        movement = _Movement(models, side, isinstance(target, Classes))
        levels = None
        if timeline.n_series == 1:
            levels = BonferroniMin(
                [_Levels.of(each, side) for each in models if each.batches]
            )
        return cls(f_test_of(target, 0), timeline, movement, levels)

    @property
    def target(self) -> Target | RawTarget:
        return (self.levels or self.plain).target

    @property
    def side(self) -> int:
        return self.movement.side

    @cached_property
    def info(self) -> ScoreInfo:
        info = OF_CLASSES if self.movement.has_classes else OF_NUMBERS
        units = info.units if self.levels else "stretches of time"
        return replace(info, units=units, remark=_remark(self.timeline))

    @cached_property
    def null(self) -> _NullOfLevels | None:
        return _NullOfLevels(self.levels, self.movement) if self.levels else None

    def compute(self, X: Matrix) -> ScoreResult:
        plain = self.plain.compute(X)
        moved = self.movement.compute(X)
        best = moved
        if self.levels:
            df = np.full(1, X.shape[0] - 2.0)
            best = best_of([self.levels.compute(X)._replace(df=df), moved])
        if self.timeline.has_covariates or not self.levels:
            plain = plain._replace(
                effect=moved.effect, highest=moved.highest, estimate=moved.estimate
            )
        return _described(plain, best, is_tested=plain.effect != 0)

    def as_corrected(self, X: Matrix, result: ScoreResult) -> ScoreResult:
        """A test of movement wins where the correction raises that of levels above it."""
        columns = np.flatnonzero((result.variant == 0) & (result.pvalue < USUAL_ALPHA))
        if self.null is None or not len(columns):
            return result
        tested = X[:, columns]
        moved = self.movement.compute(tested)
        corrected = map_blocks(self.null.of_levels, tested, cells=self.null.cells)
        wins = moved.pvalue < np.concatenate(corrected)
        described = _described(take_results(result, columns), moved, is_tested=True)
        return with_winners(result, columns, described, wins)._replace(
            pvalue=result.pvalue
        )

    def for_permutations(self, X: Block, columns: NDArray) -> list[PermutedColumns]:
        """Only the levels have innovations to permute, so a procedure must agree too."""
        return cast(Score, self.levels).for_permutations(X, columns)

    def with_each_test(self, change: Callable[[Score], Score]) -> Score:
        levels = cast(Score, self.levels).with_each_test(change)
        return replace(self, levels=cast(BonferroniMin, levels))


def _described(
    plain: ScoreResult, test: ScoreResult, *, is_tested: NDArray | bool
) -> ScoreResult:
    """Give each estimate the error with which it has the test's t statistic."""
    statistic = np.where(is_tested, test.statistic, 0)
    has_error = (statistic > 0) & ~np.isnan(test.df)
    return plain._replace(
        statistic=statistic,
        pvalue=np.where(is_tested, test.pvalue, 1),
        std_error=np.abs(plain.estimate)
        / np.sqrt(np.where(has_error, statistic, np.nan)),
        df=test.df,
        variant=test.variant,
        moments=None,
    )


def _refuse_if_fixed(models: list[MovementModel], timeline: Timeline) -> None:
    if any(model.batches for model in models):
        return
    if varies_within(models[0].y, timeline.series):
        raise ValueError(
            "The covariates determine y, so no feature can tell anything beyond them. "
            "Leave out the covariate that stands for y."
        )
    raise ValueError(
        "y never changes within a series, so nothing can move with it. To compare the series"
        " with each other, pass the same groups to f_classif or f_regression."
    )


def _remark(timeline: Timeline) -> str:
    beyond = "A feature that shares a cycle with y, as a weekend may, is not null."
    if timeline.has_covariates:
        shape = "straight lines" if timeline.linear else "cubic splines"
        beyond = (
            "Null means unrelated to y beyond the covariates, which are fitted within each"
            f" series, and if numeric by {shape}."
        )
    if timeline.n_series > 1:
        return (
            f"The rows are {timeline.n_series} series, which may share shocks and features. A"
            " feature is tested by its changes within them, and by whether it follows y"
            f" closely. {beyond} This is approximate: it assumes that each series is in order"
            " and evenly spaced, and that its local movements forget their past."
        )
    return (
        "A feature is tested by its levels, by its changes, and by whether it follows y"
        f" closely; only the first is checked or corrected. {beyond} This is approximate: it"
        " assumes that the rows are one series, in order and evenly spaced, and that y is a"
        " linear function of its own past plus innovations whose scale changes slowly."
    )


class SeriesMaker(ScoreMaker):
    def why_refused(self, options: Options) -> str | None:
        return why_no_least_effect(self.info, options) or super().why_refused(options)

    def check_auditable(self) -> None:
        raise ValueError(
            f"The audit does not work with {self.info.name}: permuting y would erase the"
            " dependence that it has to allow for. Add series of noise to X, and see if any is"
            " selected."
        )

    def read_design(
        self, inputs: Inputs, y: Column | None, n_rows: int, as_written: bool
    ) -> tuple[Design, Column | None]:
        timeline = read_timeline(
            inputs.indexes,
            y,
            inputs.groups,
            inputs.covariates,
            n_rows,
            linear=as_written,
        )
        return Design(Covariates([], []), n_rows, as_written, timeline=timeline), y

    def for_numbers(self, target: Target, side: int, design: Design | None) -> Score:
        return TimeSeries.of(target, side, cast(Timeline, design and design.timeline))

    def for_labels(
        self, numeric: Score, target: Target, design: Design | None
    ) -> Score:
        """A table would take the rows for independent."""
        return EachLevel([numeric], None, self.info.name)
