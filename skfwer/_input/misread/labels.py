"""Notice labels that were meant to be one, or to be missing, and a flag for censoring."""

import re

import numpy as np
from numpy.typing import NDArray

from skfwer._input.misread import hint, listed, report

_NO_LABEL = {"", "?", "na", "n/a", "#n/a", "nan", "<na>"}
_MISSING_CODES = [-9, -99, -999, -9999, 99, 999, 9999, -127, -128, -32767, -32768]
_CENSORING = re.compile(r"(is[ _]?)?(censor(ed|ing)?|alive)", re.IGNORECASE)

# These change results.

# Characters; in "a" and "A", or "Aa" and "AA", the case means something.
_MAX_CODE_LENGTH = 2
_MAX_INSPECTED = 2**12  # values, spread over all the rows
_MIN_DISTANCE = 3  # of a code from the nearest class


@hint
def warn_of_misread_classes(labels: NDArray, name: str) -> None:
    """Numeric `labels` hold each class once."""
    if labels.dtype.kind in "iuf":
        unlabelled = _codes_among(labels)
    else:
        unlabelled = [
            each for each in _words(labels) if each.strip().casefold() in _NO_LABEL
        ]
    if unlabelled:
        report(
            f"{name} has the label {listed(list(map(repr, unlabelled)))}, which looks like a"
            " missing value",
            "It is taken as a class, so a feature that differs only on those rows is selected",
            "Drop those rows or, if they are a class, give it another name",
        )
    warn_of_misspelt_labels(labels, name)


def _codes_among(labels: NDArray) -> list:
    """Return the codes for a missing value that stand far from two or more other classes."""
    is_code = np.isin(labels, _MISSING_CODES)
    others = labels[~is_code].astype(float)
    if len(others) < 2:
        return []
    distances = np.maximum(others.min() - labels, labels - others.max())
    return labels[
        is_code & (distances > np.maximum(np.ptp(others), _MIN_DISTANCE))
    ].tolist()


@hint
def warn_of_misspelt_labels(values: NDArray, name: str) -> None:
    spellings: dict[str, list[str]] = {}
    for word in _words(values):
        plain = " ".join(word.split())
        if len(plain) > _MAX_CODE_LENGTH:
            plain = plain.casefold()
        spellings.setdefault(plain, []).append(repr(word))
    alike = [" and ".join(words) for words in spellings.values() if len(words) > 1]
    if alike:
        report(
            f"{name} has labels that differ only in case or spaces: {listed(alike)}",
            "They are taken as different",
            "If they are the same, spell them alike, as .str.strip().str.lower() does",
        )


def _words(values: NDArray) -> list[str]:
    """Return the distinct labels that are text."""
    if values.dtype.kind not in "OU" or values.ndim != 1:
        return []
    some = values[:: len(values) // _MAX_INSPECTED + 1].tolist()
    return list(dict.fromkeys(each for each in some if isinstance(each, str)))


@hint
def warn_if_censoring_is_the_event(name: object) -> None:
    """`name` is that of the column of y that is read as the event."""
    if _CENSORING.fullmatch(str(name)):
        report(
            f"The column {name!r} of y is named as if it marked the censored rows",
            "1 or True in it is read as an event",
            "If it marks censoring, pass its opposite; if not, name it 'event'",
        )
