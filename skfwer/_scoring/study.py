"""X, y and the design, read and checked, and ready to be scored."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from skfwer._data.features import MixedColumns
from skfwer._data.frames import column_names, warn_if_reordered
from skfwer._data.matrix import Matrix, columns_known_as
from skfwer._design.design import Design
from skfwer._design.groups import sizes_go_with
from skfwer._families.base import HypothesisTest, Observed, PValues
from skfwer._families.builtin import hypothesis_test
from skfwer._kernel.effects import Effects
from skfwer._kernel.measure import Scores, measure_columns
from skfwer._kernel.moments import Moments
from skfwer._utils.warnings import warnings_held

T = TypeVar("T")


class Part(NamedTuple):
    """Columns that take one test: the amounts of X, or its categories."""

    X: Matrix  # as `test.averaged` gives it
    test: HypothesisTest
    columns: np.ndarray


@dataclass(frozen=True)
class Study:
    score_func: Callable[..., Any]
    X: Matrix | MixedColumns
    design: Design
    test: HypothesisTest  # of the amounts, even if there are none
    parts: list[Part]  # the amounts first

    @classmethod
    def of(cls, score_func: Any, X: Any, design: Design) -> "Study":
        """X is what `averaged` returns."""
        study = cls._bound(score_func, X, design)
        if any(study.each_part(lambda part: part.test.finds_ordered_visits(part.X))):
            return study._with(ordered_visits=True)
        return study

    @classmethod
    def _bound(cls, score_func: Any, X: Any, design: Design) -> "Study":
        test = hypothesis_test(score_func).given(design)
        if not isinstance(X, MixedColumns):
            return cls(
                score_func, X, design, test, [Part(X, test, np.arange(X.shape[1]))]
            )
        parts = [
            Part(X.amounts, test, np.flatnonzero(~X.categorical)),
            Part(X.codes, test.for_categories(design), np.flatnonzero(X.categorical)),
        ]
        return cls(score_func, X, design, test, [p for p in parts if len(p.columns)])

    def reconsidered(self, found: np.ndarray) -> "Study | None":
        """Take a richer model of the covariates, if that explains a feature found away."""

        def is_suspect(part: Part) -> bool:
            own = np.flatnonzero(found[part.columns])
            return len(own) > 0 and part.test.owes_to_its_model(part.X, own)

        return self._with(interacting=True) if any(self.each_part(is_suspect)) else None

    def _with(self, **shown: Any) -> "Study":
        with warnings_held():  # they have been given
            return self._bound(self.score_func, self.X, replace(self.design, **shown))

    @cached_property
    def has_uneven_groups(self) -> bool:
        if (
            self.design.averaged_into is None
            or (target := self.test.read_target) is None
        ):
            return False
        return sizes_go_with(target, self.design)

    @property
    def n_features(self) -> int:
        return sum(len(part.columns) for part in self.parts)

    @property
    def has_categories(self) -> bool:
        return isinstance(self.X, MixedColumns) and bool(self.X.categorical.any())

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
        return Observed(
            self.joined(statistics),
            self.joined(pvalues),
            effects=joined,
            parts=tuple(results),
        )

    def varies(self, moments: Moments | None) -> np.ndarray:
        """Mark the columns that are not constant."""
        return self.joined(
            [(moments or measure_columns(part.X)).varies() for part in self.parts]
        )

    def describe(self, pvalues: PValues | None) -> list[str]:
        """Say what a promise on these p-values rests on. Permutations give None."""
        sentences = [] if pvalues is None else self.test.describe(pvalues)
        if pvalues is not None and self.has_categories and self.test.null is None:
            sentences = [
                "Only columns with two values have an exact test; the rest have Pearson's."
            ]
            sentences += self.parts[-1].test.describe(pvalues)
        if self.has_categories and self.design.is_plain:
            sentences.append(
                "Each column of text or categories has one test of independence from y."
            )
        elif self.has_categories:
            sentences.append(
                "A column of text or categories has one test for each level, and gets the "
                "least p-value times their number."
            )
        sentences += self.design.describe() + self.test.describe_model(pvalues)
        if self.has_uneven_groups:
            sentences.append(
                "Here the size of a group goes with y, so the promise is in doubt."
            )
        return sentences


def averaged(score_func: Any, X: Any, design: Design) -> Any:
    """Take X as `read_features` returns it. Labels cannot be averaged, and stay."""
    test = hypothesis_test(score_func)
    if not isinstance(X, MixedColumns):
        return test.averaged(X, design)
    if X.amounts is None:
        return X
    with columns_known_as(np.flatnonzero(~X.categorical)):
        return replace(X, amounts=test.averaged(X.amounts, design))


def run_score(score_func: Any, X: Any, y: Any) -> Scores:
    """The body of every built-in score function."""
    warn_if_reordered(X, y=y)
    with columns_known_as(column_names(X)), np.errstate(under="ignore"):
        X = hypothesis_test(score_func).read_features(X)
        return Study.of(
            score_func, X, Design.read(y, None, None, X.shape[0])
        ).observe()[:2]
