"""A column of labels under a design: one test for the indicator of each level."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from skfwer._data.chunks import in_memory
from skfwer._data.matrix import (
    BLOCK_ELEMENTS,
    Matrix,
    columns_known_as,
    dense,
    some_columns,
    spans,
)
from skfwer._data.target import Classes, Target
from skfwer._design.design import Design
from skfwer._families.base import HypothesisTest, Observed
from skfwer._families.several import Piece, Several
from skfwer._kernel.effects import Effects
from skfwer._kernel.tables import Tables, count_tables


@dataclass(frozen=True, eq=False, kw_only=True)
class EachLevel(Several):
    """Labels cannot be averaged, but their indicators can. So it takes the rows as given."""

    design: Design
    # Raises for columns that are no labels.
    check: Callable[[Tables], None] | None = None

    @classmethod
    def of(cls, inner: HypothesisTest, design: Design, **more: Any) -> "EachLevel":
        return cls(inner.name, inner.target, inner=inner, design=design, **more)

    def for_categories(self, design: Design) -> HypothesisTest:
        return replace(self, check=None)

    def observe(self, X: Matrix) -> Observed:
        observed = super().observe(X)
        assert observed.effects
        n_rows, effect, _ = observed.effects
        effect = effect if self.inner.side else np.abs(effect)
        return observed._replace(effects=Effects.of_numbers(n_rows, effect))

    def pieces(self, block: Matrix) -> list[Piece]:
        indicators, owner = self._indicators(dense(block))
        return [Piece(self.inner, self.design.averaged(indicators), owner)]

    def finds_ordered_visits(self, X: Matrix) -> bool:
        if not self.design.within_groups:
            return False
        columns = some_columns(X.shape[1], 64)
        with columns_known_as(columns):
            return self.inner.finds_ordered_visits(
                self.pieces(in_memory(X[:, columns]))[0].X
            )

    def owes_to_its_model(self, X: Matrix, found: np.ndarray) -> bool:
        if not self.design.has_covariates:
            return False
        _, indicators, owner = self.pieces(in_memory(X[:, found]))[0]
        pvalues = self.inner.observe(indicators).pvalues
        best = np.lexsort((pvalues, owner))[np.unique(owner, return_index=True)[1]]
        return self.inner.owes_to_its_model(indicators, best)

    @property
    def title(self) -> str:
        return f"each level by {self.inner.title}"

    @property
    def read_target(self) -> Target | None:
        return self.inner.read_target

    @property
    def assumes_normality(self) -> bool:
        return False

    def _indicators(self, block: np.ndarray) -> tuple[Matrix, np.ndarray]:
        """Return the indicators, with NaN where the column has it, and their columns."""
        tables = count_tables(block, Classes.single(len(block)))
        if self.check:
            self.check(tables)
        # Two levels need one indicator, and a column that is all NaN gets one too.
        n_levels, first = tables.total(), np.diff(tables.column, prepend=-1) > 0
        wanted = ~(first & (n_levels[tables.column] == 2))
        empty = np.flatnonzero(n_levels == 0)
        owner = np.r_[tables.column[wanted], empty]
        order = np.argsort(owner, kind="stable")
        owner, level = owner[order], np.r_[tables.value[wanted], empty][order]
        marks = []
        for span in spans(len(owner), BLOCK_ELEMENTS // len(block)):
            values = block[:, owner[span]]
            marks.append(
                sparse.csc_array(
                    np.where(np.isnan(values), np.nan, values == level[span])
                )
            )
        return sparse.hstack(marks, format="csc"), owner
