"""Fit a selector batch by batch."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from types import MethodType
from typing import Any

import numpy as np

from skfwer._data.features import MixedColumns
from skfwer._data.target import IF_SURVIVAL, complete_column, quantity_hint, refuse_none
from skfwer._families.base import Observed, PValues
from skfwer._families.builtin import hypothesis_test
from skfwer._families.linear import Linear
from skfwer._kernel.measure import measure
from skfwer._scoring.batches import (
    SufficientStatistics,
    batch_is_in_doubt,
    warn_of_nominal_batches,
)
from skfwer._scoring.words import describe_side
from skfwer._selectors.estimator import SIDES
from skfwer._selectors.evidence import Evidence
from skfwer._selectors.outcome import warn_if_empty, warn_if_k_is_large
from skfwer._selectors.weights import log_variances, read_weights
from skfwer._utils.warnings import EmptySelectionWarning, warn


class IfMergeable:
    """Hides a method as `available_if` does, but gives the reason in the error."""

    def __init__(self, method: Callable[..., Any]) -> None:
        self.method = method

    def __get__(self, selector: Any, owner: Any = None) -> Any:
        if selector is None:
            return self.method
        if selector.method == "permutation":
            raise AttributeError(
                "partial_fit is not available with method='permutation', which shuffles "
                "all the rows at once. Call fit, with a memmap or a Dask array if X is large."
            )
        test = hypothesis_test(selector.score_func)
        if not test.merges_batches:
            raise AttributeError(
                f"partial_fit is not available with {test.name}, "
                "whose scores cannot be merged across batches. Use f_classif, "
                "welch_classif, moderated_classif or f_regression from skfwer.scores."
            )
        return MethodType(self.method, selector)


def partial_fit(self: Any, X: Any, y: Any, classes: Any = None) -> Any:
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
    rate, test = self._check_parameters(), hypothesis_test(self.score_func)
    assert isinstance(test, Linear)
    test, given = replace(test, side=SIDES[self.alternative]), X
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
        X = self._read(X, reset=earlier is None, y=y)
        if isinstance(X, MixedColumns):
            X.refuse("partial_fit")
        if earlier is None:
            warn_if_k_is_large(rate, X.shape[1])
        refuse_none(y)
        y = complete_column(y, X.shape[0], "y")
        if y.values.ndim == 2:
            raise ValueError(
                f"partial_fit takes one target, and y has the shape {y.values.shape}. Call fit "
                f"on all the rows. {IF_SURVIVAL}"
            )
        target = test.target_type.read(y, X.shape[0])
        batch = SufficientStatistics.of(measure(X, target), target)
        rows = (
            earlier.then(batch).in_order(y.order) if earlier else batch
        ).restricted_to(classes)
        undeclared = rows.labels if rows.declared is None else None
        if undeclared is not None and (hint := quantity_hint(undeclared, rows.sizes)):
            warn(hint)
        test.check_direction(
            len(rows.sizes if rows.declared is None else rows.declared) - 1
        )
        weights = read_weights(self, given, partial(log_variances, rows.moments))
        scores, untestable = rows.scores(test), rows.why_untestable(test)
        pvalues = PValues(scores[1])
        evidence = Evidence(
            test,
            np.zeros(1, int),
            Observed(*scores),
            pvalues,
            weights,
            test.describe(pvalues) + describe_side(test.side),
            rows.moments.varies,
            rows.to_arrays(),
            partial(rows.estimates, replace(test, target=target)),
        )
        selection = self._decide(evidence, None)

        # One warning serves a whole run of batches that are empty for one reason.
        warned = (
            earlier
            and not self._support.any()
            and earlier.why_untestable(test) == untestable
        )
        doubted = bool(earlier and self._warned_of_batches)
        if self.pvalue_method == "auto" and not (doubted or untestable):
            was_corrected = earlier and self.pvalue_method_ == "corrected"
            if doubted := was_corrected or batch_is_in_doubt(X, target, rows, test):
                warn_of_nominal_batches()
        self._record_selection(evidence, selection)
        self._warned_of_batches = doubted
        if untestable and not warned:
            warn(f"The rows so far allow no test: {untestable}", EmptySelectionWarning)
        elif not warned:
            warn_if_empty(self, selection, pvalues)
    return self


def _earlier_rows(selector: Any) -> SufficientStatistics | None:
    if not hasattr(selector, "rejected_"):
        return None
    if selector._sufficient is None:
        raise ValueError(
            "The last fit used a score, targets, groups or covariates that partial_fit cannot "
            "add to. Start again with a clone of the selector."
        )
    return SufficientStatistics.from_arrays(selector._sufficient)
