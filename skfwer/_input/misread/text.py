"""Notice text that was meant as measurements or dates."""

import re
from collections.abc import Hashable
from itertools import islice

import numpy as np

from skfwer._input.columns import Column
from skfwer._input.misread import hint, listed, report
from skfwer._input.misread.labels import warn_of_misspelt_labels

# Also with a detection limit, a currency, separators of thousands or a decimal comma.
_NUMBER = re.compile(
    r"\s*[<>≤≥~]?=?\s*[-+\u2212]?[$€£]?(\d[\d,]*\.?\d*|\.\d+)([eE][-+]?\d+)?\s*%?\s*"
)
_DATE = re.compile(
    r"\s*(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/. ](\d\d?|[A-Za-z]{3,9})[-/. ]\d{2,4})\b.*"
)

# These change results.

_MAX_INSPECTED = 2000  # distinct values: plenty to judge by, and quick to match
# So few whole numbers are more likely grades or stages than measurements.
_FEW_CODES = 6


@hint
def warn_of_misread_text(columns: dict[str, Column], where: str) -> None:
    """Give one warning for all the columns, which come by the names that it should use."""
    reasons = {name: _misread(column) for name, column in columns.items()}
    found = [f"{name} ({why})" for name, why in reasons.items() if why]
    if found:
        report(
            f"In {where}, some text looks like measurements or dates: {listed(found)}",
            "It is taken as categories, so its order and its distances are lost",
            "Convert it to numbers, as pandas.to_numeric(column, errors='coerce') does, or with"
            " na_values when you read the file. If it does hold categories, give it a"
            " categorical dtype",
        )


def warn_of_misread_levels(columns: dict[Hashable, Column]) -> None:
    """Look through the text and categories of X, which come by their names."""
    warn_of_misread_text({repr(name): column for name, column in columns.items()}, "X")
    for name, column in columns.items():
        warn_of_misspelt_labels(column.values, f"The column {name!r} of X")


def _misread(column: Column) -> str | None:
    """Say what the text looks like, if that is not categories."""
    if column.kind != "text" or column.categorical:
        return None
    values = column.values[~column.missing]
    distinct = list(islice(dict.fromkeys(values.tolist()), _MAX_INSPECTED))
    words = [
        v.decode(errors="replace") if isinstance(v, bytes) else str(v) for v in distinct
    ]
    dates = list(filter(_DATE.fullmatch, words))
    if len(dates) > max(len(words) / 2, 2 * _FEW_CODES):
        return f"dates such as {dates[0]!r}"
    numbers = list(filter(_NUMBER.fullmatch, words))
    strays = [word for word in words if not _is_number(word)]
    if len(numbers) <= max(len(words) / 2, 3):
        return None
    whole = [int(word) for word in numbers if word.strip().isdecimal()]
    if len(whole) == len(numbers) and _are_codes(whole, len(values), bool(strays)):
        return None
    if strays:
        return f"where {strays[0]!r} is no number"
    return f"numbers such as {numbers[0]!r}"


def _is_number(word: str) -> bool:
    try:
        float(word)
    except ValueError:
        return False
    return True


def _are_codes(numbers: list[int], n_rows: int, has_strays: bool) -> bool:
    """Whether whole numbers look like codes: few, or nearly consecutive from 0 or 1."""
    count = len(numbers)
    if has_strays or count <= _FEW_CODES:
        return count <= _FEW_CODES
    numbered = min(numbers) <= 1 + count / 10 and max(numbers) < 2.5 * count
    return numbered or count <= np.clip(n_rows / 8, 10, 30)
