"""Fit a selector batch by batch, by merging the moments of the batches."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, cast

import numpy as np

from skfwer._analysis.record import Analysis, Settings
from skfwer._analysis.steps import decide
from skfwer._compute.inputs import Inputs, opened
from skfwer._compute.moments import SufficientStatistics, merge
from skfwer._compute.sums import measure
from skfwer._family.data import Data
from skfwer._family.family import family_of_one
from skfwer._input.columns import column_names, native
from skfwer._input.features import MixedColumns
from skfwer._input.matrix import Matrix
from skfwer._input.misread.data import warn_of_misread_data
from skfwer._input.target import (
    IF_SURVIVAL,
    Classes,
    Target,
    declared_order,
    quantity_hint,
    read_complete,
)
from skfwer._score import USUAL_ALPHA, ScoreResult
from skfwer._selectors.base import SIDES, ScoringEstimator, Self, all_names
from skfwer._selectors.empty import warn_of_empty
from skfwer._selectors.weights import read_feature_weights, variance_weights
from skfwer._validation import refuse_arguments
from skfwer._validity.inflation import Sample, standing_for
from skfwer._warnings import Caveat, EmptySelectionWarning, ValidityWarning, warn
from skfwer.scores._linear import Linear
from skfwer.scores._registry import info_of, maker_of
from skfwer.scores._targets import (
    read_target,
    why_classes_untestable,
    why_numbers_untestable,
    why_undirected,
)

# These change results.

# One batch is a crude stand-in for all the rows, so only a gross excess in a fair batch counts.
_MIN_CHECKED_BATCH = 20
_GROSS_INFLATION = 5


def can_merge_batches(selector: ScoringEstimator) -> bool:
    option = _option_that_needs_all_rows(selector)
    if option:
        raise AttributeError(
            f"partial_fit is not available with {option}, which needs all the rows at once."
            " Call fit, with a memmap or a Dask array if X is large."
        )
    info = info_of(selector.score_func)
    if not info.mergeable:
        raise AttributeError(
            f"partial_fit is not available with {info.name}, whose scores cannot be merged"
            " across batches. Use f_classif, welch_classif, moderated_classif or"
            " f_regression."
        )
    return True


def partial_fit(self: Self, X: Any, y: Any, classes: Any = None, **others: Any) -> Self:
    """Add a batch of rows to those seen so far, and decide again.

    The result equals one `fit` on all the rows with `pvalue_method="nominal"`. Batches
    cannot be corrected, so "auto" warns once if the rows look as if they should be. It
    takes one target. The method exists for the F, Welch and moderated scores, and not with
    permutations, "corrected", `per_class`, a function as weights, a least effect or
    `missing="test"`.

    Parameters
    ----------
    X : {array-like, sparse matrix, Dask array} of shape (n_samples, n_features)
        The features of this batch.
    y : array-like of shape (n_samples,)
        Its target. A batch may lack some classes.
    classes : array-like, default=None
        All class labels. Once they are given, any other label is an error.
    **others : dict
        Refused, with the reason.

    Returns
    -------
    self : object
        The fitted selector. After an error it is as it was before the call.

    Notes
    -----
    Decide beforehand how many rows to read. Stopping when the result looks good
    voids the guarantee.
    """
    refuse_arguments(f"{type(self).__name__}.partial_fit", others)
    settings = self._settings()
    X = native(X)
    earlier = _earlier_rows(self)
    with self._all_or_nothing(X), opened(X, y=y) as inputs:
        batch, target, order = _read_batch(self, inputs, reset=earlier is None)
        rows = SufficientStatistics.of(measure(batch, target), target)
        if earlier:
            rows = _merged(earlier, rows, order)
        rows = _restricted(rows, classes)
        score = _score_of(self, rows, target)
        analysis = _analyse_rows(self, batch, score, rows, settings)

        # Each warning is given once for a whole run of batches that have its cause.
        if earlier is None:
            self._warn_if_k_is_large()
        untestable = _why_untestable(self, rows)
        had_same_cause = earlier and _why_untestable(self, earlier) == untestable
        was_empty = had_same_cause and not self._support.any()
        has_warned = bool(earlier and self._warned_of_batches)
        if self.pvalue_method == "auto" and not (has_warned or untestable):
            has_warned = _warn_if_inflated(self, batch, score, rows)

        self._record_pvalues(analysis, settings)
        self._record_selection(analysis, settings, rows.to_arrays())
        self._warned_of_batches = has_warned
        if not was_empty:
            _warn_if_empty(self, analysis, settings, untestable)
    return self


def _option_that_needs_all_rows(selector: ScoringEstimator) -> str | None:
    options = {
        "method='permutation'": selector.method == "permutation",
        "pvalue_method='corrected'": selector.pvalue_method == "corrected",
        "per_class=True": selector.per_class,
        "a function as feature_weights": callable(selector.feature_weights),
        "missing='test'": selector.missing == "test",
        "min_effect": selector.min_effect,
        "min_estimate": selector.min_estimate,
    }
    return next((name for name, is_set in options.items() if is_set), None)


def _score_of(
    selector: ScoringEstimator, rows: SufficientStatistics, target: Target
) -> Linear:
    """Bind the score to the classes of all the rows, some of which the batch may lack."""
    if rows.labels is not None:
        target = Classes(rows.labels, np.arange(len(rows.labels)))
        hint = quantity_hint(rows.labels, rows.sizes)
        if hint and rows.declared is None:
            warn(hint)
    side = SIDES[selector.alternative]
    n_classes = len(rows.sizes if rows.declared is None else rows.declared)
    problem = why_undirected(side, n_classes - 1, can_split=True)
    if problem:
        raise ValueError(problem)
    return cast(Linear, maker_of(selector.score_func).for_numbers(target, side, None))


def _analyse_rows(
    selector: ScoringEstimator,
    batch: Matrix,
    score: Linear,
    rows: SufficientStatistics,
    settings: Settings,
) -> Analysis:
    """Test all the rows so far, from their moments."""
    s = batch.shape[1]
    if _why_untestable(selector, rows):
        result = ScoreResult(np.zeros(s), np.ones(s), moments=rows.moments)
    else:
        result = score.from_moments(rows.moments)
    given = selector.feature_weights
    if isinstance(given, str):
        given = variance_weights(rows.moments.log_variances())
    weights = read_feature_weights(given, all_names(selector))
    data = Data(selector.score_func, batch, None, side=score.side, weights=weights)
    family = family_of_one(data, score)
    decision = decide(result.pvalue, settings, weights)
    return Analysis(family, [result], result.pvalue, decision, caveats=result.caveats)


def _warn_if_inflated(
    selector: ScoringEstimator, batch: Matrix, score: Linear, rows: SufficientStatistics
) -> bool:
    """Also say whether it has warned."""
    was_corrected = getattr(selector, "pvalue_method_", None) == "corrected"
    was_corrected |= getattr(selector, "method_", None) == "permutation"
    # A low inflation means that the nominal p-values were valid.
    was_inflated = was_corrected and not selector.inflation_ < 1
    if not (was_inflated or _is_inflated(batch, score, rows)):
        return False
    warn(str(Caveat("uncorrected_batches")), ValidityWarning)
    return True


def _warn_if_empty(
    selector: ScoringEstimator,
    analysis: Analysis,
    settings: Settings,
    untestable: str | None,
) -> None:
    if selector.rejected_.any():
        return
    if untestable:
        warn(f"The rows so far allow no test: {untestable}", EmptySelectionWarning)
    else:
        warn_of_empty(analysis, settings, bool(selector._support.any()))


def _earlier_rows(selector: ScoringEstimator) -> SufficientStatistics | None:
    if not hasattr(selector, "rejected_"):
        return None
    if selector._sufficient is None:
        raise ValueError(
            "The last fit used a score, targets, groups or covariates that partial_fit cannot "
            "add to. Start again with a clone of the selector."
        )
    return SufficientStatistics.from_arrays(selector._sufficient)


def _read_batch(
    selector: ScoringEstimator, inputs: Inputs, *, reset: bool
) -> tuple[Matrix, Target, list[Hashable] | None]:
    """Also return the order that y declares for its classes, if it does."""
    X = inputs.X
    maker = maker_of(selector.score_func)
    matrix = maker.read_features(inputs)
    selector._check_columns(X if hasattr(X, "columns") else matrix, reset=reset)
    selector._saw_categories = False
    if isinstance(matrix, MixedColumns):
        matrix.refuse("partial_fit")
    column = read_complete(inputs.y, matrix.shape[0], n_columns=matrix.shape[1])
    if column.values.ndim == 2:
        raise ValueError(
            f"partial_fit takes one target, and y has the shape {column.values.shape}. Call"
            f" fit on all the rows. {IF_SURVIVAL}"
        )
    if reset:  # the batches would all repeat it
        warn_of_misread_data(matrix, column_names(X), column, maker.info.target_type)
    return (
        matrix,
        read_target(maker.info, maker.as_meant(column)),
        column.order,
    )


def _merged(
    old: SufficientStatistics, new: SufficientStatistics, order: list[Hashable] | None
) -> SufficientStatistics:
    if old.labels is None and new.labels is None:
        moments = merge(old.moments, new.moments)
        return SufficientStatistics(moments, old.sizes + new.sizes)
    if old.labels is None or new.labels is None:
        raise ValueError(
            "score_func has changed between classification and regression since the "
            "earlier rows. Start again with a clone of the selector."
        )
    if isinstance(old.labels[0], str | bytes) != isinstance(new.labels[0], str | bytes):
        raise ValueError(
            f"y has labels such as {new.labels.tolist()[0]!r}, but the earlier rows had "
            f"labels such as {old.labels.tolist()[0]!r}."
        )
    labels = np.union1d(old.labels, new.labels)
    in_order = declared_order(labels, order)
    sizes = np.zeros(len(labels), dtype=np.int64)
    parts = []
    for rows, own in ((old, old.labels), (new, new.labels)):
        positions = in_order.argsort()[np.searchsorted(labels, own)]
        sizes[positions] += rows.sizes
        parts.append(rows.moments.among(positions, len(labels)))
    return SufficientStatistics(merge(*parts), sizes, labels[in_order], old.declared)


def _restricted(rows: SufficientStatistics, classes: object) -> SufficientStatistics:
    """Check the labels against `classes`, or against those given before."""
    if rows.labels is None:
        if classes is not None:
            raise ValueError("classes was given, but the score takes a numeric y.")
        return rows
    declared = rows.declared if classes is None else np.unique(np.asarray(classes))
    if declared is None:
        return rows
    allowed = declared.tolist()
    if rows.declared is not None and rows.declared.tolist() != allowed:
        raise ValueError(
            f"classes={allowed} is not the same as on the earlier call to partial_fit,"
            f" {rows.declared.tolist()}."
        )
    strangers = set(rows.labels.tolist()) - set(allowed)
    if strangers:
        raise ValueError(
            f"y has the label {min(strangers)!r}, which is not in classes={allowed}."
        )
    return rows._replace(declared=declared)


def _why_untestable(
    selector: ScoringEstimator, rows: SufficientStatistics
) -> str | None:
    """Return the error that `fit` would raise on these rows. More may mend it."""
    if rows.labels is not None:
        return why_classes_untestable(
            maker_of(selector.score_func), rows.labels, rows.sizes
        )
    return why_numbers_untestable(rows.sizes[0], rows.moments.root_ss[1].max() > 0)


def _is_inflated(batch: Matrix, score: Linear, rows: SufficientStatistics) -> bool:
    """Check the rows so far by formula, supposing that they look like this batch."""
    n_rows, s = batch.shape
    if n_rows < _MIN_CHECKED_BATCH or np.ptp(score.target.values) == 0:
        return False
    null = replace(score.null, sizes=rows.sizes)
    threshold = USUAL_ALPHA / s
    if rows.labels is not None:
        null = standing_for(null, n_rows, rows.sizes)
    sample = Sample.of(batch, null, threshold)
    return sample.inflation(batch, null, threshold) > _GROSS_INFLATION
