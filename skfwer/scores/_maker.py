"""What a score function stands for before y is known: what it accepts, and how it reads X.

Most scores use `ScoreMaker` as it is. One that differs has a subclass in its own file.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, NoReturn

import numpy as np

from skfwer._compute.inputs import Inputs
from skfwer._design.adjustment import CovariateModel, choose_model
from skfwer._design.design import Design, read_design
from skfwer._input.columns import Column
from skfwer._input.features import Features, MixedColumns
from skfwer._input.target import Classes, Target
from skfwer._score import ColumnSet, NullApproximation, Score, ScoreFunction, ScoreInfo
from skfwer._warnings import sentence_start
from skfwer.scores._adjusted import CovariateAdjusted
from skfwer.scores._levels import EachLevel
from skfwer.scores._linear import Anova, Correlation, Linear
from skfwer.scores._repeated import RepeatedMeasures, in_pairs
from skfwer.scores._tables import AnovaOfTarget, ChiSquared


class Options(NamedTuple):
    """The parameters of an estimator that some score cannot honour."""

    method: str = "stepdown"
    pvalue_method: str = "auto"
    alternative: str = "two-sided"
    per_class: bool = False
    missing: str = "omit"
    min_effect: float = 0
    min_estimate: float = 0
    weighs_by_variance: bool = False


class StandIn(NamedTuple):
    """A built-in score with the same permutation p-values, which so corrects another's."""

    function: ScoreFunction
    # Given the target of that score: what checks the other's own p-values.
    nominal_null: Callable[[Target], NullApproximation]


@dataclass(frozen=True)
class ScoreMaker:
    score_class: type[Score]  # which is made as `score_class(target, side)`
    info: ScoreInfo
    stand_in: StandIn | None = None

    @classmethod
    def of(cls, score_class: type[Score]) -> "ScoreMaker":
        return cls(score_class, score_class.info)  # type: ignore[arg-type]

    def why_refused(self, options: Options) -> str | None:
        """Name a parameter that the score cannot honour, if there is one."""
        info = self.info
        if options.per_class and info.target_type is not Classes:
            return (
                f"per_class=True does not work with {info.name}, whose y is not classes as far"
                " as is known. Use f_classif or another _classif score from skfwer.scores."
            )
        if options.min_estimate and not info.takes_min_estimate:
            return (
                f"min_estimate does not work with {info.name}, which has no estimate with a t"
                " distribution. It needs f_classif, welch_classif, a moderated score or"
                " f_regression."
            )
        if options.alternative != "two-sided" and info.no_direction:
            return (
                f"alternative={options.alternative!r} does not work with {info.name}, which has"
                f" no known direction. {info.no_direction}"
            )
        return None

    def check_auditable(self) -> None:
        """Raise if permuting y does not make the features null in this score's sense."""

    def read_features(self, inputs: Inputs) -> Features:
        """Return X as the score takes it, with a row for each row that was given."""
        return inputs.features(takes_text=True)

    def coded(self, X: Features) -> Features:
        """Replace the numeric columns by what is tested of them, if that is labels."""
        return X

    def as_meant(self, y: Column) -> Column:
        """Read y as the function's own library would."""
        return y

    def read_design(
        self, inputs: Inputs, y: Column | None, n_rows: int, as_written: bool
    ) -> tuple[Design | None, Column | None]:
        """Return the design, if there is one, and y for its rows."""
        if inputs.groups is None and inputs.covariates is None:
            return None, y
        return read_design(y, inputs.groups, inputs.covariates, n_rows, as_written)

    def original(self) -> ScoreFunction | None:
        """Return another library's function, to be called itself on a y that we refuse."""
        return None

    def for_numbers(self, target: Target, side: int, design: Design | None) -> Score:
        """Return the test of the numeric columns. A design turns it into a partial F test."""
        score = self.score_class(target, side)  # type: ignore[call-arg]
        if not (design and design.changes_the_test):
            return score
        if self.info.cannot_adjust and (design.adjusts or self.info.takes_labels):
            refuse_design(self.info, design)
        if self.info.takes_labels:
            inner = self._under(design, f_test_of(target, side))
            return EachLevel([inner], design, self.info.name, checks_columns=True)
        return self._under(design, score)

    def for_labels(
        self, numeric: Score, target: Target, design: Design | None
    ) -> Score:
        """Return the test of text and categories, given that of the numeric columns."""
        if not (design and design.changes_the_test):
            if isinstance(target, Classes):
                return ChiSquared(target)
            return AnovaOfTarget(target)
        if self.info.takes_labels or not design.adjusts:
            inner = self._under(design, f_test_of(target, 0))
        else:
            inner = numeric.for_indicators()
        return EachLevel([inner], design, self.info.name)

    def column_sets(
        self, X: Features, numeric: Score, target: Target, design: Design | None
    ) -> list[ColumnSet]:
        """Give each column its test, with the numeric columns first."""
        if not isinstance(X, MixedColumns):
            return [ColumnSet(X, numeric, np.arange(X.shape[1]))]
        sets = []
        if not X.categorical.all():
            sets.append(ColumnSet(X.numeric, numeric, np.flatnonzero(~X.categorical)))
        if X.categorical.any():
            of_labels = self.for_labels(numeric, target, design)
            sets.append(ColumnSet(X.codes, of_labels, np.flatnonzero(X.categorical)))
        return sets

    def adjusted(self, score: Linear, model: CovariateModel) -> CovariateAdjusted:
        return CovariateAdjusted(score, model)

    def _under(self, design: Design, score: Score) -> Score:
        if not design.adjusts:
            return score
        if not isinstance(score, Linear):
            refuse_design(score.info, design)
        model = choose_model(score.target, design, for_ranks=score.info.ordinal)
        adjusted = self.adjusted(score, model)
        if not design.repeated_measures:
            return adjusted
        subjects = design.covariates.factors[0]
        n_pairs = int(np.sum(np.bincount(subjects) > 1))
        return RepeatedMeasures([in_pairs(n_pairs, score.side)], adjusted, subjects)


def f_test_of(target: Target, side: int) -> Linear:
    if isinstance(target, Classes):
        return Anova(target, side)
    return Correlation(target, side)


def why_no_least_effect(info: ScoreInfo, options: Options) -> str | None:
    """For the scores that cannot test for one."""
    if not options.min_effect:
        return None
    return (
        f"min_effect does not work with {info.name}, for which the distribution of an"
        " effect is unknown. It needs an F, rank or table score from skfwer.scores."
    )


def refuse_design(info: ScoreInfo, design: Design) -> NoReturn:
    if design.within_groups:
        what = "groups within which y varies"
    elif design.has_covariates:
        what = "covariates"
    else:
        what = "groups, since its counts cannot be averaged"
    advice = info.cannot_adjust or "Use skfwer.scores.f_classif."
    raise ValueError(f"{sentence_start(info.name)} does not work with {what}. {advice}")
