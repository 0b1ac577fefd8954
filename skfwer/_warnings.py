"""Warnings, pointed at the caller's own line."""

import sys
import warnings
from types import FrameType

from skfwer._exports import exported_from


@exported_from("skfwer")
class EmptySelectionWarning(UserWarning):
    """A selector found nothing significant, or could not have.

    An empty selection is a normal outcome. Where you expect it, silence it with
    `warnings.simplefilter("ignore", EmptySelectionWarning)`.
    """


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").startswith(
        ("skfwer.", "sklearn.", "joblib.")
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
