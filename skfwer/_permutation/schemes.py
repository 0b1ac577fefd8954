"""Which permutations of y leave the null distribution as it is, and how to draw them.

A permutation is a row of row numbers, and y[rows] is the permuted target. Rows change places
only within blocks, such as the visits of one patient. Where y has no more distinct
arrangements than permutations were asked for, all are listed. Each permutation can be made on
its own, so no batch size changes a result. Given numeric covariates,
`conditional.py` draws them.

References
----------
Good, P. (2005). Permutation, Parametric, and Bootstrap Tests of Hypotheses, 3rd edition.
Springer.
"""

from collections import Counter
from dataclasses import dataclass
from math import comb, factorial, prod
from numbers import Integral

import numpy as np
from numpy.typing import NDArray
from sklearn.utils import check_random_state

from skfwer._design.adjustment import CovariateModel
from skfwer._design.design import Design
from skfwer._design.likelihood import Likelihood, likelihood_of
from skfwer._input.columns import number_rows
from skfwer._input.target import Classes, Numbers, RawTarget, Target
from skfwer._permutation.conditional import ConditionalPermutations
from skfwer._validation import MAX_PERMUTATIONS, RandomStateLike

# Keeps the permutations apart from data that the user has drawn with the same seed.
_SPAWN_KEY = (2005,)

# These change results.

_MANY_ARRANGEMENTS = 10**6  # enough for any alpha in use


@dataclass(frozen=True)
class PermutationScheme:
    target: Target | RawTarget
    blocks: NDArray | None = None
    # How likely each arrangement of y is, if a numeric covariate makes them differ.
    likelihood: Likelihood | None = None
    # Whether exchanging the names of two classes leaves every p-value as it is.
    symmetric: bool = True

    @classmethod
    def given(
        cls,
        target: Target | RawTarget,
        models: list[CovariateModel],
        design: Design,
        *,
        symmetric: bool = True,
    ) -> "PermutationScheme":
        """Permute y given the groups and covariates, by its model for each target."""
        likelihood = None if models[0].exact else likelihood_of(models, design)
        return cls(target, models[0].cells, likelihood, symmetric)

    @property
    def exact(self) -> bool:
        return self.likelihood is None

    def draw(self, n_permutations: int, seed: int) -> "Permutations":
        """Return all the relabellings if they are few and equally likely, or random ones."""
        relabellings = self._relabellings(n_permutations)
        if relabellings and self.exact:
            return relabellings
        return self.at_random(n_permutations, seed)

    def at_random(self, count: int, seed: int) -> "Permutations":
        if self.likelihood is None or self.blocks is None:
            return RandomPermutations(len(self.target.values), count, seed, self.blocks)
        return ConditionalPermutations(self.likelihood, self.blocks, count, seed)

    def _relabellings(self, n_permutations: int) -> "AllRelabellings | None":
        """Return None if there are more, and raise if there is none."""
        n_rows = len(self.target.values)
        codes = number_rows(self.target.values, in_order=True)
        blocks = np.zeros(n_rows, int) if self.blocks is None else self.blocks
        mixed = []
        count = 1
        order = np.argsort(blocks, kind="stable")
        ends = np.bincount(blocks).cumsum()
        for rows in np.split(order, ends[:-1]):
            ways = _count_relabellings(np.unique(codes[rows], return_counts=True)[1])
            if ways > 1:
                mixed.append(rows)
            count *= ways
            if count > n_permutations + 1:
                return None
        if count > 1:
            return AllRelabellings(codes, mixed, count - 1)
        if self.blocks is None:
            raise ValueError(
                "y has only one class or value, so permuting it changes nothing."
            )
        raise ValueError(
            "method='permutation' permutes y among rows that share all their factors, and no "
            "such rows differ in y. Use fewer covariates, or another method."
        )

    def min_adjusted_pvalue(self) -> float:
        """Return the smallest that any X could get, or 0 if the arrangements are many."""
        try:
            permutations = self._relabellings(_MANY_ARRANGEMENTS)
        except ValueError:  # no permutation changes y
            return 1
        if permutations is None:
            return 0
        return self.n_symmetries(permutations) / (permutations.count + 1)

    def n_symmetries(self, relabellings: "AllRelabellings") -> int:
        """Count the relabellings that tie with y on every column, y itself included."""
        codes = relabellings.codes
        sizes = np.bincount(relabellings.codes)
        if not self.symmetric:
            return 1
        if len(sizes) == 2:
            if all(codes[rows].mean() == 0.5 for rows in relabellings.blocks):
                return 2
            return 1
        is_free = self.blocks is None and not isinstance(self.target, Numbers)
        if not is_free or sizes.min() == 1:
            return 1
        return prod(map(factorial, Counter(sizes.tolist()).values()))

    def distinct(self, count: int) -> NDArray:
        """Draw permutations, and drop those that repeat y or another, up to the class names."""
        n_rows = len(self.target.values)
        rows = self.at_random(count, 0).rows(slice(0, count))
        codes = number_rows(self.target.values)
        patterns = codes[np.vstack([np.arange(n_rows), rows])]
        n_values = codes.max() + 1
        if n_values == 2 or isinstance(self.target, Classes):
            # Each class is named after its first row.
            first_rows = [(patterns == code).argmax(axis=1) for code in range(n_values)]
            patterns = np.take_along_axis(np.column_stack(first_rows), patterns, axis=1)
        if not self.exact:  # how often one is drawn is then its probability
            return rows[(patterns[1:] != patterns[0]).any(axis=1)]
        as_bytes = patterns.view(f"V{patterns[0].nbytes}")
        first = np.unique(as_bytes, return_index=True)[1]
        return rows[np.sort(first)[1:] - 1]


