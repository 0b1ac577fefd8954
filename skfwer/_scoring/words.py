"""Say what a promise rests on, and where that is in doubt."""

import numpy as np

from skfwer._data.chunks import in_memory
from skfwer._data.matrix import Matrix, some_columns
from skfwer._design.groups import goes_with
from skfwer._families.base import Observed, PValues
from skfwer._kernel.indicators import gap_indicators
from skfwer._kernel.scaling import column_totals
from skfwer._scoring.study import Study

_STRONG = 0.05  # the nominal p-value of a column that shuffles might select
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
        each = zip(study.parts, observed.parts or [observed], strict=True)
        doubts += dict.fromkeys(
            words
            for part, seen in each
            for words in part.test.doubts_of_shuffles(
                _gaps(study, part.X, seen, _STRONG)
            )
        )
        doubts += [_UNEVEN_GAPS] if _has_uneven_gaps(study, observed) else []
    return doubts


def _gaps(
    study: Study, X: Matrix, observed: Observed, most_pvalue: float = 1
) -> Matrix | None:
    """Mark the gaps in a sample of the columns that have some, and no larger p-value."""
    n_rows = study.design.n_rows
    if not (observed.moments or observed.effects) or X.shape[0] != n_rows:
        return None
    columns = np.flatnonzero(
        (observed.n_rows() < n_rows) & (observed.pvalues <= most_pvalue)
    )
    if not len(columns):
        return None
    columns = columns[some_columns(len(columns), 2**22 // n_rows + 1)]
    return gap_indicators(in_memory(X[:, columns]))


def _has_uneven_gaps(study: Study, observed: Observed) -> bool:
    """Whether some rows lack more values than others in a way that goes with y."""
    first = observed.parts[0] if observed.parts else observed
    gaps = _gaps(study, study.parts[0].X, first)
    if gaps is None or gaps.sum() < 50:
        return False
    # A few gaps in a small class would look plain by chance.
    is_gappy = np.broadcast_to(first.n_rows(), len(first.pvalues)) < study.design.n_rows
    return is_gappy.sum() >= 10 and _goes_with_y(study, np.sqrt(column_totals(gaps.T)))


def _goes_with_y(study: Study, values: np.ndarray) -> bool:
    targets = (test.read_target for test in study.tests)
    return any(goes_with(values, each, study.design) for each in targets if each)
