"""The null distribution of the partial F test: model y, and assume nothing of x."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from skfwer._data.matrix import BLOCK_ELEMENTS, Matrix, dense, spans
from skfwer._kernel.averages import membership
from skfwer._kernel.confounders import Confounders
from skfwer._kernel.histograms import histograms
from skfwer._kernel.moments import ratio
from skfwer._kernel.partial import PartialFit, stable_fit, variance_trend
from skfwer._kernel.shape import concentration
from skfwer._tails.bernoulli import ClassModel
from skfwer._tails.contrasts import Binned, Contrasts, amounts_by_number
from skfwer._tails.f_test import f_tail
from skfwer._tails.margins import Margins
from skfwer._tails.shuffled import (
    chance_above,
    corrected_pvalues,
    critical_r_squared,
    two_sided_level,
)


@dataclass(frozen=True)
class _AdjustedNull(ABC):
    confounders: Confounders
    y_basis: np.ndarray
    prepared: Callable[[Matrix], Matrix]  # what of the columns is fitted
    side: int
    y_codes: np.ndarray  # equal values of y share one

    cells = 256

    def concentration(self, block: Matrix) -> np.ndarray:
        return concentration(self.prepared(block))

    def pvalues(self, block: Matrix) -> np.ndarray:
        return np.concatenate([self._pvalues(*piece) for piece in self._pieces(block)])

    def chance_below(self, block: Matrix, level: float) -> np.ndarray:
        return np.concatenate(
            [self._chance(*piece, level) for piece in self._pieces(block)]
        )

    def least_pvalue(self) -> float:
        cells = self.confounders.strata * (self.y_codes.max() + 1) + self.y_codes
        ties = special.gammaln(np.unique(cells, return_counts=True)[1] + 1).sum()
        return (1 if self.side else 2) * float(
            np.exp(ties - special.gammaln(self.confounders.sizes + 1).sum())
        )

    def calibrated(self, inflation: float, level: float) -> float:
        return inflation

    @property
    def _signs(self) -> list[int]:
        return [self.side] if self.side else [1, -1]

    def _pieces(
        self, block: Matrix
    ) -> Iterator[tuple[np.ndarray, PartialFit, np.ndarray]]:
        """Residuals are dense, so a few columns are made so at a time."""
        for span in spans(block.shape[1], BLOCK_ELEMENTS // 2 // block.shape[0]):
            x = dense(self.prepared(block[:, span]))
            yield x, *stable_fit(x, self.confounders, self.y_basis)

    @abstractmethod
    def _pvalues(
        self, x: np.ndarray, fit: PartialFit, residuals: np.ndarray
    ) -> np.ndarray: ...

    @abstractmethod
    def _chance(
        self, x: np.ndarray, fit: PartialFit, residuals: np.ndarray, level: float
    ) -> np.ndarray: ...


@dataclass(frozen=True)
class ClassesNull(_AdjustedNull):
    """Each class against the rest, with Bonferroni's factor if there are more than two."""

    models: list[ClassModel]

    def calibrated(self, inflation: float, level: float) -> float:
        """On few rows the formula overstates, by as much as it finds in normal columns."""
        if not all(model.converged for model in self.models):
            return np.nan
        n_rows = len(self.y_codes)
        if n_rows > 300 or inflation <= 1:
            return inflation
        normal = np.random.RandomState(0).normal(
            size=(n_rows, min(2**15 // n_rows, 512))
        )
        by_chance = np.lexsort((self.y_codes, self.models[0].chance.round(9)))
        overstated = (
            self.chance_below(normal[np.argsort(by_chance)], level).mean() / level
        )
        return max(inflation / max(overstated, 1), 1)

    def _pvalues(
        self, x: np.ndarray, fit: PartialFit, residuals: np.ndarray
    ) -> np.ndarray:
        counts, sums, _ = histograms(x, np.zeros(len(x), np.uint8), 1)
        step = Margins.of_bins(counts[..., 0], sums[..., 0]).gap / np.sqrt(
            np.maximum(fit.n, 1)
        )
        least = np.ones(x.shape[1])
        for model in self.models:
            terms, free = model.terms(residuals)
            total = (model.inside - model.chance) @ terms
            total = self.side * total if self.side else np.abs(total)
            tails = sum(
                model.upper_tail(sign * terms, free, np.abs(total), step)
                for sign in self._signs
            )
            tails = np.maximum(tails, model.chance_of_y(free))
            least = np.minimum(least, np.where(total > 1e-9, tails, 1))
        return np.minimum(least * len(self.models), 1)

    def _chance(
        self, x: np.ndarray, fit: PartialFit, residuals: np.ndarray, level: float
    ) -> np.ndarray:
        free_rows = fit.df_residual + fit.df
        each = two_sided_level(level, self.side) / len(self.models)
        r_squared = np.minimum(critical_r_squared(f_tail, each, free_rows + 1, 1), 4)
        share = (
            (fit.explained + fit.unexplained) * free_rows / self.confounders.free_rows
        )
        chance = no_step = np.zeros(x.shape[1])
        for model in self.models:
            y_squares = (
                self.confounders.remove(model.inside[:, None] * 1.0) ** 2
            ).sum()
            critical = np.sqrt(r_squared * share * y_squares)
            # Least squares leave a bias where neither x nor the chance is linear.
            bias, (terms, free) = model.chance @ residuals, model.terms(residuals)
            for sign in self._signs:
                tails = model.upper_tail(
                    sign * terms, free, critical - sign * bias, no_step
                )
                tails = np.where(sign * bias >= critical, 1, tails)
                chance = chance + tails * (critical > 0)
        return chance


@dataclass(frozen=True)
class NumbersNull(_AdjustedNull):
    """Shuffle the residuals of y against those of x, allowing for spreads that go together."""

    blocks: np.ndarray  # rows that are alike in their confounders

    cells = 512

    def _pvalues(
        self, x: np.ndarray, fit: PartialFit, residuals: np.ndarray
    ) -> np.ndarray:
        parts = self._contrasts(x, fit, residuals)
        widening = self._widening(residuals, 0)
        return corrected_pvalues(
            replace(parts, r=parts.r / np.sqrt(widening[parts.column])), self.side
        )

    def _chance(
        self, x: np.ndarray, fit: PartialFit, residuals: np.ndarray, level: float
    ) -> np.ndarray:
        parts = self._contrasts(x, fit, residuals)
        critical = critical_r_squared(
            f_tail, two_sided_level(level, self.side), parts.n, parts.df
        )
        return chance_above(
            parts, critical / self._widening(residuals, 2), level / 100, self.side
        )

    def _contrasts(
        self, x: np.ndarray, fit: PartialFit, residuals: np.ndarray
    ) -> Contrasts:
        """Count the rows for only as many as the confounders leave free."""
        used = self.confounders.sizes[self.confounders.strata] > 1
        parts = amounts_by_number(
            np.where(np.isnan(x), np.nan, residuals)[used],
            Binned.of(self.y_basis[used, 0]),
        )
        n = np.maximum(fit.df_residual, 1) + 2.0
        r = np.sqrt(ratio(fit.explained, fit.explained + fit.unexplained))

        def margins(at: np.ndarray) -> tuple[Margins, Margins]:
            x, y = parts.margins(at)
            return x.resized(n[parts.column[at]]), y.resized(n[parts.column[at]])

        return replace(
            parts, n=n, r=np.copysign(r[parts.column], parts.r), margins=margins
        )

    def _widening(self, residuals: np.ndarray, errors: float) -> np.ndarray:
        """Return the variance of the sum given y's spread by row, over that of a shuffle.

        It is lessened by some standard `errors`, which spares the check its noise.
        """
        squares = residuals**2
        shares = ratio(squares, squares.sum(axis=0))
        by_block, by_trend = self._spreads - 1
        members = membership(self.blocks)
        sizes = np.bincount(self.blocks)
        surplus = members @ shares - (sizes / sizes.sum())[:, None]
        noise = np.sqrt((members @ by_block / sizes) ** 2 @ surplus**2) * (
            len(sizes) > 4
        )
        excess = np.maximum(by_block @ shares - errors * noise, by_trend @ shares)
        return 1 + np.maximum(excess, 0)

    @cached_property
    def _spreads(self) -> np.ndarray:
        """Estimate y's relative variance by row: from its block, and as a trend in logs."""
        used = self.confounders.sizes[self.confounders.strata] > 1
        squares, members = self.y_basis[:, 0] ** 2 * used.sum(), membership(self.blocks)
        by_block = ratio(members @ squares, members @ used)[self.blocks]
        return np.array([by_block, variance_trend(self.confounders, squares)])
