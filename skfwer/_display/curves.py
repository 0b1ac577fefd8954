"""Draw each kind of plot on given axes, and return its main line."""

from collections.abc import Sequence
from typing import Any

import numpy as np

_MOST_POINTS = 2000
_LONGEST_NAME = 28
_NAME_SPACING = 10  # points


def plot_pvalues(
    ax: Any,
    pvalues: np.ndarray,
    critical_values: np.ndarray,
    n_rejected: int,
    names: Sequence[str],
    style: dict[str, Any],
) -> Any:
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
    dots = {"marker": ".", "linestyle": "none", "markersize": 4}
    (line,) = ax.plot(ranks, heights, **_with_defaults(style, dots))
    color = line.get_color()
    ax.plot(ranks, np.where(critical > 0, critical, np.nan), "--", color=color, lw=1)
    if n_rejected:
        ax.axvline(n_rejected + 0.5, color=color, linestyle=":", linewidth=1.2)
    at_floor = pvalues[ranks - 1] < floor
    if at_floor.any():
        label = f"p < {floor:g}" if clipped or floor == 1e-300 else "p = 0"
        ax.plot(ranks[at_floor], heights[at_floor], "v", color=color, ms=5, label=label)
    ax.set(xscale="log", yscale="log", ylabel="p-value (dashed: critical value)")
    ax.set_xlabel("rank (dotted: end of the selection)")
    ax.autoscale(axis="y")
    ax.set_ylim(top=min(ax.get_ylim()[1], 5))  # no ticks above p = 1
    if len(names):
        _name_points(ax, names, heights[: len(names)])
    return line


def _name_points(ax: Any, names: Sequence[str], heights: np.ndarray) -> None:
    """Stand each name on its point, moved right where it would touch the last."""
    last = -np.inf
    middle = np.log(ax.get_ylim()).mean()
    ax.get_xlim()  # settles the transform
    for index in np.flatnonzero(~np.isnan(heights)).tolist():
        name, point = names[index], (index + 1, heights[index])
        own = ax.transData.transform(point)[0] * 72 / ax.figure.dpi
        last = max(own, last + _NAME_SPACING)
        up = np.log(heights[index]) < middle
        ax.annotate(
            _shortened(name),
            point,
            xytext=(last - own, 12 if up else -12),
            textcoords="offset points",
            rotation=90,
            ha="center",
            va="bottom" if up else "top",
            fontsize=8,
            parse_math=False,
            bbox={"color": "white", "alpha": 0.7, "pad": 0},
            arrowprops={
                "arrowstyle": "-",
                "color": "0.6",
                "lw": 0.6,
                "relpos": (0.5, not up),
            },
        )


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
    if len(names):
        listed = ", ".join(map(_shortened, names))
        ax.text(
            0.01,
            0.99,
            f"Best: {listed}",
            transform=ax.transAxes,
            va="top",
            fontsize=8,
            parse_math=False,
            wrap=True,
        )
    return line


def plot_path(
    ax: Any,
    adjusted_pvalues: np.ndarray,
    alpha: float,
    n_rejected: int,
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
    line_style = _with_defaults(style, {"drawstyle": "steps-post"})
    (line,) = ax.plot(alphas, counts, **line_style)
    ax.plot(alpha, n_rejected, "o", color=line.get_color())
    ax.set(xscale="log", xlabel="alpha (dot: as fitted)", ylabel="features selected")
    if ax.get_yscale() == "linear":
        most = max(ax.dataLim.y1, 1)
        ax.set_ylim(-0.02 * most, 1.05 * most)
    if isinstance(locator := ax.yaxis.get_major_locator(), MaxNLocator):
        locator.set_params(integer=True)
    return line


def _shortened(name: str) -> str:
    return name if len(name) <= _LONGEST_NAME else f"{name[: _LONGEST_NAME - 1]}…"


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
