"""The correlation test for a time series: each column's weights against the innovations of y.

`_design/series.py` has the model. More than two classes are each set against the rest, and
joined by Bonferroni's rule. The effects and estimates are the plain ones of x and y.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from skfwer._compute.sums import standardised
from skfwer._design.series import SeriesModel
from skfwer._input.matrix import Block, Matrix, dense
from skfwer._input.target import Classes, Numbers, Target
from skfwer._score import ScoreInfo, ScoreResult
from skfwer.scores._bonferroni import BonferroniMin
from skfwer.scores._linear import Anova, Correlation, Linear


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
        serial=True,
        takes_min_effect=False,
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
