"""Univariate feature selection for scikit-learn, with control of the false positives."""

from skfwer._audit import audit_error_rate
from skfwer._report.display import SelectionDisplay
from skfwer._selectors.bound import PostHocBound, UselessBound
from skfwer._selectors.selectors import SelectFDP, SelectKFWER
from skfwer._warnings import EmptySelectionWarning, ValidityWarning
from skfwer.procedures._control import fdp_control, kfwer_control

__version__ = "0.6.0"

__all__ = [
    "EmptySelectionWarning",
    "PostHocBound",
    "SelectFDP",
    "SelectKFWER",
    "SelectionDisplay",
    "UselessBound",
    "ValidityWarning",
    "__version__",
    "audit_error_rate",
    "fdp_control",
    "kfwer_control",
]
