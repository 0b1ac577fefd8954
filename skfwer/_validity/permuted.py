"""Real permutations of y, on which the nominal p-values are checked.

They are run on all the columns that a few milliseconds afford, or else on a random few and the
most extreme ones.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from skfwer._family.family import Family
from skfwer._input.features import load_columns
from skfwer._input.matrix import (
    BLOCK_ELEMENTS,
    dense,
    in_pieces,
    sample_columns,
)
from skfwer._permutation.loop import PermutationLoop, Smallest
from skfwer._permutation.schemes import Permutations
from skfwer._score import ColumnSet, Score, ScoreResult
from skfwer.procedures._control import weighted

# These change results.

# On so many rows, permutations take longer than the fit and the formula is at its best.
_MANY_ROWS = 256
_TALL = 2**12
N_ROUNDS = 4  # of permutations; most checks end after the first
# Enough to show a gross excess, and more where they are cheap.
_MIN_ROUND = 64
_MAX_ROUND = 256
_USER_ROUND = 5  # each costs a call of the function
_ROUND_WORK = 2**26  # multiplications; a few milliseconds
# In multiplications: a statistic beyond its sum, and a row of a permutation.
_STATISTIC_WORK = 40
_ROW_WORK = 1000
_INCOMPLETE_FACTOR = 32  # times the cost of a complete column, for one with NaN
# How many values of X are permuted: on few rows, and on many.
_PERMUTED_VALUES = 2**19
_PERMUTED_IF_MANY = 2**17
_FEWEST_PERMUTED = 8  # columns
_LISTED_VALUES = 2**21  # of the distinct permutations that are listed
_RARELY_REPEATED = 1e-6  # a probability that a permutation gives y again

# These change only speed or memory.

_LOADED_AT_ONCE = 2**18  # values, whose copies then take about 10 MB


class PermutedSample:
    """The columns that are scored under real permutations."""

    def __init__(self, family: Family, few_rows: bool) -> None:
        self.family = family
        self.few_rows = few_rows
        self.n_columns = 0
        self.weight = 0.0
        self.complete: list[tuple[ColumnSet, NDArray]] = []
        self.incomplete: list[tuple[ColumnSet, NDArray]] = []

    def add(self, column_set: ColumnSet, result: ScoreResult, extreme: NDArray) -> None:
        """Take what can be afforded of a column set, and then its `extreme` columns too."""
        score = column_set.score
        s = len(column_set.tests)
        n_rows = len(column_set.score.target.values)
        if score.info.user_defined:
            return self._take(self.complete, column_set, np.arange(s))
        n = np.broadcast_to(result.n_observed, s)
        weights = self.family.weights
        usable = (
            (n > 2) if weights is None else (n > 2) & (weights[column_set.tests] > 0)
        )
        if result.prior is not None:
            # Permuted, a true effect would pass for a variance that the prior denies.
            column_set = column_set._replace(score=score.held_fixed(result))
            usable &= result.pvalue > 0.01
        values = _affordable_values(score, n.min())
        if not values:
            return None
        # On few rows nothing else vouches for the p-values.
        if self.few_rows:
            values *= 8
        most = values // len(self.family.targets) // column_set.X.shape[0]
        has_missing = (n < n_rows) & (not score.info.joins_tests)
        complete = _random_few(usable & ~has_missing, most, extreme)
        self._take(self.complete, column_set, complete)
        incomplete = usable & has_missing
        columns = np.flatnonzero(incomplete)
        emptiest = columns[np.argsort(n[columns], kind="stable")[:_FEWEST_PERMUTED]]
        few = _random_few(incomplete, most // _INCOMPLETE_FACTOR, emptiest)
        return self._take(self.incomplete, column_set, few)

    def _take(self, taken: list, column_set: ColumnSet, columns: NDArray) -> None:
        weights = self.family.weights
        tests = column_set.tests[columns]
        if len(columns):
            taken.append((column_set, columns))
        self.n_columns += len(columns)
        self.weight += len(columns) if weights is None else weights[tests].sum()

    def smallest_pvalues(self, round_number: int, count: int) -> NDArray:
        """Return an ascending row for each permutation of the round, which may have none."""
        rows = self._permutations(round_number) if self.n_columns else np.empty(0)
        if not len(rows):
            return np.ones((0, count))
        family = self.family
        found = [np.ones((len(rows), count))]
        in_order = -np.arange(family.n_tests)
        loop = PermutationLoop(Smallest(count), in_order, family.weights)
        found += [
            np.vstack(loop.run([column_set], rows)) for column_set in self._loaded()
        ]
        for (X, score, tests), columns in self.incomplete:
            if (
                not family.scheme.exact
            ):  # moving a column would part it from the covariates
                few = ColumnSet(load_columns(X, columns), score, tests[columns])
                found.append(np.vstack(loop.run([few], rows)))
                continue
            values = dense(load_columns(X, columns)).T.astype(float)
            pvalues = _permute_observed(score, values, rows, family.scheme.blocks)
            weights = None if family.weights is None else family.weights[tests[columns]]
            found.append(weighted(pvalues, weights))
        return np.sort(np.hstack(found), axis=1)[:, :count]

    def _loaded(self) -> Iterator[ColumnSet]:
        for (X, score, tests), columns in self.complete:
            size = len(columns)
            # A large budget takes many columns, which are loaded a few at a time.
            if score.null and score.null.checked_values and isinstance(X, np.ndarray):
                size = max(_LOADED_AT_ONCE // len(X), _FEWEST_PERMUTED)
            for few in in_pieces(columns, size):
                block = X if len(few) == len(tests) else load_columns(X, few)
                yield ColumnSet(block, score, tests[few])

    def _permutations(self, round_number: int) -> NDArray:
        target = self.family.scheme.target
        size = _USER_ROUND
        n_rows = len(target.values)
        n_incomplete = sum(len(columns) for _, columns in self.incomplete)
        if not self.family.info.user_defined:
            width = self.n_columns + (_INCOMPLETE_FACTOR - 1) * n_incomplete
            work = width * (n_rows + _STATISTIC_WORK) * target.df + _ROW_WORK * n_rows
            size = int(np.clip(_ROUND_WORK // work, _MIN_ROUND, _MAX_ROUND))
        at = slice(round_number * size, (round_number + 1) * size)
        if self._distinct is not None:
            return self._distinct[at]
        return self._random.rows(at)

    @cached_property
    def _random(self) -> Permutations:
        return self.family.scheme.at_random(N_ROUNDS * _MAX_ROUND, 0)

    @cached_property
    def _distinct(self) -> NDArray | None:
        """Where y has few arrangements, list each once, and leave out y itself."""
        scheme = self.family.scheme
        null = self.family.joined_sets[0].score.null
        if self.family.info.user_defined and self.family.n_rows < _MIN_ROUND:
            return scheme.distinct(_MAX_ROUND)
        if null is None or null.min_pvalue() < _RARELY_REPEATED:
            return None
        affordable = max(_LISTED_VALUES // len(scheme.target.values), _MIN_ROUND)
        return scheme.distinct(min(2 * N_ROUNDS * _MAX_ROUND, affordable))


def _random_few(allowed: NDArray, count: int, extreme: NDArray) -> NDArray:
    columns = np.flatnonzero(allowed)
    count = max(count, _FEWEST_PERMUTED)
    if len(columns) <= count:
        return columns
    few = columns[sample_columns(len(columns), count)]
    return np.union1d(few, extreme[allowed[extreme]])


def _affordable_values(score: Score, fewest_observed: float) -> int:
    n_rows = len(score.target.values)
    df = score.target.df
    if score.null and score.null.checked_values:
        return score.null.checked_values // df
    if n_rows > _TALL and fewest_observed > _MANY_ROWS:
        return 0
    values = (_PERMUTED_VALUES if n_rows <= _MANY_ROWS else _PERMUTED_IF_MANY) // df
    return values // 8 if score.info.joins_tests else values


def _permute_observed(
    score: Score, values: NDArray, permutations: NDArray, blocks: NDArray | None
) -> NDArray:
    """Return p-values with each column, given as a row, permuted among its observed rows.

    Permuting y would spread NaN that fall on one class over all, and hide how small that
    class is.
    """
    (n_columns, n_rows) = values.shape
    found = []
    order = np.arange(n_rows) if blocks is None else np.argsort(blocks, kind="stable")
    is_observed = ~np.isnan(values[:, None, order])
    for few in in_pieces(permutations, 2 * BLOCK_ELEMENTS // values.size):
        moved = values[:, few.argsort(axis=1)[:, order]]
        kept = np.full(moved.shape, np.nan)
        kept[np.broadcast_to(is_observed, kept.shape)] = moved[~np.isnan(moved)]
        if blocks is not None:
            kept = kept[..., order.argsort()]
        pvalues = score.compute(kept.reshape(-1, n_rows).T).pvalue
        found.append(pvalues.reshape(n_columns, -1).T)
    pvalues = np.vstack(found)
    observed = score.compute(values.T).pvalue
    # On its own rows a column may get y again, which says nothing against it.
    return np.where(np.isclose(pvalues, observed, rtol=1e-6, atol=0), 1, pvalues)
