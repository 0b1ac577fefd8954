"""The family of tests: one for each target and feature, numbered target by target."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from skfwer._design.adjustment import CovariateModel, best_model
from skfwer._family.data import Data
from skfwer._input.columns import number_rows
from skfwer._input.target import (
    Classes,
    Numbers,
    RawTarget,
    Target,
)
from skfwer._null.permutation import min_pvalue
from skfwer._permutation.schemes import PermutationScheme
from skfwer._score import (
    BY_COLUMN,
    ColumnSet,
    Score,
    ScoreInfo,
    ScoreResult,
)
from skfwer.scores._bonferroni import BonferroniMin
from skfwer.scores._missing import WithMissingness


@dataclass(frozen=True)
class Family:
    data: Data
    names: NDArray  # of the targets
    targets: list[Target | RawTarget]
    # Of the numeric columns for each target, even if there are none.
    scores: list[Score]
    column_sets: list[ColumnSet]  # by target, and the numeric columns first
    # The same as under `missing="omit"`: with no tests of absence, and so with averaged rows.
    value_sets: list[ColumnSet]

    @property
    def models(self) -> list[CovariateModel]:
        """Of each target given the groups and covariates, if the tests allow for any."""
        return [score.covariate_model for score in self.scores if score.covariate_model]

    @property
    def tests_absence(self) -> bool:
        return isinstance(self.column_sets[0].score, WithMissingness)

    @property
    def info(self) -> ScoreInfo:
        return self.scores[0].info

    @property
    def n_features(self) -> int:
        return self.data.n_features

    @property
    def n_tests(self) -> int:
        return len(self.targets) * self.n_features

    @property
    def n_rows(self) -> int:
        return len(self.targets[0].values)

    @property
    def has_exact_pvalues(self) -> bool:
        """Whether they are permutation p-values already, which need no check."""
        has_formula = any(column_set.score.null for column_set in self.column_sets)
        return not (self.info.user_defined or has_formula or self.data.timeline)

    @cached_property
    def typed_targets(self) -> list[Target]:
        """Each y as classes or numbers. For a user-defined score that is a guess."""
        return [y.as_guessed() if isinstance(y, RawTarget) else y for y in self.targets]

    @cached_property
    def weights(self) -> NDArray | None:
        """One for each test."""
        if self.data.weights is None:
            return None
        return np.tile(self.data.weights, len(self.targets))

    @cached_property
    def joined_sets(self) -> list[ColumnSet]:
        """Sets whose scores join those of all the targets."""
        if len(self.targets) == 1:
            return self.column_sets
        # The target with the most arrangements bounds what any feature can get, so it leads.
        joined = []
        for alike in across_targets(self):
            scores = sorted(
                (column_set.score for column_set in alike), key=min_pvalue_of
            )
            joined.append(alike[0]._replace(score=BonferroniMin(scores)))
        return joined

    @cached_property
    def scheme(self) -> PermutationScheme:
        """How whole rows of y may be permuted."""
        design = self.data.design
        targets = [score.target for score in self.scores]
        permuted = targets[0]
        if len(targets) > 1:
            codes = [number_rows(target.values, in_order=True) for target in targets]
            joint = number_rows(np.column_stack(codes), in_order=True)
            permuted = Numbers(joint.astype(float))
        is_symmetric = len(targets) == 1 and not self.data.side
        if not (design and design.adjusts):
            return PermutationScheme(permuted, symmetric=is_symmetric)
        # A user-defined score allows for the covariates itself, and so has no model of y.
        models = self.models or [best_model(self.typed_targets[0], design)]
        return PermutationScheme.given(permuted, models, design, symmetric=is_symmetric)

    def join(self, results: list[ScoreResult]) -> ScoreResult:
        """Make one result of those of the sets, with an entry for every test that was run."""
        by_field = {name: [getattr(r, name) for r in results] for name in BY_COLUMN}
        fields: dict = {name: self.stored(each) for name, each in by_field.items()}
        return ScoreResult(**fields)

    def stored(self, arrays: Sequence[NDArray]) -> NDArray:
        """Put one array for each set, or a single entry for it, in the order of the tests.

        All the empty columns of a sparse X may have one entry, which `joined` repeats.
        """
        sizes = [len(column_set.tests) for column_set in self.column_sets]
        if all(len(each) == 1 and each is arrays[0] for each in arrays):
            return np.broadcast_to(arrays[0], sum(sizes))
        whole = list(map(np.broadcast_to, arrays, sizes))
        joined = whole[0] if len(whole) == 1 else np.concatenate(whole)
        if len(whole) > len(self.targets):
            tests = np.concatenate(
                [column_set.tests for column_set in self.column_sets]
            )
            joined[tests] = joined.copy()
        return joined

    def joined(self, arrays: Sequence[NDArray]) -> NDArray:
        """Do as `stored`, with an entry for every test."""
        return self.data.for_all_features(self.stored(arrays))


def family_of_one(data: Data, score: Score) -> Family:
    """Return the tests of a matrix against one target."""
    sets = [ColumnSet(data.X, score, np.arange(data.X.shape[1]))]
    return Family(data, np.zeros(1, int), [score.target], [score], sets, sets)


def across_targets(family: Family) -> list[list[ColumnSet]]:
    """Return the sets of the numeric columns, and those of the categorical ones."""
    n_kinds = len(family.column_sets) // len(family.targets)
    return [family.column_sets[kind::n_kinds] for kind in range(n_kinds)]


def mirrored_classes(family: Family) -> Classes | None:
    """Return the two classes, if each is set against the rest, which is one two-sided test."""
    target = family.targets[0]
    is_one_test = family.data.per_class and len(family.targets) == 1
    return target if is_one_test and isinstance(target, Classes) else None


def min_pvalue_of(score: Score) -> float:
    """Return the smallest permutation p-value that a complete column could get."""
    if isinstance(score.target, RawTarget):
        return 0
    return (
        score.null.min_pvalue() if score.null else min_pvalue(score.target, score.side)
    )
