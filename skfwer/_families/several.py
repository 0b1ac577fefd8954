"""Several tests of one feature. It gets min(1, their number times the least p-value).

That is Bonferroni's rule, and valid under any dependence between the tests.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import product
from typing import NamedTuple

import numpy as np

from skfwer._data.blocks import map_column_blocks
from skfwer._data.matrix import (
    BLOCK_ELEMENTS,
    Matrix,
    column_major,
    columns_known_as,
    spans,
)
from skfwer._design.shuffles import AllRelabellings, Shuffles
from skfwer._families.base import (
    HypothesisTest,
    Observed,
    Path,
    PValues,
    Sieve,
    TrialPlan,
)
from skfwer._tails.shuffled import Null


class Piece(NamedTuple):
    """Columns to be tested, each on behalf of a column of X."""

    test: HypothesisTest
    X: Matrix
    owner: np.ndarray  # ascending


@dataclass(frozen=True, eq=False, kw_only=True)
class Several(HypothesisTest):
    inner: HypothesisTest  # says how y is shuffled, and what is assumed

    @abstractmethod
    def pieces(self, block: Matrix) -> list[Piece]:
        """Give each column of the block at least one test."""

    def in_pieces(
        self, block: Matrix
    ) -> Iterator[tuple[slice, list[Piece], np.ndarray]]:
        """Yield a few columns at a time, their pieces, and the number of tests of each."""
        for span in spans(block.shape[1], BLOCK_ELEMENTS // block.shape[0]):
            with columns_known_as(range(span.start, span.stop)):
                pieces = self.pieces(block[:, span])
            yield span, pieces, np.bincount(np.concatenate([p.owner for p in pieces]))

    def observe(self, X: Matrix) -> Observed:
        present, *outcome = map_column_blocks(self._outcome, X)
        return Observed.of(outcome)._replace(present=present)

    def _outcome(self, block: Matrix) -> list[np.ndarray]:
        """Describe each column by the best of its tests."""
        outcomes = []
        for _, pieces, n_tests in self.in_pieces(block):
            fields = map(np.concatenate, zip(*map(_fields, pieces), strict=True))
            owner, present, statistics, pvalues, *effects = fields
            best = np.lexsort((-statistics, pvalues, owner))[n_tests.cumsum() - n_tests]
            joined = np.minimum(pvalues[best] * n_tests, 1)
            outcomes.append(
                [present[best], statistics[best], joined, *(e[best] for e in effects)]
            )
        return list(map(np.concatenate, zip(*outcomes, strict=True)))

    @cached_property
    def null(self) -> Null | None:
        return _SeveralNull(self, self.inner.null) if self.inner.null else None

    @property
    def assumes_normality(self) -> bool:
        return self.inner.assumes_normality

    def heeds_own_doubts(self, use: str) -> bool:
        return self.inner.heeds_own_doubts(use)

    @property
    def blocks(self) -> np.ndarray | None:
        return self.inner.blocks

    @property
    def shuffles_exactly(self) -> bool:
        return self.inner.shuffles_exactly

    @property
    def n_products(self) -> int:
        return max(self.inner.n_products, 1)

    def shuffles(self, most: int, seed: int) -> Shuffles:
        return self.inner.shuffles(most, seed)

    def n_renamings(self, shuffles: AllRelabellings) -> int:
        return self.inner.n_renamings(shuffles)

    def plan_trials(self, observed: Observed) -> TrialPlan:
        plan = super().plan_trials(observed)
        return plan._replace(gappy=np.zeros_like(plan.gappy), values=plan.values // 8)

    def paths(self, X: Matrix, panel: slice, sieve: Sieve) -> Iterator[Path]:
        for span, pieces, n_tests in self.in_pieces(X[:, panel]):
            columns = panel.start + np.arange(span.start, span.stop)
            order = sieve.arrange(columns)
            paths = [
                (path, owner[path.columns])
                for test, some, owner in pieces
                for path in test.paths(
                    column_major(some), slice(0, len(owner)), _Everything()
                )
            ]
            yield Path(columns[order], partial(_joined, paths, n_tests, order))

    def describe(self, pvalues: PValues) -> list[str]:
        return self.inner.describe(pvalues)

    def describe_model(self, pvalues: PValues | None) -> list[str]:
        return self.inner.describe_model(pvalues)


def _fields(piece: Piece) -> tuple[np.ndarray, ...]:
    observed = piece.test.observe(piece.X)
    present = np.broadcast_to(observed.n_rows(), piece.owner.shape)
    return piece.owner, present, *observed[:2], *(observed.all_effects() or ())


class _Everything:
    def arrange(self, columns: np.ndarray) -> np.ndarray:
        return np.arange(len(columns))

    def may_matter(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        return np.ones(high.shape, dtype=bool)


def _joined(
    paths: list[tuple[Path, np.ndarray]],
    n_tests: np.ndarray,
    order: np.ndarray,
    shuffles: np.ndarray,
) -> np.ndarray:
    least = np.ones((len(shuffles), len(n_tests)))
    for path, owner in paths:
        owners, starts = np.unique(owner, return_index=True)
        for few in spans(len(shuffles), 4 * BLOCK_ELEMENTS // len(owner)):
            strongest = np.maximum.reduceat(
                path.statistics(shuffles[few]), starts, axis=1
            )
            least[few, owners] = np.minimum(least[few, owners], path.tail(strongest))
    return -np.minimum(least * n_tests, 1).take(order, axis=1)


@dataclass(frozen=True)
class _SeveralNull:
    """Each test is checked and corrected as usual."""

    test: Several
    inner: Null

    @property
    def cells(self) -> int:
        return self.inner.cells

    def concentration(self, block: Matrix) -> np.ndarray:
        return self._each(
            block, np.maximum, 0, lambda null, X, n: null.concentration(X)
        )

    def pvalues(self, block: Matrix) -> np.ndarray:
        return self._each(block, np.minimum, 1, lambda null, X, n: n * null.pvalues(X))

    def chance_below(self, block: Matrix, level: float) -> np.ndarray:
        return self._each(
            block, np.add, 0, lambda null, X, n: null.chance_below(X, level / n)
        )

    def least_pvalue(self) -> float:
        return self.inner.least_pvalue()

    def calibrated(self, inflation: float, level: float) -> float:
        return self.inner.calibrated(inflation, level)

    def _each(
        self,
        block: Matrix,
        join: np.ufunc,
        start: float,
        function: Callable[..., np.ndarray],
    ) -> np.ndarray:
        """Join `function(null, some columns, their owners' number of tests)` by owner."""
        joined = np.full(block.shape[1], float(start))
        for span, pieces, n_tests in self.test.in_pieces(block):
            for (test, X, owner), n in product(pieces, np.unique(n_tests)):
                columns = np.flatnonzero(n_tests[owner] == n)
                for at in (columns[few] for few in spans(len(columns), 1024)):
                    join.at(joined[span], owner[at], function(test.null, X[:, at], n))
        return joined
