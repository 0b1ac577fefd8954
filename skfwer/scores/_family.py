"""The family of tests: which score each column gets, given y and the design.

There is a test for each pair of a target and a feature, numbered target by target. The numeric
columns take the score that the user chose, and text or categories a test of independence.
"""

import hashlib
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NoReturn, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from skfwer._compute.moments import unit_columns
from skfwer._compute.ranks import ranked
from skfwer._design.adjustment import CovariateModel, blocks_for, choose_model
from skfwer._design.covariates import Covariates
from skfwer._design.design import Design
from skfwer._input.columns import Column, column_names, number_rows, unboxed
from skfwer._input.features import Features, MixedColumns, as_matrix, read_features
from skfwer._input.frames import warn_if_reordered
from skfwer._input.matrix import (
    Pair,
    column_totals,
    columns_known_as,
    with_data,
)
from skfwer._input.target import (
    Classes,
    Numbers,
    RawTarget,
    Survival,
    Target,
    quantity_hint,
    read_complete,
    split_targets,
)
from skfwer._permutation.schemes import PermutationScheme
from skfwer._score import BY_COLUMN, ColumnGroup, Score, ScoreInfo, ScoreResult
from skfwer._warnings import ValidityWarning, sentence_start, warn
from skfwer.scores._adjusted import CovariateAdjusted
from skfwer.scores._binned import binned
from skfwer.scores._bonferroni import BonferroniMin, EachLevel, RepeatedMeasures
from skfwer.scores._linear import Anova, Correlation, Linear, compute_together
from skfwer.scores._tables import AnovaOfTarget, ChiSquared
from skfwer.scores._user import ScoreFunction, UserScore, takes_covariates, user_info

Function = TypeVar("Function", bound=ScoreFunction)

# A quantity that was mistaken for more classes than this would exhaust the memory of work that
# holds a number for each class and row, or of this many moments.
_MAX_MISTAKEN_CLASSES = 200
_MAX_MOMENTS = 2**26
# Stored values for each column, from which looking for empty ones would not pay.
_DENSELY_FILLED = 20

# Kept by identity and not as attributes: functools.wraps copies attributes, and a wrapper that
# changes the result must not inherit the shortcuts.
_BUILT_IN: list[tuple[ScoreFunction, type]] = []


def implements(score_class: type) -> Callable[[Function], Function]:
    """Tell the selectors which `Score` a public function stands for."""

    def register(function: Function) -> Function:
        _BUILT_IN.append((function, score_class))
        return function

    return register


def score_class_of(score_func: object) -> Any:
    """Return None for a user-defined score."""
    return next((cls for function, cls in _BUILT_IN if function is score_func), None)


def info_of(score_func: object) -> ScoreInfo:
    score_class = score_class_of(score_func)
    if score_class is None:
        return user_info(score_func)
    if str(score_func.__module__).startswith("sklearn."):
        return replace(score_class.info, name=user_info(score_func).name)
    return score_class.info


@dataclass(frozen=True)
class Data:
    """What a fit was given, read and checked."""

    score_func: ScoreFunction
    X: Features  # as the score takes it
    y: Column | None
    design: Design | None = None  # if there are groups or covariates
    side: int = 0
    per_class: bool = False
    weights: NDArray | None = None  # of the features
    # If empty columns were left out of X: the column of X that stands for each feature.
    source: NDArray | None = None

    @cached_property
    def weights_key(self) -> bytes | None:
        if self.weights is None:
            return None
        return hashlib.sha256(self.weights.tobytes()).digest()


