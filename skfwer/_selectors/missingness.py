"""Where absence has no test, say what leaving the missing values out has cost."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from skfwer._analysis.record import Analysis, Settings
from skfwer._compute.sums import measure
from skfwer._family.absence import could_pass
from skfwer._input.matrix import Matrix
from skfwer._input.misread import listed
from skfwer._input.target import Classes
from skfwer._null.columns import tail_corrected
from skfwer._score import Score
from skfwer._warnings import warn
from skfwer.scores._missing import missingness

# These change results.

_PLAIN = 1e-3  # a p-value, after Bonferroni's correction for the number of columns
_MIN_UNTESTED_SHARE = 0.02  # of the features; fewer are only counted in `guarantee_`


def warn_of_missingness(
    analysis: Analysis, settings: Settings, names_of: Callable[[NDArray], list[str]]
) -> str:
    """Warn of columns whose absence tells about y. Return what `guarantee_` should add."""
    family = analysis.family
    if family.tests_absence:
        return ""
    n_observed = family.stored([result.n_observed for result in analysis.results])
    n_missing = family.n_rows - n_observed[n_observed < family.n_rows]
    if not len(n_missing):
        return ""
    can_test = could_pass(family, n_missing, family.n_rows, settings.level_of_absence)
    informative: set[int] = set()
    untested = np.zeros(family.n_tests, dtype=bool)
    for column_set, result in zip(family.column_sets, analysis.results, strict=True):
        features = column_set.tests % family.n_features
        n_observed = np.broadcast_to(result.n_observed, len(features))
        is_incomplete = (n_observed < family.n_rows) & (n_observed > 0)
        columns = np.flatnonzero(is_incomplete & ~analysis.decision.rejected[features])
        if not len(columns):
            continue
        target = family.typed_targets[column_set.tests[0] // family.n_features]
        marks = missingness(column_set.X[:, columns])
        score = column_set.score.for_indicators()
        threshold = _PLAIN / is_incomplete.sum() / len(family.targets)
        informative.update(
            features[columns[_associated(marks, score, threshold)]].tolist()
        )
        idle = np.flatnonzero(result.pvalue[columns] == 1)
        if (
            isinstance(target, Classes)
            and marks.shape[0] == family.n_rows
            and len(idle)
        ):
            untested[column_set.tests[columns[idle]]] = _lacks_a_class(
                marks[:, idle], target
            )

    if informative and can_test:
        names = names_of(np.array(sorted(informative)))
        warn(
            f"Whether a value is missing is plainly associated with y in {len(names)} of the"
            f" unselected columns: {listed(list(map(repr, names)))}. Each was tested on its"
            " observed rows alone. To test its absence too, use missing='test'."
        )
    n_untested = untested.reshape(-1, family.n_features).all(axis=0).sum()
    if not n_untested:
        return ""
    advice = "missing='test' would test their absence"
    if not can_test:
        advice = "there are too few rows for a test of their absence to pass"
    message = (
        f"{n_untested} of {family.n_features} columns could not be tested, because a class has"
        f" no value in them; {advice}."
    )
    if n_untested >= _MIN_UNTESTED_SHARE * family.n_features:
        warn(message)
    return f" {message}"


def _associated(marks: Matrix, score: Score, threshold: float) -> NDArray:
    """Return the indicators that pass, with their p-values corrected since they may be rare."""
    suspects = np.flatnonzero(score.compute(marks).pvalue <= threshold)
    if score.null is None or not len(suspects):
        return suspects
    return suspects[tail_corrected(marks, score.null, suspects) <= threshold]


def _lacks_a_class(marks: Matrix, target: Classes) -> NDArray:
    moments = measure(marks, target)
    return (moments.anchor + moments.offset == 1).any(axis=0)
