"""R² of complete columns under many shuffles, by one matrix product."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from skfwer._data.matrix import Matrix, column_spans, columns_where, gather_columns
from skfwer._families.paths import Path, Sieve
from skfwer._kernel.scaling import column_totals
from skfwer._tails.coarse import log_bounds, on_one_side
from skfwer._tails.f_test import one_sided
from skfwer._tails.shuffled import NominalTail
from skfwer._utils.threads import thread_map_with_blas


@dataclass(frozen=True)
class RSquaredTail:
    """With a `side`, R² is negative for an effect on the other side."""

    tail: NominalTail
    n_rows: int
    df: int
    side: int = 0

    def __call__(self, r_squared: np.ndarray) -> np.ndarray:
        # Rounded up, so that a perfect fit that lost a digit still ties with p = 0.
        pvalues = self.tail(
            np.minimum(np.abs(r_squared) * (1 + 1e-12), 1), self.n_rows, self.df
        )
        return one_sided(pvalues, r_squared) if self.side else pvalues

    def bounds(self, r_squared: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        size = np.array([float(self.n_rows)])
        if not self.side:
            return log_bounds(self.tail, self.df, r_squared, size)
        return on_one_side(
            *log_bounds(self.tail, self.df, np.abs(r_squared), size), r_squared
        )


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
        if self.tail.side:
            signed = np.ascontiguousarray(self.tail.side * products * np.abs(products))
            unmoved = np.flatnonzero(signed[0] == 0)
            signed[
                :, unmoved[column_totals(abs(scaled[:, unmoved])) == 0]
            ] = -1  # p = 1
            return signed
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
