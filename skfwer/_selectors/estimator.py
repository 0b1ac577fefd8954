"""What every estimator does to read and score its data."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import validate_data

from skfwer._data.categories import MixedColumns, as_columns
from skfwer._data.errors import columns_known_as
from skfwer._data.frames import (
    column_names,
    distinct_text_names,
    other_labels,
    warn_if_reordered,
)
from skfwer._data.matrix import as_matrix
from skfwer._scoring.builtin import builtin_test
from skfwer._scoring.correction import check_pvalue_method
from skfwer._scoring.output import function_name
from skfwer._scoring.study import Study
from skfwer._selectors.evidence import Evidence
from skfwer._utils.parameters import check_choice, check_flag, check_n_jobs
from skfwer._utils.progress import import_tqdm
from skfwer._utils.warnings import warn
from skfwer.permutation._control import PermutationTest
from skfwer.permutation._shuffles import check_n_permutations, check_random_state


class ScoringEstimator(BaseEstimator):
    """A subclass has the parameters that `_check_scoring` checks."""

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = True
        built_in = builtin_test(self.score_func) is not None
        tags.target_tags.required = built_in or self.method == "permutation"
        return tags

    def _check_scoring(self, methods: Sequence[str]) -> None:
        if not callable(self.score_func):
            raise TypeError(
                "score_func must be a function of (X, y), such as "
                f"skfwer.scores.f_classif; got {self.score_func!r}."
            )
        check_choice("method", self.method, [*methods, "permutation"])
        check_pvalue_method(self.pvalue_method, self.score_func, self.method)
        check_n_permutations(self.n_permutations)
        check_random_state(self.random_state)
        check_n_jobs(self.n_jobs)
        if check_flag("verbose", self.verbose) and self.method == "permutation":
            import_tqdm()

    @contextmanager
    def _all_or_nothing(self, X: Any) -> Iterator[None]:
        before = dict(vars(self))
        try:
            with columns_known_as(column_names(X)), np.errstate(under="ignore"):
                yield
        except BaseException:
            self.__dict__ = before
            raise

    def _read(self, X: Any, *, reset: bool, **by_row: Any) -> Any:
        warn_if_reordered(X, **by_row)
        columns = as_columns(X) if builtin_test(self.score_func) else as_matrix(X)
        self._check_columns(X if hasattr(X, "columns") else columns, reset=reset)
        self._saw_categories = isinstance(columns, MixedColumns)
        return columns

    def _study(self, X: Any, y: Any, groups: Any, covariates: Any) -> Study:
        X = self._read(X, reset=True, y=y, groups=groups, covariates=covariates)
        return Study.read(self.score_func, X, y, groups, covariates)

    def _permutation_test(self, study: Study) -> PermutationTest | None:
        if self.method != "permutation":
            return None
        options = int(self.n_permutations), self.random_state, self.n_jobs, self.verbose
        return PermutationTest.checked(study, *options)

    def _record_pvalues(self, evidence: Evidence) -> None:
        # Copied, since a cache may map them read-only.
        observed, pvalues = evidence.observed, evidence.pvalues
        self.scores_, self.pvalues_ = (
            np.array(observed.statistics),
            np.array(pvalues.values),
        )
        self.nominal_pvalues_ = np.array(observed.pvalues)
        self.pvalue_method_, self.inflation_ = pvalues.method, float(pvalues.inflation)
        if n_missing := np.isnan(self.pvalues_).sum():
            warn(
                f"{function_name(self.score_func)} returned NaN for {n_missing} of "
                f"{len(self.pvalues_)} p-values. Those features are not selected."
            )

    def _check_columns(self, X: Any, *, reset: bool) -> None:
        """Record or check the number and the names of the columns."""
        # On a wide frame validate_data takes longer than the scores, so it is left to
        # report what is unusual.
        names = distinct_text_names(X)
        known = None if reset else getattr(self, "feature_names_in_", None)
        # scikit-learn neither keeps nor checks names that are not strings.
        labels = None if names is not None else other_labels(X)
        if reset:
            self._labels = labels
        elif _is_reordering(labels, self._labels):
            raise ValueError("X must have the columns seen in fit, in the same order.")
        if names is not None and reset:
            self.feature_names_in_, self.n_features_in_ = names, len(names)
        elif names is None or known is None:
            validate_data(self, X, reset=reset, skip_check_array=True)
        elif not np.array_equal(names, known):
            validate_data(self, X, reset=False, skip_check_array=True)
            # Reached when scikit-learn is too old to read this library's names.
            raise ValueError(
                "X must have the feature names seen in fit, in the same order."
            )

    def _names_of(self, columns: np.ndarray, given: Any = None) -> list[str]:
        if given is not None:
            if (
                isinstance(given, str)
                or len(names := list(given)) != self.n_features_in_
            ):
                raise ValueError(
                    f"feature_names must hold one name for each of the {self.n_features_in_} "
                    f"features; got {1 if isinstance(given, str) else len(names)}."
                )
            return [str(names[column]) for column in columns.tolist()]
        if hasattr(self, "feature_names_in_"):
            return self.feature_names_in_[columns].tolist()
        if self._labels is not None:
            return self._labels[columns].tolist()
        return [f"x{column}" for column in columns.tolist()]


def _is_reordering(a: np.ndarray | None, b: np.ndarray | None) -> bool:
    if a is None or b is None or np.array_equal(a, b):
        return False
    return np.array_equal(np.sort(a), np.sort(b))