@dataclass(frozen=True)
class Family:
    data: Data
    names: NDArray  # of the targets
    targets: list[Target | RawTarget]
    # Of the numeric columns for each target, even if there are none.
    scores: list[Score]
    groups: list[ColumnGroup]  # by target, and the numeric columns first
    n_features: int

    @property
    def info(self) -> ScoreInfo:
        return self.scores[0].info

    @property
    def models(self) -> list[CovariateModel]:
        """Those of the targets, if they are adjusted."""
        scores = (innermost(group.score) for group in self._across_targets[0])
        return [each.model for each in scores if isinstance(each, CovariateAdjusted)]

    @property
    def n_tests(self) -> int:
        return len(self.targets) * self.n_features

    @property
    def n_rows(self) -> int:
        return len(self.targets[0].values)

    @property
    def mirrored_classes(self) -> Classes | None:
        """The two classes, if each is set against the rest, which is one two-sided test."""
        target = self.targets[0]
        is_one_test = self.data.per_class and len(self.targets) == 1
        if is_one_test and isinstance(target, Classes):
            return target
        return None

    @cached_property
    def weights(self) -> NDArray | None:
        """One for each test."""
        if self.data.weights is None:
            return None
        return np.tile(self.data.weights, len(self.targets))

    @cached_property
    def by_feature(self) -> list[ColumnGroup]:
        """Groups whose scores join those of all the targets."""
        if len(self.targets) == 1:
            return self.groups
        # The target with the most arrangements bounds what any feature can get, so it leads.
        joined = []
        for alike in self._across_targets:
            scores = sorted((group.score for group in alike), key=_min_pvalue)
            joined.append(alike[0]._replace(score=BonferroniMin(scores)))
        return joined

    @cached_property
    def scheme(self) -> PermutationScheme:
        """How whole rows of y may be permuted."""
        design = self.data.design
        scores = [innermost(group.score) for group in self._across_targets[0]]
        models = self.models
        blocks, exact = (models[0].blocks, models[0].exact) if models else (None, True)
        if isinstance(scores[0], UserScore) and design and design.adjusts:
            blocks = blocks_for(design, scores[0].target.columns())
        if len(scores) == 1:
            return PermutationScheme(
                scores[0].target, blocks, exact, not self.data.side
            )
        # Rows must be alike in what is predicted of all the targets.
        if design and not exact:
            columns = [unit_columns(score.target.columns()) for score in scores]
            blocks = blocks_for(design, np.hstack(columns))
        codes = [number_rows(score.target.values, in_order=True) for score in scores]
        rows = Numbers(number_rows(np.column_stack(codes), in_order=True).astype(float))
        return PermutationScheme(rows, blocks, exact, symmetric=False)

    def compute(self) -> list[ScoreResult]:
        """Return a result for each group."""
        by_kind = []
        for alike in self._across_targets:
            X = alike[0].X
            scores = [group.score for group in alike]
            with columns_known_as(alike[0].tests):
                are_plain = all(type(score) in (Anova, Correlation) for score in scores)
                has_one_df = all(score.target.df == 1 for score in scores)
                if are_plain and has_one_df and len(scores) > 1:
                    by_kind.append(compute_together(scores, X))
                else:
                    by_kind.append([score.compute(X) for score in scores])
        return [result for results in zip(*by_kind, strict=True) for result in results]

    def join(self, results: list[ScoreResult]) -> ScoreResult:
        """Make one result of those of the groups, with an entry for every test."""
        by_field = {name: [getattr(r, name) for r in results] for name in BY_COLUMN}
        fields: dict = {name: self.joined(each) for name, each in by_field.items()}
        return ScoreResult(**fields)

    def joined(self, arrays: Sequence[NDArray]) -> NDArray:
        """Put one array for each group, or a single entry for it, in the order of the tests."""
        if all(len(each) == 1 and each is arrays[0] for each in arrays):
            return np.broadcast_to(arrays[0], self.n_tests)
        sizes = [len(group.tests) for group in self.groups]
        whole = list(map(np.broadcast_to, arrays, sizes))
        if self.data.source is not None:
            whole = [each[self.data.source] for each in whole]
        joined = whole[0] if len(whole) == 1 else np.concatenate(whole)
        if len(whole) > len(self.targets):
            tests = np.concatenate([group.tests for group in self.groups])
            joined[tests] = joined.copy()
        return joined

    @property
    def _across_targets(self) -> list[list[ColumnGroup]]:
        """The groups of the numeric columns, and those of the categorical ones."""
        n_kinds = len(self.groups) // len(self.targets)
        return [self.groups[kind::n_kinds] for kind in range(n_kinds)]


