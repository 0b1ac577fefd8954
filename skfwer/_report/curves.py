"""Draw each kind of plot on given axes, with its legend and names, and return its main line."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D


# These change results.

_MAX_POINTS = 2000  # more could not be told apart, and would only make the file large
_FONT_SIZE = 8  # points
_MAX_NAME = 34  # characters
_MIN_LEGEND_ROWS = 2  # so that a second selector finds room

# For each further selector on an axes, so that none hides those before it.
_MARKERS = [("o", 7), ("s", 3.5), ("^", 5), ("D", 2.5)]
_DASHES = ["--", "-.", (0, (8, 3)), (0, (3, 1, 1, 1, 1, 1))]
_FONT = {"size": _FONT_SIZE}
_OPEN_DOTS = {"linestyle": "none", "markerfacecolor": "none", "markeredgewidth": 0.5}
_OPEN_DOTS |= {"markeredgecolor": "0.6"}
_NAME_STYLE: dict[str, Any] = {"va": "center"}
_NAME_STYLE |= {"fontsize": _FONT_SIZE, "parse_math": False, "in_layout": False}
_LEADER = {"arrowstyle": "-", "alpha": 0.4, "lw": 0.6, "shrinkB": 3}


class Curve(NamedTuple):
    ax: "Axes"
    number: int  # of the selectors that the axes has already
    style: dict[str, Any]
    names: Sequence[str]  # of the best features

    def guide(self, label: str, **style: object) -> dict[str, Any]:
        """Return the style of a thin line or a marker, which the legend names only once."""
        is_known = label in self.ax.get_legend_handles_labels()[1]
        return {"color": "0.15", "lw": 1, "label": "" if is_known else label} | style

    def styled(self, **defaults: object) -> dict[str, Any]:
        from matplotlib.cbook import normalize_kwargs
        from matplotlib.lines import Line2D

        return defaults | normalize_kwargs(self.style, Line2D)


def plot_pvalues(
    curve: Curve, pvalues: NDArray, critical_values: NDArray, selected: NDArray
) -> "Line2D":
    ax = curve.ax
    n_rejected = int(selected.sum())
    ranks = _thinned(len(pvalues), keep=n_rejected)
    critical = critical_values[ranks - 1]
    # A log axis has no 0, so such p-values stand just below all else.
    positive = np.r_[pvalues[pvalues > 0][:1], critical[critical > 0], 1]
    lowest = max(positive.min() / 100, 1e-300)
    # So do those that would squash the thresholds against the top.
    strictest = np.r_[critical[critical > 0], 1e-4].min()
    clipped = lowest < strictest**5.5
    if clipped:
        lowest = 10 ** np.floor(4 * np.log10(strictest))
    heights = np.maximum(pvalues[ranks - 1], lowest)
    line = _dots(curve, ranks, heights, ranks <= n_rejected)
    color = line.get_color()
    dashes = _DASHES[curve.number % len(_DASHES)]
    critical = np.where(critical > 0, critical, np.nan)
    ax.plot(ranks, critical, **curve.guide("critical values", color=color, ls=dashes))
    if n_rejected:
        dots = (2 * curve.number, (1, 3))
        style = curve.guide("end of the selection", color=color, ls=dots)
        ax.axvline(n_rejected + 0.5, **style)
    is_clipped = pvalues[ranks - 1] < lowest
    if is_clipped.any():
        label = f"p < {lowest:g}" if clipped or lowest == 1e-300 else "p = 0"
        ax.plot(ranks[is_clipped], heights[is_clipped], "v", **curve.guide(label, ms=3))
    ax.set(xscale="log", yscale="log", xlabel="rank", ylabel="p-value")
    ax.autoscale()
    ax.set_ylim(top=min(ax.get_ylim()[1], 5))  # no ticks above p = 1
    _finish(curve, line, np.c_[ranks, heights], at_top=False)
    return line


def _dots(
    curve: Curve, x: NDArray, y: NDArray, selected: NDArray, scale: float = 1
) -> "Line2D":
    """Draw all the points pale and open, and fill those that are selected."""
    ax = curve.ax
    (marker, size) = _MARKERS[curve.number % len(_MARKERS)]
    style = curve.styled(marker=marker, markersize=size * scale, **_OPEN_DOTS)
    style.setdefault("zorder", 1 + curve.number / 10)
    (line,) = ax.plot(x, y, **style)
    filled: dict[str, Any] = {"color": line.get_color(), "marker": line.get_marker()}
    filled |= {"label": line.get_label(), "zorder": 2 + curve.number / 10, "lw": 0}
    ax.scatter(x[selected], y[selected], line.get_markersize() ** 2, **filled)
    line.set_label(curve.guide("not selected")["label"] or "_not selected")
    return line


def plot_volcano(
    curve: Curve, x: NDArray, pvalues: NDArray, selected: NDArray, threshold: float
) -> "Line2D":
    # A p-value of 0 stands just above all the others.
    ax = curve.ax
    least = max(np.min(pvalues[pvalues > 0], initial=1e-3) / 100, 1e-320)
    points = np.c_[x, -np.log10(np.maximum(pvalues, least))]
    shown = np.flatnonzero(np.isfinite(points).all(axis=1))
    if len(shown) > _MAX_POINTS:  # keep one for each pixel or so
        cells = points[shown] / np.ptp(points[shown], axis=0).clip(1e-300) * 250
        cells = np.c_[cells.round(), selected[shown]]
        shown = shown[np.sort(np.unique(cells, axis=0, return_index=True)[1])]
    line = _dots(curve, x[shown], points[shown, 1], selected[shown], scale=0.6)
    if threshold > 0:
        dashes = _DASHES[curve.number % len(_DASHES)]
        style = curve.guide("threshold", color=line.get_color(), ls=dashes)
        ax.axhline(-np.log10(threshold), **style)
    at_zero = shown[pvalues[shown] == 0]
    if len(at_zero):
        ax.plot(*points[at_zero].T, "^", **curve.guide("p = 0", ms=3))
    ax.set_ylabel("-log10 p-value")
    ax.autoscale()
    _finish(curve, line, points, at_top=True)
    return line


def mark_least_size(curve: Curve, least: float, sizes: NDArray) -> None:
    """Draw the edges of the null hypothesis, on the sides on which there are points."""
    for sign in (1, -1):
        if least and (sign == 1 or (sizes < 0).any()):
            curve.ax.axvline(
                sign * least, **curve.guide(f"least size, {least:g}", ls=":")
            )


def plot_bound(curve: Curve, n_true: NDArray) -> "Line2D":
    # Soon after its last rise the curve has nothing more to show.
    ax = curve.ax
    end = min(max(int(1.3 * (n_true.argmax() + 1)), 10), len(n_true))
    lengths = _thinned(end, keep=int(n_true.argmax()))
    top = max(n_true[-1], 1)
    (line,) = ax.plot(lengths, n_true[lengths - 1], **curve.style)
    ax.plot([0, top], [0, top], ":", **curve.guide("no false positives", color="0.5"))
    ax.set(xlabel="number of best features", ylabel="true positives, at least")
    ax.autoscale()
    _finish(curve, line, None, at_top=True)
    return line


def plot_path(curve: Curve, adjusted_pvalues: NDArray, alpha: float) -> "Line2D":
    from matplotlib.ticker import MaxNLocator

    ax = curve.ax
    adjusted = np.sort(adjusted_pvalues)
    low = min(1e-4, alpha / 10)
    high = max(0.5, alpha)
    steps = adjusted[(adjusted > low) & (adjusted < high)]
    if len(steps) > _MAX_POINTS:
        steps = np.geomspace(low, high, _MAX_POINTS)
    alphas = np.unique(np.r_[low, steps, alpha, high])
    counts = np.searchsorted(adjusted, alphas, side="right")
    style = curve.styled(drawstyle="steps-post", linewidth=3 / (1 + curve.number))
    (line,) = ax.plot(alphas, counts, **style)
    style = curve.guide("alpha as fitted", color=line.get_color())
    ax.plot(alpha, counts[alphas == alpha], "o", ms=10 / (1 + curve.number), **style)
    ax.set(xscale="log", xlabel="alpha", ylabel="features selected")
    if ax.get_yscale() == "linear":
        most = max(ax.dataLim.y1, 1)
        ax.set_ylim(-0.02 * most, 1.05 * most)
    locator = ax.yaxis.get_major_locator()
    if isinstance(locator, MaxNLocator):
        locator.set_params(integer=True)
    ax.legend(loc="best", prop=_FONT)
    return line


def _thinned(s: int, keep: int) -> NDArray:
    """Return ranks that a log axis cannot tell from all, with both sides of the cut."""
    if s <= _MAX_POINTS:
        return np.arange(s) + 1
    spaced = np.geomspace(1, s, _MAX_POINTS).round()
    return np.unique(np.r_[spaced, keep, keep + 1].clip(1, s)).astype(int)


def _finish(
    curve: Curve, line: "Line2D", points: NDArray | None, *, at_top: bool
) -> None:
    """Put the legend and the names in a strip that is kept free of points."""
    ax = curve.ax
    names = _shortened(curve.names)
    # As a share of the axes.
    row = 1.6 * _FONT_SIZE / 72 * ax.figure.dpi / ax.bbox.height
    legend = ax.legend(
        loc="upper left" if at_top else "lower right", prop=_FONT, ncols=2
    )
    n_legend_rows = max((len(legend.get_texts()) + 1) // 2, _MIN_LEGEND_ROWS)
    heights = row * (n_legend_rows + 1.5 + np.arange(len(names)))
    if at_top:
        heights = 1 - heights
    if points is None:
        for rank, name in enumerate(names):
            at = 0.02, heights[rank]
            ax.annotate(
                f"{rank + 1}. {name}",
                ax.dataLim.p0,
                at,
                "data",
                "axes fraction",
                **_NAME_STYLE,
            )
    else:
        _name_points(ax, names, points[: len(names)], heights, line.get_color())
    strip = min(row * (len(ax.texts) + n_legend_rows + 1.5), 0.6)
    # The limits move on the scale of the axis, which may be logarithmic.
    scale = ax.yaxis.get_transform()
    low, high = scale.transform(ax.get_ylim())
    more = (high - low) * strip / (1 - strip)
    if at_top:
        ax.set_ylim(*scale.inverted().transform([low, high + more]))
    else:
        ax.set_ylim(*scale.inverted().transform([low - more, high]).clip(1e-320))


def _name_points(
    ax: "Axes", names: list[str], points: NDArray, heights: NDArray, color: object
) -> None:
    """Join each name to its point by a vertical line, so that no two lines can cross.

    A name runs towards the middle. The outermost points get the farthest names, so that their
    lines pass outside the other names.
    """
    to_axes = ax.transScale + ax.transLimits
    across = (
        to_axes.transform(np.nan_to_num(points))[:, 0] if len(points) else np.empty(0)
    )
    places = np.argsort(np.argsort(-np.abs(across - 0.5), kind="stable"))
    for name, point, x, place in zip(names, points, across, places, strict=True):
        if np.isfinite(point).all():
            is_right = x > 0.5
            ax.annotate(
                name,
                point,
                (point[0], heights[place]),
                textcoords=("data", "axes fraction"),
                ha="right" if is_right else "left",
                arrowprops=_LEADER | {"color": color, "relpos": (int(is_right), 0.5)},
                **_NAME_STYLE,
            )


def _shortened(names: Sequence[str]) -> list[str]:
    """Cut long names in the middle, and number them if some then look the same."""
    half = _MAX_NAME // 2
    short = [f"{n[: half - 2]}…{n[-half:]}" if len(n) > _MAX_NAME else n for n in names]
    if len(set(short)) == len(set(names)):
        return short
    return [f"{rank}. {name}" for rank, name in enumerate(short, 1)]
