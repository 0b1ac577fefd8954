"""Fit a selector batch by batch, by merging the moments of the batches."""

from collections.abc import Hashable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from skfwer._analysis import Analysis, decide
from skfwer._compute.moments import SufficientStatistics, merge
from skfwer._compute.sums import measure
from skfwer._input.features import MixedColumns
from skfwer._input.frames import warn_if_reordered
from skfwer._input.matrix import Matrix
from skfwer._input.target import (
    IF_SURVIVAL,
    Classes,
    Target,
    declared_order,
    quantity_hint,
    read_complete,
)
from skfwer._report.guarantee import why_empty
from skfwer._score import ColumnGroup, ScoreInfo, ScoreResult
from skfwer._selectors.base import SIDES, read_feature_weights, variance_weights
from skfwer._validity.check import Check
from skfwer._validity.samples import USUAL_ALPHA, Sample, standing_for
from skfwer._warnings import Caveat, EmptySelectionWarning, ValidityWarning, warn
from skfwer.scores._family import (
    Data,
    Family,
    info_of,
    read_matrix,
    read_target,
    score_class_of,
    why_classes_untestable,
    why_numbers_untestable,
    why_undirected,
)
from skfwer.scores._linear import Linear

if TYPE_CHECKING:
    from skfwer._selectors.selectors import BaseSelector

# One batch is a crude stand-in for all the rows, so only a gross excess in a fair batch counts.
_MIN_CHECKED_BATCH = 20
_GROSS_INFLATION = 5


def can_merge_batches(selector: "BaseSelector") -> bool:
    if selector.method == "permutation":
        raise AttributeError(
            "partial_fit is not available with method='permutation', which permutes "
            "all the rows at once. Call fit, with a memmap or a Dask array if X is large."
        )
    info = info_of(selector.score_func)
    if not info.mergeable:
        raise AttributeError(
            f"partial_fit is not available with {info.name}, whose scores cannot be merged"
            " across batches. Use f_classif, welch_classif, moderated_classif or"
            " f_regression."
        )
    return True


