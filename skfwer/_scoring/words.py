"""Say what a promise rests on, and where that is in doubt."""

import numpy as np

from skfwer._data.chunks import in_memory
from skfwer._data.matrix import some_columns
from skfwer._design.groups import goes_with
from skfwer._families.base import Observed, PValues
from skfwer._kernel.indicators import gap_indicators
from skfwer._kernel.scaling import column_totals
from skfwer._scoring.study import Study

_UNEVEN_GROUPS = (
    "The promise is in doubt: the size of a group goes with y. Averages of few rows and of "
    "many differ in spread and in shape, so useless features can be selected. Keep equally "
    "many rows of each group or, if the sizes overlap between the values of y, add the log "
    "of the size to covariates."
)
_UNEVEN_GAPS = (
    "The promise is in doubt: which values are missing goes with y, and shuffles undo that. "
    "Use the default method, which tests each column on the rows that it has."
)


def describe(study: Study, pvalues: PValues | None) -> list[str]:
    """Say what a promise on these p-values rests on. Permutations give None."""
    sentences = [] if pvalues is None else study.test.describe(pvalues)
    if pvalues is not None and study.has_categories and study.test.null is None:
        sentences = [
            "Only columns with two values have an exact test; the rest have Pearson's."
        ]
        sentences += study.parts[-1].test.describe(pvalues)
    if study.has_categories and study.design.is_plain:
        sentences.append(
            "Each column of text or categories has one test of independence from y."
        )
    elif study.has_categories:
        sentences.append(
            "A column of text or categories has one test for each level, and gets the "
            "least p-value times their number."
        )
    sentences += describe_side(study.design.side)
    if len(study.tests) > 1:
        which = "classes against the rest" if study.design.per_class else "targets"
        sentences.append(
            f"A feature is tested for each of {len(study.tests)} {which}, gets the least "
            "p-value times their number, and is useless if it is useless for all."
        )
    sentences += study.design.describe()
    sentences += dict.fromkeys(
        words for test in study.tests for words in test.describe_model(pvalues)
    )
    return sentences


def describe_side(side: int) -> list[str]:
    sign = "positive" if side > 0 else "negative"
    return [
        f"The tests are one-sided: a feature is useless unless its effect is {sign}."
    ] * abs(side)


def doubts_of(study: Study, observed: Observed, *, shuffles: bool) -> list[str]:
    """Name what no test can mend. Each is a warning, and a part of the guarantee."""
    doubts, cells = [], study.design.averaged_into
    if cells is not None and _goes_with_y(study, np.log(np.bincount(cells))):
        doubts.append(_UNEVEN_GROUPS)
    if shuffles:
        doubts += dict.fromkeys(
            words for test in study.tests for words in test.doubts_of_shuffles()
        )
        doubts += [_UNEVEN_GAPS] if _has_uneven_gaps(study, observed) else []
    return doubts


def _has_uneven_gaps(study: Study, observed: Observed) -> bool:
    """Whether some rows lack more values than others in a way that goes with y."""
    X, n_rows = study.parts[0].X, study.design.n_rows
    first = observed.parts[0] if observed.parts else observed
    if not (first.moments or first.effects) or X.shape[0] != n_rows:
        return False
    columns = np.flatnonzero(np.broadcast_to(first.n_rows(), X.shape[1]) < n_rows)
    if len(columns) < 10:  # a few gaps in a small class would look plain by chance
        return False
    columns = columns[some_columns(len(columns), 2**22 // n_rows + 1)]
    gaps = gap_indicators(in_memory(X[:, columns]))
    if gaps is None or gaps.sum() < 50:
        return False
    return _goes_with_y(study, np.sqrt(column_totals(gaps.T)))


def _goes_with_y(study: Study, values: np.ndarray) -> bool:
    targets = (test.read_target for test in study.tests)
    return any(goes_with(values, each, study.design) for each in targets if each)
