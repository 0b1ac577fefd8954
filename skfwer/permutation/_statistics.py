"""How strong each column looks under each shuffle.

Here a statistic is any number that rises as the p-value falls. As a rule it is minus
the p-value. A `Projector` gives R², and a `Tail` turns the few that matter into p-values.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from skfwer._data.matrix import Matrix, gather_columns, stored_columns, with_data
from skfwer._data.spans import column_spans
from skfwer._data.target import Classes
from skfwer._kernel.moments import ratio
from skfwer._kernel.scaling import standardised
from skfwer._scoring.adjustment import Adjustment
from skfwer._scoring.builtin import HypothesisTest
from skfwer._scoring.scorer import Scorer
from skfwer._tails.f_test import f_tail
from skfwer._utils.threads import stop_if_cancelled, thread_map_with_blas
from skfwer._utils.warnings import warnings_ignored

Tail = Callable[[np.ndarray], np.ndarray]

_MOST_CLASSES = 65  # the product grows with the classes, and the general path does not


def has_products(scorer: Scorer) -> bool:
    """Whether matrix products can stand in for calls of the score function."""
    target = scorer.target
    many = isinstance(target, Classes) and len(target.labels) > _MOST_CLASSES
    return scorer.test is not None and not many


def scored_statistics(scorer: Scorer, X: Matrix, shuffles: np.ndarray) -> np.ndarray:
    """Call the score function once for each shuffle. A NaN counts as p = 1."""
    pvalues = np.empty((len(shuffles), X.shape[1]))
    with warnings_ignored():
        for line, rows in zip(pvalues, shuffles, strict=True):
            stop_if_cancelled()
            np.fmin(scorer.shuffled_pvalues(X, rows), 1, out=line)
    return np.negative(pvalues, out=pvalues)


@dataclass(frozen=True)
class Projector:
    """R² of standardised columns on a shuffled, orthonormal basis of the target."""

    test: HypothesisTest
    basis: np.ndarray  # (df, n_rows)
    adjustment: Adjustment | None = None

    @staticmethod
    def serves(scorer: Scorer) -> bool:
        return bool(scorer.test and scorer.test.is_linear)

    @classmethod
    def for_scorer(cls, scorer: Scorer) -> "Projector | None":
        test, target = scorer.test, scorer.target
        if test is None or not test.is_linear or not has_products(scorer):
            return None
        if scorer.adjustment:
            return cls(test, scorer.adjustment.y_basis.T, scorer.adjustment)
        if isinstance(target, Classes):
            return cls(test, np.ascontiguousarray(target.basis().T))
        return cls(
            test, standardised(target.values[:, None], on_ranks=test.scale == "ranks").T
        )

    def standardise(self, X: Matrix, columns: np.ndarray) -> Matrix:
        """Return the given columns, which have no NaN, ready for `statistics`."""
        if sparse.issparse(X):
            return self._scaled(X[:, columns])
        scaled = np.empty((len(X), len(columns)))

        def fill(span: slice) -> None:
            scaled[:, span] = self._scaled(gather_columns(X, columns[span]))

        spans, work = column_spans(scaled), 2 * scaled.size
        with thread_map_with_blas(fill, spans, work=work) as done:
            list(done)
        return scaled

    def _scaled(self, block: Matrix) -> Matrix:
        x = standardised(block, on_ranks=self.test.scale == "ranks")
        if self.adjustment is None:
            return x
        # No shuffled basis sees the confounders, so only the length must leave them out.
        fit = self.adjustment.fit_block(block)
        left = fit.explained + fit.unexplained
        scale = ratio(left > 0, np.sqrt(left))
        return (
            with_data(x, x.data * scale[stored_columns(x)])
            if sparse.issparse(x)
            else x * scale
        )

    def statistics(self, scaled: Matrix, shuffles: np.ndarray) -> np.ndarray:
        df, n_rows = self.basis.shape
        if self.adjustment:
            bases = self.adjustment.shuffled_bases(shuffles)
        else:
            bases = self.basis.take(shuffles, axis=1)
        products = bases.reshape(-1, n_rows) @ scaled
        squares = np.ascontiguousarray(np.square(products, out=products))
        return (
            squares if df == 1 else squares.reshape(df, len(shuffles), -1).sum(axis=0)
        )

    def tail(self, r_squared: np.ndarray) -> np.ndarray:
        # Rounded up, so that a perfect fit that lost a digit still ties with p = 0.
        df, n_rows = self.basis.shape
        r_squared = np.minimum(r_squared * (1 + 1e-12), 1)
        if self.adjustment:
            return f_tail(r_squared, self.adjustment.confounders.free_rows + 1, df)
        assert self.test.tail
        return self.test.tail(r_squared, n_rows, df)
