"""The partial F test's null: model y given the covariates, and assume nothing of x.

For classes, a logistic model gives each row its own probability p of being in a class. The
statistic is then sum_i a_i (y_i - p_i), where a is what the confounders leave of x. That is a
sum of independent Bernoulli terms, whose tail comes from a saddlepoint. More than two classes
are each set against the rest, with Bonferroni's factor.

For a numeric y, the residuals of y are permuted against those of x, by formula. Where their
variances rise and fall together, the statistic varies more than under permutations, and is
scaled down by that ratio.

References
----------
Dey, R., Schmidt, E. M., Abecasis, G. R. and Lee, S. (2017). A fast and accurate algorithm to
test for binary phenotypes and its application to PheWAS. The American Journal of Human
Genetics 101, 37-49.

Barndorff-Nielsen, O. E. (1986). Inference on full or partial parameters based on the
standardized signed log likelihood ratio. Biometrika 73, 307-322.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from skfwer._compute.confounders import Confounders, WeightedFit, membership
from skfwer._compute.leverage import max_leverage
from skfwer._compute.moments import log_factorial, ratio
from skfwer._compute.regression import PartialFit, stable_fit, variance_trend
from skfwer._compute.tails import F_TAIL
from skfwer._design.adjustment import ClassModel, CovariateModel
from skfwer._input.columns import number_rows
from skfwer._input.matrix import BLOCK_ELEMENTS, Block, Pair, dense, slices
from skfwer._input.target import Classes, Numbers
from skfwer._null.contrasts import BinnedTarget, Contrasts, numbers_by_number
from skfwer._null.margins import Margins
from skfwer._null.permutation import (
    PermutationNull,
    critical_r_squared,
    permutation_pvalues,
    probability_above,
    two_sided,
)
from skfwer._score import Transform, unchanged

# These change results.

_MAX_CALIBRATED_ROWS = 300  # on more, the formula is right on normal columns
# Which take a few milliseconds.
_CALIBRATION_VALUES = 2**15
_MAX_CALIBRATION_COLUMNS = 512
_MAX_STEPS = 60  # of Newton's method; most problems take under ten
# The change in a row's log odds at the saddlepoint. Below it the expansion errs by under 8%.
_SMALL_TILT = 0.3
_NOISE = 2  # standard errors that the check takes off a variance ratio, to spare false alarms
# Blocks of similar rows: smaller ones give noisy variances, and more have mended nothing.
_MIN_BLOCK = 15
_MAX_BLOCKS = 32
_MIN_NOISY_BLOCKS = 5  # with fewer, that standard error would be the ratio itself


class _Fitted(NamedTuple):
    x: NDArray  # a few columns, since residuals are dense
    fit: PartialFit
    residuals: NDArray


@dataclass(frozen=True)
class AdjustedNull(ABC):
    model: CovariateModel
    side: int
    transformed: Transform

    checked_values = 0

    @staticmethod
    def of(model: CovariateModel, side: int, transformed: Transform) -> "AdjustedNull":
        if model.classes:
            return _ClassesNull(model, side, transformed)
        return _NumbersNull(model, side, transformed)

    @property
    def cells(self) -> int:
        return 256 if self.model.classes else 512

    @property
    def sees_raw_columns(self) -> bool:
        return self.transformed is unchanged

    def pvalues(self, block: Block) -> NDArray:
        return np.concatenate([self._pvalues(fitted) for fitted in self._fits(block)])

    def rejection_probability(self, block: Block, threshold: float) -> NDArray:
        fits = self._fits(block)
        return np.concatenate([self._probability(fit, threshold) for fit in fits])

    def min_pvalue(self) -> float:
        """That is one over the number of arrangements of y within strata."""
        confounders = self.model.confounders
        codes = number_rows(self.model.target.values)
        cells = confounders.strata * (codes.max() + 1) + codes
        ties = np.unique(cells, return_counts=True)[1]
        log_count = log_factorial(confounders.sizes).sum() - log_factorial(ties).sum()
        return (1 if self.side else 2) * float(np.exp(-log_count))

    def leverage(self, block: Block) -> NDArray:
        return max_leverage(self.transformed(block))

    def calibrated(self, inflation: float, threshold: float) -> float:
        return inflation

    @property
    def unadjusted(self) -> PermutationNull:
        """The null of the columns against what is left of y, which serves for prepivoting."""
        target = self.model.target
        if not isinstance(target, Classes):
            target = Numbers(self.model.y_basis[:, 0])
        return PermutationNull(target, self.side, transformed=self.transformed)

    def _fits(self, block: Block) -> Iterator[_Fitted]:
        for at in slices(block.shape[1], BLOCK_ELEMENTS // 2 // block.shape[0]):
            x = dense(self.transformed(block[:, at]))
            yield _Fitted(x, *stable_fit(x, self.model.confounders, self.model.y_basis))

    @abstractmethod
    def _pvalues(self, fitted: _Fitted) -> NDArray: ...

    @abstractmethod
    def _probability(self, fitted: _Fitted, threshold: float) -> NDArray: ...


class _ClassesNull(AdjustedNull):
    @cached_property
    def _sums(self) -> list["_BernoulliSum"]:
        confounders = self.model.confounders
        models = self.model.class_models
        return [_BernoulliSum(confounders, each) for each in models]

    @property
    def _signs(self) -> list[int]:
        return [self.side] if self.side else [1, -1]

    def calibrated(self, inflation: float, threshold: float) -> float:
        """On few rows the formula overstates, by as much as it finds in normal columns."""
        models = self.model.class_models
        if not all(model.converged for model in models):
            return np.nan
        n_rows = len(self.model.y_basis)
        if n_rows > _MAX_CALIBRATED_ROWS or inflation <= 1:
            return inflation
        width = min(_CALIBRATION_VALUES // n_rows, _MAX_CALIBRATION_COLUMNS)
        normal = np.random.RandomState(0).normal(size=(n_rows, width))
        # In an order of the model's own, so that the order of the rows has no say.
        order = np.lexsort((self.model.target.values, models[0].probability.round(9)))
        probability = self.rejection_probability(normal[np.argsort(order)], threshold)
        overstated = probability.mean() / threshold
        return max(inflation / max(overstated, 1), 1)

    def _pvalues(self, fitted: _Fitted) -> NDArray:
        x, fit, residuals = fitted
        step = Margins.of_columns(x).spacing / np.sqrt(np.maximum(fit.n, 1))
        smallest = np.ones(x.shape[1])
        for bernoulli in self._sums:
            terms = bernoulli.terms(residuals)
            total = (bernoulli.inside - bernoulli.probability) @ terms
            total = self.side * total if self.side else np.abs(total)
            size = np.abs(total)
            signs = self._signs
            tails = sum(
                bernoulli.upper_tail(sign * terms, size, step) for sign in signs
            )
            tails = np.maximum(tails, bernoulli.probability_of_y())
            smallest = np.minimum(smallest, np.where(total > 1e-9, tails, 1))
        return np.minimum(smallest * len(self._sums), 1)

    def _probability(self, fitted: _Fitted, threshold: float) -> NDArray:
        x, fit, residuals = fitted
        confounders = self.model.confounders
        df_residual = fit.df_residual + fit.df
        each = two_sided(threshold, self.side) / len(self._sums)
        # Any R² above 1 is out of reach, and a finite one keeps the arithmetic quiet.
        ones = np.ones(len(fit.df))
        r_squared = np.minimum(
            critical_r_squared(F_TAIL, each, df_residual + 1, ones), 4
        )
        x_squares = fit.total * df_residual / confounders.df_residual
        probability = np.zeros(x.shape[1])
        for bernoulli in self._sums:
            critical = np.sqrt(r_squared * x_squares * bernoulli.residual_ss)
            # Least squares leave a bias where neither x nor the probability is linear.
            bias = bernoulli.probability @ residuals
            terms = bernoulli.terms(residuals)
            cumulants = bernoulli.cumulants(terms)
            for sign in self._signs:
                total = critical - sign * bias
                tails, hard = cumulants.tail(sign, total)
                signed = sign * terms[:, hard]
                no_step = np.zeros(len(hard))
                tails[hard] = bernoulli.upper_tail(signed, total[hard], no_step)
                probability += np.where(critical > 0, np.where(total > 0, tails, 1), 0)
        return probability


class _NumbersNull(AdjustedNull):
    def _pvalues(self, fitted: _Fitted) -> NDArray:
        contrasts = self._contrasts(*fitted)
        scale = np.sqrt(self._variance_ratio(fitted.residuals, 0)[contrasts.column])
        return permutation_pvalues(replace(contrasts, r=contrasts.r / scale), self.side)

    def _probability(self, fitted: _Fitted, threshold: float) -> NDArray:
        contrasts = self._contrasts(*fitted)
        pvalue = two_sided(threshold, self.side)
        critical = critical_r_squared(F_TAIL, pvalue, contrasts.n, contrasts.df)
        critical /= self._variance_ratio(fitted.residuals, _NOISE)
        return probability_above(contrasts, critical, threshold, self.side)

    @cached_property
    def _used(self) -> NDArray:
        """A row that is alone in its stratum has no residual."""
        return self.model.confounders.sizes[self.model.confounders.strata] > 1

    @cached_property
    def _binned_y(self) -> BinnedTarget:
        return BinnedTarget.of(self.model.y_basis[self._used, 0])

    def _contrasts(self, x: NDArray, fit: PartialFit, residuals: NDArray) -> Contrasts:
        """Count the rows for only as many as the confounders leave free."""
        observed = np.where(np.isnan(x), np.nan, residuals)[self._used]
        contrasts = numbers_by_number(observed, self._binned_y)
        n = np.maximum(fit.df_residual, 1) + 2.0
        column = contrasts.column
        r = np.copysign(np.sqrt(ratio(fit.explained, fit.total))[column], contrasts.r)
        x_margins = contrasts.x.resized(n)
        y_margins = contrasts.y.resized(n[column])
        return replace(contrasts, n=n, r=r, x=x_margins, y=y_margins)

    def _variance_ratio(self, residuals: NDArray, n_errors: float) -> NDArray:
        """Return the sum's variance, given that of y in each row, over a permutation's."""
        shares = ratio(residuals**2, (residuals**2).sum(axis=0))
        by_block, by_trend = self._y_variances - 1
        members = membership(self._similar_rows)
        sizes = np.bincount(self._similar_rows)
        excess = by_block @ shares
        if len(sizes) >= _MIN_NOISY_BLOCKS:
            surplus = members @ shares - (sizes / sizes.sum())[:, None]
            excess -= n_errors * np.sqrt((members @ by_block / sizes) ** 2 @ surplus**2)
        return 1 + np.maximum(np.maximum(excess, by_trend @ shares), 0)

    @cached_property
    def _similar_rows(self) -> NDArray:
        """Cut each cell of the factors into blocks of rows with much the same predicted y."""
        model = self.model
        cells = model.cells
        if model.exact:
            return cells
        # The variance of a martingale residual is the expected events.
        y = model.cox.expected if model.cox else model.target.values
        basis = model.confounders.basis
        slopes = basis.coordinates(y - y.mean())
        predicted = basis.combined(slopes / (np.linalg.norm(slopes) or 1))
        predicted *= np.copysign(1, (predicted**3).sum())  # whatever the sign of y
        order = np.lexsort((predicted.round(12), cells))
        sizes = np.bincount(cells)
        place = np.empty_like(order)
        place[order] = np.arange(len(order)) - (sizes.cumsum() - sizes)[cells[order]]
        n_blocks = np.clip(sizes // _MIN_BLOCK, 1, _MAX_BLOCKS)
        return number_rows(np.c_[cells, place * n_blocks[cells] // sizes[cells]])

    @cached_property
    def _y_variances(self) -> NDArray:
        """Estimate y's relative variance in each row: by block, and as a log-linear trend."""
        model = self.model
        squares = model.y_basis[:, 0] ** 2 * self._used.sum()
        members = membership(self._similar_rows)
        by_block = ratio(members @ squares, members @ self._used)[self._similar_rows]
        return np.array([by_block, variance_trend(model.confounders, squares)])


