"""Fit a selector again and again on shuffled y, with X read and checked once."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.base import clone

from skfwer._data.blocks import map_column_blocks
from skfwer._data.categories import MixedColumns
from skfwer._data.matrix import Matrix, columns_where
from skfwer._data.memmaps import for_workers
from skfwer._data.target import Classes, Numbers, Target, number_rows
from skfwer._scoring.adjustment import Adjustment
from skfwer._scoring.correction import choose_pvalues
from skfwer._scoring.design import Design
from skfwer._scoring.study import Study
from skfwer._selectors.base import BaseSelector
from skfwer._utils.warnings import warnings_ignored
from skfwer.permutation._shuffles import shuffled_rows


@dataclass(frozen=True)
class Refit:
    selector: Any
    X: Any  # averaged within groups for our own selectors
    design: Design
    seed: int
    blocks: np.ndarray | None  # the averaged rows change places only within these
    inflation: float | None = None  # if it is the same for every shuffle

    @classmethod
    def prepared(cls, selector: Any, X: Any, design: Design, seed: int) -> "Refit":
        if not isinstance(selector, BaseSelector):
            return cls(
                selector, _sendable(X), design, seed, _blocks_for_any_score(design)
            )
        X, inflation = design.averaged(X), None
        with warnings_ignored():
            study = Study.of(selector.score_func, X, design)
            adjustment = study.scorer.adjustment
            checks = (
                selector.pvalue_method == "auto" and selector.method != "permutation"
            )
            # Gaps in X, and a fitted trend, make the check depend on the order of y.
            if (
                checks
                and study.scorer.test
                and (adjustment is None or adjustment.exact)
            ):
                (gaps,) = map_column_blocks(_gaps, study.parts[0].X)
                if not gaps.any():
                    inflation = choose_pvalues(study, study.observe(), "auto").inflation
        blocks = adjustment.blocks if adjustment else None
        return cls(selector, _sendable(X), design, seed, blocks, inflation)

    def __call__(self, number: int) -> np.ndarray:
        """Return the features rejected under the shuffle with this number."""
        rng = np.random.default_rng(
            np.random.SeedSequence(self.seed, spawn_key=(2006, number))
        )
        design, selector = self.design, clone(self.selector)
        if self.blocks is None:
            y = rng.permutation(design.y)
        else:
            y = design.y[shuffled_rows(rng.random(len(design.y)), self.blocks)]
        with warnings_ignored(), np.errstate(under="ignore"):
            if not isinstance(selector, BaseSelector):
                by_row = y if design.averaged_into is None else y[design.averaged_into]
                return selector.fit(self.X, by_row).get_support()
            selector.set_params(random_state=rng, memory=None, verbose=False)
            study = Study.of(selector.score_func, self.X, replace(design, y=y))
            return selector._decide(study, selector._error_rate(), self.inflation)[
                1
            ].rejected


def _gaps(block: Matrix) -> tuple[np.ndarray]:
    return (columns_where(np.isnan, block),)


def _sendable(X: Any) -> Any:
    if not isinstance(X, MixedColumns):
        return for_workers(X)
    return replace(X, amounts=for_workers(X.amounts))


def _blocks_for_any_score(design: Design) -> np.ndarray | None:
    if not design.adjusts:
        return None
    y, codes = design.y, number_rows(design.y)
    target: Target = Classes(np.arange(codes.max() + 1), codes)
    if y.ndim == 1 and y.dtype.kind in "iuf" and codes.max() > 10:
        target = Numbers(y.astype(float))
    return Adjustment.of(design.covariates, target, on_ranks=False).blocks
