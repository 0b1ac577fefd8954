"""What all the shuffles of y would do to each column, computed with no shuffling."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy import special

from skfwer._data.matrix import Matrix
from skfwer._data.target import Classes, Numbers, Target
from skfwer._kernel.measure import measure
from skfwer._kernel.ranks import ranked
from skfwer._kernel.shape import concentration
from skfwer._kernel.tables import count_tables
from skfwer._tails import contrasts
from skfwer._tails.contrasts import Contrasts
from skfwer._tails.saddlepoint import observed_tails, upper_tail
from skfwer._tails.unequal_spreads import likelihood_ratio_pvalues, welch_inflation

# Nominal p-values from (R², the number of rows, the degrees of freedom).
NominalTail = Callable[[np.ndarray, Any, Any], np.ndarray]
Scale = Literal["values", "ranks", "levels"]

_PLAINLY_NULL = 1.5  # a contrast whose z is below this is left as it is
_MANY = 10  # degrees of freedom


@dataclass(frozen=True)
class ShuffledNull:
    """The permutation distribution of a score's R²."""

    target: Target
    tail: NominalTail
    scale: Scale
    studentised: bool = False  # by the variances within classes, as Welch's test is
    # The class sizes, or the number of rows, if the rows stand for more than themselves.
    population: np.ndarray | None = None

    @property
    def cells(self) -> int:
        """How many numbers it holds for each column of a block."""
        return contrasts.cells_for_each_column(self.target)

    def concentration(self, block: Matrix) -> np.ndarray:
        """Order the columns, roughly, by how far they are from normal."""
        if self.scale != "levels":
            return concentration(ranked(block) if self.scale == "ranks" else block)
        tables = count_tables(block, Classes.single(block.shape[0]))
        return tables.total(1 / tables.counts[:, 0])

    def pvalues(self, block: Matrix) -> np.ndarray:
        pvalues = corrected_pvalues(self._contrasts(block))
        if self.studentised:  # the larger is valid under either null
            of_means = likelihood_ratio_pvalues(measure(block, self.target))
            pvalues = np.maximum(pvalues, of_means)
        return pvalues

    def least_pvalue(self) -> float:
        """Return the least two-sided p-value that any column could get."""
        sizes = self._sizes()
        log_ways = special.gammaln(sizes.sum() + 1) - special.gammaln(sizes + 1).sum()
        if isinstance(self.target, Classes) or len(sizes) == 2:
            log_ways -= contrasts.log_renamings(sizes)
        return float(np.exp(-log_ways))

    def calibrated(self, inflation: float, level: float) -> float:
        """Allow for what small classes do to Welch's test, even on normal data."""
        if not self.studentised:
            return inflation
        sizes = tuple(np.sort(self._sizes()).tolist())
        return max(inflation, welch_inflation(sizes, level))

    def chance_below(self, block: Matrix, level: float) -> np.ndarray:
        """Return the chance that each nominal p-value is at most `level`."""
        parts = self._contrasts(block)
        if self.population is not None:
            parts = contrasts.scaled_up(parts, self.population)
        critical = critical_r_squared(
            self.tail, level, parts.n, parts.df, parts.largest
        )
        return chance_above(parts, critical, level / 100, self.studentised)

    def _sizes(self) -> np.ndarray:
        if isinstance(self.target, Numbers):
            return np.unique(self.target.values, return_counts=True)[1]
        return self.target.sizes if self.population is None else self.population

    def _contrasts(self, block: Matrix) -> Contrasts:
        target, on_ranks = self.target, self.scale == "ranks"
        if isinstance(target, Classes):
            if self.scale == "levels":
                return contrasts.levels_by_class(block, target)
            return contrasts.amounts_by_class(
                ranked(block) if on_ranks else block, target
            )
        y = target.values
        if self.scale == "levels":
            return contrasts.levels_by_number(block, y)
        if on_ranks:
            y = ranked(y[:, None])[:, 0].copy()
        return contrasts.amounts_by_number(ranked(block) if on_ranks else block, y)