def partial_fit(
    self: "BaseSelector", X: Any, y: Any, classes: Any = None
) -> "BaseSelector":
    """Add a batch of rows to those seen so far, and decide again.

    The result equals one `fit` on all the rows with `pvalue_method="nominal"`. Batches
    cannot be corrected, so "auto" warns once if the rows look as if they should be. The
    method exists for `f_classif`, `welch_classif`, `moderated_classif` and `f_regression`,
    and not with `method="permutation"`. It takes one target, and no function as weights.

    Parameters
    ----------
    X : {array-like, sparse matrix, Dask array} of shape (n_samples, n_features)
        The features of this batch.
    y : array-like of shape (n_samples,)
        Its target. A batch may lack some classes.
    classes : array-like, default=None
        All class labels. Once they are given, any other label is an error.

    Returns
    -------
    self : object
        The fitted selector. After an error it is as it was before the call.

    Notes
    -----
    Decide beforehand how many rows to read. Stopping when the result looks good
    voids the guarantee.
    """
    settings = self._settings()
    info = info_of(self.score_func)
    side = SIDES[self.alternative]
    if self.per_class or callable(self.feature_weights):
        what = "per_class=True" if self.per_class else "a function as feature_weights"
        raise ValueError(
            f"partial_fit does not work with {what}. Call fit on all the rows."
        )
    if self.pvalue_method == "corrected":
        raise ValueError(
            "partial_fit does not work with pvalue_method='corrected', which needs all the "
            "rows at once. Call fit, with a memmap or a Dask array if X is large."
        )
    earlier = _earlier_rows(self)
    with self._all_or_nothing(X):
        batch, target, order = _read_batch(self, X, y, reset=earlier is None)
        moments = measure(batch, target)
        rows = SufficientStatistics(moments, np.array([len(target.values)]))
        if isinstance(target, Classes):
            rows = SufficientStatistics(moments, target.sizes, target.labels)
        rows = _restricted(_merged(earlier, rows, order) if earlier else rows, classes)
        if rows.labels is not None:  # the batch may lack some classes
            target = Classes(rows.labels, np.arange(len(rows.labels)))
            hint = quantity_hint(rows.labels, rows.sizes)
            if hint and rows.declared is None:
                warn(hint)
        n_classes = len(rows.sizes if rows.declared is None else rows.declared)
        problem = why_undirected(side, n_classes - 1, can_split=True)
        if problem:
            raise ValueError(problem)

        s = batch.shape[1]
        score = score_class_of(self.score_func)(target, side)
        untestable = _why_untestable(info, rows)
        result = ScoreResult(np.zeros(s), np.ones(s), moments=rows.moments)
        if not untestable:
            result = score.from_moments(rows.moments)
        by_variance = isinstance(self.feature_weights, str)
        given = variance_weights(rows.moments.log_variances()) if by_variance else None
        weights = read_feature_weights(
            self, given if by_variance else self.feature_weights
        )
        data = Data(self.score_func, batch, None, side=side, weights=weights)
        groups = [ColumnGroup(batch, score, np.arange(s))]
        family = Family(data, np.zeros(1, int), [target], [score], groups, s)
        decision = decide(result.pvalue, settings, weights)
        analysis = Analysis(family, [result], Check(), result.pvalue, decision)
        analysis = replace(analysis, caveats=result.caveats)

        if earlier is None:
            self._warn_if_k_is_large()
        # Each warning is given once for a whole run of batches that have its cause.
        had_same_cause = earlier and _why_untestable(info, earlier) == untestable
        was_empty = had_same_cause and not self._support.any()
        is_inflated = bool(earlier and self._warned_of_batches)
        if self.pvalue_method == "auto" and not (is_inflated or untestable):
            was_corrected = earlier and self.pvalue_method_ == "corrected"
            # A low inflation means that the nominal p-values were valid.
            is_inflated = bool(was_corrected and not self.inflation_ < 1)
            is_inflated = is_inflated or _is_inflated(batch, score, rows)
            if is_inflated:
                warn(str(Caveat("uncorrected_batches")), ValidityWarning)
        self._record_pvalues(analysis)
        self._record_selection(analysis, settings, rows.to_arrays())
        self._warned_of_batches = is_inflated
        if not (was_empty or self.rejected_.any()):
            why = untestable and f"The rows so far allow no test: {untestable}"
            why = why or why_empty(analysis, settings, bool(self._support.any()))
            if why:
                warn(why, EmptySelectionWarning)
    return self


def _earlier_rows(selector: "BaseSelector") -> SufficientStatistics | None:
    if not hasattr(selector, "rejected_"):
        return None
    if selector._sufficient is None:
        raise ValueError(
            "The last fit used a score, targets, groups or covariates that partial_fit cannot "
            "add to. Start again with a clone of the selector."
        )
    return SufficientStatistics.from_arrays(selector._sufficient)


def _read_batch(
    selector: "BaseSelector", X: object, y: object, *, reset: bool
) -> tuple[Matrix, Target, list[Hashable] | None]:
    """Also return the order that y declares for its classes, if it does."""
    warn_if_reordered(X=X, y=y)
    matrix = read_matrix(selector.score_func, X)
    selector._check_columns(X if hasattr(X, "columns") else matrix, reset=reset)
    selector._saw_categories = False
    if isinstance(matrix, MixedColumns):
        matrix.refuse("partial_fit")
    column = read_complete(y, matrix.shape[0])
    if column.values.ndim == 2:
        raise ValueError(
            f"partial_fit takes one target, and y has the shape {column.values.shape}. Call"
            f" fit on all the rows. {IF_SURVIVAL}"
        )
    return matrix, read_target(info_of(selector.score_func), column), column.order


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
        parts.append(rows.moments.regrouped(positions, len(labels)))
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


def _why_untestable(info: ScoreInfo, rows: SufficientStatistics) -> str | None:
    """Return the error that `fit` would raise on these rows. More may mend it."""
    if rows.labels is not None:
        return why_classes_untestable(info, rows.labels, rows.sizes)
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
