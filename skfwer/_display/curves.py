"""Draw each kind of plot on given axes, and return its main line."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from skfwer._display.labels import add_labels

_MOST_POINTS = 2000
# For each further selector on an axes, so that none hides those before it.
_MARKERS = [("o", 7), ("s", 3.5), ("^", 5), ("D", 2.5)]
_DASHES = ["--", "-.", (0, (8, 3)), (0, (3, 1, 1, 1, 1, 1))]


def plot_pvalues(
    ax: Any,
    pvalues: np.ndarray,
    critical_values: np.ndarray,
    n_rejected: int,
    names: Sequence[str],
    number: int,
    style: dict[str, Any],
) -> Any:
    """`number` counts the selectors that the axes has already."""
    ranks = _thinned(len(pvalues), keep=n_rejected)
    critical = critical_values[ranks - 1]
    # A log axis has no 0, so such p-values stand just below all else.
    positive = np.r_[pvalues[pvalues > 0][:1], critical[critical > 0], 1]
    floor = max(positive.min() / 100, 1e-300)
    # So do those that would squash the thresholds against the top.
    strictest = np.r_[critical[critical > 0], 1e-4].min()
    if clipped := floor < strictest**5.5:
        floor = 10 ** np.floor(4 * np.log10(strictest))
    heights = np.maximum(pvalues[ranks - 1], floor)
    line = _dots(ax, ranks, heights, ranks <= n_rejected, number, style)
    color, dashes = line.get_color(), _DASHES[number % len(_DASHES)]
    ax.plot(
        ranks, np.where(critical > 0, critical, np.nan), ls=dashes, color=color, lw=1
    )
    if n_rejected:
        ax.axvline(
            n_rejected + 0.5, color=color, linestyle=(2 * number, (1, 3)), linewidth=1.2
        )
    at_floor = pvalues[ranks - 1] < floor
    if at_floor.any():
        label = f"p < {floor:g}" if clipped or floor == 1e-300 else "p = 0"
        label = "" if label in ax.get_legend_handles_labels()[1] else label
        ax.plot(
            ranks[at_floor], heights[at_floor], "v", color="0.15", ms=3, label=label
        )
    ax.set(xscale="log", yscale="log", ylabel="p-value (dashed: critical value)")
    ax.set_xlabel("rank (filled: selected, up to the dotted line)")
    ax.autoscale(axis="y")
    ax.set_ylim(top=min(ax.get_ylim()[1], 5))  # no ticks above p = 1
    add_labels(ax, names, np.c_[ranks, heights][: len(names)], color)
    return line


def _dots(
    ax: Any,
    x: np.ndarray,
    y: np.ndarray,
    selected: np.ndarray,
    number: int,
    style: dict[str, Any],
) -> Any:
    """Draw all the points pale and open, and fill those that are selected."""
    marker, size = _MARKERS[number % len(_MARKERS)]
    dots = {
        "marker": marker,
        "markersize": size,
        "linestyle": "none",
        "markerfacecolor": "none",
    }
    (line,) = ax.plot(
        x,
        y,
        **_with_defaults(
            style, dots | {"markeredgewidth": 0.5, "markeredgecolor": "0.7"}
        ),
    )
    line.set_zorder(1 + number / 10)
    ax.scatter(
        x[selected],
        y[selected],
        line.get_markersize() ** 2,
        color=line.get_color(),
        marker=line.get_marker(),
        linewidths=0,
        zorder=2 + number / 10,
        label=line.get_label(),
    )
    line.set_label(f"_{line.get_label()}")  # the legend shows the filled marker
    return line


def plot_volcano(
    ax: Any,
    estimates: np.ndarray,
    pvalues: np.ndarray,
    selected: np.ndarray,
    names: Sequence[str],
    estimand: str,
    number: int,
    style: dict[str, Any],
) -> Any:
    # A p-value of 0 stands just above all the others.
    least = max(np.min(pvalues[pvalues > 0], initial=1e-3) / 100, 1e-320)
    points = np.c_[estimates, -np.log10(np.maximum(pvalues, least))]
    shown = np.flatnonzero(np.isfinite(points).all(axis=1))
    if len(shown) > _MOST_POINTS:  # keep one for each pixel or so
        cells = (points[shown] - points[shown].min(axis=0)) / np.ptp(
            points[shown], axis=0
        ).clip(1e-300)
        keys = (cells * 250).astype(int) @ [2, 512] + selected[shown]
        shown = shown[np.sort(np.unique(keys, return_index=True)[1])]
    x, y = points[shown].T
    line = _dots(
        ax,
        x,
        y,
        selected[shown],
        number,
        _with_defaults(style, {"markersize": 4 if number == 0 else 2}),
    )
    ax.set(xlabel=estimand, ylabel="-log10 of the p-value (filled: selected)")
    ax.margins(0.08, 0.05)
    ax.set_ylim(top=1.2 * max(ax.dataLim.y1, 1))  # room for the legend
    add_labels(ax, names, points[: len(names)], line.get_color())
    return line


def plot_bound(
    ax: Any, useful: np.ndarray, names: Sequence[str], style: dict[str, Any]
) -> Any:
    # Soon after its last rise the curve has nothing more to show.
    end = min(max(int(1.3 * (useful.argmax() + 1)), 10), len(useful))
    lengths = _thinned(end, keep=int(useful.argmax()))
    (line,) = ax.plot(lengths, useful[lengths - 1], **style)
    top = max(useful[-1], 1)
    ax.plot([0, top], [0, top], ":", color="0.5", lw=1)
    ax.set_xlabel("number of best features (dotted: all useful)")
    ax.set_ylabel("surely useful among them")
    add_labels(ax, names, None, line.get_color())
    return line


def plot_path(
    ax: Any,
    adjusted_pvalues: np.ndarray,
    alpha: float,
    n_rejected: int,
    number: int,
    style: dict[str, Any],
) -> Any:
    from matplotlib.ticker import MaxNLocator

    adjusted = np.sort(adjusted_pvalues)
    low, high = min(1e-4, alpha / 10), max(0.5, alpha)
    steps = adjusted[(adjusted > low) & (adjusted < high)]
    if len(steps) > _MOST_POINTS:
        steps = np.geomspace(low, high, _MOST_POINTS)
    alphas = np.unique(np.r_[low, steps, alpha, high])
    counts = np.searchsorted(adjusted, alphas, side="right")
    line_style = _with_defaults(
        style, {"drawstyle": "steps-post", "linewidth": 3 / (1 + number)}
    )
    (line,) = ax.plot(alphas, counts, **line_style)
    ax.plot(alpha, n_rejected, "o", color=line.get_color(), ms=10 / (1 + number))
    ax.set(xscale="log", xlabel="alpha (dot: as fitted)", ylabel="features selected")
    if ax.get_yscale() == "linear":
        most = max(ax.dataLim.y1, 1)
        ax.set_ylim(-0.02 * most, 1.05 * most)
    if isinstance(locator := ax.yaxis.get_major_locator(), MaxNLocator):
        locator.set_params(integer=True)
    return line


def _thinned(s: int, keep: int) -> np.ndarray:
    """Return ranks that a log axis cannot tell from all, with both sides of the cut."""
    spaced = (
        np.geomspace(1, s, _MOST_POINTS).round()
        if s > _MOST_POINTS
        else np.arange(s) + 1
    )
    return np.unique(np.r_[spaced, keep, keep + 1].clip(1, s)).astype(int)


def _with_defaults(style: dict[str, Any], defaults: dict[str, Any]) -> dict[str, Any]:
    from matplotlib.cbook import normalize_kwargs
    from matplotlib.lines import Line2D

    return defaults | normalize_kwargs(style, Line2D)
