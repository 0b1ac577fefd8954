"""Tail probabilities of a permutation test, without permuting.

For standardised x and y the statistic is S = sum_i x_i y_pi(i), where pi is a random
permutation, so the correlation is S / n. We approximate P(S >= s) by a double saddlepoint,
conditional on how often each value of x and of y occurs. The saddlepoint is the
maximum-likelihood fit of

    P(level m of y | x) proportional to exp(b(m) + t x y(m))

that matches s and the counts of y. The tail is Skovgaard's, in the form of Barndorff-Nielsen:

    P(S >= s) = Phi(-w - log(u / w) / w).

Here w² / 2 is the gain in log likelihood over t = 0, and u is t times the root of the ratio of
the information's determinants, at the fit and at t = 0. Every function solves one such problem
for each row of its arguments.

References
----------
Skovgaard, I. M. (1987). Saddlepoint expansions for conditional distributions. Journal of
Applied Probability 24, 875-887.

Barndorff-Nielsen, O. E. (1986). Inference on full or partial parameters based on the
standardized signed log likelihood ratio. Biometrika 73, 307-322.

Hoeffding, W. (1963). Probability inequalities for sums of bounded random variables. Journal of
the American Statistical Association 58, 13-30.
"""

from collections.abc import Iterator
from math import prod
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from skfwer._input.matrix import Pair, in_pieces
from skfwer._null.margins import N_BINS, Margins

# These change results.

_MAX_STEPS = 80  # most problems take under ten
_CONVERGED = 1e-3  # of the squared Newton decrement, which is the error left in w²

# These change only speed or memory.

# A Newton step holds several such arrays, which should stay in the cache.
_CELLS_AT_ONCE = 2**15


_TILTS = np.array([-8, -4, -2, -1, -0.5, 0.25, 0.5, 0.8, 1.3])  # of Chernoff's bound

Sides = Literal["both", "own", "mid"]


def observed_tails(x: Margins, y: Margins, r: NDArray, *, sides: Sides) -> NDArray:
    """Return the probability of a correlation as far out as the observed r.

    That is on both sides or on its own; "mid" is its own, with ties counted as a half.
    """
    x = x.times(r)
    # Binning can leave the observed value beyond the largest possible one.
    r = np.minimum(np.abs(r), _largest_sum(x, y) / x.counts.sum(axis=1))
    tails, atoms = _upper_tails(x, y, r, np.zeros(len(r)), is_atom=True)
    if sides != "both":
        return tails if sides == "own" else tails - atoms / 2
    # The other side needs no more than a bound once that adds under 1/300 to the sum.
    mirrored = x.times(-np.ones(len(r)))
    other_side, _ = _upper_tails(mirrored, y, r, tails / 300, is_atom=True)
    return np.minimum(tails + other_side, 1)


def upper_tail(x: Margins, y: Margins, r: NDArray, *, negligible: float) -> NDArray:
    """Return P(correlation >= r), for r > 0, or a bound on it if that is `negligible`."""
    return _upper_tails(x, y, r, np.full(len(r), negligible), is_atom=False)[0]


def chernoff_exponent(x: Margins, x_row: NDArray, y: Margins, r: NDArray) -> NDArray:
    """Return a lower bound on -log P(a correlation beyond r), where y is an indicator.

    The sum of x over its m rows has a lighter tail than that of m independent draws (Hoeffding,
    1963). For those, any t gives the bound t sum - m K(t), with K the cumulant function of x.
    """
    shares = x.counts / np.maximum(x.counts.sum(axis=1, keepdims=True), 1)
    exponents = np.minimum(_TILTS[:, None, None] * x.values, 600)
    cumulants = np.log(
        np.maximum(np.einsum("tjb,jb->tj", np.exp(exponents), shares), 1)
    )
    others, m = y.counts.T
    total = r * np.sqrt(m * others)
    return np.maximum(
        (_TILTS[:, None] * total - m * cumulants[:, x_row]).max(axis=0), 0
    )


