"""Notice data that are read as they were not meant.

Every warning here names the value or the column, says what was done with it, and gives the
remedy. None changes a result. They look at a sample of a large X, so that together they take a
few percent of a fit, and they ask for plain evidence, since a false alarm teaches people to
ignore them all.
"""

from collections.abc import Sequence

from skfwer._warnings import ValidityWarning, warn

# These change results.

_MAX_NAMED = 10  # values or columns, so that a warning stays readable


def report(found: str, done: str, remedy: str) -> None:
    warn(f"{found}. {done}. {remedy}.", ValidityWarning)


def listed(items: Sequence[str]) -> str:
    more = f", and {len(items) - _MAX_NAMED} more" if len(items) > _MAX_NAMED else ""
    return ", ".join(items[:_MAX_NAMED]) + more
