"""What the confounders leave of y, and how that may be shuffled."""

from dataclasses import dataclass, replace

import numpy as np

from skfwer._data.columns import number_rows
from skfwer._design.covariates import Covariates
from skfwer._design.design import Design
from skfwer._design.splines import with_splines
from skfwer._kernel.averages import varies_within
from skfwer._kernel.confounders import Confounders
from skfwer._kernel.moments import two_pass_moments
from skfwer._kernel.partial import variance_trend
from skfwer._tails.f_test import f_test

_LEAST_BLOCK, _MOST_BLOCKS = 15, 32
_TINY, _FEW = 4, 15  # rows that carry y; below these, simulated shuffles erred
_UNEVEN = 1e-3  # the p-value below which the spread of y changes with the covariates
CURVED = 0.01  # the p-value below which a spline explains y better than a line


@dataclass(frozen=True)
class Adjustment:
    confounders: Confounders
    y_basis: np.ndarray  # orthonormal, for what the confounders leave of y
    blocks: np.ndarray  # y is shuffled within these
    exact: bool  # whether the confounders are constant in each block
    is_evened: bool = False
    whole_y: np.ndarray | None = None  # a basis to shuffle in place of the residuals

    @classmethod
    def of(
        cls,
        covariates: Covariates,
        confounders: Confounders,
        y: np.ndarray,
        guide: np.ndarray,
    ) -> "Adjustment":
        """y has a column for each class, or one for a number.

        Rows are alike if the confounders predict the same `guide`, which is y as a rule.
        """
        none, y_basis = np.zeros(len(y), np.intp), confounders.basis_beyond(y)
        # One vector points as y does, or as the second of two classes.
        if y_basis.shape[1] == 1:
            y_basis *= np.copysign(
                1, y_basis[:, 0] @ confounders.remove(y[:, -1:])[:, 0]
            )
        cells = number_rows(np.column_stack([none, *covariates.factors]))
        exact = not any(varies_within(amounts, cells) for amounts in covariates.amounts)
        exact |= not confounders.basis.rank
        blocks = cells if exact else _alike_in_y(cells, confounders, guide)
        return cls(confounders, y_basis, blocks, exact)

    def is_uneven(self, rich: Confounders) -> bool:
        """Whether `rich` predicts the spread of a numeric y."""
        plain = Confounders.of(rich.strata, self.y_basis[:, :0])
        return gain_pvalue(np.sqrt(np.abs(self.y_basis)), plain, rich) < _UNEVEN

    def evened(self, rich: Confounders) -> "Adjustment":
        """Divide the residuals of y by their fitted spread."""
        residuals = self.y_basis
        trend = variance_trend(rich, residuals[:, 0] ** 2 * len(residuals))
        # A floor keeps chance from blowing up the rows that seem calmest.
        spread = np.sqrt(np.maximum(trend, max(np.quantile(trend, 0.1), 1e-12)))
        y_basis = self.confounders.basis_beyond(residuals / spread[:, None])
        y_basis *= np.copysign(1, y_basis[:, 0] @ residuals[:, 0])
        return replace(self, y_basis=y_basis, is_evened=True)

    def rests_on_few_rows(self, y: np.ndarray) -> bool:
        """Whether a few rows hold nearly all the variation of a column of y."""
        df, centred = self.y_basis.shape[1], two_pass_moments(y)[1]
        if _is_spiky(self.y_basis @ (self.y_basis.T @ centred), df, _TINY):
            return True
        # Events that the covariates predict fall in one block, whose rows are not alike.
        plain = Confounders.of(self.confounders.strata, y[:, :0])
        return (
            _is_spiky(centred, df, _FEW)
            and gain_pvalue(y, plain, self.confounders) < CURVED
        )

    def keeping_tiny_classes(self, y: np.ndarray) -> "Adjustment":
        """Shuffle the labels themselves if a class is tiny.

        Its residuals would be blurred twice by the confounders, and its true rows only once,
        so a rare column would fit y better than it fits any shuffle.
        """
        df, centred = self.y_basis.shape[1], two_pass_moments(y)[1]
        if self.exact or df < y.shape[1] - 1 or not _is_spiky(centred, df, _TINY):
            return self
        whole_y = np.linalg.qr(centred[:, 1:])[0]
        whole_y *= np.copysign(1, whole_y[:, 0] @ self.y_basis[:, 0])
        return replace(self, whole_y=whole_y)

    def shuffled(self, rows: np.ndarray) -> "Adjustment":
        return replace(self, y_basis=self.shuffled_bases(rows[None])[:, 0].T)

    def shuffled_bases(self, shuffles: np.ndarray) -> np.ndarray:
        """Shuffle the residuals of y, and refit: an array of (df, shuffles, rows)."""
        source = self.y_basis if self.whole_y is None else self.whole_y
        bases = source.T.take(shuffles, axis=1)
        if self.exact:
            return bases
        left = self.confounders.remove(bases.reshape(-1, bases.shape[-1]).T)
        refitted, triangles = np.linalg.qr(
            left.T.reshape(bases.shape).transpose(1, 2, 0)
        )
        # QR may flip a vector, whose sign a one-sided test needs.
        refitted *= np.copysign(1, np.einsum("bkk->bk", triangles))[:, None]
        return refitted.transpose(2, 0, 1)


