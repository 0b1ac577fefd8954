"""What the confounders leave of y, and how that may be shuffled."""

from dataclasses import dataclass, replace

import numpy as np

from skfwer._data.columns import number_rows
from skfwer._design.covariates import Covariates
from skfwer._kernel.averages import membership, varies_within
from skfwer._kernel.partial import Confounders

_LEAST_BLOCK, _MOST_BLOCKS = 15, 32


@dataclass(frozen=True)
class Adjustment:
    confounders: Confounders
    y_basis: np.ndarray  # orthonormal, for what the confounders leave of y
    blocks: np.ndarray  # y is shuffled within these
    exact: bool  # whether the confounders are constant in each block

    @classmethod
    def of(cls, covariates: Covariates, y: np.ndarray) -> "Adjustment":
        """y has a column for each class, or one for a number."""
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
        return cls(confounders, y_basis, blocks, exact)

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
