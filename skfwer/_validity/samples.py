"""The columns and the permutations on which the p-values are checked.

The formula is evaluated on a stratified sample of the columns. They are sorted by leverage, and
cut into strata that widen geometrically, so each of the most extreme columns stands for itself.
Real permutations are run on all the columns that a few milliseconds afford, or else on a random
few and that sample.

References
----------
Cochran, W. G. (1977). Sampling Techniques, 3rd edition. Wiley.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from skfwer._compute.blocks import map_blocks
from skfwer._compute.moments import Moments, ratio, unit_vector
from skfwer._input.features import load_columns
from skfwer._input.matrix import (
    BLOCK_ELEMENTS,
    Block,
    Matrix,
    dense,
    in_pieces,
    sample_columns,
)
from skfwer._input.target import Classes, Numbers, RawTarget, Target
from skfwer._permutation.loop import PermutationLoop, Smallest
from skfwer._permutation.schemes import RandomPermutations
from skfwer._score import ColumnGroup, NullApproximation, Score, ScoreResult
from skfwer._validity.adjusted import AdjustedNull
from skfwer._validity.null import PermutationNull, max_leverage
from skfwer.procedures._control import weighted
from skfwer.scores._adjusted import CovariateAdjusted
from skfwer.scores._bonferroni import BonferroniMin
from skfwer.scores._family import Family
from skfwer.scores._moderated import Moderated, Prior

USUAL_ALPHA = 0.05
# On so many rows, permutations take longer than the fit and the formula is at its best.
_MANY_ROWS = 256
_TALL = 2**12
_VERY_TALL = 2**17
_LOW_LEVERAGE = 1e-3  # below which no few rows can make a tail

# These take a fraction of the time of scoring.
_SAMPLE_VALUES = 2**21
_SAMPLE_CELLS = 2**15
# Few rows make the columns differ most. A smaller sample turned an inflation of 3.65 into 1.41.
_MIN_SAMPLE = 256
_MAX_SAMPLE = 1024
_SAMPLE_ROWS = 10_000
_FEWEST_SAMPLED = 24
_HEAVY = 4  # times the mean weight, and how many such features are drawn
_N_HEAVY = 128
# On fewer values, or under covariates on fewer columns, the leverages take less time than the
# probe that spares them.
_PROBED_VALUES = 2**22
_PROBED_COLUMNS = 5000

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
# How many values of X are permuted: on few rows, on many, and for Welch's test, in whose
# formula a class that has lost its variance does not show on any number of rows.
_PERMUTED_VALUES = 2**19
_PERMUTED_IF_MANY = 2**17
_PERMUTED_FOR_WELCH = 2**23
_LOADED_AT_ONCE = 2**18  # values, whose copies then take about 10 MB
_FEWEST_PERMUTED = 8  # columns
_RARELY_REPEATED = 1e-6  # a probability that a permutation gives y again


class Sample(NamedTuple):
    """A few columns that stand for all in the formula."""

    columns: NDArray  # ascending
    masses: NDArray  # the number, or the weight, of the columns that each stands for
    has_low_leverage: bool = False  # so that some rows tell as much as all
    factors: NDArray = np.ones(1)  # of their thresholds, if features have weights

    @classmethod
    def of(
        cls,
        X: Matrix,
        null: NullApproximation,
        threshold: float,
        moments: Moments | None = None,
        n_targets: int = 1,
    ) -> "Sample":
        n_rows, s = X.shape
        size = int(np.clip(_SAMPLE_ROWS // n_rows, _MIN_SAMPLE, _MAX_SAMPLE))
        size = min(size, _SAMPLE_VALUES // n_rows, _SAMPLE_CELLS // null.cells)
        size = min(max(size // min(n_targets, 8), _FEWEST_SAMPLED), s)
        if size == s and n_rows < _VERY_TALL:
            return cls(np.arange(s), np.ones(s))
        # Spare the pass over a large X if no column could add a tenth to the estimate.
        is_cheap = isinstance(null, PermutationNull) or s > _PROBED_COLUMNS
        if X.size > _PROBED_VALUES and is_cheap:
            worst = null.rejection_probability(_rare_columns(n_rows), threshold).max()
            if worst < threshold * size / 10:
                return cls(sample_columns(s, size), np.ones(size), True)
        if moments or (isinstance(null, AdjustedNull) and null.values == "numeric"):
            leverage = max_leverage(X, moments)
        else:
            leverage = np.concatenate(map_blocks(null.leverage, X))
        edges = np.r_[np.geomspace(1, s, size * 2 // 3), np.linspace(0, s, size // 2)]
        edges = np.unique(np.r_[0, edges, s].round().astype(int))
        extreme_first = np.argsort(-leverage.astype(np.float32), kind="stable")
        columns = extreme_first[(edges[:-1] + edges[1:]) // 2]
        is_low = moments is not None and leverage.max() < _LOW_LEVERAGE
        return cls(np.sort(columns), np.diff(edges)[np.argsort(columns)], is_low)

    def weighted(self, weights: NDArray) -> "Sample":
        """Let it stand for the weight of the features, and take the heaviest in."""
        heavy = np.flatnonzero(weights > _HEAVY)
        masses = np.zeros(len(weights))
        masses[self.columns] = self.masses * weights[self.columns]
        masses[heavy] = 0
        masses *= ratio(weights.sum() - weights[heavy].sum(), masses.sum())
        if len(heavy):
            ends = weights[heavy].cumsum()
            places = (np.arange(_N_HEAVY) + 0.5) * ends[-1] / _N_HEAVY
            np.add.at(masses, heavy[np.searchsorted(ends, places)], ends[-1] / _N_HEAVY)
        columns = np.flatnonzero(masses) if masses.any() else self.columns[:1]
        # Within a factor of 2, thresholds are inflated much alike.
        factors = 4.0 ** np.round(np.log2(np.maximum(weights[columns], 1 / 16)) / 2)
        return Sample(columns, np.maximum(masses[columns], 1e-300), factors=factors)

    def inflation(self, X: Matrix, null: NullApproximation, threshold: float) -> float:
        total = 0.0
        factors = np.broadcast_to(self.factors, self.masses.shape)
        each = partial(map_blocks, null.rejection_probability, X, cells=null.cells)
        for factor in np.unique(self.factors):
            at = factors == factor
            own = min(threshold * factor, 0.5)
            probabilities = np.concatenate(each(own, columns=self.columns[at]))
            estimate = np.average(probabilities, weights=self.masses[at]) / own
            total += null.calibrated(float(estimate), own) * self.masses[at].sum()
        return total / self.masses.sum()


def _rare_columns(n_rows: int) -> Block:
    """Return 0/1 columns with few ones, which are the worst that X could hold."""
    ones = np.unique(np.geomspace(1, min(n_rows // 2, 256), 20).round().astype(int))
    rows = np.concatenate([np.arange(count) * n_rows // count for count in ones])
    parts = np.ones(len(rows)), rows, np.r_[0, ones.cumsum()]
    return sparse.csc_array(parts, shape=(n_rows, len(ones)))


def leverage_of(target: Target | RawTarget) -> float:
    """Return the largest share of the variance of y that one row holds."""
    if isinstance(target, Classes):
        return 1 / target.sizes.min()
    return float((unit_vector(target.values) ** 2).max())


def thinned(X: Matrix, null: NullApproximation) -> tuple[Matrix, NullApproximation]:
    """Let some rows stand for all. On very tall X the formula takes 6 times the scoring."""
    n_rows = X.shape[0]
    step = 8 * X.shape[0] // _VERY_TALL
    if n_rows < _VERY_TALL or not isinstance(null, PermutationNull):
        return X, null
    if null.values == "labels" or leverage_of(null.target) >= _LOW_LEVERAGE:
        return X, null
    X = X[: n_rows // step * step : step]
    target = null.target
    if isinstance(target, Classes):
        return X, standing_for(null, X.shape[0], target.sizes)
    quantiles = Numbers(np.sort(target.values)[step // 2 :: step][: X.shape[0]])
    return X, replace(null, target=quantiles, sizes=np.array([n_rows]))


def standing_for(null: PermutationNull, n_rows: int, sizes: NDArray) -> PermutationNull:
    """The pairing with X is of no account, so any classes will do for the rows at hand."""
    return replace(
        null, target=Classes(np.arange(2), np.arange(n_rows) % 2), sizes=sizes
    )


class PermutedSample:
    """The columns that are scored under real permutations."""

    def __init__(self, family: Family, few_rows: bool) -> None:
        self.family = family
        self.few_rows = few_rows
        self.n_columns = 0
        self.weight = 0.0
        self.complete: list[tuple[ColumnGroup, NDArray]] = []
        self.incomplete: list[tuple[ColumnGroup, NDArray]] = []

    def add(self, group: ColumnGroup, result: ScoreResult, extreme: NDArray) -> None:
        """Take what can be afforded of a group, and then its `extreme` columns too."""
        score = group.score
        s = len(group.tests)
        n_rows = len(group.score.target.values)
        if isinstance(score.target, RawTarget):
            return self._take(self.complete, group, np.arange(s))
        n = np.broadcast_to(result.n_observed, s)
        weights = self.family.weights
        usable = (n > 2) if weights is None else (n > 2) & (weights[group.tests] > 0)
        if result.prior:
            # Permuted, a true effect would pass for a variance that the prior denies.
            group = group._replace(score=_with_prior(score, Prior(*result.prior)))
            usable &= result.pvalue > 0.01
        values = _affordable_values(score, n.min())
        if not values:
            return None
        # On few rows nothing else vouches for the p-values.
        values *= 8 if self.few_rows else 1
        most = values // len(self.family.targets) // group.X.shape[0]
        has_missing = (n < n_rows) & (not isinstance(score, BonferroniMin))
        complete = _random_few(usable & ~has_missing, most, extreme)
        self._take(self.complete, group, complete)
        incomplete = usable & has_missing
        columns = np.flatnonzero(incomplete)
        emptiest = columns[np.argsort(n[columns], kind="stable")[:_FEWEST_PERMUTED]]
        few = _random_few(incomplete, most // _INCOMPLETE_FACTOR, emptiest)
        return self._take(self.incomplete, group, few)

    def _take(self, taken: list, group: ColumnGroup, columns: NDArray) -> None:
        weights = self.family.weights
        tests = group.tests[columns]
        taken += [(group, columns)] if len(columns) else []
        self.n_columns += len(columns)
        self.weight += len(columns) if weights is None else weights[tests].sum()

    def smallest_pvalues(self, round_number: int, count: int) -> NDArray:
        """Return an ascending row for each permutation of the round, which may have none."""
        if not self.n_columns or not len(rows := self._permutations(round_number)):
            return np.ones((0, count))
        family = self.family
        found = [np.ones((len(rows), count))]
        in_order = -np.arange(family.n_tests)
        loop = PermutationLoop(Smallest(count), in_order, family.weights)
        found += [np.vstack(loop.run([group], rows)) for group in self._loaded()]
        for (X, score, tests), columns in self.incomplete:
            values = dense(load_columns(X, columns)).T.astype(float)
            pvalues = _permute_observed(score, values, rows, family.scheme.blocks)
            weights = None if family.weights is None else family.weights[tests[columns]]
            found.append(weighted(pvalues, weights))
        return np.sort(np.hstack(found), axis=1)[:, :count]

    def _loaded(self) -> Iterator[ColumnGroup]:
        for (X, score, tests), columns in self.complete:
            size = len(columns)
            # Welch's test takes many columns, which are loaded a few at a time.
            if score.info.needs == "variances" and isinstance(X, np.ndarray):
                size = max(_LOADED_AT_ONCE // len(X), _FEWEST_PERMUTED)
            for few in in_pieces(columns, size):
                block = X if len(few) == len(tests) else load_columns(X, few)
                yield ColumnGroup(block, score, tests[few])

    def _permutations(self, round_number: int) -> NDArray:
        target = self.family.scheme.target
        size = _USER_ROUND
        n_rows = len(target.values)
        blocks = self.family.scheme.blocks
        n_incomplete = sum(len(columns) for _, columns in self.incomplete)
        if not isinstance(target, RawTarget):
            width = self.n_columns + (_INCOMPLETE_FACTOR - 1) * n_incomplete
            work = width * (n_rows + _STATISTIC_WORK) * target.df + _ROW_WORK * n_rows
            size = int(np.clip(_ROUND_WORK // work, _MIN_ROUND, _MAX_ROUND))
        at = slice(round_number * size, (round_number + 1) * size)
        if self._distinct is not None:
            return self._distinct[at]
        return RandomPermutations(n_rows, at.stop, 0, blocks).rows(at)

    @cached_property
    def _distinct(self) -> NDArray | None:
        """Where y has few arrangements, list each once, and leave out y itself."""
        scheme = self.family.scheme
        null = self.family.by_feature[0].score.null
        if isinstance(scheme.target, RawTarget) and self.family.n_rows < _MIN_ROUND:
            return scheme.distinct(_MAX_ROUND)
        if null is None or null.min_pvalue() < _RARELY_REPEATED:
            return None
        affordable = max(_SAMPLE_VALUES // len(scheme.target.values), _MIN_ROUND)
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
    if score.info.needs == "variances":
        return _PERMUTED_FOR_WELCH // df
    if n_rows > _TALL and fewest_observed > _MANY_ROWS:
        return 0
    values = (_PERMUTED_VALUES if n_rows <= _MANY_ROWS else _PERMUTED_IF_MANY) // df
    # Each of its columns has several tests.
    return values // 8 if isinstance(score, BonferroniMin) else values


def _with_prior(score: Score, prior: Prior) -> Score:
    """Hold a moderated score's prior fixed."""
    if isinstance(score, CovariateAdjusted) and isinstance(score.score, Moderated):
        return replace(score, score=replace(score.score, prior=prior))
    return replace(score, prior=prior) if isinstance(score, Moderated) else score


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
