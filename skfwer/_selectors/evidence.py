"""All that is known of the features before a procedure decides."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from skfwer._families.base import HypothesisTest, Observed, PValues
from skfwer._kernel.estimates import Estimates
from skfwer._scoring.several_targets import best_tests, least_of_targets


@dataclass(frozen=True)
class Evidence:
    """`observed` and `pvalues` have an entry for each target and feature, target by target."""

    test: HypothesisTest
    targets: np.ndarray  # their names
    observed: Observed
    pvalues: PValues
    weights: np.ndarray | None
    basis: list[str]  # what a promise on them rests on, in sentences
    varies: Callable[[], np.ndarray]  # marks the columns that are not constant
    sufficient: dict[str, Any] | None  # what `partial_fit` needs to go on
    estimates: Callable[[], Estimates]
    doubts: Sequence[str] = ()  # to warn of
    class_sizes: np.ndarray | None = None  # if each target is a class against the rest

    @property
    def n_features(self) -> int:
        return len(self.pvalues.values) // len(self.targets)

    @cached_property
    def feature_pvalues(self) -> np.ndarray:
        return least_of_targets(self.pvalues.values, self.n_features)

    @cached_property
    def best(self) -> np.ndarray | slice:
        """The number of each feature's best test."""
        return best_tests(
            self.observed.statistics, self.pvalues.values, self.n_features
        )

    def tests_behind(self, found: np.ndarray) -> np.ndarray:
        """Mark the best test of each feature that is marked."""
        marked = np.zeros(len(self.pvalues.values), dtype=bool)
        marked[self.best] = found
        return marked
