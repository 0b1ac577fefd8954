"""X, y and the design, read and checked, and ready to be scored."""

from dataclasses import dataclass
from typing import Any

from skfwer._data.matrix import Matrix
from skfwer._scoring.design import Design
from skfwer._scoring.scorer import Scorer


@dataclass(frozen=True)
class Study:
    X: Matrix  # with the rows of each group averaged
    scorer: Scorer
    design: Design

    @classmethod
    def read(
        cls, score_func: Any, X: Matrix, y: Any, groups: Any, covariates: Any
    ) -> "Study":
        design = Design.read(y, groups, covariates, X.shape[0])
        X = design.averaged(X)
        return cls(X, Scorer.checked(score_func, design, X.shape[0]), design)
