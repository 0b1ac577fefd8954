"""Notice data that are read as they were not meant.

Every warning here names the value or the column, says what was done with it, and gives the
remedy. None changes a result. They look at a sample of a large X, so that together they take a
few percent of a fit, and they ask for plain evidence, since a false alarm teaches people to
ignore them all.
"""

from collections.abc import Callable, Sequence
from functools import wraps
from typing import ParamSpec

import numpy as np

from skfwer._warnings import ValidityWarning, warn

Arguments = ParamSpec("Arguments")

# These change results.

_MAX_NAMED = 10  # values or columns, so that a warning stays readable


def hint(look: Callable[Arguments, None]) -> Callable[Arguments, None]:
    """Let a look at the data give up on what it cannot read, since that must not stop a fit."""

    @wraps(look)
    def guarded(*args: Arguments.args, **kwargs: Arguments.kwargs) -> None:
        try:
            with np.errstate(all="ignore"):
                look(*args, **kwargs)
        except ValidityWarning:  # the user has asked for it as an error
            raise
        except Exception:
            return

    return guarded


def report(found: str, done: str, remedy: str) -> None:
    warn(f"{found}. {done}. {remedy}.", ValidityWarning)


def listed(items: Sequence[str]) -> str:
    more = f", and {len(items) - _MAX_NAMED} more" if len(items) > _MAX_NAMED else ""
    return ", ".join(items[:_MAX_NAMED]) + more