def draw_seed(random_state: RandomStateLike) -> int:
    """Return an integer as it is, and draw one from anything else."""
    if isinstance(random_state, Integral):
        return int(random_state)
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**63))
    return int(check_random_state(random_state).randint(2**63, dtype=np.int64))


@dataclass(frozen=True)
class RandomPermutations:
    """Independent, uniform permutations."""

    n_rows: int
    count: int
    seed: int
    blocks: NDArray | None = None

    def rows(self, at: slice) -> NDArray:
        bits = np.random.PCG64(np.random.SeedSequence(self.seed, spawn_key=_SPAWN_KEY))
        bits.advance(at.start * self.n_rows)
        uniform = np.random.Generator(bits).random((at.stop - at.start, self.n_rows))
        return permutations_from(uniform, self.blocks)


def fixed_permutations(n_rows: int, count: int, blocks: NDArray | None) -> NDArray:
    """Return the same random permutations each time, so that a fit can be repeated."""
    return RandomPermutations(n_rows, count, 0, blocks).rows(slice(0, count))


def permutations_from(uniform: NDArray, blocks: NDArray | None) -> NDArray:
    """Sort random numbers in [0, 1) within the blocks, which gives a uniform permutation."""
    if blocks is None:
        return uniform.argsort(axis=-1)
    rows = np.empty(uniform.shape, dtype=np.intp)
    rows[..., np.argsort(blocks, kind="stable")] = (uniform + blocks).argsort(axis=-1)
    return rows


@dataclass(frozen=True)
class AllRelabellings:
    """Every distinct arrangement of y but the observed one, which a p-value counts apart."""

    codes: NDArray  # equal entries of y share a number
    blocks: list[NDArray]  # the rows of each block in which y varies
    count: int

    def rows(self, at: slice) -> NDArray:
        number = np.arange(at.start + 1, at.stop + 1)
        rows = np.tile(np.arange(len(self.codes)), (len(number), 1))
        for block in self.blocks:
            codes = np.unique(self.codes[block], return_inverse=True)[1]
            ways = _count_relabellings(np.bincount(codes))
            number, own = np.divmod(number, ways)
            rows[:, block] = block[_relabellings(codes, ways, own)]
        return rows


Permutations = RandomPermutations | AllRelabellings | ConditionalPermutations


def _relabellings(codes: NDArray, n_ways: int, number: NDArray) -> NDArray:
    """Return the arrangements with these lexicographic numbers. 0 is the observed one.

    Each uses every row once, so that it can be inverted to move X in place of y.
    """
    by_class = np.argsort(codes, kind="stable")
    sizes = np.bincount(codes)
    class_ends = np.cumsum(sizes)
    each = np.arange(len(number))
    left = np.tile(sizes, (len(number), 1))
    ways = np.full(len(number), n_ways)
    rows = np.empty((len(number), len(by_class)), dtype=np.intp)
    for placed, row in enumerate(by_class):
        ways_by_class = ways[:, None] * left // (len(by_class) - placed)
        ends = ways_by_class.cumsum(axis=1)
        chosen = (ends <= number[:, None]).sum(axis=1)
        ways = ways_by_class[each, chosen]
        number -= ends[each, chosen] - ways
        rows[:, row] = by_class[class_ends[chosen] - left[each, chosen]]
        left[each, chosen] -= 1
    return rows


def _count_relabellings(sizes: NDArray) -> int:
    """Return the multinomial coefficient, or any number above the most that can be listed."""
    count = 1
    placed = 0
    for size in sizes.tolist():
        placed += size
        count *= comb(placed, min(size, placed - size, 30))  # C(60, 30) is far above
        if count > MAX_PERMUTATIONS + 1:
            break
    return count
