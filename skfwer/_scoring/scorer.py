"""One way to call any score function, built-in or not, on y and on its shuffles."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from skfwer._data.blocks import map_column_blocks, map_whole_columns
from skfwer._data.matrix import Matrix, read_only, refuse_infinite
from skfwer._data.target import Classes, Numbers, as_target
from skfwer._kernel.measure import Scores, measure, score_moments
from skfwer._kernel.moments import Moments
from skfwer._scoring.builtin import HypothesisTest, builtin_test
from skfwer._scoring.output import checked_output, function_name
from skfwer._tails.inflation import Null


@dataclass(frozen=True)
class Scorer:
    """A score function with a checked y, in the form that the function takes."""

    score_func: Callable[..., Any]
    target: Any

    @classmethod
    def checked(cls, score_func: Any, y: Any, n_rows: int) -> "Scorer":
        if test := builtin_test(score_func):
            return cls(score_func, test.read_target(y, n_rows))
        return cls(score_func, None if y is None else as_target(y, n_rows))

    @property
    def test(self) -> HypothesisTest | None:
        return builtin_test(self.score_func)

    @property
    def null(self) -> Null | None:
        """The distribution that checks and corrects the p-values, if they need one."""
        return self.test.null(self.target) if self.test else None

    @property
    def y(self) -> np.ndarray | None:
        """The target as a plain array, whose equal entries are interchangeable."""
        if isinstance(self.target, Classes):
            return self.target.codes
        return self.target.values if isinstance(self.target, Numbers) else self.target

    def observe(self, X: Matrix) -> tuple[Scores, Moments | None]:
        """Score X, and keep the moments if the score is a function of them."""
        test = self.test
        if test and test.from_moments:
            moments = measure(X, self.target)
            return score_moments(test.from_moments, moments), moments
        if test:
            return test.score(X, self.target), None
        statistics, pvalues = map_whole_columns(self._check_and_call, X)
        return (statistics, pvalues), None

    def shuffled_pvalues(self, X: Matrix, rows: np.ndarray) -> np.ndarray:
        """Score X, which `observe` has checked, against y[rows]."""
        if test := self.test:
            return test.score(X, self.target[rows])[1]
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


def _refuse_infinite(block: Matrix) -> tuple[()]:
    refuse_infinite(block)
    return ()
