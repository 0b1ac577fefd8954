"""A user-defined score: a function that can be called, and whose output can be checked.

A function may return statistics alone. A permutation test can do with those, once one
decreasing map has turned them into p-values for all columns. The map is their pooled
distribution under a few permutations of the sorted y. It never sees how y pairs with X, so
the test stays exact.
"""

import inspect
import operator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from skfwer._compute.blocks import join_blocks, map_blocks, reduce_whole_columns
from skfwer._compute.inputs import Inputs, opened
from skfwer._design.design import Design
from skfwer._input.columns import (
    Column,
    column_names,
    native,
    number_rows,
)
from skfwer._input.features import Features
from skfwer._input.matrix import (
    INFINITE,
    Block,
    ColumnError,
    Matrix,
    Pair,
    column_major,
    columns_known_as,
    dense,
    read_only,
    refuse_infinite,
)
from skfwer._input.target import RawTarget, read_complete
from skfwer._permutation.schemes import fixed_permutations
from skfwer._permutation.statistics import OnOneScale
from skfwer._score import PermutedColumns, Score, ScoreFunction, ScoreInfo, ScoreResult
from skfwer._warnings import sentence_start, warnings_ignored
from skfwer.procedures._control import rounded_into_range
from skfwer.scores._maker import Options, ScoreMaker, refuse_design, why_no_least_effect

_ADJUST_INSTEAD = (
    "Use f_classif, kruskal_classif, f_regression, spearman_regression or logrank_survival "
    "from skfwer.scores. Or give your function a parameter named covariates, and pass the "
    "confounders, or the groups as text, as covariates."
)
_POOLED = "The score gives statistics alone, which one map for all columns turns into p-values."
_OWNERS = {"sklearn": "scikit-learn's", "scipy": "SciPy's", "skfwer": "skfwer's"}

# These change results.

# The map should know a tail of about 1 / 2,000, and each permutation costs a call.
_POOLED_STATISTICS = 2000
_MIN_PERMUTATIONS = 3
_MAX_PERMUTATIONS = 10
# Of the pooled statistics, whose mean excess gives the scale beyond them.
_TAIL_SHARE = 0.05
_TAIL_POWER = 20  # so that p falls about exponentially there, and yet never reaches 0


def function_name(function: object) -> str:
    while isinstance(function, partial):
        function = function.func
    return getattr(function, "__name__", None) or repr(function)


def user_info(function: object) -> ScoreInfo:
    inner = function
    while isinstance(inner, partial):
        inner = inner.func
    # functools.wraps copies __module__, but a function's globals tell where it is from.
    module = getattr(inner, "__globals__", {}).get("__name__", "")
    name = (
        f"{_OWNERS.get(module.split('.')[0], 'the user-defined score')}"
        f" {function_name(inner)}"
    )
    return ScoreInfo(
        name,
        function_name(inner),
        RawTarget,
        cannot_adjust=_ADJUST_INSTEAD,
        no_direction=(
            "Use a score from skfwer.scores, or return one-sided p-values from yours."
        ),
        sees_all_columns=True,
        user_defined=True,
    )


class UserMaker(ScoreMaker):
    @classmethod
    def calling(cls, function: ScoreFunction) -> "UserMaker":
        return cls(UserScore, user_info(function))

    def why_refused(self, options: Options) -> str | None:
        name = self.info.name
        if options.pvalue_method == "corrected" and self.stand_in is None:
            return (
                f"pvalue_method='corrected' does not work with {name}, whose null"
                " distribution is unknown. Use a score from skfwer.scores, or"
                " method='permutation' with pvalue_method='auto'."
            )
        if options.missing == "test":
            return (
                f"missing='test' does not work with {name}, which deals with NaN itself. Use a"
                " score from skfwer.scores, or add indicators with MissingIndicator."
            )
        return why_no_least_effect(self.info, options) or super().why_refused(options)

    def read_features(self, inputs: Inputs) -> Features:
        return inputs.features(takes_text=False)


def _takes_covariates(function: ScoreFunction) -> bool:
    try:
        return "covariates" in inspect.signature(function).parameters
    except (TypeError, ValueError):  # compiled functions may have no signature
        return False


