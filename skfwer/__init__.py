"""Feature selectors for scikit-learn that keep a promise about their mistakes."""

from skfwer._audit import audit_error_rate
from skfwer._display.display import SelectionDisplay
from skfwer._selectors.bound import UselessBound
from skfwer._selectors.fdp import SelectFDP
from skfwer._selectors.kfwer import SelectKFWER
from skfwer._utils.warnings import EmptySelectionWarning
from skfwer._version import __version__
from skfwer.procedures._control import fdp_control, kfwer_control

__all__ = [
    "EmptySelectionWarning",
    "SelectFDP",
    "SelectKFWER",
    "SelectionDisplay",
    "UselessBound",
    "__version__",
    "audit_error_rate",
    "fdp_control",
    "kfwer_control",
]
