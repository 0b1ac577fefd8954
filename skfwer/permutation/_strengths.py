"""How strong each column looks under each shuffle.

A strength is any number that rises as the p-value falls. The general path uses minus
the p-value. The fast path uses R², and a `Tail` turns the few that matter into p-values.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from skfwer._data.blocks import column_spans
from skfwer._data.matrix import Matrix, stored_columns, with_data
from skfwer._threads import stop_if_cancelled, thread_map
from skfwer._warnings import warnings_ignored
from skfwer.scores._measure import measure_columns
from skfwer.scores._moments import ratio
from skfwer.scores._offers import Projection
from skfwer.scores._ranks import ranked
from skfwer.scores._scorer import Scorer
from skfwer.scores._targets import Classes

Tail = Callable[[np.ndarray], np.ndarray]

_MOST_CLASSES = 65  # the product grows with the classes, and the general path does not


def scored_strengths(scorer: Scorer, X: Matrix, shuffles: np.ndarray) -> np.ndarray:
    """Call the score function once for each shuffle. A NaN counts as p = 1."""
    pvalues = np.empty((len(shuffles), X.shape[1]))
    with warnings_ignored:
        for line, rows in zip(pvalues, shuffles, strict=True):
            stop_if_cancelled()
            np.fmin(scorer.shuffled_pvalues(X, rows), 1, out=line)
    return np.negative(pvalues, out=pvalues)


@dataclass(frozen=True)
class Projector:
    """R² of standardised columns on a shuffled, orthonormal basis of the target."""

    projection: Projection
    basis: np.ndarray  # (df, n_rows)

    @classmethod
    def offered_by(cls, scorer: Scorer) -> "Projector | None":
        projection = scorer.offer.projection if scorer.offer else None
        target = scorer.target
        if projection is None:
            return None
        if isinstance(target, Classes) and len(target.labels) > _MOST_CLASSES:
            return None
        if isinstance(target, Classes):
            return cls(projection, np.ascontiguousarray(target.basis().T))
        return cls(
            projection, _standardised(target.values[:, None], projection.on_ranks).T
        )

    def standardise(self, X: Matrix, columns: np.ndarray) -> Matrix:
        """Return the given columns, which have no NaN, ready for `strengths`."""
        on_ranks = self.projection.on_ranks
        if sparse.issparse(X):
            return _standardised(X[:, columns], on_ranks)
        units = np.empty((len(X), len(columns)))

        def fill(span: slice) -> None:
            units[:, span] = _standardised(_gather(X, columns[span]), on_ranks)

        list(thread_map(fill, column_spans(units), work=2 * units.size))
        return units

    def strengths(self, units: Matrix, shuffles: np.ndarray) -> np.ndarray:
        df, n_rows = self.basis.shape
        products = self.basis.take(shuffles, axis=1).reshape(-1, n_rows) @ units
        squares = np.ascontiguousarray(np.square(products, out=products))
        return (
            squares if df == 1 else squares.reshape(df, len(shuffles), -1).sum(axis=0)
        )

    def tail(self, r_squared: np.ndarray) -> np.ndarray:
        # Rounded up, so that a perfect fit that lost a digit still ties with p = 0.
        df, n_rows = self.basis.shape
        return self.projection.tail(np.minimum(r_squared * (1 + 1e-12), 1), n_rows, df)


def _gather(X: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return X.take(columns, axis=1) if X.flags.c_contiguous else X[:, columns]


def _standardised(block: Matrix, on_ranks: bool) -> Matrix:
    """Scale the columns to a spread of 1. Constant ones become 0."""
    if on_ranks:
        block = ranked(block)
    moments = measure_columns(block)
    anchor, offset, spread = moments.anchor[0], moments.offset[0], moments.spread[0]
    if sparse.issparse(block):
        # The basis is centred, so only a column with no zeros needs centring itself.
        full = np.diff(block.indptr) == block.shape[0]
        at = stored_columns(block)
        centred = block.data - (anchor * full)[at] - (offset * full)[at]
        return with_data(block, ratio(centred, spread[at]))
    units = np.subtract(block, anchor, dtype=float)
    units -= offset
    units /= np.where(spread > 0, spread, np.inf)
    return units