def _min_pvalue(score: Score) -> float:
    return score.null.min_pvalue() if score.null else 0


def innermost(score: Score) -> Score:
    while isinstance(score, BonferroniMin):
        score = score.scores[0]
    return score


def read_matrix(score_func: object, X: object) -> Features:
    score_class = score_class_of(score_func)
    if score_class is None:
        return as_matrix(X)
    # Fisher's test can take text with two values.
    return read_features(X, binary_as_numeric=score_class.info.needs == "two classes")


def run_score(score_func: ScoreFunction, X: object, y: object) -> Pair:
    """The body of every built-in score function."""
    warn_if_reordered(X=X, y=y)
    info = info_of(score_func)
    with columns_known_as(column_names(X)), np.errstate(under="ignore"):
        matrix = read_matrix(score_func, X)
        column = read_complete(y, matrix.shape[0])
        # Only an estimator splits y, so this raises unless it is a time.
        if column.values.ndim == 2:
            read_target(info, column)
        family = make_family(Data(score_func, prepared(info, matrix, None), column))
        results = family.compute()
    for caveat in results[0].caveats:
        warn(str(caveat), ValidityWarning)
    joined = family.join(results)
    return joined.statistic.copy(), joined.pvalue.copy()


def prepared(info: ScoreInfo, X: Features, design: Design | None) -> Features:
    """Bin the numeric columns, or average their rows within groups. Labels stay."""
    if isinstance(X, MixedColumns):
        with columns_known_as(np.flatnonzero(~X.categorical)):
            if X.numeric.shape[1]:
                return replace(X, numeric=prepared(info, X.numeric, design))
            return X
    if info.bins_columns:
        return binned(X)
    return design.averaged(X) if design and info.values != "labels" else X


def without_empty_columns(data: Data) -> Data:
    """Test just one of the empty columns of a sparse X, if they are most, as after hashing."""
    X = data.X
    info = info_of(data.score_func)
    if isinstance(X, np.ndarray | MixedColumns) or not sparse.issparse(X):
        return data
    sees_all_columns = info.pools_columns or info.target_type is RawTarget
    if sees_all_columns or X.nnz > _DENSELY_FILLED * X.shape[1]:
        return data
    kept = column_totals(with_data(X, np.ones(X.nnz, np.float32))) > 0
    if kept.mean() >= 0.5:
        return data
    is_empty = ~kept
    first_empty = kept.argmin()
    kept[first_empty] = True
    source = np.where(is_empty, first_empty, kept.cumsum() - 1)
    return replace(data, X=X[:, kept], source=source)


def make_family(data: Data) -> Family:
    score_class = score_class_of(data.score_func)
    info = info_of(data.score_func)
    X = data.X
    features = np.arange(X.shape[1])
    s = X.shape[1]
    if data.source is not None:
        features = np.unique(data.source, return_index=True)[1]
        s = len(data.source)
    if score_class is None:
        user = _user_score(data)
        groups = [ColumnGroup(X, user, features)]
        return Family(data, np.zeros(1, int), [user.target], [user], groups, s)
    if data.side and isinstance(X, MixedColumns) and X.categorical.any():
        X.refuse("a one-sided alternative, since they have no direction")

    named = _read_targets(data, info)
    scores = []
    groups = []
    for number, (name, target) in enumerate(named):
        with _about_target(name if len(named) > 1 else None):
            scores.append(_numeric_score(score_class, target, data))
        tests = features + number * s
        if not isinstance(X, MixedColumns):
            groups.append(ColumnGroup(X, scores[-1], tests))
            continue
        if not X.categorical.all():
            groups.append(ColumnGroup(X.numeric, scores[-1], tests[~X.categorical]))
        if X.categorical.any():
            score = _categorical_score(scores[-1], target, data.design)
            groups.append(ColumnGroup(X.codes, score, tests[X.categorical]))
    names = unboxed(np.fromiter([0 if n is None else n for n, _ in named], object))
    return Family(data, names, [target for _, target in named], scores, groups, s)


