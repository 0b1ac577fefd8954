"""X, y and the design, read and checked, and ready to be scored."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np

from skfwer._data.features import MixedColumns, as_columns
from skfwer._data.frames import column_names, warn_if_reordered
from skfwer._data.matrix import Matrix, columns_known_as
from skfwer._design.design import Design
from skfwer._families.base import HypothesisTest, Observed, PValues
from skfwer._families.builtin import hypothesis_test
from skfwer._kernel.effects import Effects
from skfwer._kernel.measure import Scores, measure_columns
from skfwer._kernel.moments import Moments

T = TypeVar("T")


class Part(NamedTuple):
    """Columns that take one test: the amounts of X, or its categories."""

    X: Matrix  # with the rows of each group averaged
    test: HypothesisTest
    columns: np.ndarray


@dataclass(frozen=True)
class Study:
    parts: list[Part]  # the amounts first
    design: Design
    test: HypothesisTest  # of the amounts, even if there are none

    @classmethod
    def read(
        cls, score_func: Any, X: Any, y: Any, groups: Any = None, covariates: Any = None
    ) -> "Study":
        """X is what `as_columns` returns."""
        design = Design.read(y, groups, covariates, X.shape[0])
        return cls.of(score_func, design.averaged(X), design)

    @classmethod
    def of(cls, score_func: Any, X: Any, design: Design) -> "Study":
        """X is averaged already."""
        test = hypothesis_test(score_func).given(design, X.shape[0])
        if not isinstance(X, MixedColumns):
            return cls([Part(X, test, np.arange(X.shape[1]))], design, test)
        parts = [
            Part(X.amounts, test, np.flatnonzero(~X.categorical)),
            Part(X.codes, test.for_categories(), np.flatnonzero(X.categorical)),
        ]
        return cls([part for part in parts if len(part.columns)], design, test)

    @property
    def n_features(self) -> int:
        return sum(len(part.columns) for part in self.parts)

    @property
    def has_categories(self) -> bool:
        return self.parts[-1].test is not self.test

    def each_part(self, function: Callable[[Part], T]) -> list[T]:
        results = []
        for part in self.parts:
            with columns_known_as(part.columns):
                results.append(function(part))
        return results

    def joined(self, arrays: Sequence[np.ndarray]) -> np.ndarray:
        """Put one array for each part in the order of the columns."""
        if len(arrays) == 1:
            return arrays[0]
        whole = np.empty(self.n_features, np.result_type(*arrays))
        whole[np.concatenate([part.columns for part in self.parts])] = np.concatenate(
            arrays
        )
        return whole

    def observe(self) -> Observed:
        results = self.each_part(lambda part: part.test.observe(part.X))
        if len(results) == 1:
            return results[0]
        effects = [found.all_effects() or () for found in results]
        statistics, pvalues, *_ = zip(*results, strict=True)
        joined = Effects(*map(self.joined, zip(*effects, strict=True)))
        return Observed(self.joined(statistics), self.joined(pvalues), effects=joined)

    def varies(self, moments: Moments | None) -> np.ndarray:
        """Mark the columns that are not constant."""
        return self.joined(
            [(moments or measure_columns(part.X)).varies() for part in self.parts]
        )

    def describe(self, pvalues: PValues | None) -> list[str]:
        """Say what a promise on these p-values rests on. Permutations give None."""
        sentences = [] if pvalues is None else self.test.describe(pvalues)
        if self.has_categories:
            sentences.append(
                "Each column of text or categories has one test of independence from y."
            )
        return sentences + self.design.describe() + self.test.describe_model(pvalues)


def run_score(score_func: Any, X: Any, y: Any) -> Scores:
    """The body of every built-in score function."""
    warn_if_reordered(X, y=y)
    with columns_known_as(column_names(X)), np.errstate(under="ignore"):
        return Study.read(score_func, as_columns(X), y).observe()[:2]
