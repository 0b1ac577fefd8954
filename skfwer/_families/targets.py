"""One test of a feature for each of several targets, as shuffles of whole rows of y see it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skfwer._data.columns import number_rows
from skfwer._data.matrix import Matrix
from skfwer._data.target import Numbers
from skfwer._design.adjustment import blocks_for
from skfwer._design.design import Design
from skfwer._design.shuffles import AllRelabellings, Shuffles, choose_shuffles
from skfwer._families.base import HypothesisTest
from skfwer._families.several import Piece, Several
from skfwer._kernel.moments import two_pass_moments


@dataclass(frozen=True, eq=False, kw_only=True)
class Targets(Several):
    """Its own target numbers the distinct rows of y."""

    tests: list[HypothesisTest]
    design: Design

    @classmethod
    def of(cls, tests: list[HypothesisTest], design: Design) -> HypothesisTest:
        if len(tests) == 1:
            return tests[0]
        codes = np.zeros(len(tests[0].target.values), np.intp)
        for test in tests:
            own = number_rows(test.target.values, in_order=True)
            codes = number_rows(codes * (own.max() + 1) + own, in_order=True)
        # The target with the most orders bounds what any feature can get.
        inner = min(
            tests, key=lambda test: test.null.least_pvalue() if test.null else 0
        )
        return cls(
            inner.name, Numbers(codes * 1.0), inner=inner, tests=tests, design=design
        )

    def pieces(self, block: Matrix) -> list[Piece]:
        return [Piece(test, block, np.arange(block.shape[1])) for test in self.tests]

    @cached_property
    def blocks(self) -> np.ndarray | None:
        """With a numeric covariate, rows must be alike in what is predicted of all of y."""
        if self.shuffles_exactly:
            return self.inner.blocks
        y = np.column_stack(
            [two_pass_moments(test.target.columns())[1] for test in self.tests]
        )
        return blocks_for(self.design, y)

    def shuffles(self, most: int, seed: int) -> Shuffles:
        codes = self.target.values.astype(np.intp)
        if not self.shuffles_exactly:  # residuals differ where y ties
            codes = np.arange(len(codes))
        return choose_shuffles(codes, self.blocks, most, seed)

    def n_renamings(self, shuffles: AllRelabellings) -> int:
        return 1
