"""Feature selectors for scikit-learn that keep a promise about their mistakes."""

from skfwer._version import __version__
from skfwer.procedures._control import fdp_control, kfwer_control

__all__ = ["__version__", "fdp_control", "kfwer_control"]
