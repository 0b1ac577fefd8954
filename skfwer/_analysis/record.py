"""What an analysis is asked for, and what it finds."""

from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from skfwer._family.family import Family
from skfwer._permutation.control import PermutationTest, Rate
from skfwer._score import LeastEffect, ScoreResult
from skfwer._validation import RandomStateLike
from skfwer._validity.check import Diagnosis
from skfwer._warnings import Caveat
from skfwer.procedures._bounds import PostHoc
from skfwer.procedures._control import Decision


@dataclass(frozen=True)
class Settings:
    """An estimator's parameters, checked."""

    rate: Rate
    method: str
    pvalue_method: str
    n_permutations: int
    random_state: RandomStateLike
    n_jobs: int | None
    memory: object
    verbose: bool
    least: LeastEffect | None = None

    @property
    def as_written(self) -> bool:
        """Whether the textbook test was asked for."""
        return self.pvalue_method == "nominal" and self.method != "permutation"

    def without_permutations(self) -> "Settings":
        """Take the default method in their place."""
        if self.method != "permutation":
            return self
        return replace(
            self, method="simes" if isinstance(self.rate, PostHoc) else "stepdown"
        )

    @property
    def level_of_absence(self) -> float:
        """Over the number of tests, this is what a test of absence must be able to reach.

        The textbook p-values, and the permutation test, take every such test.
        """
        if self.method == "permutation" or self.as_written:
            return np.inf
        k = 1 if isinstance(self.rate, PostHoc) else self.rate.smallest_failure
        return k * self.rate.alpha


class PValues(Enum):
    """The kind of the p-values that the decision rests on."""

    NOMINAL = auto()
    CORRECTED = auto()  # tail-corrected
    PREPIVOTED = auto()


class LeastEffectTest(NamedTuple):
    """What the test against a least effect finds, beside the floor that decides."""

    least: LeastEffect  # with the outliers that a column may lack
    textbook_floor: NDArray | None  # by test, for normal features
    n_without_outliers: int  # the features that pass if none is taken to lack any


@dataclass(frozen=True)
class Analysis:
    family: Family
    results: list[ScoreResult]  # by column set, with the nominal p-values
    pvalues: NDArray  # by test, as the procedure got them
    decision: Decision  # by feature
    kind: PValues = PValues.NOMINAL
    diagnosis: Diagnosis | None = None  # of the nominal p-values, if they were checked
    n_nominal: int = 0  # the features that those reject, if they were replaced
    permutation_test: PermutationTest | None = None
    permuted_family: Family | None = None  # the tests as that permutes them
    # By test, for a null hypothesis that is wider than independence: see `Score.floor`.
    floor: NDArray | None = None
    least_effect_test: LeastEffectTest | None = None
    # If permutations do not cover every null feature: the procedure that had to agree with
    # them, and the features that they alone reject.
    second_method: str | None = None
    n_by_permutations: int = 0
    caveats: tuple[Caveat, ...] = ()

    @cached_property
    def nominal(self) -> ScoreResult:
        """The results, for the tests that were run."""
        joined = self.family.join(self.results)
        test = self.least_effect_test
        if test is None or test.textbook_floor is None:
            return joined
        floor = self.family.data.for_stored_columns(test.textbook_floor)
        return joined._replace(pvalue=np.maximum(joined.pvalue, floor))

    @property
    def inflation(self) -> float:
        return float(self.diagnosis.inflation) if self.diagnosis else np.nan

    @property
    def fell_back(self) -> bool:
        """Whether permutations have run that were not asked for."""
        return self.diagnosis is not None and self.permutation_test is not None

    @cached_property
    def best(self) -> NDArray:
        """The place in `nominal` of each feature's best test. The statistic breaks ties."""
        family = self.family
        s = len(family.data.features)
        if len(family.targets) == 1:
            return family.data.for_all_features(np.arange(s))
        pvalues = family.data.for_stored_columns(self.pvalues).reshape(-1, s)
        is_smallest = pvalues == pvalues.min(axis=0)
        statistics = np.where(is_smallest, self.nominal.statistic.reshape(-1, s), -1)
        return family.data.for_all_features(
            statistics.argmax(axis=0) * s + np.arange(s)
        )

    @property
    def best_tests(self) -> NDArray:
        """Their numbers, among the tests of all the features."""
        s = self.family.n_features
        best_target = self.best // len(self.family.data.features)
        return best_target * s + np.arange(s)


def method_that_ran(analysis: Analysis, settings: Settings) -> str:
    return "permutation" if analysis.permutation_test else settings.method


def feature_pvalues(pvalues: NDArray, family: Family) -> NDArray:
    """Give each feature the smallest p-value of its tests, times their number."""
    by_target = pvalues.reshape(len(family.targets), -1)
    if len(by_target) == 1:
        return pvalues
    return np.minimum(by_target.min(axis=0) * len(by_target), 1)
