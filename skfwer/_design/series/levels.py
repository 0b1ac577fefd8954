"""The model of a time series y, which turns it into innovations that are about exchangeable.

The centred y is fitted by least squares to its last p values, with p by AIC, and to its means
over the last 4, 8, 16, ... rows, which stand for a long memory. That is a filter A, with the
innovations e = A y. The scale s of each is estimated from the rows nearby. For a centred x,

    sum of x_t y_t = sum of (s_t z_t) (e_t / s_t),

where z is x run backwards in time through 1 / A. So the usual statistic is a sum of weights
times standardised innovations, whatever x is like. The lags of y itself stay significant, which
filtering both x and y would undo.

The model is not made to absorb a season, or no feature could be found to go with it. What it
leaves in e, of a season or of a changing scale, makes the sum vary more than a permutation
shows. So the variance is estimated in two more ways: for x a first-order autoregression, given
y, and by White's formula. The largest of the three counts.

Where x and y both have a smooth trend, the chance that those agree can make most of the sum,
and no autoregression stands for that. So a cubic in time is taken out of such an x. What is
left counts only if it goes with y in the same direction as the whole.

Covariates are first taken out of x and y. That fit carries the future into the past, which
biases the sum for a feature that is made of earlier values of y. So the sum counts only as far
as it is beyond the worst such bias.

References
----------
Box, G. E. P., Jenkins, G. M., Reinsel, G. C. and Ljung, G. M. (2015). Time Series Analysis:
Forecasting and Control, 5th edition. Wiley.

Corsi, F. (2009). A simple approximate long-memory model of realized volatility. Journal of
Financial Econometrics 7, 174-196.

White, H. (1980). A heteroskedasticity-consistent covariance matrix estimator and a direct test
for heteroskedasticity. Econometrica 48, 817-838.
"""

from dataclasses import dataclass
from functools import partial
from itertools import product

import numpy as np
from numpy.typing import NDArray
from scipy import fft, signal

from skfwer._compute.moments import ratio, unit_vector
from skfwer._compute.sums import standardised
from skfwer._design.series.covariates import basis_of, residuals_of
from skfwer._input.matrix import BLOCK_ELEMENTS, in_pieces

# These change results.

MIN_ROWS = 30  # on fewer, nothing can be said of the memory of y
_EXACT = 1e-10  # a share of the variance of y that is no more than rounding
# Of the exponentially weighted variances.
_MEMORIES = [
    0.5,
    0.7,
    0.85,
    0.94,
    0.98,
    0.995,
]
# Of the mean variance. One keeps a calm stretch from making a lone innovation look huge.
_ADDED_VARIANCES = [1e-4, 0.003, 0.03, 0.3]
_LONGEST_MEAN = 1 / 8  # of the rows
# Of the rows: how far a lag or a mean of y is taken to look back.
_LONGEST_FEATURE = 1 / 4
_MIN_GAIN = 5  # in log likelihood, for a scale that changes
_AUTOCORRELATIONS = np.tanh(np.linspace(-2, 4, 25))  # at lag one, from -0.96 to 0.9993
_TREND_DEGREE = 3  # with a line alone, unrelated series that fall and rise passed
_MIN_TREND = 16  # a chi-squared statistic, which noise exceeds once in a thousand times
_TREND_SHARE = 0.5  # of the variance of the sum, from which a trend dominates it
_FAR_LAG = 8
_PLAIN_MEMORY = 0.5  # at lag one; below it, the ratio to a far lag is mostly chance
_NEGLIGIBLE = 1e-7  # of the response's sum of squares
# Of the response to one innovation; a filter that explodes more is damped.
_MAX_GROWTH = 1e4


