"""Notice several series that take turns in the rows, where no index or `groups` says so.

Among N such series, y differs far less from the value N rows earlier than from the last one.
A strong season of N steps does that too. But once the mean of each phase is taken out, a
season leaves neighbouring rows alike, and several series do not.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import signal

from skfwer._compute.moments import unit_vector
from skfwer._input.misread import hint
from skfwer._warnings import ValidityWarning, warn

# These change results.

_MAX_ROWS = 2**17  # that are read
_MIN_TURNS = 8
# Of the mean squared difference between neighbouring rows: in y, and beyond its phases.
_MAX_DIFFERENCE = 0.3
_MAX_DIFFERENCE_BEYOND_PHASES = 0.5
_NEAR_THE_LEAST = 4  # times; a whole year of turns may differ less than one turn does
_ROUNDING = 1e-9
# A season of more steps than this is smooth, and has such an autocorrelation at lag one.
_MAX_JAGGED_SEASON = 12
_SMOOTH = 0.7


@hint
def warn_if_interleaved(y: NDArray) -> None:
    n_series = _number_of_series(unit_vector(y[:_MAX_ROWS]))
    if n_series > 1:
        warn(
            f"The guarantee may not hold: the rows look like {n_series} series that take turns,"
            f" since y is far nearer to its value {n_series} rows earlier than to the last one."
            " They are tested as one series, which can select noise. Name each row's series as"
            " groups.",
            ValidityWarning,
        )


def _number_of_series(y: NDArray) -> int:
    """y is centred, and has length 1."""
    differences = _squared_differences(y, len(y) // _MIN_TURNS)
    limit = min(
        _MAX_DIFFERENCE * differences[1], _NEAR_THE_LEAST * differences[1:].min()
    )
    lags = 1 + np.flatnonzero(differences[1:] < limit)
    if not len(lags):
        return 1
    lag = int(lags[0])
    autocorrelation = 1 - differences[1] * len(y) / 2
    if lag > _MAX_JAGGED_SEASON and autocorrelation < _SMOOTH:
        return lag
    phase = np.arange(len(y)) % lag
    left = _squared_differences(
        y - (np.bincount(phase, y) / np.bincount(phase))[phase], lag
    )
    limit = _MAX_DIFFERENCE_BEYOND_PHASES * left[1] - _ROUNDING * differences[1]
    return lag if left[lag] < limit else 1


def _squared_differences(y: NDArray, longest: int) -> NDArray:
    """Return the mean of (y[t] - y[t - lag])² for each lag from 0."""
    lags = np.arange(longest + 1)
    products = signal.correlate(y, y, method="fft")[len(y) - 1 + lags]
    squares = np.r_[0, np.cumsum(y**2)]
    both_ends = squares[len(y) - lags] + squares[-1] - squares[lags]
    return (both_ends - 2 * products) / (len(y) - lags)
