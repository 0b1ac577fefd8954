"""A score function from elsewhere: it can be called, and its output checked."""

import inspect
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from skfwer._data.blocks import map_column_blocks, map_whole_columns
from skfwer._data.columns import number_rows
from skfwer._data.features import as_matrix
from skfwer._data.matrix import Matrix, read_only, refuse_infinite
from skfwer._data.target import Target, guessed_target
from skfwer._design.adjustment import blocks_for
from skfwer._design.design import Design
from skfwer._design.shuffles import Shuffles, choose_shuffles
from skfwer._families.base import HypothesisTest, Observed, Options, PValues
from skfwer._kernel.measure import Scores


@dataclass(frozen=True, eq=False)
class Foreign(HypothesisTest):
    """Its target is y as a plain array, or None."""

    function: Any = None
    design: Design | None = None  # if it has covariates for the function

    requires_y = takes_several_targets = False
    instead_when_adjusting = (
        "Use f_classif, kruskal_classif, f_regression, spearman_regression or "
        "logrank_survival from skfwer.scores. Or give your function a parameter named "
        "covariates, and pass the confounders, or the groups as text, as covariates."
    )

    def read_features(self, X: Any) -> Matrix:
        return as_matrix(X)

    def check_options(self, options: Options) -> None:
        if options.pvalue_method == "corrected":
            raise ValueError(
                f"pvalue_method='corrected' does not work with {self.name}: only the scores "
                "in skfwer.scores can be corrected. Use one of those, or "
                "method='permutation' with pvalue_method='auto'."
            )
        if options.alternative != "two-sided":
            raise ValueError(
                f"alternative={options.alternative!r} does not work with {self.name}, whose "
                "direction is unknown. Use a score from skfwer.scores, or let your function "
                "return one-sided p-values."
            )
        if options.per_class:
            raise ValueError(
                f"per_class=True does not work with {self.name}. Use a score from "
                "skfwer.scores, or test the classes inside your function."
            )

    def given(self, design: Design) -> "Foreign":
        if design.within_groups or (
            design.adjusts and not _names_covariates(self.function)
        ):
            self._refuse_to_adjust(design)
        y = None if design.y is None else design.y.values
        return replace(self, target=y, design=design if design.adjusts else None)

    @property
    def read_target(self) -> Target | None:
        return None if self.target is None else guessed_target(self.target)

    @property
    def blocks(self) -> np.ndarray | None:
        target = self.design and self.read_target
        return (
            blocks_for(self.design, target.columns())
            if self.design and target
            else None
        )

    def two_sided(self, X: Matrix) -> Observed:
        statistics, pvalues = map_whole_columns(self._check_and_call, X)
        return Observed(statistics, pvalues)

    def shuffles(self, most: int, seed: int) -> Shuffles:
        if self.target is None:
            raise ValueError(
                "method='permutation' shuffles y, so it requires y to be passed, but the "
                "target y is None."
            )
        return choose_shuffles(
            number_rows(self.target, in_order=True), self.blocks, most, seed
        )

    def shuffled_pvalues(self, X: Matrix, rows: np.ndarray) -> np.ndarray:
        return self._call(X, self.target[rows])[1]

    @property
    def subject(self) -> str:
        return f"the nominal p-values of {self.name}, which cannot be checked,"

    def describe_model(self, pvalues: PValues | None) -> list[str]:
        if not self.design:
            return []
        sentences = [f"It is left to {self.name} to allow for them."]
        if pvalues is None:
            sentences.append(
                "y is shuffled within factor levels, which is exact; with a numeric "
                "covariate, also among rows with a similar predicted y, which is approximate."
            )
        return sentences

    def _check_and_call(self, X: Matrix) -> Scores:
        if not sparse.issparse(X) or np.isinf(X.data).any():
            map_column_blocks(_refuse_infinite, X)
        return self._call(X, None if self.target is None else self.target.copy())

    def _call(self, X: Matrix, y: np.ndarray | None) -> Scores:
        more = {"covariates": self.design.given_covariates} if self.design else {}
        try:
            output = self.function(read_only(X), y, **more)
        except ValueError as error:
            if "read-only" not in str(error):
                raise
            raise ValueError(
                f"{self.name} needs to write to X, which it gets "
                "read-only so that your data stay unchanged. Make it work on X.copy()."
            ) from error
        return _checked_output(output, self.function, X.shape[1])


def _names_covariates(function: Any) -> bool:
    try:
        return "covariates" in inspect.signature(function).parameters
    except (TypeError, ValueError):  # compiled functions may have no signature
        return False


def function_name(function: Any) -> str:
    while isinstance(function, partial):
        function = function.func
    return getattr(function, "__name__", None) or repr(function)


def unpack(output: Any, function: Any) -> tuple[Any, Any]:
    if hasattr(output, "statistic") and hasattr(output, "pvalue"):
        return output.statistic, output.pvalue
    if isinstance(output, tuple | list) and len(output) == 2 and output[1] is not None:
        return output[0], output[1]
    raise ValueError(
        f"{function_name(function)} returned no p-values, and an error rate cannot be "
        "controlled without them. It must return (statistics, pvalues), or an object "
        "with .statistic and .pvalue; see skfwer.scores for functions that do."
    )


def _checked_output(output: Any, function: Any, n_columns: int) -> Scores:
    """Return new float64 arrays with one statistic and one p-value for each column."""
    name = function_name(function)
    statistics, pvalues = unpack(output, function)
    statistics = _as_vector(statistics, f"{name} returned statistics", n_columns)
    pvalues = _as_vector(pvalues, f"{name} returned p-values", n_columns)
    outside = (pvalues < 0) | (pvalues > 1)
    if outside.any():
        raise ValueError(
            f"{name} returned the p-value {pvalues[outside][0]}, outside [0, 1]. The "
            "order must be (statistics, pvalues)."
        )
    return statistics, pvalues


def _as_vector(values: Any, what: str, n_columns: int) -> np.ndarray:
    try:
        if np.iscomplexobj(values):
            raise TypeError("they are complex")
        vector = np.ma.filled(np.asanyarray(values).astype(float), np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{what} that are not real numbers: {error}") from error
    if vector.shape not in {(n_columns,), (1, n_columns)}:
        raise ValueError(
            f"{what} of shape {vector.shape}, but X has {n_columns} columns and each "
            "needs one."
        )
    return np.asarray(vector).ravel()


def _refuse_infinite(block: Matrix) -> tuple[()]:
    refuse_infinite(block)
    return ()
