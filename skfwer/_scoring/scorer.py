"""One way to call any score function, built-in or not, on y and on its shuffles."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from skfwer._data.blocks import map_column_blocks, map_whole_columns
from skfwer._data.matrix import Matrix, read_only, refuse_infinite
from skfwer._data.target import Classes, Numbers, Target, as_target
from skfwer._kernel.effects import Effects
from skfwer._kernel.measure import Scores, measure
from skfwer._kernel.moments import Moments
from skfwer._kernel.partial import PartialFit
from skfwer._scoring.adjustment import Adjustment
from skfwer._scoring.builtin import HypothesisTest, builtin_test
from skfwer._scoring.design import Design
from skfwer._scoring.output import checked_output, function_name
from skfwer._tails.f_test import f_test
from skfwer._tails.inflation import Null


class Observed(NamedTuple):
    statistics: np.ndarray
    pvalues: np.ndarray
    moments: Moments | None = None  # if the score is a function of them
    effects: Effects | None = None  # for any other built-in score

    def all_effects(self) -> Effects | None:
        return Effects.of_moments(self.moments) if self.moments else self.effects


@dataclass(frozen=True)
class Scorer:
    """A score function with a checked y, in the form that the function takes."""

    score_func: Callable[..., Any]
    test: HypothesisTest | None  # None for a function from elsewhere
    target: Any
    adjustment: Adjustment | None = None

    @classmethod
    def checked(cls, score_func: Any, design: Design, n_rows: int) -> "Scorer":
        """`n_rows` counts the rows after averaging."""
        test, name, y = builtin_test(score_func), function_name(score_func), design.y
        if design.adjusts and not (test and test.is_linear):
            what = (
                "groups within which y varies" if design.within_groups else "covariates"
            )
            raise ValueError(
                f"{name} does not work with {what}. Use f_classif, kruskal_classif, "
                "f_regression, spearman_regression or logrank_survival from skfwer.scores."
            )
        if test is None:
            return cls(score_func, None, None if y is None else as_target(y, n_rows))
        if test.scale == "levels" and design.averaged_into is not None:
            raise ValueError(
                f"{name} does not work with groups, because categories cannot be averaged. "
                "For 0/1 features use f_classif or kruskal_classif, which test the shares."
            )
        target = _read_target(test, design, n_rows)
        if not design.adjusts:
            return cls(score_func, test, target)
        adjustment = Adjustment.of(design.covariates, target, test.scale == "ranks")
        if why := adjustment.why_untestable():
            raise ValueError(why)
        return cls(score_func, test, target, adjustment)

    @cached_property
    def null(self) -> Null | None:
        """The distribution that checks and corrects the p-values, if they need one."""
        if self.adjustment:
            return self.adjustment.null()
        return self.test.null(self.target) if self.test else None

    @property
    def y(self) -> np.ndarray | None:
        """The target as a plain array, whose equal entries are interchangeable."""
        if isinstance(self.target, Classes):
            return self.target.codes
        return self.target.values if isinstance(self.target, Numbers) else self.target

    def observe(self, X: Matrix) -> Observed:
        test = self.test
        if self.adjustment:
            fit = self.adjustment.fit(X)
            return Observed(*_partial_f_test(fit), effects=self.adjustment.effects(fit))
        if test and test.from_moments:
            moments = measure(X, self.target)
            return Observed(*test.of_moments(moments), moments)
        if test and test.compute:
            statistics, pvalues, *effects = test.compute(X, self.target)
            return Observed(statistics, pvalues, effects=Effects(*effects))
        statistics, pvalues = map_whole_columns(self._check_and_call, X)
        return Observed(statistics, pvalues)

    def shuffled_pvalues(self, X: Matrix, rows: np.ndarray) -> np.ndarray:
        """Score X, which `observe` has checked, against y[rows]."""
        if self.adjustment:
            return _partial_f_test(self.adjustment.shuffled(rows).fit(X))[1]
        if self.test:
            return replace(self, target=self.target[rows]).observe(X).pvalues
        return self._call(X, self.target[rows])[1]

    def _check_and_call(self, X: Matrix) -> Scores:
        if not sparse.issparse(X) or np.isinf(X.data).any():
            map_column_blocks(_refuse_infinite, X)
        return self._call(X, None if self.target is None else self.target.copy())

    def _call(self, X: Matrix, y: np.ndarray | None) -> Scores:
        try:
            output = self.score_func(read_only(X), y)
        except ValueError as error:
            if "read-only" not in str(error):
                raise
            raise ValueError(
                f"{function_name(self.score_func)} needs to write to X, which it gets "
                "read-only so that your data stay unchanged. Make it work on X.copy()."
            ) from error
        return checked_output(output, self.score_func, X.shape[1])


def _read_target(test: HypothesisTest, design: Design, n_rows: int) -> Target:
    try:
        return test.read_target(design.y, n_rows)
    except ValueError as error:
        if design.averaged_into is None or "row" not in str(error):
            raise
        raise ValueError(
            f"There may be too few groups: each of the {design.n_groups} counts as one row "
            f"for each of its values of y. {error}"
        ) from None


def _partial_f_test(fit: PartialFit) -> Scores:
    return f_test(
        fit.explained, fit.unexplained, _compact(fit.df), _compact(fit.df_residual)
    )


def _compact(df: np.ndarray) -> np.ndarray:
    return df[:1] if (df == df[0]).all() else df


def _refuse_infinite(block: Matrix) -> tuple[()]:
    refuse_infinite(block)
    return ()
