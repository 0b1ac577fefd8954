"""R² of complete columns under many shuffles, by one matrix product."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from skfwer._data.matrix import Matrix, column_spans, columns_where, gather_columns
from skfwer._families.base import Path, Sieve
from skfwer._tails.shuffled import NominalTail
from skfwer._utils.threads import thread_map_with_blas


@dataclass(frozen=True)
class RSquaredTail:
    tail: NominalTail
    n_rows: int
    df: int

    def __call__(self, r_squared: np.ndarray) -> np.ndarray:
        # Rounded up, so that a perfect fit that lost a digit still ties with p = 0.
        return self.tail(np.minimum(r_squared * (1 + 1e-12), 1), self.n_rows, self.df)


@dataclass(frozen=True)
class Projector:
    scaled: Callable[[Matrix], Matrix]  # brings columns to the length 1
    bases: Callable[[np.ndarray], np.ndarray]  # of shuffled y: (df, shuffles, rows)
    tail: RSquaredTail

    def paths(
        self,
        X: Matrix,
        panel: slice,
        sieve: Sieve,
        with_gaps: Callable[..., Iterator[Path]],
    ) -> Iterator[Path]:
        """Leave the columns that have NaN to `with_gaps(X, columns, sieve)`."""
        columns = np.arange(panel.start, panel.stop)
        gappy = columns_where(np.isnan, X[:, panel])
        if not gappy.all():
            whole = columns[~gappy][sieve.arrange(columns[~gappy])]
            statistics = partial(self.statistics, self._gathered(X, whole))
            yield Path(whole, statistics, self.tail)
        if gappy.any():
            yield from with_gaps(X, columns[gappy], sieve)

    def statistics(self, scaled: Matrix, shuffles: np.ndarray) -> np.ndarray:
        bases = self.bases(shuffles)
        df, n_shuffles, n_rows = bases.shape
        products = bases.reshape(-1, n_rows) @ scaled
        squares = np.ascontiguousarray(np.square(products, out=products))
        return squares if df == 1 else squares.reshape(df, n_shuffles, -1).sum(axis=0)

    def _gathered(self, X: Matrix, columns: np.ndarray) -> Matrix:
        if sparse.issparse(X):
            return self.scaled(X[:, columns])
        scaled = np.empty((len(X), len(columns)))

        def fill(span: slice) -> None:
            scaled[:, span] = self.scaled(gather_columns(X, columns[span]))

        spans, work = column_spans(scaled), 2 * scaled.size
        with thread_map_with_blas(fill, spans, work=work) as done:
            list(done)
        return scaled
