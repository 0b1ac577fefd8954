"""What all the shuffles of y would do to each column, computed with no shuffling."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
from scipy import special

from skfwer._data.matrix import Matrix
from skfwer._data.target import Target
from skfwer._tails.contrasts import Contrasts, cells_for_each_column, scaled_up
from skfwer._tails.margins import Margins
from skfwer._tails.saddlepoint import observed_tails, upper_tail

# Nominal p-values from (R², the number of rows, the degrees of freedom).
NominalTail = Callable[[np.ndarray, Any, Any], np.ndarray]


_PLAINLY_NULL = 1.5  # a contrast whose z is below this is left as it is
_MANY = 10  # degrees of freedom, beyond which no single contrast makes the tail


class Null(Protocol):
    """The distribution of each column's score if the column is useless."""

    @property
    def cells(self) -> int:
        """How many numbers it holds for each column of a block."""

    def concentration(self, block: Matrix) -> np.ndarray: ...

    def pvalues(self, block: Matrix) -> np.ndarray:
        """Return the corrected p-values."""

    def chance_below(self, block: Matrix, level: float) -> np.ndarray:
        """Return the chance that each nominal p-value is at most `level`."""

    def least_pvalue(self) -> float:
        """Return the least corrected p-value that any column could get."""

    def calibrated(self, inflation: float, level: float) -> float:
        """Mend an inflation for what `chance_below` gets wrong on normal data."""


@dataclass(frozen=True)
class ShuffledNull:
    """The permutation distribution of a score's R²."""

    target: Target
    tail: NominalTail
    contrasts: Callable[[Matrix], Contrasts]
    order: Callable[[Matrix], np.ndarray]  # of the columns, by their concentration
    side: int = 0

    @property
    def cells(self) -> int:
        return cells_for_each_column(self.target)

    def concentration(self, block: Matrix) -> np.ndarray:
        return self.order(block)

    def pvalues(self, block: Matrix) -> np.ndarray:
        return corrected_pvalues(self.contrasts(block), self.side)

    def chance_below(self, block: Matrix, level: float) -> np.ndarray:
        return self.chance_of(self.contrasts(block), level)

    def chance_of(self, parts: Contrasts, level: float) -> np.ndarray:
        critical = critical_r_squared(
            self.tail,
            two_sided_level(level, self.side),
            parts.n,
            parts.df,
            parts.largest,
        )
        # A tail below a hundredth of the level changes no inflation by more than 0.01.
        return chance_above(parts, critical, level / 100, self.side, self._needed)

    def least_pvalue(self) -> float:
        return float(np.exp(-self.target.log_orders(renamed=not self.side)))

    def calibrated(self, inflation: float, level: float) -> float:
        return inflation

    def scaled_up(self, sizes: np.ndarray) -> "ShuffledNull":
        """Let the rows stand for more like them, with these class sizes or this number."""
        return replace(
            self, contrasts=lambda block: scaled_up(self.contrasts(block), sizes)
        )

    def _needed(self, r: np.ndarray, x: Margins, y: Margins) -> np.ndarray:
        """Return the correlation that gives the statistic that r gives on normal data."""
        return r


def two_sided_level(level: float, side: int) -> float:
    """Return the two-sided nominal p-value of a statistic that has this one."""
    return min(2 * level, 0.99) if side else level


def corrected_pvalues(parts: Contrasts, side: int) -> np.ndarray:
    """With more than one degree of freedom, correct each contrast, and then add up."""
    pvalues, n = np.ones(len(parts.n)), parts.n[parts.column]
    at = parts.of_simple_columns()
    if side:
        at = at[side * parts.orientation * parts.r[at] > 0]
        pvalues[parts.column[at]] = observed_tails(
            *parts.margins(at), parts.r[at], sides="own"
        )
        return np.minimum(pvalues, 1)
    pvalues[parts.column[at]] = observed_tails(
        *parts.margins(at), parts.r[at], sides="both"
    )
    several = parts.df > 1
    if not several.any():
        return pvalues

    squares = parts.r**2
    at = np.flatnonzero(several[parts.column] & (n * squares > _PLAINLY_NULL**2))
    one_side = observed_tails(*parts.margins(at), parts.r[at], sides="mid")
    # The squared correlation that has this tail on normal data, by Student's t.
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
    side: int,
    needed: Callable[..., np.ndarray] = lambda r, x, y: r,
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
    # Both sides are solved in one batch, since each step has a fixed cost.
    turned, against = x.times(np.full(len(at), side * parts.orientation or 1)), y
    if not side:
        turned, against = x.and_then(x.times(-np.ones(len(at)))), y.and_then(y)
        r = np.r_[r, r]
    tails = upper_tail(
        turned, against, needed(r, turned, against), negligible=negligible
    )
    excess = tails.reshape(1 if side else 2, len(at)).sum(axis=0)
    excess -= _normal_tail(own, n, 1, 1)[column]
    chance = _normal_tail(r_squared, n, df, parts.largest) * (df > 0)
    chance = np.maximum(chance + np.bincount(column, excess * repeats, len(n)), 0)
    if (df <= _MANY).all():
        return chance
    # Among many contrasts, moderate excesses add up: fit a gamma to three cumulants of n R².
    # A squared mean of n terms has the third cumulant 8 + (10 skewness² + 12 kurtosis) / n,
    # and the variance of n R² over shuffles is Mardia's (1971, Biometrika 58).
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
        shape, np.maximum(shape + (r_squared * np.maximum(n - 1, 1) - df) / scale, 0)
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
