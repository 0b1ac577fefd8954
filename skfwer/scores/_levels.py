"""A test for each level of a column of labels, where a table will not do."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from skfwer._compute.blocks import map_blocks
from skfwer._compute.tables import count_tables
from skfwer._design.design import Design
from skfwer._input.matrix import BLOCK_ELEMENTS, Block, Matrix, dense, slices
from skfwer._score import LeastEffect, ScoreInfo, ScoreResult
from skfwer.scores._bonferroni import BonferroniMin
from skfwer.scores._tables import refuse_unless_labels


@dataclass(frozen=True)
class EachLevel(BonferroniMin):
    """Labels cannot be averaged or filtered, but their indicators can."""

    design: Design | None
    name: str  # of the score function
    checks_columns: bool = False  # whether to refuse those that do not look like labels

    @cached_property
    def info(self) -> ScoreInfo:
        info = self.scores[0].info
        test = f"level-by-level {info.test}"
        return ScoreInfo(
            self.name,
            test,
            info.target_type,
            remark=(
                "A column of labels has one test for each level, and gets the smallest"
                " p-value times their number."
            ),
            variants=info.variants,
            takes_labels=True,
            joins_tests=True,
        )

    def floor(
        self, X: Matrix, result: ScoreResult, least: LeastEffect | None
    ) -> NDArray | None:
        if least is None:
            return None
        return np.concatenate(map_blocks(self._best_beyond, X, least))

    def _best_beyond(self, block: Block, least: LeastEffect) -> NDArray:
        pvalues = np.ones(block.shape[1])
        for at, ((score, tested, owner),), n_tests in self.pieces(block):
            each = np.asarray(score.floor(tested, score.compute(tested), least))
            np.minimum.at(pvalues, at.start + owner, each * n_tests[owner])
        return pvalues

    def expanded(self, block: Block) -> tuple[Block, NDArray]:
        values = dense(block)
        tables = count_tables(values)
        if self.checks_columns:
            refuse_unless_labels(tables, self.side)
        # Two levels need one indicator, and a column that is all NaN gets one too.
        n_levels = tables.total()
        is_first = np.diff(tables.column, prepend=-1) > 0
        wanted = ~(is_first & (n_levels[tables.column] == 2))
        empty = np.flatnonzero(n_levels == 0)
        owner = np.r_[tables.column[wanted], empty]
        level = np.r_[tables.value[wanted], empty]
        order = np.argsort(owner, kind="stable")
        owner = owner[order]
        level = level[order]
        indicators = []
        for at in slices(len(owner), BLOCK_ELEMENTS // len(values)):
            some = values[:, owner[at]]
            marks = np.where(np.isnan(some), np.nan, some == level[at])
            indicators.append(sparse.csc_array(marks))
        tested = sparse.hstack(indicators, format="csc")
        return self.design.averaged(tested) if self.design else tested, owner
