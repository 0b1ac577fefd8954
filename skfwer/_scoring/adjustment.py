"""The partial F test, which compares within groups or allows for covariates."""

from dataclasses import dataclass, replace

import numpy as np

from skfwer._data.blocks import map_column_blocks
from skfwer._data.covariates import Covariates
from skfwer._data.matrix import Matrix
from skfwer._data.target import Classes, Target, number_rows
from skfwer._kernel.averages import membership, varies_within
from skfwer._kernel.effects import Effects
from skfwer._kernel.moments import ratio, unit_vector
from skfwer._kernel.partial import Confounders, PartialFit, partial_regression
from skfwer._kernel.ranks import ranked
from skfwer._tails.adjusted import ClassesNull, NumbersNull
from skfwer._tails.bernoulli import ClassModel
from skfwer._tails.inflation import Null

_LEAST_BLOCK, _MOST_BLOCKS = 15, 32


@dataclass(frozen=True)
class Adjustment:
    target: Target
    on_ranks: bool
    confounders: Confounders
    y_basis: np.ndarray  # orthonormal, for what the confounders leave of y
    blocks: np.ndarray  # y is shuffled within these
    exact: bool  # whether the confounders are constant in each block

    @classmethod
    def of(cls, covariates: Covariates, target: Target, on_ranks: bool) -> "Adjustment":
        y = _as_columns(target, on_ranks)
        none = np.zeros(len(y), np.intp)
        *others, largest = sorted([none, *covariates.factors], key=np.max)
        dummies = [
            membership(codes).T.toarray()
            for codes in others
            if varies_within(codes, largest)
        ]
        columns = np.column_stack(
            [np.empty((len(y), 0)), *dummies, *covariates.amounts]
        )
        confounders = Confounders.of(largest, columns)
        y_basis = confounders.basis_beyond(y)

        cells = number_rows(np.column_stack([none, *covariates.factors]))
        exact = not any(varies_within(amounts, cells) for amounts in covariates.amounts)
        exact |= not confounders.basis.size
        blocks = cells if exact else _alike_in_y(cells, confounders, y)
        return cls(target, on_ranks, confounders, y_basis, blocks, exact)

    def why_untestable(self) -> str | None:
        free_rows, (n_rows, df) = self.confounders.free_rows, self.y_basis.shape
        if free_rows > 0 and (df == 0 or self._separated()):
            return (
                "The covariates determine y, so no feature can tell anything beyond them. "
                "Leave out the covariate that stands for y."
            )
        if free_rows <= df:
            return (
                f"There are too few rows or groups for a test: of {n_rows} degrees of "
                f"freedom, groups and covariates take {n_rows - free_rows} and so determine "
                "y, or leave nothing once it is fitted."
            )
        return None

    def fit(self, X: Matrix) -> PartialFit:
        return PartialFit(*map_column_blocks(self.fit_block, X, blas=True))

    def fit_block(self, block: Matrix) -> PartialFit:
        x = ranked(block) if self.on_ranks else block
        return partial_regression(x, self.confounders, self.y_basis)

    def effects(self, fit: PartialFit) -> Effects:
        """Give partial correlations, and compare classes by their coefficients."""
        r_squared = ratio(fit.explained, fit.explained + fit.unexplained)
        y = self.confounders.remove(_as_columns(self.target, self.on_ranks))
        slopes = np.linalg.pinv(self.y_basis.T @ y, 1e-9) @ fit.coefficients.T
        if isinstance(self.target, Classes):
            return Effects.of_classes(fit.n, r_squared, slopes)
        return Effects.of_numbers(fit.n, np.sqrt(r_squared) * np.sign(slopes[0]))

    def shuffled(self, rows: np.ndarray) -> "Adjustment":
        return replace(self, y_basis=self.shuffled_bases(rows[None])[:, 0].T)

    def shuffled_bases(self, shuffles: np.ndarray) -> np.ndarray:
        """Shuffle the residuals of y, and refit: an array of (df, shuffles, rows)."""
        bases = self.y_basis.T.take(shuffles, axis=1)
        if self.exact:
            return bases
        left = self.confounders.remove(bases.reshape(-1, bases.shape[-1]).T)
        refitted = np.linalg.qr(left.T.reshape(bases.shape).transpose(1, 2, 0))[0]
        return refitted.transpose(2, 0, 1)

    def null(self) -> Null:
        shared = self.confounders, self.y_basis, self.on_ranks
        if isinstance(self.target, Classes):
            return ClassesNull(
                *shared, self.target.codes.astype(np.intp), self._class_models()
            )
        codes = number_rows(self.target.values)
        if codes.max() == 1:  # two values are two classes, whatever the score
            return ClassesNull(
                *shared, codes, [ClassModel.fit(self.confounders, codes == 1)]
            )
        return NumbersNull(*shared, codes, self.blocks)

    def _class_models(self) -> list[ClassModel]:
        assert isinstance(self.target, Classes)
        n_classes = len(self.target.labels)
        codes = range(1 if n_classes == 2 else 0, n_classes)
        return [
            ClassModel.fit(self.confounders, self.target.codes == code)
            for code in codes
        ]

    def _separated(self) -> bool:
        """Whether a cut on the covariates gives the classes, on too many rows for chance."""
        if not isinstance(self.target, Classes) or self.exact:
            return False
        n_terms = self.confounders.basis.shape[1] + len(self.confounders.sizes)
        if self.target.sizes.min() < 5 * n_terms:
            return False
        return all(model.separates() for model in self._class_models())


def _as_columns(target: Target, on_ranks: bool) -> np.ndarray:
    if isinstance(target, Classes):
        return np.eye(len(target.labels))[target.codes]
    y = target.values[:, None]
    return unit_vector((ranked(y) if on_ranks else y)[:, 0])[1][:, None]


def _alike_in_y(
    cells: np.ndarray, confounders: Confounders, y: np.ndarray
) -> np.ndarray:
    """Cut each cell into blocks of rows for which the covariates predict much the same y."""
    slopes = confounders.basis.T @ (y - y.mean(axis=0))
    direction = np.linalg.svd(slopes, full_matrices=False)[0][:, :1].sum(axis=1)
    predicted = confounders.basis @ direction
    predicted *= np.copysign(1, (predicted**3).sum())  # whatever the labels of y
    order, sizes = np.lexsort((predicted.round(12), cells)), np.bincount(cells)
    place = np.empty_like(order)
    place[order] = np.arange(len(order)) - (sizes.cumsum() - sizes)[cells[order]]
    n_blocks = np.clip(sizes // _LEAST_BLOCK, 1, _MOST_BLOCKS)
    return number_rows(np.c_[cells, place * n_blocks[cells] // sizes[cells]])
