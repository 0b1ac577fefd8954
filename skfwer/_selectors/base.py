"""Fitting, which is the same for every error rate."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from numbers import Integral
from types import MethodType
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from skfwer._cache.store import Cache, as_memory, recompute
from skfwer._data.errors import columns_known_as
from skfwer._data.frames import column_names
from skfwer._data.matrix import Matrix
from skfwer._extras import import_extra
from skfwer._parameters import check_choice, check_flag, check_integer, check_n_jobs
from skfwer._progress import import_tqdm
from skfwer._selectors.columns import ColumnSelector
from skfwer._selectors.outcome import best_first, guarantee, topped_up, why_empty
from skfwer._warnings import EmptySelectionWarning, warn, warnings_held
from skfwer.permutation._control import PermutationTest
from skfwer.permutation._shuffles import (
    check_n_permutations,
    check_random_state,
    draw_seed,
)
from skfwer.procedures._control import step_down
from skfwer.procedures._rates import KFWER, ErrorRate
from skfwer.procedures._result import ControlResult
from skfwer.scores._measure import Scores, measure, measure_columns
from skfwer.scores._moments import Moments
from skfwer.scores._offers import offer_of
from skfwer.scores._output import function_name
from skfwer.scores._scorer import Scorer
from skfwer.scores._stream import Stream
from skfwer.scores._targets import warn_if_quantity


class _IfStreamable:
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
        offer = offer_of(selector.score_func)
        if not (offer and offer.from_moments):
            raise AttributeError(
                f"partial_fit is not available with {function_name(selector.score_func)}, "
                "whose scores cannot be merged across batches. Use f_classif, "
                "welch_classif or f_regression from skfwer.scores."
            )
        return MethodType(self.method, selector)


class BaseSelector(ColumnSelector):
    """A subclass takes the parameters, and says which error rate they describe."""

    def __init__(
        self,
        score_func: Callable[..., Any],
        alpha: float,
        method: str,
        min_features: int,
        n_permutations: int,
        random_state: Any,
        n_jobs: int | None,
        memory: Any,
        verbose: bool,
    ) -> None:
        self.score_func = score_func
        self.alpha = alpha
        self.method = method
        self.min_features = min_features
        self.n_permutations = n_permutations
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.memory = memory
        self.verbose = verbose

    @abstractmethod
    def _error_rate(self) -> ErrorRate: ...

    def fit(self, X: Any, y: Any = None) -> Any:
        """Score the features, and decide which are selected.

        Parameters
        ----------
        X : {array-like, sparse matrix, Dask array} of shape (n_samples, n_features)
            The features. X is never changed.
        y : array-like of shape (n_samples,), default=None
            Class labels or numbers, as `score_func` needs.

        Returns
        -------
        self : object
            The fitted selector. After an error it is as it was before the call.
        """
        rate, memory = self._check_parameters(), as_memory(self.memory)
        with self._all_or_nothing(X):
            X = self._read(X, rate, reset=True)
            scorer = Scorer.checked(self.score_func, y, X.shape[0])
            test = None
            if self.method == "permutation":
                seed = draw_seed(self.random_state)
                test = PermutationTest.checked(scorer, int(self.n_permutations), seed)

            cache = Cache(memory, self.score_func, X, scorer.target)
            # Permutations do not need accurate p-values, nor a warning about them.
            with warnings_held() if test and scorer.offer else nullcontext():
                scores, moments = cache.scores(lambda: scorer.observe(X))
            if test:
                repeatable = isinstance(self.random_state, Integral)
                result = test.control(
                    X,
                    scores[1],
                    rate,
                    n_jobs=self.n_jobs,
                    verbose=bool(self.verbose),
                    recall=cache.recall if repeatable else recompute,
                )
            else:
                result = step_down(scores[1], rate, self.method)

            self._stream = moments and Stream.of(moments, scorer.target).to_arrays()
            self._record(scores, result, rate, lambda: moments or measure_columns(X))
            if (
                test
                and not result.rejected.any()
                and (why := test.obstacle(rate.alpha))
            ):
                warn(f"No selection is possible: {why}", EmptySelectionWarning)
            elif not self._support.any():
                warn(
                    why_empty(result, scores[1], rate, self.method),
                    EmptySelectionWarning,
                )
        return self

    @_IfStreamable
    def partial_fit(self, X: Any, y: Any, classes: Any = None) -> Any:
        """Add a batch of rows to those seen so far, and decide again.

        The result equals one `fit` on all the rows. The method exists for `f_classif`,
        `welch_classif` and `f_regression`, and not with `method="permutation"`.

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
        rate, offer = self._check_parameters(), offer_of(self.score_func)
        assert offer
        earlier = self._earlier_stream()
        with self._all_or_nothing(X):
            X = self._read(X, rate, reset=earlier is None)
            target = offer.target.read(y, X.shape[0])
            stream = Stream.of(measure(X, target), target)
            stream = (earlier.then(stream) if earlier else stream).restricted_to(
                classes
            )
            if stream.labels is not None and stream.declared is None:
                warn_if_quantity(stream.labels, stream.sizes)
            scores, obstacle = stream.scores(offer), stream.obstacle(offer)
            result = step_down(scores[1], rate, self.method)

            # One warning serves a whole run of batches that are empty for one reason.
            warned = (
                earlier
                and not self._support.any()
                and earlier.obstacle(offer) == obstacle
            )
            self._stream = stream.to_arrays()
            self._record(scores, result, rate, lambda: stream.moments)
            if obstacle and not warned:
                warn(
                    f"The rows so far allow no test: {obstacle}", EmptySelectionWarning
                )
            elif not self._support.any() and not warned:
                warn(
                    why_empty(result, scores[1], rate, self.method),
                    EmptySelectionWarning,
                )
        return self

    def summary(self) -> Any:
        """Return a pandas DataFrame with a row for each feature, best first.

        Returns
        -------
        summary : DataFrame
            Indexed by the feature's position in X, with the columns `name`,
            `statistic`, `pvalue`, `adjusted_pvalue`, `critical_value`, `rejected` and
            `selected`.
        """
        check_is_fitted(self)
        pandas = import_extra("pandas", extra="pandas", needed_by="summary()")
        order = best_first(self.scores_, self.pvalues_)
        columns = {
            "name": self._names_of(order),
            "statistic": self.scores_[order],
            "pvalue": self.pvalues_[order],
            "adjusted_pvalue": self.adjusted_pvalues_[order],
            "critical_value": self.critical_values_,
            "rejected": self.rejected_[order],
            "selected": self._support[order],
        }
        return pandas.DataFrame(columns, index=order)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = True
        built_in = offer_of(self.score_func) is not None
        tags.target_tags.required = built_in or self.method == "permutation"
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _check_parameters(self) -> ErrorRate:
        rate = self._error_rate()
        if not callable(self.score_func):
            raise TypeError(
                "score_func must be a function of (X, y), such as "
                f"skfwer.scores.f_classif; got {self.score_func!r}."
            )
        check_choice("method", self.method, [*rate.methods, "permutation"])
        check_integer("min_features", self.min_features, minimum=0)
        check_n_permutations(self.n_permutations)
        check_random_state(self.random_state)
        check_n_jobs(self.n_jobs)
        if check_flag("verbose", self.verbose) and self.method == "permutation":
            import_tqdm()
        return rate

    @contextmanager
    def _all_or_nothing(self, X: Any) -> Iterator[None]:
        before = dict(vars(self))
        try:
            with columns_known_as(column_names(X)):
                yield
        except BaseException:
            self.__dict__ = before
            raise

    def _read(self, X: Any, rate: ErrorRate, *, reset: bool) -> Matrix:
        matrix = self._as_matrix(X, reset=reset)
        s = matrix.shape[1]
        if reset and isinstance(rate, KFWER) and rate.k > s:
            warn(f"k={rate.k} is above the number of features, so it acts as k={s}.")
        return matrix

    def _earlier_stream(self) -> Stream | None:
        if not hasattr(self, "rejected_"):
            return None
        if self._stream is None:
            raise ValueError(
                "The last fit used a score that partial_fit cannot add to. Start again "
                "with a clone of the selector."
            )
        return Stream.from_arrays(self._stream)

    def _record(
        self,
        scores: Scores,
        result: ControlResult,
        rate: ErrorRate,
        moments: Callable[[], Moments],
    ) -> None:
        """Set the fitted state. Pickles hold it, so it is plain, and its names stay."""
        # Copied, since a cache may map them read-only.
        self.scores_, self.pvalues_ = map(np.array, scores)
        if n_missing := np.isnan(self.pvalues_).sum():
            warn(
                f"{function_name(self.score_func)} returned NaN for {n_missing} of "
                f"{len(self.pvalues_)} p-values. Those features are not selected."
            )
        self.adjusted_pvalues_ = result.adjusted_pvalues
        self.critical_values_ = result.critical_values
        self.rejected_ = result.rejected
        self._support = topped_up(
            result.rejected, *scores, self.min_features, lambda: moments().varies()
        )
        self.guarantee_ = guarantee(result, self._support, rate)
        self._fitted_with: dict[str, Any] = {
            "alpha": rate.alpha,
            "formula": rate.formula,
            "method": str(self.method),
        }