def confounders_of(covariates: Covariates, n_rows: int) -> Confounders:
    """The factor with the most levels gives the strata, and the rest become columns."""
    *others, largest = sorted(
        [np.zeros(n_rows, np.intp), *covariates.factors], key=np.max
    )
    crossed = [codes for codes in others if varies_within(codes, largest)]
    amounts = np.column_stack([np.empty((n_rows, 0)), *covariates.amounts])
    return Confounders.of_factors(largest, crossed, amounts)


def blocks_for(design: Design, y: np.ndarray) -> np.ndarray | None:
    """Return the blocks within which to shuffle these columns, if no one test models them."""
    if not design.adjusts:
        return None
    covariates = design.covariates
    line = confounders_of(covariates, len(y))
    spline = confounders_of(with_splines(covariates, line.free_rows), len(y))
    curved = gain_pvalue(y, line, spline) < CURVED
    return Adjustment.of(covariates, spline if curved else line, y, y).blocks


def gain_pvalue(y: np.ndarray, small: Confounders, large: Confounders) -> float:
    """Test by least squares whether the larger model fits any column of y better."""
    units, df = two_pass_moments(y)[1], small.free_rows - large.free_rows
    before, after = ((model.remove(units) ** 2).sum(axis=0) for model in (small, large))
    gained = np.where(before > 1e-18, before - after, 0)
    n_tests = 1 if y.shape[1] == 2 else y.shape[1]
    return n_tests * f_test(gained, after, df, large.free_rows)[1].min()


def gaps_leave_few_rows(y: np.ndarray, gaps: np.ndarray) -> bool:
    """Whether a column of y is as a tiny class among the rows that some column has."""
    present, y = 1.0 - gaps.T, two_pass_moments(y)[1] * np.sqrt(len(y))
    n = present.sum(axis=1, keepdims=True).clip(1)
    m1, m2, m3, m4 = (present @ y**power / n for power in (1, 2, 3, 4))
    variance, fourth = m2 - m1**2, m4 - 4 * m1 * m3 + 6 * m1**2 * m2 - 3 * m1**4
    # As below, n over the kurtosis counts the rows that carry the variation.
    return bool(((variance > 1e-6) & (n * variance**2 < _TINY * fourth)).any())


def _is_spiky(columns: np.ndarray, df: int, fewest: int) -> bool:
    squares = columns[:, np.linalg.norm(columns, axis=0) > 1e-9] ** 2
    # A column that m rows share equally gives m.
    n_effective = squares.sum(axis=0) ** 2 / (squares**2).sum(axis=0)
    return bool((n_effective < min(fewest, len(columns) / 8 / df)).any())


def _alike_in_y(
    cells: np.ndarray, confounders: Confounders, y: np.ndarray
) -> np.ndarray:
    """Cut each cell into blocks of rows for which the covariates predict much the same y."""
    slopes = confounders.basis.coordinates(y - y.mean(axis=0))
    direction = np.linalg.svd(slopes, full_matrices=False)[0][:, :1].sum(axis=1)
    predicted = confounders.basis.combined(direction)
    predicted *= np.copysign(1, (predicted**3).sum())  # whatever the labels of y
    order, sizes = np.lexsort((predicted.round(12), cells)), np.bincount(cells)
    place = np.empty_like(order)
    place[order] = np.arange(len(order)) - (sizes.cumsum() - sizes)[cells[order]]
    n_blocks = np.clip(sizes // _LEAST_BLOCK, 1, _MOST_BLOCKS)
    return number_rows(np.c_[cells, place * n_blocks[cells] // sizes[cells]])