def _user_score(data: Data) -> UserScore:
    design = data.design
    can_adjust = takes_covariates(data.score_func) if design else False
    if design and design.adjusts and (design.within_groups or not can_adjust):
        _refuse_design(info_of(data.score_func), design)
    target = RawTarget(np.zeros(data.X.shape[0]), is_given=False)
    if data.y is not None:
        target = RawTarget(data.y.values)
    return UserScore(target, data.score_func, design and design.given_covariates)


def _numeric_score(score_class: Any, target: Target, data: Data) -> Score:
    score = score_class(target, data.side)
    design = data.design
    info = score.info
    if not (design and design.changes_the_test):
        return score
    if info.cannot_adjust and (design.adjusts or info.values == "labels"):
        _refuse_design(info, design)
    if info.values == "labels":
        inner = _adjusted(_f_test(target, data.side), design)
        return EachLevel([inner], design, info.name, not info.bins_columns)
    return _adjusted(score, design)


def _adjusted(score: Score, design: Design) -> Score:
    if not design.adjusts:
        return score
    if not isinstance(score, Linear):
        _refuse_design(score.info, design)
    model = choose_model(score.target, design, for_ranks=score.info.values == "ranks")
    adjusted = CovariateAdjusted(score, model)
    if not design.repeated_measures:
        return adjusted
    subjects = design.covariates.factors[0]
    n_rows = 2 * int(np.sum(np.bincount(subjects) > 1))
    pairs, second = np.divmod(np.arange(n_rows), 2)
    in_pairs = Design(Covariates([pairs], []), n_rows, "checked", within_groups=True)
    paired = _adjusted(Anova(Classes(np.arange(2), second), score.side), in_pairs)
    return RepeatedMeasures([paired], adjusted, subjects)


def _categorical_score(numeric: Score, target: Target, design: Design | None) -> Score:
    """Return what stands in for the numeric columns' score on text and categories."""
    if not (design and design.changes_the_test):
        if isinstance(target, Classes):
            return ChiSquared(target)
        return AnovaOfTarget(target)
    if isinstance(numeric, EachLevel):
        return replace(numeric, checks_columns=False)
    if not design.adjusts:
        return EachLevel([_f_test(target, 0)], design, numeric.info.name)
    if isinstance(numeric, CovariateAdjusted) and numeric.info.pools_columns:
        # Indicators do not share the numeric columns' variance.
        inner = replace(numeric, score=_f_test(target, 0))
        return EachLevel([inner], design, numeric.info.name)
    return EachLevel([numeric], design, numeric.info.name)


def _f_test(target: Target, side: int) -> Linear:
    if isinstance(target, Classes):
        return Anova(target, side)
    return Correlation(target, side)


def _refuse_design(info: ScoreInfo, design: Design) -> NoReturn:
    what = "groups, since its counts cannot be averaged"
    if design.has_covariates:
        what = "covariates"
    if design.within_groups:
        what = "groups within which y varies"
    advice = info.cannot_adjust or "Use skfwer.scores.f_classif."
    raise ValueError(f"{sentence_start(info.name)} does not work with {what}. {advice}")


# The targets