@dataclass(frozen=True)
class SeriesModel:
    tested: NDArray  # y, less what its first rows have left in it
    trends: NDArray  # a centred, orthonormal basis, which is empty if y has no trend
    innovations: NDArray  # standardised
    scales: NDArray
    n_dropped: int  # the first rows, whose past is unknown
    response: NDArray  # the Fourier transform of 1 / A, backwards in time
    length: int  # of that transform
    variances: NDArray  # of the sum, for columns with each of the autocorrelations
    covariates: NDArray | None  # a centred, orthonormal basis
    bias: float  # the most that their fit gives the sum, in standard deviations

    @classmethod
    def of(cls, y: NDArray, covariates: NDArray | None = None) -> "SeriesModel":
        """y is what the covariates leave."""
        n_rows = len(y)
        y = unit_vector(y.astype(float)) * np.sqrt(n_rows)
        order = _order_by_aic(y)
        coefficients = _fitted_filter(y, order)
        residuals = _filtered(y, coefficients)[order:]
        if residuals.var() < _EXACT:
            raise ValueError(
                "The past of y predicts it exactly, as it does a line or a fixed cycle, so"
                " nothing in it is random, and no test is possible. If the order of the rows"
                " means nothing, use a score for independent rows."
            )
        residuals -= residuals.mean()
        scales = _scales(residuals)
        # A shift changes no sum with a centred z, and this one gives the innovations mean 0.
        innovations = (residuals - np.average(residuals, weights=1 / scales)) / scales
        # The dropped rows get the weight 0. Typical values there keep the length of y, so that
        # several targets can be permuted together.
        typical = np.quantile(innovations, (np.arange(order) + 0.5) / max(order, 1))
        response = _damped_inverse(coefficients, n_rows)
        tested = _filtered(np.r_[np.zeros(order), residuals], response)
        # A response that dies out needs less padding, and so a shorter transform.
        energy_left = np.cumsum(response[::-1] ** 2)[::-1]
        response = response[energy_left > _NEGLIGIBLE * energy_left[0]]
        length = fft.next_fast_len(n_rows + len(response), real=True)
        backwards = fft.rfft(response, length).conj()
        bias = 0 if covariates is None else _worst_bias(covariates)
        return cls(
            tested=tested,
            trends=_trends_of(tested, covariates),
            innovations=np.r_[typical, innovations],
            scales=scales,
            n_dropped=order,
            response=backwards,
            length=length,
            variances=_variances_given_y(tested),
            covariates=covariates,
            bias=bias,
        )

    def weights(self, x: NDArray) -> NDArray:
        """Return s z, for centred columns of length 1."""
        if self.covariates is not None:
            x = standardised(residuals_of(self.covariates, x))
        x, variances, is_reversed = self._beside_trend(x)
        spectrum = fft.rfft(x.T, self.length)
        spectrum *= self.response
        z = fft.irfft(spectrum, self.length, overwrite_x=True)[:, : len(x)]
        z[:, : self.n_dropped] = 0
        kept = z[:, self.n_dropped :]
        # Centred, since the innovations have lost their own mean.
        kept -= kept.mean(axis=1, keepdims=True)
        kept *= self.scales

        e = self.innovations[self.n_dropped :]
        slopes = kept @ e / (e @ e)
        permuted = np.einsum("ji,ji->j", kept, kept) * np.mean(e**2)
        ratios = np.maximum(ratio(variances, permuted), 1)
        if np.ptp(self.scales) > 0:
            # White's estimate: a column may be wild on the very rows on which y is.
            squares = (kept - slopes[:, None] * e) ** 2
            white = ratio(squares @ e**2, squares.sum(axis=1)) / np.mean(e**2)
            ratios = np.maximum(ratios, white)
        if self.covariates is not None:  # whose fit has taken some of the variance of y
            ratios *= (len(x) - 1) / (len(x) - 1 - self.covariates.shape[1])
        deviations = np.sqrt(permuted) / (e @ e)  # of a slope
        sizes = np.maximum(np.abs(slopes) / np.sqrt(ratios) - self.bias * deviations, 0)
        sizes[is_reversed] = 0
        # Taking some of e out lowers the sum, and leaves its distribution under permutations
        # as it was.
        kept -= (slopes - np.copysign(sizes, slopes))[:, None] * e
        return z.T

    def _beside_trend(self, x: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """Take the trend out of each column whose sum it would dominate.

        Return the columns, the variances of their sums, and where that has changed the sign.
        """
        by_trend = (self.tested @ self.trends) @ (self.trends.T @ x)
        variances = self._variance_given_y(x)
        is_reversed = np.zeros(x.shape[1], dtype=bool)
        at = np.flatnonzero(by_trend**2 > _TREND_SHARE * variances)
        if len(at):
            whole = self.tested @ x[:, at]
            is_reversed[at] = whole * (whole - by_trend[at]) < 0
            x = x.copy(order="K")
            x[:, at] = standardised(residuals_of(self.trends, x[:, at]))
            variances[at] = self._variance_given_y(x[:, at])
        return x, variances, is_reversed

    def _variance_given_y(self, x: NDArray) -> NDArray:
        """Take x as an autoregression, or as one plus white noise if that varies more.

        Noise, which filled NaN are too, lowers all autocorrelations by one factor. So the ratio
        of two of them gives the memory of the rest.
        """
        near, far = (
            np.einsum("ij,ij->j", x[lag:], x[:-lag]) for lag in (1, 1 + _FAR_LAG)
        )
        decay = ratio(far, near).clip(0, 1) * (near > _PLAIN_MEMORY)
        memory = np.maximum(decay ** (1 / _FAR_LAG), near)
        share = ratio(near, memory).clip(0, 1)
        variance = partial(np.interp, xp=_AUTOCORRELATIONS, fp=self.variances)
        return np.maximum(
            variance(near), share * variance(memory) + (1 - share) * variance(0)
        )


def _trends_of(y: NDArray, covariates: NDArray | None) -> NDArray:
    """Return a basis of what the covariates leave of a cubic, or none if y has no trend.

    It has one if the cubic fits it better than it would a first-order autoregression. Without
    one, taking the cubic out would only bias a feature that is made of the past of y.
    """
    time = np.linspace(-1, 1, len(y))
    powers = standardised(time[:, None] ** np.arange(1, _TREND_DEGREE + 1))
    if covariates is not None:
        powers = residuals_of(covariates, powers)
    basis = basis_of(powers)
    rest = residuals_of(basis, y[:, None])[:, 0]
    rho = ratio(rest[1:] @ rest[:-1], rest @ rest).clip(0)
    long_run_variance = rest.var() * (1 + rho) / (1 - rho)
    has_trend = np.sum((y @ basis) ** 2) > _MIN_TREND * long_run_variance
    return basis if has_trend else basis[:, :0]


def _worst_bias(basis: NDArray) -> float:
    """Return the largest among the lags and the trailing means of a y that is noise.

    Lag k has the bias -h(k), where h(k) adds up the k-th diagonal of the hat matrix.
    """
    n_rows = len(basis)
    lags = np.arange(1, int(_LONGEST_FEATURE * n_rows) + 1)
    length = fft.next_fast_len(n_rows + len(lags), real=True)
    power = np.sum(np.abs(fft.rfft(basis, length, axis=0)) ** 2, axis=1)
    of_lags = fft.irfft(power, length)[lags]
    of_means = of_lags.cumsum() / np.sqrt(lags)
    return float(np.abs([of_lags, of_means]).max() / np.sqrt(n_rows))


def _variances_given_y(y: NDArray) -> NDArray:
    """Return the variance of x'y for an autoregression x, centred and of length 1."""
    n_rows = len(y)
    products = signal.correlate(y - y.mean(), y - y.mean())[n_rows - 1 :]
    products[1:] *= 2
    lags = np.arange(n_rows)
    n_pairs = np.r_[n_rows, 2 * (n_rows - lags[1:])]
    variances = []
    for rho in _AUTOCORRELATIONS:
        reach = min(int(np.log(_NEGLIGIBLE) / np.log(max(abs(rho), 0.1))), n_rows)
        correlations = rho ** lags[:reach]
        squares = n_rows - correlations @ n_pairs[:reach] / n_rows
        variances.append(correlations @ products[:reach] / squares)
    return np.array(variances)


def _filtered(y: NDArray, coefficients: NDArray) -> NDArray:
    """Before the first row, y counts as its mean."""
    return signal.convolve(y, coefficients)[: len(y)]


def _order_by_aic(y: NDArray) -> int:
    n_rows = len(y)
    most = int(min(10 * np.log10(n_rows), n_rows / 10))
    gram = _gram(y, [_lag(lag) for lag in range(1, most + 1)], most)
    # The last row of the Cholesky factor holds what each further lag explains of y.
    factor = np.linalg.cholesky(gram + _EXACT / 100 * n_rows * np.eye(most + 1))
    left = np.cumsum(factor[-1, ::-1] ** 2)[::-1]
    return int(np.argmin((n_rows - most) * np.log(left) + 2 * np.arange(most + 1)))


def _lag(lag: int) -> slice:
    return slice(lag, lag + 1)


def _fitted_filter(y: NDArray, order: int) -> NDArray:
    """Return the coefficients of A. A term is the mean of y over a slice of lags."""
    n_rows = len(y)
    windows = [4 * 2**k for k in range(n_rows.bit_length())]
    windows = [
        each
        for each in windows
        if 1.5 * order <= each <= max(_LONGEST_MEAN * n_rows, 4)
    ]
    terms = [_lag(lag) for lag in range(1, order + 1)]
    terms += [slice(1, window + 1) for window in windows]
    return _least_squares(y, terms, order)


def _gram(y: NDArray, terms: list[slice], first_row: int) -> NDArray:
    """Return the products of the centred terms and, last, of y, a few rows at a time."""
    totals = np.r_[0, np.cumsum(y)]
    starts = np.array([term.start for term in terms] + [0])
    stops = np.array([term.stop for term in terms] + [1])
    gram = np.zeros((len(starts), len(starts)))
    sums = np.zeros(len(starts))
    for rows in in_pieces(np.arange(first_row, len(y)), BLOCK_ELEMENTS // len(starts)):
        after = rows[:, None] + 1
        means = (
            totals[np.maximum(after - starts, 0)] - totals[np.maximum(after - stops, 0)]
        )
        means /= stops - starts
        gram += means.T @ means
        sums += means.sum(axis=0)
    return gram - np.outer(sums, sums) / (len(y) - first_row)


def _least_squares(y: NDArray, terms: list[slice], first_row: int) -> NDArray:
    coefficients = np.zeros(max((term.stop for term in terms), default=1))
    coefficients[0] = 1
    if terms:
        gram = _gram(y, terms, first_row)
        slopes = np.linalg.lstsq(gram[:-1, :-1], gram[:-1, -1], rcond=_EXACT / 100)[0]
        for term, slope in zip(terms, slopes, strict=True):
            coefficients[term] -= slope / (term.stop - term.start)
    return coefficients


def _damped_inverse(coefficients: NDArray, n_rows: int) -> NDArray:
    """Return the response of y to one innovation. Damping it costs power, and not validity."""
    lags = np.arange(len(coefficients))
    rate = 0.0
    while True:
        response = _inverse(coefficients * np.exp(-rate * lags), n_rows)
        if np.abs(response).max() <= _MAX_GROWTH:
            return response
        rate = max(2 * rate, 1 / n_rows)


def _inverse(coefficients: NDArray, length: int) -> NDArray:
    """Invert a power series by Newton's method, which doubles its known terms at each step."""
    inverse = np.ones(1)
    while len(inverse) < length and np.abs(inverse).max() <= _MAX_GROWTH:
        known = len(inverse)
        error = signal.convolve(
            np.r_[coefficients[: 2 * known], np.zeros(known)], inverse
        )
        correction = signal.convolve(inverse, error[known : 2 * known])[:known]
        inverse = np.r_[inverse, -correction]
    return inverse[:length]


def _scales(residuals: NDArray) -> NDArray:
    """Return the likeliest: a constant, or one that follows the size of the rows nearby."""
    squares = residuals**2 / residuals.var()
    local = [_of_neighbours(squares, memory) for memory in _MEMORIES]
    candidates = [
        variance + added for variance, added in product(local, _ADDED_VARIANCES)
    ]
    gains = [
        -(np.log(each).sum() + len(each) * np.log(np.mean(squares / each))) / 2
        for each in candidates
    ]
    if max(gains) < _MIN_GAIN:
        return np.ones(len(squares))
    return np.sqrt(candidates[int(np.argmax(gains))])


def _of_neighbours(squares: NDArray, memory: float) -> NDArray:
    """Return the exponentially weighted mean on both sides of each row, without the row."""
    both = np.array([squares, np.ones(len(squares))])
    before = signal.lfilter([0, 1], [1, -memory], both)
    after = signal.lfilter([0, 1], [1, -memory], both[:, ::-1])[:, ::-1]
    totals, weights = before + after
    return totals / weights
