"""The correlation test for a time series: each column's weights against the innovations of y.

`_design/series.py` has the model. More than two classes are each set against the rest, and
joined by Bonferroni's rule. The effects and estimates are the plain ones of x and y.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from skfwer._compute.inputs import Inputs
from skfwer._compute.sums import standardised
from skfwer._design.covariates import Covariates
from skfwer._design.design import Design
from skfwer._design.series import SeriesModel
from skfwer._input.columns import Column
from skfwer._input.features import Features
from skfwer._input.frames import refuse_unordered_dates
from skfwer._input.matrix import Block, Matrix, dense
from skfwer._input.target import Classes, Numbers, Target
from skfwer._score import NullApproximation, Score, ScoreInfo, ScoreResult
from skfwer.scores._bonferroni import BonferroniMin, JoinedNull
from skfwer.scores._levels import EachLevel
from skfwer.scores._linear import Anova, Correlation, Linear
from skfwer.scores._maker import Options, ScoreMaker, why_no_least_effect


def _info(name: str, plain: ScoreInfo) -> ScoreInfo:
    return ScoreInfo(
        f"skfwer's {name}",
        "time-series F test",
        plain.target_type,
        estimand=plain.estimand,
        units="innovations of y",
        null_hypothesis="a null feature is uncorrelated with y",
        remark=(
            "This is approximate: it assumes that the rows are one series, in order and evenly"
            " spaced, and that y is a linear function of its own past plus innovations whose"
            " scale changes slowly. Nothing is assumed of X."
        ),
        joins_tests=True,
    )


OF_NUMBERS = _info("timeseries_regression", Correlation.info)
OF_CLASSES = _info("timeseries_classif", Anova.info)


@dataclass(frozen=True)
class _AgainstInnovations(BonferroniMin):
    """The test of one series."""

    model: SeriesModel

    @classmethod
    def of(cls, y: NDArray, side: int) -> "_AgainstInnovations":
        model = SeriesModel.of(y)
        return cls([Correlation(Numbers(model.innovations), side)], model)

    def expanded(self, block: Block) -> tuple[Block, NDArray]:
        """A missing value counts as the column's mean."""
        return self.model.weights(standardised(dense(block))), np.arange(block.shape[1])


@dataclass(frozen=True)
class TimeSeries(BonferroniMin):
    plain: Linear  # the test for independent rows

    @classmethod
    def of(cls, target: Target, side: int) -> "TimeSeries":
        if not isinstance(target, Classes):
            return cls(
                [_AgainstInnovations.of(target.values, side)], Correlation(target)
            )
        indicators = target.indicators()[1:] if target.df == 1 else target.indicators()
        return cls([_AgainstInnovations.of(y, side) for y in indicators], Anova(target))

    @property
    def info(self) -> ScoreInfo:
        return OF_CLASSES if isinstance(self.plain.target, Classes) else OF_NUMBERS

    @cached_property
    def null(self) -> NullApproximation:
        """Filtering the series once more, only to choose a sample, would double the time."""
        nulls = [score.null for score in self.scores if score.null]
        return JoinedNull(self.pieces, nulls, sees_raw_columns=True)

    def compute(self, X: Matrix) -> ScoreResult:
        plain = self.plain.compute(X)
        test = super().compute(X)
        is_tested = plain.statistic > 0
        statistic = np.where(is_tested, test.statistic, 0)
        # The error with which the plain estimate has this test's t statistic.
        std_error = np.abs(plain.estimate) / np.sqrt(
            np.where(statistic > 0, statistic, np.nan)
        )
        return plain._replace(
            statistic=statistic,
            pvalue=np.where(is_tested, test.pvalue, 1),
            std_error=std_error,
            df=np.full(1, X.shape[0] - 2),
            moments=None,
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

    def read_features(self, inputs: Inputs) -> Features:
        refuse_unordered_dates(inputs.indexes)
        return super().read_features(inputs)

    def read_design(
        self, inputs: Inputs, y: Column | None, n_rows: int, as_written: bool
    ) -> tuple[Design, Column | None]:
        for name in ("groups", "covariates"):
            if getattr(inputs, name) is not None:
                raise ValueError(
                    f"{self.info.name} does not work with {name}, since it models y as one"
                    " series, from its own past alone. Fit each series apart, or first subtract"
                    " from y what is known of it."
                )
        return Design(
            Covariates([], []), n_rows, as_written, times=np.arange(n_rows)
        ), y

    def for_numbers(self, target: Target, side: int, design: Design | None) -> Score:
        return TimeSeries.of(target, side)

    def for_labels(
        self, numeric: Score, target: Target, design: Design | None
    ) -> Score:
        """A table would take the rows for independent."""
        return EachLevel([numeric], None, self.info.name)
