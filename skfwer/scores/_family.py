"""The family of tests: one for each target and feature, numbered target by target."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from skfwer._compute.moments import unit_columns
from skfwer._design.adjustment import CovariateModel, blocks_for
from skfwer._input.columns import number_rows
from skfwer._input.matrix import (
    columns_known_as,
)
from skfwer._input.target import (
    Classes,
    Numbers,
    RawTarget,
    Target,
)
from skfwer._permutation.schemes import PermutationScheme
from skfwer._score import (
    BY_COLUMN,
    ColumnGroup,
    LeastEffect,
    Score,
    ScoreInfo,
    ScoreResult,
)
from skfwer.scores._bonferroni import BonferroniMin
from skfwer.scores._data import Data
from skfwer.scores._linear import compute_together


@dataclass(frozen=True)
class Family:
    data: Data
    names: NDArray  # of the targets
    targets: list[Target | RawTarget]
    # Of the numeric columns for each target, even if there are none.
    scores: list[Score]
    groups: list[ColumnGroup]  # by target, and the numeric columns first
    # Of each target given the groups and covariates, if the tests allow for any.
    models: list[CovariateModel] = field(default_factory=list)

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
        has_formula = any(group.score.null for group in self.groups)
        return not (self.info.user_defined or has_formula)

    @cached_property
    def typed_targets(self) -> list[Target]:
        """Each y as classes or numbers. For a user-defined score that is a guess."""
        return [y.as_guessed() if isinstance(y, RawTarget) else y for y in self.targets]

    @property
    def mirrored_classes(self) -> Classes | None:
        """The two classes, if each is set against the rest, which is one two-sided test."""
        target = self.targets[0]
        is_one_test = self.data.per_class and len(self.targets) == 1
        if is_one_test and isinstance(target, Classes):
            return target
        return None

    @cached_property
    def weights(self) -> NDArray | None:
        """One for each test."""
        if self.data.weights is None:
            return None
        return np.tile(self.data.weights, len(self.targets))

    @cached_property
    def by_feature(self) -> list[ColumnGroup]:
        """Groups whose scores join those of all the targets."""
        if len(self.targets) == 1:
            return self.groups
        # The target with the most arrangements bounds what any feature can get, so it leads.
        joined = []
        for alike in self._across_targets:
            scores = sorted((group.score for group in alike), key=_min_pvalue)
            joined.append(alike[0]._replace(score=BonferroniMin(scores)))
        return joined

    @cached_property
    def scheme(self) -> PermutationScheme:
        """How whole rows of y may be permuted."""
        design = self.data.design
        targets = [score.target for score in self.scores]
        blocks = None
        exact = True
        if self.models:
            blocks = self.models[0].blocks
            exact = self.models[0].exact
        elif design and design.adjusts:  # the score allows for the covariates itself
            blocks = blocks_for(design, targets[0].columns())
        if len(targets) == 1:
            return PermutationScheme(targets[0], blocks, exact, not self.data.side)
        # Rows must be alike in what is predicted of all the targets.
        if design and not exact:
            columns = [unit_columns(target.columns()) for target in targets]
            blocks = blocks_for(design, np.hstack(columns))
        codes = [number_rows(target.values, in_order=True) for target in targets]
        rows = Numbers(number_rows(np.column_stack(codes), in_order=True).astype(float))
        return PermutationScheme(rows, blocks, exact, symmetric=False)

    def compute(self) -> list[ScoreResult]:
        """Return a result for each group."""
        by_kind = []
        for alike in self._across_targets:
            X = alike[0].X
            scores = [group.score for group in alike]
            with columns_known_as(alike[0].tests):
                are_plain = all(score.info.correlates for score in scores)
                has_one_df = all(score.target.df == 1 for score in scores)
                if are_plain and has_one_df and len(scores) > 1:
                    by_kind.append(compute_together(scores, X))
                else:
                    by_kind.append([score.compute(X) for score in scores])
        return [result for results in zip(*by_kind, strict=True) for result in results]

    def beyond(self, results: list[ScoreResult], least: LeastEffect) -> NDArray:
        """Return the p-value of each test for a least effect."""
        pairs = zip(self.groups, results, strict=True)
        return self.joined(
            [group.score.beyond(group.X, result, least) for group, result in pairs]
        )

    def with_priors(self, results: list[ScoreResult]) -> "Family":
        """Hold fixed what each score has estimated from all its columns together."""
        groups = [
            group._replace(score=group.score.with_prior(result.prior))
            if result.prior
            else group
            for group, result in zip(self.groups, results, strict=True)
        ]
        return replace(self, groups=groups)

    def join(self, results: list[ScoreResult]) -> ScoreResult:
        """Make one result of those of the groups, with an entry for every test that was run."""
        by_field = {name: [getattr(r, name) for r in results] for name in BY_COLUMN}
        fields: dict = {name: self.stored(each) for name, each in by_field.items()}
        return ScoreResult(**fields)

    def stored(self, arrays: Sequence[NDArray]) -> NDArray:
        """Put one array for each group, or a single entry for it, in the order of the tests.

        All the empty columns of a sparse X may have one entry, which `expanded` repeats.
        """
        sizes = [len(group.tests) for group in self.groups]
        if all(len(each) == 1 and each is arrays[0] for each in arrays):
            return np.broadcast_to(arrays[0], sum(sizes))
        whole = list(map(np.broadcast_to, arrays, sizes))
        joined = whole[0] if len(whole) == 1 else np.concatenate(whole)
        if len(whole) > len(self.targets):
            tests = np.concatenate([group.tests for group in self.groups])
            joined[tests] = joined.copy()
        return joined

    def expanded(self, stored: NDArray) -> NDArray:
        """Give every feature an entry, for each target that has them here."""
        if self.data.source is None:
            return stored
        return (
            stored.reshape(-1, len(self.data.features))
            .take(self.data.source, axis=1)
            .ravel()
        )

    def condensed(self, by_test: NDArray) -> NDArray:
        """Undo `expanded`."""
        if self.data.source is None:
            return by_test
        return (
            by_test.reshape(-1, self.n_features)
            .take(self.data.features, axis=1)
            .ravel()
        )

    def joined(self, arrays: Sequence[NDArray]) -> NDArray:
        """Do as `stored`, with an entry for every test."""
        return self.expanded(self.stored(arrays))

    @property
    def _across_targets(self) -> list[list[ColumnGroup]]:
        """The groups of the numeric columns, and those of the categorical ones."""
        n_kinds = len(self.groups) // len(self.targets)
        return [self.groups[kind::n_kinds] for kind in range(n_kinds)]


def _min_pvalue(score: Score) -> float:
    return score.null.min_pvalue() if score.null else 0