def _read_targets(data: Data, info: ScoreInfo) -> list[tuple[Hashable, Target]]:
    """A y that is one target has the name None."""
    y = data.y or read_complete(None, 0)
    design = data.design
    named: list[tuple[Hashable, Column]] = [(None, y)]
    per_class = data.per_class
    classes = None
    if y.values.ndim == 1 and info.target_type is Classes:
        classes = Classes.read(y)
        _check_number_of_classes(classes, data)
        # Two classes give one two-sided test, whichever is set against the rest.
        per_class &= classes.df > 1 or data.side != 0
    if per_class or (y.values.ndim == 2 and info.target_type is not Survival):
        groups = (
            design.covariates.factors[0] if design and design.within_groups else None
        )
        named = split_targets(y, per_class, groups)
    targets = []
    for name, column in named:
        with _about_target(name):
            target = classes if classes and column is y else read_target(info, column)
            if per_class and isinstance(target, Classes) and target.df == 1:
                target = replace(target, labels=np.fromiter(["rest", name], object))
            problem = why_untestable(info, target)
            hint = isinstance(target, Classes) and quantity_hint(
                target.labels, target.sizes
            )
            if problem and design and design.averaged_into is not None:
                problem += (
                    f" There may be too few groups: each of the {design.n_groups} counts as"
                    " one row for each of its values of y."
                )
            if problem := problem or why_undirected(
                data.side, target.df, y.values.ndim == 1
            ):
                raise ValueError(f"{problem} {hint or ''}".strip())
        if hint:
            warn(hint)
        targets.append((name, target))
    return targets


def _check_number_of_classes(classes: Classes, data: Data) -> None:
    n_classes = len(classes.labels)
    design = data.design
    hint = quantity_hint(classes.labels, classes.sizes)
    if n_classes <= _MAX_MISTAKEN_CLASSES or not hint:
        return
    has_many_moments = n_classes * data.X.shape[1] > _MAX_MOMENTS
    if data.per_class or (design and design.adjusts) or has_many_moments:
        raise ValueError(f"The work would grow too large with so many classes. {hint}")


def read_target(info: ScoreInfo, y: Column) -> Target:
    if info.target_type is Classes:
        return Classes.read(y)
    if info.values != "ranks":
        return (Survival if info.target_type is Survival else Numbers).read(y)
    is_ordinal = y.order is not None and y.kind != "numeric"
    values = Classes.read(y).values if is_ordinal else Numbers.read(y).values
    return Numbers(ranked(values[:, None])[:, 0].copy())


def why_untestable(info: ScoreInfo, target: Target) -> str | None:
    if isinstance(target, Classes):
        return why_classes_untestable(info, target.labels, target.sizes)
    return why_numbers_untestable(len(target.values), np.ptp(target.values) > 0)


def why_numbers_untestable(n_rows: int, varies: bool) -> str | None:
    if n_rows < 3:
        return f"A correlation test needs 3 rows; got n_samples={n_rows}."
    return None if varies else "y is constant, so no feature can be associated with it."


def why_classes_untestable(
    info: ScoreInfo, labels: NDArray, sizes: NDArray
) -> str | None:
    smallest = repr(labels.tolist()[sizes.argmin()])
    if len(labels) < 2:
        return f"y has only one class, {smallest}; a test needs two or more."
    if info.needs == "two classes" and len(labels) > 2:
        return (
            f"{info.name} needs two classes, and y has {len(labels)}. Use"
            " contingency_classif."
        )
    if info.needs == "variances" and sizes.min() < 2:
        return (
            f"Class {smallest} has one row, and {info.name} needs two in each class for a"
            " variance. Drop or merge that class."
        )
    if info.needs == "variance" and sizes.max() < 2:
        return (
            f"Class {smallest} has one row, as has every other, so there is no variance"
            " within classes. If y is a quantity, use f_regression."
        )
    return None


def why_undirected(side: int, df: int, can_split: bool) -> str | None:
    if not side or df <= 1:
        return None
    remedy = "Give each class a 0/1 column of y"
    if can_split:
        remedy = "Call fit with per_class=True"
    return (
        f"A one-sided alternative needs a direction, and {df + 1} classes have none."
        f" {remedy}, to test it against the rest."
    )


@contextmanager
def _about_target(name: Hashable) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        if name is None:
            raise
        raise ValueError(f"For the target {name!r} of y: {error}") from None