class _Cumulants(NamedTuple):
    std: NDArray
    skewness: NDArray
    largest_term: NDArray

    def tail(self, sign: int, total: NDArray) -> Pair:
        """Return P(sign sum >= total), and the columns for which that needs a saddlepoint.

        Where all terms are small, z - skewness (z² - 1) / 6 is normal (Cornish and Fisher).
        """
        z = total / self.std
        is_smooth = (
            self.largest_term * np.maximum(np.abs(z), 1) < _SMALL_TILT * self.std
        )
        z = np.where(is_smooth, z, 0)
        tails = special.ndtr(sign * self.skewness * (z**2 - 1) / 6 - z)
        return tails, np.flatnonzero(~is_smooth)


class _BernoulliSum:
    """The distribution of sum_i a_i (y_i - p_i), for independent y_i ~ Bernoulli(p_i).

    A row counts for 1 - its leverage, and its term is stretched by as much. That gives the
    variance conditional on the fit, and for pairs it is exactly the flipping of signs.
    """

    def __init__(self, confounders: Confounders, model: ClassModel) -> None:
        inside = model.inside
        probability = model.probability
        self.confounders = confounders
        self.inside = inside
        self.probability = probability
        self.weights = probability * (1 - probability)
        self.fit = WeightedFit(confounders, self.weights)
        self.counts = np.maximum(1 - self.fit.leverages, 1e-6)

    @cached_property
    def residual_ss(self) -> float:
        """The residual sum of squares of the class's indicator, given the confounders."""
        return np.sum(self.confounders.remove(self.inside[:, None].astype(float)) ** 2)

    def terms(self, x: NDArray) -> NDArray:
        """Return a: what weighted least squares on the confounders leave of x."""
        return self.fit.residuals(x)

    def probability_of_y(self) -> float:
        """Return that of the observed classes, which every tail includes."""
        own = np.where(self.inside, self.probability, 1 - self.probability)
        return float(np.exp(np.log(own) @ self.counts))

    def cumulants(self, terms: NDArray) -> _Cumulants:
        stretched = np.divide(terms.T, self.counts, order="C")
        squares = stretched**2
        variances = self.counts * self.weights
        std = np.sqrt(np.maximum(squares @ variances, 1e-200))
        third = (squares * stretched) @ (variances * (1 - 2 * self.probability))
        return _Cumulants(std, third / std**3, np.sqrt(squares.max(axis=1)))

    def upper_tail(self, terms: NDArray, total: NDArray, step: NDArray) -> NDArray:
        """Return P(sum >= total), with a continuity correction for a lattice of that step."""
        if not len(total):
            return total
        used = self.weights > 0
        counts = self.counts[used]
        p = self.probability[used]
        a = terms[used].T / counts
        variances = counts * p * (1 - p)
        favourable = np.where(a > 0, p, 1 - p)
        largest = (np.abs(a) * (1 - favourable)) @ counts
        reachable = total <= largest * (1 + 1e-9)
        log_extreme = np.where(np.abs(a) > 1e-12, np.log(favourable), 0) @ counts
        tails = np.where(reachable, np.exp(log_extreme), 0)
        # At 0 the formula is singular. A huge term with a tiny probability inflates the
        # standard deviation, but not the mean distance from 0.
        std = np.sqrt(a**2 @ variances)
        usual = np.minimum(std, 2 * np.abs(a) @ variances)
        total = np.maximum(total - step / 2, usual / 10)
        is_inside = (total < largest * (1 - 1e-9)) & reachable
        at = np.flatnonzero(is_inside | (total < largest / 2))
        t, exponent, variance = _saddlepoint(a[at], counts, p, total[at], std[at])
        w = np.sqrt(2 * exponent)
        half = np.clip(t * step[at] / 2, 1e-300, 300)
        u = t * np.sqrt(variance) * np.sinh(half) / half
        shift = np.minimum(np.log(u / w) / w, 1)  # only such huge terms make it larger
        # Chernoff's bound holds wherever the approximation fails.
        smooth = np.minimum(special.ndtr(-w - shift), np.exp(-exponent))
        tails[at] = np.maximum(tails[at], smooth)
        return tails


