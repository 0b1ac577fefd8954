"""Draw permutations of y that are as likely as y itself, given numeric covariates.

An arrangement of y is drawn with a probability in proportion to its likelihood under the model
of `_design/likelihood.py`. So it keeps both the values of y and their confounding.

A sweep pairs the rows, and swaps each pair's values with the odds exp(L after - L before). One
run of sweeps leads from y to a hub, and the same run backwards from the hub to each draw. That
makes y and the draws exchangeable, however few the sweeps. More of them only add power.

References
----------
Berrett, T. B., Wang, Y., Barber, R. F. and Samworth, R. J. (2020). The conditional permutation
test for independence while controlling for confounders. Journal of the Royal Statistical
Society, Series B 82, 175-197.

Besag, J. and Clifford, P. (1989). Generalized Monte Carlo significance tests. Biometrika 76,
633-642.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import special

from skfwer._design.likelihood import Likelihood
from skfwer._input.matrix import Pair

_SPAWN_KEY = (
    2007  # keeps these apart from the user's data, and from uniform permutations
)

# These change results.

_N_SWEEPS = 16
# Rows are paired with their neighbours by position, after noise of these sizes in turn. Little
# noise makes swaps likely, and much lets a value travel far.
_PAIRING_NOISE = 1, 3
# Draws are made so many values at a time, each time from a seed of their own.
_VALUES_AT_ONCE = 2**16
_MAX_AT_ONCE = 256


@dataclass(frozen=True)
class ConditionalPermutations:
    likelihood: Likelihood
    blocks: NDArray  # rows are paired only within these
    count: int
    seed: int

    def rows(self, at: slice) -> NDArray:
        size = int(np.clip(_VALUES_AT_ONCE // len(self.blocks), 1, _MAX_AT_ONCE))
        numbers = range(at.start // size, -(-at.stop // size))
        sweeps, hub = self._sweeps_and_hub
        draws = [
            self._swept(
                hub.repeat(size, axis=1), reversed(sweeps), self._generator(1 + n)
            )
            for n in numbers
        ]
        skipped = numbers.start * size
        wanted = np.hstack(draws)[:, at.start - skipped : at.stop - skipped]
        return np.ascontiguousarray(wanted.T, np.intp)

    @cached_property
    def _sweeps_and_hub(self) -> tuple[list[Pair], NDArray]:
        rng = self._generator(0)
        noises = np.resize(_PAIRING_NOISE, _N_SWEEPS)
        sweeps = [self._sweep(noise, rng) for noise in noises]
        return sweeps, self._swept(np.arange(len(self.blocks))[:, None], sweeps, rng)

    def _generator(self, number: int) -> np.random.Generator:
        key = _SPAWN_KEY, number
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=key))

    def _sweep(self, noise: float, rng: np.random.Generator) -> Pair:
        """Return the first and the second row of each pair."""
        positions = self.likelihood.positions
        direction = rng.normal(size=positions.shape[1])
        key = positions @ (direction / np.linalg.norm(direction))
        order = np.argsort(key + noise * rng.normal(size=len(key)))
        order = order[np.argsort(self.blocks[order], kind="stable")]
        blocks = self.blocks[order]
        # In a block of odd size, the first row or the last is left out.
        sizes = np.bincount(blocks)
        start = sizes.cumsum() - sizes + sizes % 2 * rng.integers(2, size=len(sizes))
        is_first = (np.arange(len(order)) - start[blocks]) % 2 == 0
        at = np.flatnonzero(is_first[:-1] & (blocks[:-1] == blocks[1:]))
        return order[at], order[at + 1]

    def _swept(
        self, held: NDArray, sweeps: Iterable[Pair], rng: np.random.Generator
    ) -> NDArray:
        """`held` says whose y each row holds, with a column for each draw. It is changed."""
        for first, second in sweeps:
            of_first = held[first]
            of_second = held[second]
            # With logistic noise added, the log odds are positive with just those odds.
            log_odds = _logistic_quantiles().take(
                rng.integers(2**16, size=of_first.shape, dtype=np.uint16)
            )
            log_odds += self.likelihood.gain(first, second, of_first, of_second)
            change = (of_second - of_first) * (log_odds > 0)
            held[first] = of_first + change
            held[second] = of_second - change
        return held


@cache
def _logistic_quantiles() -> NDArray:
    """Looking them up takes a fifth of the time of drawing logistic noise."""
    return special.logit((np.arange(2**16) + 0.5) / 2**16)