def log_table_probability(cells: NDArray, rows: NDArray, columns: NDArray) -> NDArray:
    """Return the log probability that a permutation gives each table, from its margins."""

    def log_factorials(counts: NDArray) -> NDArray:
        # Most cells of a table hold 0 or 1, which add nothing.
        flat = counts.ravel()
        at = np.flatnonzero((flat != 0) & (flat != 1))
        table = at // prod(counts.shape[1:])
        return np.bincount(table, special.gammaln(flat[at] + 1), len(counts))

    both = log_factorials(rows) + log_factorials(columns)
    return both - log_factorials(rows.sum(axis=1)) - log_factorials(cells)


def _upper_tails(
    x: Margins, y: Margins, r: NDArray, negligible: NDArray, is_atom: bool
) -> Pair:
    """Return the tails, and the part of each that ties. `is_atom`: r may be attained."""
    n = x.counts.sum(axis=1)
    largest = _largest_sum(x, y)
    room = largest - n * np.minimum(r, 2)
    on_lattice = x.on_lattice & y.on_lattice
    step = x.spacing * y.spacing * (on_lattice | is_atom)
    whole_steps = np.floor(room / np.where(on_lattice, step, 1) + 1e-7)
    room = np.where(on_lattice, whole_steps * step, room)
    # Half a step is the continuity correction. At S = 0 the formula is 0 / 0, so S stays
    # a tenth of its standard deviation away, where the tail is still nearly a half.
    total = np.maximum(largest - room - step / 2, np.minimum(0.1 * n**0.5, largest / 2))

    tails = np.zeros(len(r))
    tied = (step > 0) * 1.0
    # In the last quarter of the range, the one table with the largest S can outweigh the
    # smooth tail, so its exact probability is a floor.
    for at in _batches((room > -1e-9 * n) & (room < largest / 4 + step), x, y):
        xs = x.take(at)
        ys = y.take(at)
        table = _sorted_table(xs, ys)
        tails[at] = np.exp(log_table_probability(table, xs.counts, ys.counts))
    for at, xs, ys in _cheapest_form(room > 1e-9 * n, x, y):
        smooth, t = _skovgaard(xs, ys, total[at], step[at], negligible[at])
        # Off a lattice, the smooth tail misses half of the observed arrangement itself.
        smooth += tails[at] * (is_atom & ~on_lattice[at]) / 2
        tails[at] = np.maximum(tails[at], smooth)
        tied[at] = -np.expm1(-t * step[at])
    return tails, tails * tied