def _saddlepoint(
    a: NDArray, counts: NDArray, p: NDArray, total: NDArray, std: NDArray
) -> tuple[NDArray, NDArray, NDArray]:
    """Solve K'(t) = total, for the cumulant function K, by Newton's steps in a bracket.

    Return t, t total - K(t), and K''(t).
    """
    odds = p / (1 - p)
    target = total + a @ (counts * p)
    t = total / std**2
    variance = np.empty(len(a))
    low = np.zeros(len(a))
    high = np.full(len(a), np.inf)
    active = np.arange(len(a))
    for _ in range(_MAX_STEPS):
        terms = a[active]
        current = t[active]
        # The tilted probability that each row is outside the class.
        outside = 1 / (1 + odds * np.exp((terms * current[:, None]).clip(-200, 200)))
        moved = terms * (1 - outside)
        miss = moved @ counts - target[active]
        variance[active] = (moved * terms * outside) @ counts + 1e-300
        going = miss**2 > 1e-7 * variance[active]
        low[active[miss < 0]] = current[miss < 0]
        high[active[miss >= 0]] = current[miss >= 0]
        active = active[going]
        current = current[going]
        miss = miss[going]
        if not len(active):
            break
        newton = current - miss / variance[active]
        top = np.minimum(high[active], 4 * current)
        inside = (newton > low[active]) & (newton < top)
        t[active] = np.where(inside, newton, (low[active] + top) / 2)
    cumulant = np.logaddexp(np.log1p(-p), np.log(p) + a * t[:, None]) @ counts
    return t, np.maximum(t * target - cumulant, 1e-12), variance
