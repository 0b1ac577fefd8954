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
from skfwer._families.base import HypothesisTest, Observed, PValues, TrialPlan
from skfwer._families.mapped import mapped_paths, weighting
from skfwer._families.paths import Everything, Path, Sieve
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

    def doubts_of_shuffles(self, gaps: Matrix | None) -> list[str]:
        return self.inner.doubts_of_shuffles(gaps)

    def plan_trials(self, observed: Observed) -> TrialPlan:
        plan = super().plan_trials(observed)
        return plan._replace(gappy=np.zeros_like(plan.gappy), values=plan.values // 8)

    def balanced(self, X: Matrix, nominal: np.ndarray, level: float) -> np.ndarray:
        joined = np.ones(X.shape[1])
        for span, pieces, n_tests in self.in_pieces(X):
            for test, some, owner in pieces:
                own = test.balanced(
                    column_major(some), test.observe(some).pvalues, level
                )
                np.minimum.at(joined[span], owner, own * n_tests[owner])
        return joined

    def paths(self, X: Matrix, panel: slice, sieve: Sieve) -> Iterator[Path]:
        return self.balanced_paths(X, panel, None, sieve)

    def balanced_paths(
        self, X: Matrix, panel: slice, level: float | None, sieve: Sieve
    ) -> Iterator[Path]:
        for span, pieces, n_tests in self.in_pieces(X[:, panel]):
            columns = panel.start + np.arange(span.start, span.stop)
            inner, order = _Shifted(sieve, int(columns[0])), sieve.arrange(columns)
            paths = [
                each
                for piece in pieces
                for each in _paths_of(piece, n_tests, level, inner)
            ]
            yield Path(columns[order], partial(_joined, paths, len(columns), order))

    def describe(self, pvalues: PValues) -> list[str]:
        return self.inner.describe(pvalues)

    def describe_model(self, pvalues: PValues | None) -> list[str]:
        return self.inner.describe_model(pvalues)


def _fields(piece: Piece) -> tuple[np.ndarray, ...]:
    observed = piece.test.observe(piece.X)
    present = np.broadcast_to(observed.n_rows(), piece.owner.shape)
    return piece.owner, present, *observed[:2], *(observed.all_effects() or ())


@dataclass(frozen=True)
class _Shifted:
    sieve: Sieve
    first: int

    def arrange(self, columns: np.ndarray) -> np.ndarray:
        return self.sieve.arrange(columns + self.first)

    def may_matter(
        self, columns: np.ndarray, low: np.ndarray, high: np.ndarray, alone: bool = True
    ) -> np.ndarray:
        return self.sieve.may_matter(columns + self.first, low, high, alone)


def _paths_of(
    piece: Piece, n_tests: np.ndarray, level: float | None, sieve: Sieve
) -> Iterator[Path]:
    """Give, by owner, minus the least p-value of the piece times the number of tests."""
    test, X, owner = piece
    paths = partial(test.balanced_paths, column_major(X), slice(0, len(owner)), level)
    # With one test for each column, the sieve can tell what matters.
    if len(owner) == len(n_tests):
        yield from mapped_paths(paths, sieve, weighting(1 / n_tests), alone=False)
        return
    for path in paths(Everything()):
        owners, starts = np.unique(owner[path.columns], return_index=True)
        yield Path(owners, partial(_best_of, path, starts, n_tests[owners]))


def _best_of(
    path: Path, starts: np.ndarray, n_tests: np.ndarray, shuffles: np.ndarray
) -> np.ndarray:
    strongest = [
        np.maximum.reduceat(path.statistics(shuffles[few]), starts, axis=1)
        for few in spans(len(shuffles), 4 * BLOCK_ELEMENTS // len(path.columns))
    ]
    return -n_tests * path.tail(np.vstack(strongest))


def _joined(
    paths: list[Path], width: int, order: np.ndarray, shuffles: np.ndarray
) -> np.ndarray:
    best = np.full((len(shuffles), width), -1.0)
    for columns, statistics, _ in paths:
        best[:, columns] = np.maximum(best[:, columns], statistics(shuffles))
    return best.take(order, axis=1)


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
