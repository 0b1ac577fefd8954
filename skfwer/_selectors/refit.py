"""Fit a selector again and again on shuffled y, with X read and checked once."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.base import clone

from skfwer._data.blocks import map_column_blocks
from skfwer._data.columns import number_rows
from skfwer._data.features import MixedColumns
from skfwer._data.matrix import Matrix, columns_where
from skfwer._data.memmaps import for_workers
from skfwer._design.adjustment import Adjustment
from skfwer._design.design import Design
from skfwer._design.shuffles import shuffled_rows
from skfwer._kernel.moments import unit_vector
from skfwer._scoring.check import choose_pvalues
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
            checks = (
                selector.pvalue_method == "auto" and selector.method != "permutation"
            )
            # Gaps in X, and a fitted trend, make the check depend on the order of y.
            if checks and study.test.shuffles_exactly:
                (gaps,) = map_column_blocks(_gaps, study.parts[0].X)
                if not gaps.any():
                    inflation = choose_pvalues(study, study.observe(), "auto").inflation
        return cls(selector, _sendable(X), design, seed, study.test.blocks, inflation)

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
            return selector._analyse(study, self.inflation)[1].result.rejected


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
    if y.ndim == 1 and y.dtype.kind in "iuf" and codes.max() > 10:
        return Adjustment.of(
            design.covariates, unit_vector(y.astype(float))[1][:, None]
        ).blocks
    return Adjustment.of(design.covariates, np.eye(codes.max() + 1)[codes]).blocks
