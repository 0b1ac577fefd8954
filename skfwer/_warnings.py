"""The warning classes, and the wording of every caveat about a guarantee."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any, NamedTuple


class EmptySelectionWarning(UserWarning):
    """A selector found nothing significant, or could not have.

    An empty selection is a normal outcome. Where you expect it, silence it with
    `warnings.simplefilter("ignore", EmptySelectionWarning)`.
    """


class ValidityWarning(UserWarning):
    """The guarantee may not hold on these data. The message gives the cause and a remedy.

    To stop a program whenever that is so, call
    `warnings.simplefilter("error", ValidityWarning)`.
    """


# A warning does not point at their frames.
_LIBRARIES = "skfwer.", "sklearn.", "joblib."
_SHOWN = "__skfwer_warnings_shown__"

_CAVEATS = {
    "small_expected_counts": (
        "{} of {} columns have an expected count below {}, where the p-values of "
        "contingency_classif can be far too small. Use fisher_classif, or a skfwer "
        "selector with pvalue_method='auto'."
    ),
    "variance_outliers": (
        "{} of the most significant columns vary far more than the others, so "
        "the moderated score understates their variance and their p-values. It needs "
        "approximately normal features on one scale: take logarithms, or use f_classif."
    ),
    "too_few_arrangements": (
        "y has too few arrangements, so no exact test exists at this size and alpha. The result"
        " rests on normality, as limma's and the t test's do."
    ),
    "not_normal_on_few_rows": (
        "on so few rows the p-values rest on normality alone, and the features do not look"
        " normal."
    ),
    "failures": "The p-values failed on {} of {} permutations of y.",
    "skewed": "The features are skewed, so put them on a log scale.",
    "group_sizes": (
        "the size of a group is associated with y. Averages of few rows and of many differ"
        " in variance and in shape, which can give false positives. Keep equally many rows"
        " of each group or, if the sizes overlap between the values of y, add the log of"
        " the size to covariates."
    ),
    "informative_missingness": (
        "which values are missing is associated with y, and permuting y breaks that link. "
        "Use the default method, which then tests each column on its observed rows, or"
        " missing='test' if that association is a finding."
    ),
    "user_score_fails": (
        "on {} of {} permutations of y, where every feature is null, the p-values of {}"
        " gave false positives that the guarantee allows with a probability of {:g}. Use"
        " method='permutation', which needs no valid p-values, or a score from"
        " skfwer.scores."
    ),
    "user_score_unchecked": (
        "the p-values of {} could not be checked, since on permuted y it raised {!r}. "
        "pvalue_method='nominal' skips the check."
    ),
    "dependent_rows": (
        "neighbouring rows are alike both in y (lag-one autocorrelation {:.2f}) and in X"
        " ({:.2f}), as replicates and time series are, and such dependence gives false"
        " positives. If the rows are in time order, use timeseries_regression or"
        " timeseries_classif as score_func, and name any several series as groups; groups"
        " alone is then no remedy. If they are replicates that share a subject and its y,"
        " pass the subject as groups to fit. Inside a Pipeline or GridSearchCV groups needs"
        " metadata routing, with set_fit_request(groups=True)."
    ),
    "uncorrected_batches": (
        "partial_fit cannot correct p-values, and on rows like these the nominal ones are "
        "far too small. Call fit on all the rows, with a sparse matrix, a memmap or a Dask "
        "array if X is large. pvalue_method='nominal' silences this warning."
    ),
}


class Caveat(NamedTuple):
    """A reason why the guarantee may not hold: its code, and the values in its message."""

    code: str
    values: tuple[object, ...] = ()
    seen: "tuple[Caveat, ...]" = ()  # in the data, each of which adds a sentence

    @property
    def words(self) -> str:
        own = _CAVEATS[self.code].format(*self.values)
        return " ".join([own, *(each.words for each in self.seen)])

    def __str__(self) -> str:
        return f"The guarantee may not hold: {self.words}"


def sentence_start(name: str) -> str:
    """Capitalise the name of a score, unless it begins with that of a package."""
    return name.replace("the user-defined", "The user-defined", 1)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn, and point at the user's own line, even from inside a Pipeline or a search.

    Python's default filter shows a warning once for each line, but forgets that whenever the
    filters are saved, as scikit-learn does for each fit of a search. So the call that the user
    has made keeps the record, until it returns.
    """
    frame = call = sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(_LIBRARIES):
        call = frame
        frame = frame.f_back
    shown = call.f_locals.setdefault(_SHOWN, set())
    if (message, category) in shown:
        return
    registry = frame.f_globals.setdefault("__warningregistry__", {})
    place = (
        frame.f_code.co_filename,
        frame.f_lineno,
        frame.f_globals.get("__name__", "<string>"),
    )
    warnings.warn_explicit(message, category, *place, registry)
    # Only a filter that shows it once leaves this entry.
    if registry.get((message, category, frame.f_lineno)):
        shown.add((message, category))


_ignoring: ContextVar[bool] = ContextVar("ignoring", default=False)


class _WhileIgnoring(type):
    def __subclasscheck__(cls, subclass: type) -> bool:
        return _ignoring.get()


class _IgnoredHere(Warning, metaclass=_WhileIgnoring):
    """Matches every warning in a thread that ignores them, and none in any other."""


@contextmanager
def warnings_ignored() -> Iterator[None]:
    """Silence this thread, whose work on permuted y would repeat each warning.

    `catch_warnings` would silence all threads, unless the filters are a context variable, as
    they are on free-threaded Python.
    """
    if getattr(sys.flags, "context_aware_warnings", False):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
        return
    token = _ignoring.set(True)
    entry = ("ignore", None, _IgnoredHere, None, 0)
    filters: Any = warnings.filters
    filters.insert(0, entry)
    try:
        yield
    finally:
        _ignoring.reset(token)
        with suppress(ValueError):  # someone has reset the filters
            filters.remove(entry)
