"""Fit a selector again and again on shuffled y, with X read and checked once."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.base import clone

from skfwer._data.blocks import map_column_blocks
from skfwer._data.features import MixedColumns, as_matrix
from skfwer._data.frames import warn_if_reordered
from skfwer._data.matrix import Matrix, columns_where
from skfwer._data.memmaps import for_workers
from skfwer._data.target import guessed_target
from skfwer._design.adjustment import blocks_for
from skfwer._design.design import Design
from skfwer._design.shuffles import shuffled_rows
from skfwer._scoring.check import Check
from skfwer._scoring.study import Study
from skfwer._selectors.base import BaseSelector
from skfwer._utils.warnings import warnings_ignored


@dataclass(frozen=True)
class Refit:
    selector: Any
    X: Any  # averaged within groups for our own selectors
    design: Design
    seed: int
    blocks: np.ndarray | None  # the averaged rows change places only within these
    weights: np.ndarray | None = None
    known: dict[Any, Any] | None = None  # what the check finds for every shuffle alike

    @classmethod
    def prepared(
        cls, selector: Any, X: Any, y: Any, groups: Any, covariates: Any, seed: int
    ) -> "Refit":
        if not isinstance(selector, BaseSelector):
            warn_if_reordered(X, y=y, groups=groups, covariates=covariates)
            X = as_matrix(X)
            design = Design.read(y, groups, covariates, X.shape[0])
            assert design.y
            blocks = (
                blocks_for(design, guessed_target(design.y.values).columns())
                if design.adjusts
                else None
            )
            return cls(selector, _sendable(X), design, seed, blocks)
        study = clone(selector)._study(X, y, groups, covariates)
        with warnings_ignored():
            known = _known_of_every_shuffle(selector, study)
        # Shuffles within groups leave no order of visits.
        study = (
            study.amended(ordered_visits=False)
            if study.design.ordered_visits
            else study
        )
        blocks = study.by_feature[0].test.blocks
        return cls(
            selector,
            _sendable(study.X),
            study.design,
            seed,
            blocks,
            study.weights,
            known,
        )

    def __call__(self, number: int) -> tuple[np.ndarray, bool]:
        """Return the features rejected under this shuffle, and whether it was corrected."""
        rng = np.random.default_rng(
            np.random.SeedSequence(self.seed, spawn_key=(2006, number))
        )
        design, selector = self.design, clone(self.selector)
        assert design.y
        if self.blocks is None:
            y = design.y.take(rng.permutation(design.n_rows))
        else:
            y = design.y.take(shuffled_rows(rng.random(design.n_rows), self.blocks))
        with warnings_ignored(), np.errstate(under="ignore"):
            if not isinstance(selector, BaseSelector):
                by_row = (
                    y if design.averaged_into is None else y.take(design.averaged_into)
                )
                return selector.fit(self.X, by_row.values).get_support(), False
            selector.set_params(random_state=rng, memory=None, verbose=False)
            study = Study.of(
                selector.score_func, self.X, replace(design, y=y), self.weights
            )
            evidence, selection = selector._analyse(
                study, None if study.design.ordered_visits else self._recalled
            )
            return selection.result.rejected, evidence.pvalues.method == "corrected"

    def _recalled(self, key: Any, compute: Callable[[], Any]) -> Any:
        return self.known[key] if self.known and key in self.known else compute()


def _known_of_every_shuffle(selector: BaseSelector, study: Study) -> dict[Any, Any]:
    known: dict[Any, Any] = {}
    if selector.pvalue_method != "auto" or selector.method == "permutation":
        return known
    # Gaps in X, and a fitted trend, make the check depend on the order of y.
    observed, (gaps,) = study.observe(), map_column_blocks(_gaps, study.parts[0].X)
    if gaps.any() or not study.test.shuffles_exactly or study.design.ordered_visits:
        return known

    def learning(key: Any, compute: Callable[[], Any]) -> Any:
        found = compute()
        if key[0] != "corrected":  # those depend on how y is paired with X
            known[key] = found
        return found

    Check(study, observed, learning).pvalues(
        "auto", lambda nominal: selector._demand(np.ones_like(nominal), None)
    )
    return known


def _gaps(block: Matrix) -> tuple[np.ndarray]:
    return (columns_where(np.isnan, block),)


def _sendable(X: Any) -> Any:
    if not isinstance(X, MixedColumns):
        return for_workers(X)
    return replace(X, amounts=for_workers(X.amounts))