def corrected_pvalues(parts: Contrasts) -> np.ndarray:
    """With more than one degree of freedom, correct each contrast, and then add up."""
    pvalues, n = np.ones(len(parts.n)), parts.n[parts.column]
    at = parts.of_simple_columns()
    pvalues[parts.column[at]] = observed_tails(
        *parts.margins(at), parts.r[at], both=True
    )
    several = parts.df > 1
    if not several.any():
        return pvalues

    squares = parts.r**2
    at = np.flatnonzero(several[parts.column] & (n * squares > _PLAINLY_NULL**2))
    one_side = observed_tails(*parts.margins(at), parts.r[at], both=False)
    t_squared = special.stdtrit(n[at] - 2, one_side.clip(1e-150, 0.5)) ** 2
    squares[at] = t_squared / (t_squared + n[at] - 2)
    r_squared = np.bincount(parts.column, parts.weight * squares, len(pvalues))
    # Over many contrasts, slight errors in those left alone would add up.
    nominal = np.bincount(parts.column, parts.weight * parts.r**2, len(pvalues))
    r_squared = np.where(parts.df > _MANY, np.minimum(r_squared, nominal), r_squared)
    combined = _normal_tail(r_squared, parts.n, parts.df, parts.largest)
    pvalues[several] = np.maximum(combined, np.exp(parts.log_chance()))[several]
    return np.minimum(pvalues, 1)


def chance_above(
    parts: Contrasts,
    r_squared: np.ndarray,
    negligible: float,
    studentised: bool = False,
) -> np.ndarray:
    """Add to the chance for normal data what each contrast has in excess of it."""
    n, df = parts.n, parts.df
    # The other degrees of freedom bring their expected share.
    own = np.maximum(r_squared - (df - 1) / np.maximum(n - 1, 1), 0)
    at = np.r_[parts.of_simple_columns(), np.flatnonzero(df[parts.column] > 1)]
    # Equally large classes give one problem.
    problems = parts.column[at] + 1j * parts.weight[at]
    _, distinct, repeats = np.unique(problems, return_index=True, return_counts=True)
    at = at[distinct]
    column = parts.column[at]
    x, y = parts.margins(at)
    r = np.sqrt(own[column])
    excess = -_normal_tail(own, n, 1, 1)[column]
    for side in (x, x.times(-np.ones(len(at)))):
        needed = r
        if studentised:  # in a skewed column, a class's spread moves with its mean
            shrink = 1 - side.skewness() * y.skewness() * r / 2
            needed = r / np.maximum(shrink, 1e-9)
        excess += upper_tail(side, y, needed, negligible=negligible)
    chance = _normal_tail(r_squared, n, df, parts.largest) * (df > 0)
    chance = np.maximum(chance + np.bincount(column, excess * repeats, len(n)), 0)
    if (df <= _MANY).all():
        return chance
    # Among many contrasts, moderate excesses add up: fit a gamma to three cumulants of n R².
    skew, kurtosis = (x.skewness() * y.skewness()) ** 2, x.kurtosis() * y.kurtosis()
    third = repeats * parts.weight[at] * (10 * skew + 12 * kurtosis) / n[column]
    third = 8 * np.maximum(df, 1) + np.maximum(np.bincount(column, third, len(n)), 0)
    rows = np.maximum(n, 1)
    variance = np.maximum(
        2 * df * (1 - df / (parts.largest * rows)) + parts.kurtosis / rows, 1e-9
    )
    scale = np.minimum(third / variance / 2, np.sqrt(variance))
    shape = variance / scale**2
    together = special.gammaincc(
        shape, np.maximum(shape + (r_squared * (rows - 1) - df) / scale, 0)
    )
    return np.maximum(chance, together * (df > _MANY))


def critical_r_squared(
    tail: NominalTail, level: float, n: np.ndarray, df: Any, largest: Any = 1
) -> np.ndarray:
    """Bisect for the least R² whose p-value is at most `level`; inf if there is none."""
    cases = np.column_stack(np.broadcast_arrays(n, df, largest))
    cases, which = np.unique(cases, axis=0, return_inverse=True)
    n, df, high = cases.T.astype(float)
    reached = tail(high, n, df) <= level
    low = high * 1e-12
    for _ in range(30):
        middle = np.sqrt(low * high)
        below = tail(middle, n, df) <= level
        low, high = np.where(below, low, middle), np.where(below, middle, high)
    return np.where(reached, high, np.inf)[which.ravel()]


def _normal_tail(
    r_squared: np.ndarray, n: np.ndarray, df: Any, largest: Any
) -> np.ndarray:
    """Pillai's beta approximation, which is the F test itself where `largest` is 1."""
    residual = np.maximum(largest * (n - 1) - df, 1e-9)
    share = np.minimum(r_squared / largest, 1)
    return special.betainc(residual / 2, np.maximum(df, 1) / 2, 1 - share)