class PooledTail(NamedTuple):
    """The map from statistics to p-values."""

    statistics: NDArray  # distinct and ascending
    log_pvalues: NDArray
    scale: float

    @classmethod
    def of(cls, pooled: NDArray) -> "PooledTail":
        pooled = np.sort(pooled[np.isfinite(pooled)])
        if not len(pooled):
            pooled = np.zeros(1)
        statistics, n_below = np.unique(pooled, return_index=True)
        top = pooled[int(len(pooled) * (1 - _TAIL_SHARE)) :]
        scale = np.mean(top - top[0]) or np.ptp(pooled) or 1
        return cls(statistics, np.log1p(-n_below / len(pooled)), scale)

    def __call__(self, statistic: NDArray) -> NDArray:
        beyond = np.maximum(statistic - self.statistics[-1], 0) / self.scale
        log_pvalues = np.interp(statistic, self.statistics, self.log_pvalues)
        return np.exp(log_pvalues - _TAIL_POWER * np.log1p(beyond / _TAIL_POWER))


@dataclass(frozen=True)
class UserScore(Score):
    target: RawTarget
    function: ScoreFunction
    given_info: ScoreInfo
    covariates: object = None  # in the user's container
    tail: PooledTail | None = None  # if the function gives no p-values

    side = 0
    null = None

    @classmethod
    def of(
        cls,
        function: ScoreFunction,
        y: Column | None,
        n_rows: int,
        design: Design | None,
    ) -> "UserScore":
        info = user_info(function)
        if design and design.within_groups:
            refuse_design(info, design)
        if design and design.has_covariates and not _takes_covariates(function):
            refuse_design(info, design)
        target = (
            RawTarget(y.values) if y else RawTarget(np.zeros(n_rows), is_given=False)
        )
        return cls(target, function, info, design.given_covariates if design else None)

    @property
    def gives_statistics_alone(self) -> bool:
        return self.tail is not None

    @cached_property
    def info(self) -> ScoreInfo:
        return (
            replace(self.given_info, remark=_POOLED) if self.tail else self.given_info
        )

    def compute(self, X: Matrix) -> ScoreResult:
        """The p-values are empty if the function gives none, and there is no `tail`."""
        return join_blocks(reduce_whole_columns(self._checked_call, operator.add, X))

    def for_permutations(self, X: Block, columns: NDArray) -> list[PermutedColumns]:
        return [_Called(self, X, columns)]

    def pooled_tail(self, X: Matrix, blocks: NDArray | None) -> PooledTail:
        codes = number_rows(self.target.values, in_order=True)
        strata = np.zeros_like(codes) if blocks is None else blocks
        sorted_rows = np.empty_like(codes)
        sorted_rows[np.argsort(strata, kind="stable")] = np.lexsort((codes, strata))
        count = max(_POOLED_STATISTICS // X.shape[1], _MIN_PERMUTATIONS)
        drawn = fixed_permutations(len(codes), min(count, _MAX_PERMUTATIONS), blocks)
        with warnings_ignored():
            scores = (
                replace(self, target=self.target.take(r)) for r in sorted_rows[drawn]
            )
            pooled = [score.compute(X).statistic for score in scores]
        return PooledTail.of(np.concatenate(pooled))

    def call(self, X: Block, y: NDArray | None) -> ScoreResult:
        more = {} if self.covariates is None else {"covariates": self.covariates}
        name = sentence_start(self.info.name)
        s = X.shape[1]
        try:
            output = self.function(read_only(X), y, **more)
        except ValueError as error:
            if "read-only" not in str(error):
                raise
            raise ValueError(
                f"{name} needs to write to X, which it gets read-only so that your data stay "
                "unchanged. Make it work on X.copy()."
            ) from error
        statistic, pvalue = _unpack(output)
        if s == 2 and isinstance(output, list) and np.isscalar(pvalue):
            statistic = output  # a list of two statistics
            pvalue = None
        statistic = _as_vector(statistic, f"{name} returned statistics", s)
        if pvalue is None:
            pvalue = self.tail(statistic) if self.tail else np.empty(0)
            return ScoreResult(statistic, pvalue)
        pvalue = _as_vector(pvalue, f"{name} returned p-values", s)
        pvalue = rounded_into_range(pvalue)
        outside = (pvalue < 0) | (pvalue > 1)
        if outside.any():
            raise ValueError(
                f"{name} returned the p-value {pvalue[outside][0]}, outside [0, 1]. The "
                "order must be (statistics, pvalues)."
            )
        return ScoreResult(statistic, pvalue)

    def _checked_call(self, X: Block, _: slice) -> list[ScoreResult]:
        if isinstance(X, np.ndarray) or np.isinf(X.data).any():
            map_blocks(refuse_infinite, X)
        y = self.target.values.copy() if self.target.is_given else None
        return [self.call(X, y)]


class _Called:
    """The function gets all of X for each permutation, just as it did for the true y."""

    cost = 0

    def __init__(self, score: UserScore, X: Block, columns: NDArray) -> None:
        self.score = score
        self.X = X
        self.columns = columns

    def statistics(self, permutations: NDArray) -> OnOneScale:
        with warnings_ignored():
            y = self.score.target.values
            call = self.score.call
            pvalues = [
                call(self.X, y[rows]).pvalue[self.columns] for rows in permutations
            ]
        return OnOneScale(-np.fmin(pvalues, 1))


def _unpack(output: Any) -> tuple[Any, Any]:
    """Return the statistics, and the p-values or None."""
    if hasattr(output, "statistic"):
        return output.statistic, getattr(output, "pvalue", None)
    if isinstance(output, tuple | list) and len(output) == 2:
        return output[0], output[1]
    return output, None


def _as_vector(values: Any, what: str, n_columns: int) -> NDArray:
    """Return a new float64 array with one number for each column."""
    try:
        if values is None or np.iscomplexobj(values):
            raise TypeError("they are None" if values is None else "they are complex")
        vector = np.ma.filled(np.asanyarray(values).astype(float), np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{what} that are not real numbers: {error}") from error
    if vector.shape not in {(n_columns,), (1, n_columns)}:
        raise ValueError(
            f"{what} of shape {vector.shape}, but X has {n_columns} columns and each needs "
            "one. A score must return (statistics, pvalues), or statistics alone."
        )
    return np.asarray(vector).ravel()


# Users' pickles name this function by this module, so neither may move.
def columnwise(test: ScoreFunction) -> ScoreFunction:
    """Make a score function of a test on one column.

    Parameters
    ----------
    test : callable
        `test(x, y)` gets one column as a dense float64 array, and y, both without the
        rows where the column is NaN. It returns `(statistic, pvalue)`, or an object
        with those attributes, as SciPy's tests do. For `method="permutation"`, a statistic
        alone will do. It is not called when the column, or y on its rows, is constant: such
        a column gets statistic 0 and p-value 1.

    Returns
    -------
    score_func : callable
        `score_func(X, y)`, for dense, sparse or Dask X. It can be pickled if `test`
        can.

    Notes
    -----
    The p-values are as valid as those of `test`. It runs in a Python loop, which is
    far slower than the built-in scores.

    Examples
    --------
    >>> from scipy.stats import kendalltau
    >>> from skfwer.scores import columnwise
    >>> kendall_regression = columnwise(kendalltau)
    >>> kendall_regression([[1], [2], [3], [4]], [10, 20, 30, 40])
    (array([1.]), array([0.08333333]))
    """
    if not callable(test):
        raise TypeError(f"test must be a function of (x, y); got {test!r}.")
    return Columnwise(test)


@dataclass(frozen=True, repr=False)
class Columnwise:
    test: ScoreFunction

    def __call__(self, X: object, y: object = None) -> Pair | NDArray:
        with columns_known_as(column_names(native(X))), opened(X, y=y) as inputs:
            matrix = cast(Matrix, inputs.features(takes_text=False))
            y = inputs.y
            target = None if y is None else read_complete(y, matrix.shape[0]).values
            if target is not None and _is_constant(target):
                raise ValueError("y is constant: it has only one class or value.")
            test = partial(self._test_columns, target)
            outputs = reduce_whole_columns(test, operator.add, matrix)
        statistics, pvalues = zip(*outputs, strict=True)
        if any(pvalue is None for pvalue in pvalues):
            return np.array(statistics)
        return np.array(statistics), np.array(pvalues)

    def __reduce__(self) -> tuple[ScoreFunction, tuple[ScoreFunction]]:
        return columnwise, (self.test,)

    def __repr__(self) -> str:
        return f"columnwise({function_name(self.test)})"

    def _test_columns(self, y: NDArray | None, X: Block, _: slice) -> list[tuple]:
        X = column_major(X)
        outputs = list[tuple]()
        for j in range(X.shape[1]):
            column = dense(X[:, j : j + 1])[:, 0]
            if np.isinf(column).any():
                raise ColumnError(j, INFINITE)
            observed = ~np.isnan(column)
            x = column[observed].astype(float)
            target = None if y is None else y[observed]
            if _is_constant(x) or (target is not None and _is_constant(target)):
                outputs.append((0.0, 1.0))
                continue
            try:
                statistic, pvalue = _unpack(self.test(x, target))
                pvalue = None if pvalue is None else _as_number(pvalue)
                outputs.append((_as_number(statistic), pvalue))
            except (ValueError, ArithmeticError) as error:
                raise ColumnError(j, f"failed in {self!r}: {error}") from error
        return outputs


def _as_number(value: object) -> float:
    return np.asarray(value, dtype=float).item()


def _is_constant(values: NDArray) -> bool:
    return bool((values == values[:1]).all())