def _batches(wanted: NDArray, x: Margins, y: Margins) -> list[NDArray]:
    problems = np.flatnonzero(wanted)
    cells = x.counts.shape[1] * (y.counts.shape[1] - 1)
    return in_pieces(problems, max(_CELLS_AT_ONCE // cells, 128))


def _cheapest_form(
    wanted: NDArray, x: Margins, y: Margins
) -> Iterator[tuple[NDArray, Margins, Margins]]:
    """Yield batches of problems, with the margins to solve them by.

    S is symmetric in x and y, and each level of y costs a parameter. So a two-valued x changes
    places with a y that has more values.
    """
    is_swapped = (np.count_nonzero(x.counts, axis=1) == 2) & (y.counts.shape[1] > 2)
    for at in _batches(wanted & ~is_swapped, x, y):
        yield at, x.take(at), y.take(at)
    for at in in_pieces(np.flatnonzero(wanted & is_swapped), _CELLS_AT_ONCE // N_BINS):
        yield at, y.take(at), x.take(at).compact()


def _sorted_table(x: Margins, y: Margins) -> NDArray:
    """Count the pairs of levels when x and y are both sorted, which maximises S."""
    x_ends = x.counts.cumsum(axis=1)[:, None]
    y_ends = y.counts.cumsum(axis=1)[..., None]
    starts = np.maximum(x_ends - x.counts[:, None], y_ends - y.counts[..., None])
    return np.maximum(np.minimum(x_ends, y_ends) - starts, 0)


def _largest_sum(x: Margins, y: Margins) -> NDArray:
    """Each step up in y multiplies the sum of the values of x that are sorted above it."""
    occupied = np.where(y.counts > 0, y.values, -1e9)
    steps = np.diff(np.maximum.accumulate(occupied, axis=1))
    ends = x.counts.cumsum(axis=1)
    below = y.counts.cumsum(axis=1)[:, :-1]
    # For each step, how many values in each bin of x lie above it.
    above = np.maximum(ends[:, None] - below[..., None], 0)
    np.minimum(above, x.counts[:, None], out=above)
    sums_above = np.einsum("jmb,jb->jm", above, x.values)
    return np.einsum("jm,jm->j", np.where(below > 0, steps, 0), sums_above)


class _Model(NamedTuple):
    """y's commonest level is the reference, and has no parameter. t comes last."""

    weights: NDArray  # (j, bins): the counts of x
    products: NDArray  # (j, levels, bins): x (y - the reference's y)
    observed: NDArray  # (j, levels + 1): the counts of y, and S

    def take(self, problems: NDArray) -> "_Model":
        return _Model(*(field[problems] for field in self))

    def evaluate(self, theta: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """Return minus the log likelihood, its gradient, and the information."""
        weights, products, observed = self
        terms = np.empty((*theta.shape, weights.shape[1]))
        probabilities = terms[:, :-1]
        np.multiply(products, theta[:, -1, None, None], out=probabilities)
        probabilities += theta[:, :-1, None]
        top = probabilities.max(axis=1, initial=0)
        probabilities -= top[:, None]
        # exp(-60) is lost beside 1, and smaller values are slow to compute with.
        np.exp(np.maximum(probabilities, -60, out=probabilities), out=probabilities)
        scale = probabilities.sum(axis=1) + np.exp(np.maximum(-top, -60))
        probabilities /= scale[:, None]
        loss = np.einsum("jb,jb->j", weights, top + np.log(scale))
        loss -= np.einsum("jm,jm->j", theta, observed)

        moved = probabilities * products
        moved.sum(axis=1, out=terms[:, -1])
        weighted = terms * weights[:, None]
        expected = np.einsum("jmb->jm", weighted)
        information = -(weighted @ terms.transpose(0, 2, 1))
        cross = np.einsum("jmb,jb->jm", moved, weights)
        information[:, :-1, -1] += cross
        information[:, -1, :-1] += cross
        diagonal = np.einsum("jmm->jm", information)
        # An empty level gets a 1, which changes no determinant.
        diagonal[:, :-1] += expected[:, :-1] + (observed[:, :-1] == 0)
        diagonal[:, -1] += np.einsum("jmb,jmb,jb->j", moved, products, weights)
        diagonal += 1e-10 + 1e-13 * np.abs(expected)
        return loss, expected - observed, information


def _skovgaard(
    x: Margins, y: Margins, total: NDArray, step: NDArray, negligible: NDArray
) -> Pair:
    """Return P(S >= total) and t."""
    n = x.counts.sum(axis=1)
    order = np.argsort(-y.counts, axis=1, kind="stable")
    counts, values = np.take_along_axis(np.array([y.counts, y.values]), order[None], 2)
    products = (values[:, 1:] - values[:, :1])[..., None] * x.values[:, None]
    model = _Model(x.counts, products, np.column_stack([counts[:, 1:], total]))
    with np.errstate(divide="ignore"):
        intercepts = np.maximum(np.log(counts[:, 1:] / counts[:, :1]), -1e9)
    # Right for normal data as r goes to 0, and for rare ones as it grows.
    reach = np.maximum(x.skewness() * y.skewness(), 1e-9) / 2
    start = np.column_stack([intercepts, np.log1p(total / n * reach) / reach])
    null_loss = -special.xlogy(counts, counts / n[:, None]).sum(axis=1)
    enough = null_loss + np.log(np.maximum(negligible, 1e-320))
    loss, t, information = _newton(model, start, enough)

    w = np.sqrt(2 * np.maximum(null_loss - loss, 1e-12))
    tails = np.exp(-(w**2) / 2)
    fitted = np.flatnonzero(loss > enough)
    w = w[fitted]
    information = information[fitted]
    counts = counts[fitted]
    # On a lattice, t becomes sinh(t step / 2) / (step / 2): Skovgaard's correction.
    half = np.maximum(t * step / 2, 1e-300)
    log_sinhc = half + np.log(-np.expm1(-2 * half) / (2 * half))  # of sinh(half) / half
    log_u = (np.log(t) + log_sinhc)[fitted]
    log_u += _half_log_ratio(information, counts, 0)
    smooth = special.ndtr(-w - (log_u - np.log(w)) / w)
    # Near the largest S, u goes to 0. Chernoff's bound holds there too, divided by the
    # probability of y's counts, which the ridge of 1 / 2 pi keeps from passing 1.
    edge = log_u < 0
    bound = _half_log_ratio(information[edge, :-1, :-1], counts[edge], 1 / (2 * np.pi))
    smooth[edge] = np.minimum(smooth[edge], np.exp(-bound - w[edge] ** 2 / 2))
    tails[fitted] = smooth
    return tails, t


def _half_log_ratio(information: NDArray, counts: NDArray, ridge: float) -> NDArray:
    """Set its determinant against that of b's information at t = 0, each with a ridge."""
    others = counts[:, 1:]
    diagonal = others + (others == 0) + ridge
    at_zero = np.log(diagonal).sum(axis=1)
    at_zero += np.log1p(-(others**2 / diagonal).sum(axis=1) / counts.sum(axis=1))
    ridged = information + ridge * np.eye(information.shape[1])
    return (np.linalg.slogdet(ridged)[1] - at_zero) / 2


def _solved(matrices: NDArray, sides: NDArray) -> NDArray:
    """With two values of y the systems are two by two, and Cramer's rule is far faster."""
    if sides.shape[1] > 2:
        return np.linalg.solve(matrices, sides[..., None])[..., 0]
    a, b, _, d = matrices.reshape(-1, 4).T
    first, second = sides.T
    determinant = np.maximum(a * d - b * b, 1e-16 * a * d)
    return (np.array([d * first - b * second, a * second - b * first]) / determinant).T


def _newton(model: _Model, theta: NDArray, enough: NDArray) -> tuple[NDArray, ...]:
    """Return the least loss, or one below `enough`, with t and the information there.

    A problem that runs out of steps keeps a larger loss, and so a larger tail.
    """
    size = theta.shape[1]
    least = np.full(len(theta), np.inf)
    t = theta[:, -1].copy()
    information = np.empty((len(theta), size, size))
    problems = np.arange(len(theta))
    last = least.copy()
    move = np.zeros_like(theta)
    for _ in range(_MAX_STEPS):
        loss, gradient, curvature = model.evaluate(theta + move)
        better = loss <= last
        newton = -_solved(curvature, gradient)
        decrement = -np.einsum("jm,jm->j", newton, gradient)
        done = better & (np.abs(decrement) < _CONVERGED)
        theta = np.where(better[:, None], theta + move, theta)
        last = np.minimum(last, loss)
        least[problems] = last - done * decrement / 2
        t[problems] = theta[:, -1] + done * newton[:, -1].clip(-theta[:, -1] / 2)
        information[problems[better]] = curvature[better]
        done |= last <= enough[problems]

        # Where the likelihood is flat a full step flies off, so t may at most triple or
        # lose 70%, and an intercept move by 3 and half its size. A worse step is cut to 1/3.
        growth = newton[:, -1] / theta[:, -1]
        excess = np.maximum(growth / 2, -growth / 0.7)
        leeway = 3 + np.abs(theta[:, :-1]) / 2
        excess = np.maximum(excess, (np.abs(newton[:, :-1]) / leeway).max(axis=1))
        limited = newton / np.maximum(excess, 1)[:, None]
        move = np.where(better[:, None], limited, move / 3)
        if done.all():
            break
        if done.any():
            model = model.take(~done)
            problems = problems[~done]
            theta = theta[~done]
            last = last[~done]
            move = move[~done]
    return least, t, information
