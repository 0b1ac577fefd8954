"""X, y and the design, read and checked, and ready to be scored."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from skfwer._data.chunks import reduce_column_blocks
from skfwer._data.features import MixedColumns
from skfwer._data.frames import column_names, warn_if_reordered
from skfwer._data.matrix import Matrix, column_major, columns_known_as
from skfwer._design.design import Design
from skfwer._design.targets import targets_of
from skfwer._families.base import HypothesisTest, Observed
from skfwer._families.builtin import hypothesis_test
from skfwer._families.targets import Targets
from skfwer._kernel.effects import Effects
from skfwer._kernel.estimates import Estimates
from skfwer._kernel.measure import Scores, measure_columns
from skfwer._kernel.moments import Moments
from skfwer._scoring.inflation import USUAL_ALPHA
from skfwer._utils.warnings import warnings_held

T = TypeVar("T")


class Part(NamedTuple):
    """Columns that take one test: the amounts of X, or its categories."""

    X: Matrix  # as `test.averaged` gives it
    test: HypothesisTest
    columns: np.ndarray


@dataclass(frozen=True)
class Study:
    """With several targets there is a test for each pair of a target and a feature.

    The tests are numbered target by target, and the parts hold those numbers.
    """

    score_func: Callable[..., Any]
    X: Matrix | MixedColumns
    design: Design
    targets: np.ndarray  # their names
    tests: list[HypothesisTest]  # of the amounts, even if there are none
    parts: list[Part]  # by target, and the amounts first
    weights: np.ndarray | None = None  # of the features

    @classmethod
    def of(
        cls, score_func: Any, X: Any, design: Design, weights: np.ndarray | None = None
    ) -> "Study":
        """X is what `averaged` returns."""
        study = cls._bound(score_func, X, design, weights)
        if any(study.each_part(lambda part: part.test.finds_ordered_visits(part.X))):
            return study.amended(ordered_visits=True)
        return study

    @classmethod
    def _bound(
        cls, score_func: Any, X: Any, design: Design, weights: np.ndarray | None
    ) -> "Study":
        unbound, s = hypothesis_test(score_func), X.shape[1]
        names, designs = (
            targets_of(design)
            if unbound.takes_several_targets
            else (np.zeros(1, int), [design])
        )
        tests, parts = [], []
        for number, own in enumerate(designs):
            with _about_target(names.tolist()[number] if own is not design else None):
                tests.append(unbound.given(own))
            parts += [
                part._replace(columns=part.columns + number * s)
                for part in _parts(X, tests[-1], own)
            ]
        return cls(score_func, X, design, names, tests, parts, weights)

    @property
    def test(self) -> HypothesisTest:
        return self.tests[0]

    @cached_property
    def by_feature(self) -> list[Part]:
        """Parts whose tests join those of all the targets."""
        n_kinds = len(self.parts) // len(self.tests)
        return [
            part._replace(
                test=Targets.of(
                    [p.test for p in self.parts[kind::n_kinds]], self.design
                )
            )
            for kind, part in enumerate(self.parts[:n_kinds])
        ]

    @property
    def class_sizes(self) -> np.ndarray | None:
        """The rows in each class, if the targets are classes against the rest."""
        if not self.design.per_class:
            return None
        targets = [test.read_target for test in self.tests]
        return np.array([target.values.sum() for target in targets if target])

    @property
    def test_weights(self) -> np.ndarray | None:
        return None if self.weights is None else np.tile(self.weights, len(self.tests))

    def reconsidered(self, found: np.ndarray) -> "Study | None":
        """Take a richer model of the covariates, if it undoes one of the tests `found`."""

        def is_suspect(part: Part) -> bool:
            own = np.flatnonzero(found[part.columns])
            return len(own) > 0 and part.test.owes_to_its_model(part.X, own)

        return (
            self.amended(interacting=True) if any(self.each_part(is_suspect)) else None
        )

    def amended(self, **shown: Any) -> "Study":
        with warnings_held():  # they have been given
            return self._bound(
                self.score_func, self.X, replace(self.design, **shown), self.weights
            )

    @property
    def n_tests(self) -> int:
        return len(self.tests) * self.X.shape[1]

    @property
    def has_categories(self) -> bool:
        return isinstance(self.X, MixedColumns) and bool(self.X.categorical.any())

    def each_part(self, function: Callable[[Part], T]) -> list[T]:
        results = []
        for part in self.parts:
            with columns_known_as(
                part.columns if len(self.tests) == 1 else part.columns % self.X.shape[1]
            ):
                results.append(function(part))
        return results

    def joined(self, arrays: Sequence[np.ndarray]) -> np.ndarray:
        """Put one array for each part in the order of the columns."""
        if len(arrays) == 1:
            return arrays[0]
        if len(arrays) == len(self.tests):  # then they are in order
            return np.concatenate(arrays)
        whole = np.empty(self.n_tests, np.result_type(*arrays))
        whole[np.concatenate([part.columns for part in self.parts])] = np.concatenate(
            arrays
        )
        return whole

    def observe(self) -> Observed:
        n_kinds = len(self.parts) // len(self.tests)
        results: list[Any] = [None] * len(self.parts)
        for kind, (X, test, columns) in enumerate(self.parts[:n_kinds]):
            alike = [part.test for part in self.parts[kind::n_kinds]]
            with columns_known_as(columns):
                results[kind::n_kinds] = (
                    test.observe_beside(X, alike) if alike[1:] else [test.observe(X)]
                )
        if len(results) == 1:
            return results[0]
        effects = [found.all_effects() or () for found in results]
        statistics, pvalues, *_ = zip(*results, strict=True)
        joined = Effects(*map(self.joined, zip(*effects, strict=True)))
        return Observed(
            self.joined(statistics),
            self.joined(pvalues),
            effects=joined,
            present=self.joined(
                [
                    np.broadcast_to(found.n_rows(), len(found.pvalues))
                    for found in results
                ]
            ),
            parts=tuple(results),
        )

    def varies(self, moments: Moments | None) -> np.ndarray:
        """Mark the columns that are not constant."""
        varies = np.empty(self.X.shape[1], dtype=bool)
        for X, _, columns in self.by_feature:
            varies[columns] = (moments or measure_columns(X)).varies()
        return varies

    def estimates(self, observed: Observed) -> Estimates:
        each = zip(self.parts, observed.parts or [observed], strict=True)
        found = [part.test.estimates(part.X, own) for part, own in each]
        values, errors = (self.joined(arrays) for arrays in zip(*found, strict=True))
        names = [part.test.title for part in self.parts]
        which = [
            np.full(len(part.columns), names.index(name), np.uint16)
            for part, name in zip(self.parts, names, strict=True)
        ]
        return Estimates(names, self.joined(which), values, errors, self.test.estimand)

    def balanced(self, nominal: np.ndarray) -> np.ndarray:
        """Map the p-values as balanced shuffles do."""

        def of_part(part: Part) -> np.ndarray:
            run = partial(_balanced, part.test, nominal[part.columns], self.level)
            return reduce_column_blocks(run, np.append, part.X)

        return self.joined(self.each_part(of_part))

    @property
    def level(self) -> float:
        """The p-value that matters most, as a rule: Bonferroni's threshold."""
        return USUAL_ALPHA / self.n_tests


def _parts(X: Any, test: HypothesisTest, design: Design) -> list[Part]:
    if not isinstance(X, MixedColumns):
        return [Part(X, test, np.arange(X.shape[1]))]
    if design.side and X.categorical.any():
        X.refuse("a one-sided alternative, since they have no direction")
    parts = [
        Part(X.amounts, test, np.flatnonzero(~X.categorical)),
        Part(X.codes, test.for_categories(design), np.flatnonzero(X.categorical)),
    ]
    return [part for part in parts if len(part.columns)]


@contextmanager
def _about_target(name: Any) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        if name is None:
            raise
        raise ValueError(f"For the target {name!r} of y: {error}") from None


def _balanced(
    test: HypothesisTest,
    nominal: np.ndarray,
    level: float,
    block: Matrix,
    columns: slice,
) -> np.ndarray:
    return test.balanced(column_major(block), nominal[columns], level)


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
        design = Design.read(y, None, None, X.shape[0])
        if design.y and design.y.values.ndim == 2:
            # Only an estimator splits y into targets, so this raises unless it is a time.
            hypothesis_test(score_func).given(design)
        return Study.of(score_func, X, design).observe()[:2]
