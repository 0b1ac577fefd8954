"""The rearrangements of y. Each can be made alone, so no block size changes them."""

from collections import Counter
from dataclasses import dataclass
from itertools import pairwise
from math import comb, factorial, prod
from numbers import Integral
from typing import Any

import numpy as np
from sklearn import utils

from skfwer._utils.parameters import MOST_PERMUTATIONS


def draw_seed(random_state: Any) -> int:
    """Return an integer as it is, and draw one from anything else."""
    if isinstance(random_state, Integral):
        return int(random_state)
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**63))
    return int(utils.check_random_state(random_state).randint(2**63, dtype=np.int64))


@dataclass(frozen=True)
class RandomShuffles:
    """Independent, uniform shuffles."""

    n_rows: int
    count: int
    seed: int
    blocks: np.ndarray | None = None  # rows change places only within these

    def rows(self, span: slice) -> np.ndarray:
        """Return one line of row numbers for each shuffle in the span."""
        # The spawn key keeps these apart from data that the user made with this seed.
        bits = np.random.PCG64(np.random.SeedSequence(self.seed, spawn_key=(2005,)))
        bits.advance(span.start * self.n_rows)
        shape = (span.stop - span.start, self.n_rows)
        return shuffled_rows(np.random.Generator(bits).random(shape), self.blocks)


def shuffled_rows(uniform: np.ndarray, blocks: np.ndarray | None) -> np.ndarray:
    """Turn each line of random numbers into a shuffle."""
    if blocks is None:
        return uniform.argsort(axis=-1)
    rows = np.empty(uniform.shape, dtype=np.intp)
    rows[..., np.argsort(blocks, kind="stable")] = (uniform + blocks).argsort(axis=-1)
    return rows


@dataclass(frozen=True)
class AllRelabellings:
    """Every distinct rearrangement but the observed one, which levels count apart."""

    codes: np.ndarray  # equal entries of y share a number
    blocks: list[np.ndarray]  # the rows of each block in which y varies
    count: int

    def rows(self, span: slice) -> np.ndarray:
        number = np.arange(span.start + 1, span.stop + 1)
        rows = np.tile(np.arange(len(self.codes)), (len(number), 1))
        for block in self.blocks:
            codes = np.unique(self.codes[block], return_inverse=True)[1]
            ways = count_relabellings(np.bincount(codes))
            number, own = np.divmod(number, ways)
            rows[:, block] = block[_relabellings(codes, ways, own)]
        return rows


def _relabellings(codes: np.ndarray, n_ways: int, number: np.ndarray) -> np.ndarray:
    """Number the arrangements of the sorted codes; 0 is the observed one."""
    by_group = np.argsort(codes, kind="stable")
    sizes = np.bincount(codes)
    a_row_of = by_group[np.cumsum(sizes) - sizes]
    each = np.arange(len(number))
    left = np.tile(sizes, (len(number), 1))
    ways = np.full(len(number), n_ways)
    rows = np.empty((len(number), len(by_group)), dtype=np.intp)
    for placed, row in enumerate(by_group):
        ways_by_group = ways[:, None] * left // (len(by_group) - placed)
        ends = ways_by_group.cumsum(axis=1)
        group = (ends <= number[:, None]).sum(axis=1)
        ways = ways_by_group[each, group]
        number -= ends[each, group] - ways
        left[each, group] -= 1
        rows[:, row] = a_row_of[group]
    return rows


Shuffles = RandomShuffles | AllRelabellings


def count_relabellings(sizes: np.ndarray) -> int:
    """Return their number, or any larger than `MOST_PERMUTATIONS + 1` if it is."""
    count, placed = 1, 0
    for size in sizes.tolist():
        placed += size
        count *= comb(placed, min(size, placed - size, 30))  # C(60, 30) is far above
        if count > MOST_PERMUTATIONS + 1:
            break
    return count


def choose_shuffles(
    codes: np.ndarray, blocks: np.ndarray | None, n_permutations: int, seed: int
) -> Shuffles:
    order = np.argsort(
        np.zeros(len(codes)) if blocks is None else blocks, kind="stable"
    )
    ends: Any = [] if blocks is None else np.bincount(blocks).cumsum()[:-1]
    mixed: list[np.ndarray] = []
    count = 1
    for start, stop in pairwise([0, *ends, len(order)]):
        rows = order[start:stop]
        if (
            len(rows) > 1
            and (
                ways := count_relabellings(
                    np.unique(codes[rows], return_counts=True)[1]
                )
            )
            > 1
        ):
            mixed.append(rows)
            count *= ways
        if count > n_permutations + 1:
            return RandomShuffles(len(codes), n_permutations, seed, blocks)
    if count > 1:
        return AllRelabellings(codes, mixed, count - 1)
    if blocks is None:
        raise ValueError("y has only one class or value, so shuffling changes nothing.")
    raise ValueError(
        "method='permutation' shuffles y among rows that share all their factors, and no "
        "such rows differ in y. Use fewer covariates, or another method."
    )


def count_renamings(sizes: np.ndarray) -> int:
    """Count the ways to swap the names of equally large classes."""
    return prod(map(factorial, Counter(sizes.tolist()).values()))
