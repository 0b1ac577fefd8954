"""Fisher's exact test of a two-by-two table.

Given the margins, the count in one cell is hypergeometric. The two-sided p-value is the total
probability of the tables that are no more likely than the observed one.

References
----------
Agresti, A. (1992). A survey of exact inference for contingency tables. Statistical Science 7,
131-153.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from skfwer._compute.blocks import map_blocks
from skfwer._compute.inputs import Inputs
from skfwer._compute.moments import ratio
from skfwer._compute.tables import Levels, count_tables
from skfwer._input.features import Features
from skfwer._input.matrix import Block, Matrix, refuse_columns
from skfwer._input.target import Classes
from skfwer._permutation.statistics import FromSums, OnOneScale, counts_by_class
from skfwer._score import LeastEffect, PermutedColumns, Score, ScoreInfo, ScoreResult
from skfwer.scores._least_effect import table_beyond
from skfwer.scores._linear import effect_of_classes
from skfwer.scores._maker import ScoreMaker
from skfwer.scores._tables import levels_of

# These change results.

_TIE = 1e-10  # tables whose log probabilities differ by less are equally likely

# These change only speed or memory.

_MAX_TABLES = 2**22  # whose p-values are kept for looking up: 32 MB


@dataclass(frozen=True)
class Fisher(Score):
    target: Classes
    side: int = 0

    info = ScoreInfo(
        "skfwer's fisher_classif",
        "Fisher exact test",
        Classes,
        takes_labels=True,
        statistic="-log10 p",
        cannot_adjust="Use contingency_classif, which tests the shares.",
    )
    null = None  # its p-values are permutation p-values already

    @classmethod
    def why_untestable(cls, labels: NDArray, sizes: NDArray) -> str | None:
        if len(labels) == 2:
            return None
        return (
            f"{cls.info.name} needs two classes, and y has {len(labels)}."
            " Use contingency_classif."
        )

    def compute(self, X: Matrix) -> ScoreResult:
        tables = np.vstack(map_blocks(_two_by_two, X, self.target))
        log_pvalues = _log_pvalues(tables, self.side)
        size_a, size_b, low, seen = tables.T.astype(float)
        n = size_a + size_b
        phi = ratio(seen * n - low * size_a, np.sqrt(size_a * size_b * low * (n - low)))
        effect, highest = effect_of_classes(phi**2, np.array([-phi, phi]))
        statistic = np.abs(log_pvalues) / np.log(10)
        return ScoreResult(statistic, np.exp(log_pvalues), n, n, effect, highest)

    def for_permutations(self, X: Block, columns: NDArray) -> list[PermutedColumns]:
        return [
            _KnownTables(self, X, each) for each in levels_of(X, columns, self.side)
        ]

    def floor(
        self, X: Matrix, result: ScoreResult, least: LeastEffect | None
    ) -> NDArray | None:
        return table_beyond(X, result, least, self.side, self.target) if least else None


class FisherMaker(ScoreMaker):
    def read_features(self, inputs: Inputs) -> Features:
        """Text with two levels is a table of two by two as well."""
        return inputs.features(takes_text=True, binary_as_numeric=True)


def _two_by_two(block: Block, target: Classes) -> NDArray:
    """Return, by column: both class sizes, the rows at one value, those in class 0."""
    tables = count_tables(block, target)
    refuse_columns(
        tables.total() > 2,
        "has more than two values, but fisher_classif needs two-valued features. Use "
        "contingency_classif for category codes; f_classif, welch_classif or "
        "kruskal_classif for continuous values.",
    )
    present, first = np.unique(tables.column, return_index=True)
    at_value = np.zeros((tables.n_columns, 2), dtype=np.int64)
    at_value[present] = tables.counts[first]
    sizes = tables.class_totals().astype(np.int64)
    return np.column_stack([sizes, at_value.sum(axis=1), at_value[:, 0]])


def _given_margins(
    size_a: int, size_b: int, drawn: int, seen: NDArray, side: int
) -> NDArray:
    """Return log p for the tables with these margins and `seen` in the first cell."""
    lowest = max(0, drawn - size_b)
    cell = np.arange(lowest, min(size_a, drawn), dtype=float)
    ratios = (size_a - cell) * (drawn - cell) / (cell + 1)
    steps = np.log(ratios / (size_b - drawn + cell + 1))
    # Summed outward from the mode, where rounding would otherwise matter most.
    mode = np.count_nonzero(steps > 0)
    below = -np.cumsum(steps[:mode][::-1])[::-1]
    log_weights = np.concatenate([below, [0], np.cumsum(steps[mode:])])
    if side:
        log_tails = np.logaddexp.accumulate(log_weights[::-side])
        return log_tails[::-side][seen - lowest] - log_tails[-1]
    ascending = np.sort(log_weights)
    log_tails = np.logaddexp.accumulate(ascending)
    as_rare = np.searchsorted(ascending, log_weights[seen - lowest] + _TIE, "right")
    return log_tails[as_rare - 1] - log_tails[-1]


def _log_pvalues(tables: NDArray, side: int = 0) -> NDArray:
    """A row of `tables` holds both class sizes, the rows at one value, and those in class 0.

    A `side` of 1 looks for many of those, and -1 for few.
    """
    order = np.lexsort(tables.T[:3])
    new_margins = np.diff(tables[order, :3], axis=0).any(axis=1)
    log_pvalues = np.empty(len(tables))
    # One distribution serves all the columns that share their margins.
    for columns in np.split(order, np.flatnonzero(new_margins) + 1):
        size_a, size_b, drawn, _ = tables[columns[0]].tolist()
        seen = tables[columns, 3]
        log_pvalues[columns] = _given_margins(size_a, size_b, drawn, seen, side)
    return log_pvalues


class _KnownTables(FromSums):
    """Permutations repeat a few tables, so each p-value is computed once and then looked up.

    A table's key numbers its margins, then its missing rows in class 1, and then its count
    there.
    """

    def __init__(self, score: Fisher, X: Block, levels: Levels) -> None:
        super().__init__(score, X, levels.columns)
        self.products = counts_by_class(score.target, levels.indicators, levels.missing)
        self.sizes = score.target.sizes
        n_missing = self.sizes.sum() - levels.sizes.sum(axis=0)
        margins = np.column_stack([n_missing, levels.sizes[1]]).astype(int)
        self.margins, kind = np.unique(margins, axis=0, return_inverse=True)
        self.shape = len(self.margins), *(self.margins.max(axis=0) + 1).tolist()
        self.first_key = kind.ravel() * float(self.shape[1] * self.shape[2])
        n_tables = math.prod(self.shape)
        self.known = np.full(n_tables, np.nan) if n_tables <= _MAX_TABLES else None

    def statistics(self, permutations: NDArray) -> OnOneScale:
        seen, *missing = self.sums(permutations)
        keys = self.first_key + seen[0]
        if missing:
            keys += missing[0][0].astype(float) * self.shape[2]
        keys = keys.astype(np.int64)
        if self.known is None:
            distinct, which = np.unique(keys, return_inverse=True)
            return OnOneScale(self._minus_pvalues(distinct)[which].reshape(keys.shape))
        found = self.known.take(keys)
        new = np.isnan(found)
        if new.any():
            # The other tables with these margins come at no extra cost.
            margins = np.unique(keys[new] // self.shape[2])[:, None]
            related = (margins * self.shape[2] + np.arange(self.shape[2])).ravel()
            self.known[related] = self._minus_pvalues(related)
            found = self.known.take(keys)
        return OnOneScale(found)

    def _minus_pvalues(self, keys: NDArray) -> NDArray:
        kind, lost, seen = np.unravel_index(keys, self.shape)
        n_missing, drawn = self.margins[kind].T
        size = self.sizes[1] - lost
        other = self.sizes[0] - (n_missing - lost)
        possible = seen.clip(drawn - other, np.minimum(size, drawn))
        tables = np.column_stack([size, other, drawn, possible])
        return -np.exp(_log_pvalues(tables, self.score.side))
