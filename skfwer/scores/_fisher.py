"""Fisher's exact test."""

from functools import cached_property
from typing import Any

import numpy as np

from skfwer._data.blocks import map_column_blocks
from skfwer._data.features import as_columns
from skfwer._data.matrix import Matrix, refuse_columns
from skfwer._data.target import Classes
from skfwer._design.design import Design
from skfwer._families.base import HypothesisTest, Observed, PValues
from skfwer._families.builtin import implements
from skfwer._families.summed import Cells, Formula
from skfwer._families.tables import LevelsByClass
from skfwer._kernel.effects import Effects
from skfwer._kernel.measure import Scores
from skfwer._kernel.moments import ratio
from skfwer._kernel.tables import count_tables
from skfwer._scoring.study import run_score
from skfwer._tails.hypergeometric import fisher_log_pvalues

_MOST_TABLES = 2**22


class Fisher(LevelsByClass):
    titles = "Fisher's exact test", "Fisher's exact test"
    instead_when_adjusting = "Use contingency_classif, which tests the shares."

    def read_features(self, X: Any) -> Any:
        return as_columns(X, binary_amounts=True)

    def _within(self, design: Design) -> HypothesisTest:
        if design.averaged_into is not None and not design.adjusts:
            raise ValueError(
                f"{self.name} does not work with groups, because its counts cannot be "
                f"averaged. {self.instead_when_adjusting}"
            )
        return super()._within(design)

    def check_classes(self, labels: np.ndarray, sizes: np.ndarray) -> None:
        super().check_classes(labels, sizes)
        if len(labels) > 2:
            raise ValueError(
                f"fisher_classif needs two classes, and y has {len(labels)}. Use "
                "contingency_classif."
            )

    def observe(self, X: Matrix) -> Observed:
        (tables,) = map_column_blocks(_two_by_two, X, self.target)
        log_pvalues = fisher_log_pvalues(tables, self.side)
        size_a, size_b, low, seen = tables.T.astype(float)
        n = size_a + size_b
        phi = ratio(seen * n - low * size_a, np.sqrt(size_a * size_b * low * (n - low)))
        effects = Effects.of_classes(n, phi**2, np.array([-phi, phi]))
        statistics = np.abs(log_pvalues) / np.log(10)
        return Observed(statistics, np.exp(log_pvalues), effects=effects)

    @cached_property
    def null(self) -> None:
        """Its p-values are permutation p-values already."""

    def formula(
        self, sizes: np.ndarray, levels: Matrix, gaps: Matrix | None
    ) -> Formula:
        products = super().formula(sizes, levels, gaps).products
        return Formula(
            products, _KnownTables(self.target.sizes, sizes, self.side), None
        )

    def describe(self, pvalues: PValues) -> list[str]:
        return [
            f"The p-values are the exact ones of {self.name}.",
            f"They assume independent {self.units}.",
        ]


def _two_by_two(block: Matrix, target: Classes) -> tuple[np.ndarray]:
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
    return (np.column_stack([sizes, at_value.sum(axis=1), at_value[:, 0]]),)


class _KnownTables:
    """Shuffles repeat a few tables, so each p-value is computed once and then looked up."""

    def __init__(self, sizes: np.ndarray, level_sizes: np.ndarray, side: int) -> None:
        self.side = side
        self.sizes, n = sizes, level_sizes.sum(axis=0)
        margins = np.column_stack([sizes.sum() - n, level_sizes[1]]).astype(int)
        self.margins, kind = np.unique(margins, axis=0, return_inverse=True)
        self.shape = len(self.margins), *(self.margins.max(axis=0) + 1).tolist()
        self.first_key = kind.ravel() * float(self.shape[1] * self.shape[2])
        size = self.first_key.max() + self.shape[1] * self.shape[2]
        self.known = np.full(int(size), np.nan) if size <= _MOST_TABLES else None

    def __call__(self, seen: np.ndarray, gaps: np.ndarray | None = None) -> Cells:
        keys = self.first_key + seen[0]
        if gaps is not None:
            keys += gaps[0] * np.array([float(self.shape[2])])
        keys = keys.astype(np.int64)
        if self.known is None:
            distinct, which = np.unique(keys, return_inverse=True)
            return Cells(self._strengths(distinct)[which].reshape(keys.shape), None)
        found = self.known.take(keys)
        if (new := np.isnan(found)).any():
            # The other tables with these margins come at no extra cost.
            margins = np.unique(keys[new] // self.shape[2])[:, None]
            related = (margins * self.shape[2] + np.arange(self.shape[2])).ravel()
            self.known[related] = self._strengths(related)
            found = self.known.take(keys)
        return Cells(found, None)

    def _strengths(self, keys: np.ndarray) -> np.ndarray:
        kind, lost, seen = np.unravel_index(keys, self.shape)
        n_missing, drawn = self.margins[kind].T
        size, other = self.sizes[1] - lost, self.sizes[0] - (n_missing - lost)
        possible = seen.clip(drawn - other, np.minimum(size, drawn))
        return -np.exp(
            fisher_log_pvalues(
                np.column_stack([size, other, drawn, possible]), self.side
            )
        )


@implements(Fisher)
def fisher_classif(X: Any, y: Any) -> Scores:
    """Test each two-valued column for independence of two classes, exactly.

    The p-values equal those of the two-sided `scipy.stats.fisher_exact`.

    Parameters
    ----------
    X : {array-like, sparse matrix, Dask array} of shape (n_samples, n_features)
        Features with at most two values each. NaN is skipped.
    y : array-like of shape (n_samples,)
        Labels of two classes.

    Returns
    -------
    statistics : ndarray of shape (n_features,)
        -log10 of the p-value, so that larger is stronger, which the odds ratio is not.
    pvalues : ndarray of shape (n_features,)
        Two-sided p-values.

    Notes
    -----
    The p-values are valid for any number of independent rows, however rare the
    feature. Where it fails is power: few tables are possible for a rare feature, so
    its p-value cannot be small. `method="permutation"` wins some of that back.

    Examples
    --------
    >>> from skfwer.scores import fisher_classif
    >>> _, pvalues = fisher_classif([[1]] * 4 + [[0]] * 4, [0] * 4 + [1] * 4)
    >>> pvalues
    array([0.02857143])
    """
    return run_score(fisher_classif, X, y)
