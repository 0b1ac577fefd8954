"""The null distribution of a sum over a class, when each row has its own chance to be in it.

The chances come from a model of the class on the confounders. Nothing is assumed
of x.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from skfwer._kernel.bases import Basis, centred_within
from skfwer._kernel.confounders import Confounders
from skfwer._kernel.moments import ratio


@dataclass(frozen=True)
class ClassModel:
    confounders: Confounders
    inside: np.ndarray  # whether each row is in the class
    chance: np.ndarray
    converged: bool

    @property
    def weights(self) -> np.ndarray:
        return self.chance * (1 - self.chance)

    def separates(self) -> bool:
        """Whether the confounders tell every row's class."""
        return self.chance[self.inside].min() > self.chance[~self.inside].max()

    def terms(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Remove the confounders from x by weighted least squares; give 1 - leverage too."""
        root, (basis, free) = np.sqrt(self.weights)[:, None], self._weighted_basis
        members, strata = self.confounders.members, self.confounders.strata
        scaled = root * centred_within(x, members, strata, self.weights)
        scaled -= basis.combined(basis.coordinates(scaled))
        return ratio(scaled, root), free

    @cached_property
    def _weighted_basis(self) -> tuple[Basis, np.ndarray]:
        weights, confounders = self.weights, self.confounders
        basis = confounders.basis.weighted(confounders.strata, weights)
        totals = (confounders.members @ weights)[confounders.strata]
        return basis, np.maximum(1 - (ratio(weights, totals) + basis.leverages()), 1e-6)

    def upper_tail(
        self, terms: np.ndarray, free: np.ndarray, total: np.ndarray, step: np.ndarray
    ) -> np.ndarray:
        """Return P(the sum of terms (y - chance) >= total), on a lattice of that step.

        A row counts for 1 - its leverage, and its term is stretched by as much. That is
        the variance given the fit, and for pairs it is exactly the flipping of signs.
        """
        used = self.weights > 0
        a, free, chance = terms[used].T / free[used], free[used], self.chance[used]
        best = np.where(a > 0, chance, 1 - chance)
        largest = (np.abs(a) * (1 - best)) @ free
        least_tail = np.exp((np.log(best) * (np.abs(a) > 1e-12)) @ free)
        deviation = np.sqrt(a**2 @ (free * chance * (1 - chance)))
        reachable = total <= largest * (1 + 1e-9)
        tails = least_tail * reachable
        # At 0 the formula is singular. A huge term with a tiny chance inflates the deviation,
        # but not the mean distance from 0.
        usual = np.minimum(deviation, 2 * np.abs(a) @ (free * chance * (1 - chance)))
        total = np.maximum(total - step / 2, usual / 10)
        at = np.flatnonzero(
            (total < largest * (1 - 1e-9)) & reachable | (total < largest / 2)
        )
        t, exponent, variance = _saddlepoint(
            a[at], free, chance, total[at], deviation[at]
        )
        w, half = np.sqrt(2 * exponent), np.clip(t * step[at] / 2, 1e-300, 300)
        u = t * np.sqrt(variance) * np.sinh(half) / half
        shift = np.minimum(np.log(u / w) / w, 1)  # only such terms make it larger
        smooth = np.minimum(special.ndtr(-w - shift), np.exp(-exponent))
        tails[at] = np.maximum(tails[at], smooth)
        return tails

    def chance_of_y(self, free: np.ndarray) -> float:
        """Return that of the observed classes, which every tail includes."""
        return float(
            np.exp(np.log(np.where(self.inside, self.chance, 1 - self.chance)) @ free)
        )


def _saddlepoint(
    a: np.ndarray,
    free: np.ndarray,
    chance: np.ndarray,
    total: np.ndarray,
    deviation: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Solve K'(t) = total by Newton's steps in a bracket. Give t, t total - K, and K''."""
    odds, target = chance / (1 - chance), total + a @ (free * chance)
    t, variance = total / deviation**2, np.empty(len(a))
    low, high, lines = np.zeros(len(a)), np.full(len(a), np.inf), np.arange(len(a))
    for _ in range(60):
        terms, now = a[lines], t[lines]
        # The tilted chance that each row is outside the class.
        outside = 1 / (1 + odds * np.exp((terms * now[:, None]).clip(-200, 200)))
        moved = terms * (1 - outside)
        miss = moved @ free - target[lines]
        variance[lines] = (moved * terms * outside) @ free + 1e-300
        going = miss**2 > 1e-7 * variance[lines]
        low[lines], high[lines] = np.where(
            miss < 0, (now, high[lines]), (low[lines], now)
        )
        lines, now, miss = lines[going], now[going], miss[going]
        if not len(lines):
            break
        newton, top = now - miss / variance[lines], np.minimum(high[lines], 4 * now)
        inside = (newton > low[lines]) & (newton < top)
        t[lines] = np.where(inside, newton, (low[lines] + top) / 2)
    cumulant = np.logaddexp(np.log1p(-chance), np.log(chance) + a * t[:, None]) @ free
    return t, np.maximum(t * target - cumulant, 1e-12), variance
