"""Plot a fitted selector."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from skfwer._selectors.base import BaseSelector
from skfwer._selectors.bound import UselessBound
from skfwer._selectors.outcome import best_first
from skfwer._utils.exports import exported_from
from skfwer._utils.extras import import_extra
from skfwer._utils.parameters import check_choice, check_integer
from skfwer.procedures._bounds import surely_useful

_MOST_POINTS = 2000
_LONGEST_NAME = 28
_NAME_SPACING = 10  # points
_CURVE = "skfwer-curve"  # marks our lines on a shared axes


@exported_from("skfwer")
class SelectionDisplay:
    """A plot of what a selector decided. Make one with `from_estimator`.

    Parameters
    ----------
    pvalues : ndarray of shape (n_features,)
        The p-values, smallest first and NaN last.
    adjusted_pvalues : ndarray of shape (n_features,)
        Their adjusted values, in that order.
    critical_values : ndarray of shape (n_features,)
        The thresholds by rank.
    alpha : float
        The level at which features are rejected.
    promise : str, default=""
        The title.
    name : str, default="selector"
        The name in the legend.
    top_names : sequence of str, default=()
        The names of the first few features.
    surely_useful : ndarray of shape (n_features,), default=None
        For a `UselessBound`, the least number of useful features among the best 1, 2, ...
        It has no adjusted p-values or critical values.

    Attributes
    ----------
    ax_ : matplotlib Axes
        The axes drawn on.
    figure_ : matplotlib Figure
        Their figure.
    line_ : matplotlib Line2D
        The p-values, or the path.

    Examples
    --------
    >>> from sklearn.datasets import load_breast_cancer
    >>> from skfwer import SelectFDP, SelectionDisplay
    >>> selector = SelectFDP().fit(*load_breast_cancer(return_X_y=True))
    >>> SelectionDisplay.from_estimator(selector).ax_.get_title()
    'P(FDP > 0.1) ≤ 0.05'
    """

    # What a display that was pickled before there were bounds lacks.
    surely_useful: np.ndarray | None = None

    def __init__(
        self,
        *,
        pvalues: np.ndarray,
        adjusted_pvalues: np.ndarray,
        critical_values: np.ndarray,
        alpha: float,
        promise: str = "",
        name: str = "selector",
        top_names: Sequence[str] = (),
        surely_useful: np.ndarray | None = None,
    ) -> None:
        self.pvalues = pvalues
        self.adjusted_pvalues = adjusted_pvalues
        self.critical_values = critical_values
        self.alpha = alpha
        self.promise = promise
        self.name = name
        self.top_names = top_names
        self.surely_useful = surely_useful

    @classmethod
    def from_estimator(
        cls,
        selector: Any,
        *,
        kind: str | None = None,
        ax: Any = None,
        name: str | None = None,
        n_labels: int = 5,
        feature_names: Any = None,
        **line_kwargs: Any,
    ) -> "SelectionDisplay":
        """Plot a fitted selector.

        Parameters
        ----------
        selector : SelectKFWER, SelectFDP or UselessBound
            It must be fitted.
        kind : {"pvalues", "path", "bound"}, default=None
            For a selector: the sorted p-values against the critical values (the default),
            or the number of features selected against alpha. Neither counts a top-up to
            `min_features`. A bound has one kind: how many of the best features are surely
            useful, against the length of that list.
        ax : matplotlib Axes, default=None
            Where to draw. Several selectors can share one.
        name : str, default=None
            The name in the legend. By default, the promise and the method.
        n_labels : int, default=5
            How many of the top features to name. Only the first selector on an axes
            names any.
        feature_names : sequence of str of shape (n_features,), default=None
            The names of the columns, for an X that had none.
        **line_kwargs : dict
            Passed to matplotlib's `plot`.

        Returns
        -------
        display : SelectionDisplay
            The display, already drawn.
        """
        if not isinstance(selector, BaseSelector | UselessBound):
            raise TypeError(
                f"selector must be a UselessBound, a SelectKFWER or a SelectFDP; got "
                f"{selector!r}. From a Pipeline, pass that step."
            )
        check_is_fitted(selector)
        check_integer("n_labels", n_labels, minimum=0)
        fitted = selector._fitted_with
        if isinstance(selector, UselessBound):
            order, adjusted, critical = (
                np.argsort(selector.pvalues_),
                np.empty(0),
                np.empty(0),
            )
            # Ties share a step, so their order does not matter.
            useful = surely_useful(selector._steps[order])
        else:
            order, useful = best_first(selector.scores_, selector.pvalues_), None
            adjusted, critical = (
                selector.adjusted_pvalues_[order],
                selector.critical_values_,
            )
        display = cls(
            pvalues=selector.pvalues_[order],
            adjusted_pvalues=adjusted,
            critical_values=critical,
            alpha=fitted["alpha"],
            promise=fitted["formula"],
            name=f"{fitted['formula']}, {fitted['method']}" if name is None else name,
            top_names=selector._names_of(order[:n_labels], feature_names),
            surely_useful=useful,
        )
        return display.plot(ax, kind=kind, **line_kwargs)

    def plot(
        self, ax: Any = None, *, kind: str | None = None, **line_kwargs: Any
    ) -> "SelectionDisplay":
        """Draw the display, with arguments as for `from_estimator`, and return it."""
        useful = self.surely_useful
        kinds = ["pvalues", "path"] if useful is None else ["bound"]
        kind = check_choice("kind", kinds[0] if kind is None else kind, kinds)
        if ax is None:
            pyplot = import_extra(
                "matplotlib.pyplot", extra="plot", needed_by="SelectionDisplay"
            )
            ax = pyplot.subplots(layout="constrained")[1]
        self.ax_, self.figure_ = ax, ax.figure
        first = not any(line.get_gid() == _CURVE for line in ax.lines)
        n_rejected = int(np.count_nonzero(self.adjusted_pvalues <= self.alpha))
        count = (
            f"{n_rejected:,} selected"
            if useful is None
            else f"{useful[-1]:,} useful in all"
        )
        label = f"{self.name}: {count}".replace("$", r"\$")
        style = {"label": label, "gid": _CURVE} | line_kwargs
        if useful is not None:
            self._plot_bound(useful, style, with_names=first)
        elif kind == "path":
            self._plot_path(n_rejected, style)
        else:
            self._plot_pvalues(n_rejected, style, with_names=first)

        promises = [] if first else ax.get_title().split("\n")
        ax.set_title(
            "\n".join(dict.fromkeys([*promises, self.promise])), parse_math=False
        )
        ax.legend(loc="best", fontsize="small")
        return self

    def _plot_pvalues(
        self, n_rejected: int, style: dict[str, Any], *, with_names: bool
    ) -> None:
        ax = self.ax_
        ranks = _thinned(len(self.pvalues), keep=n_rejected)
        critical = self.critical_values[ranks - 1]
        # A log axis has no 0, so such p-values stand just below all else.
        positive = np.r_[self.pvalues[self.pvalues > 0][:1], critical[critical > 0], 1]
        floor = max(positive.min() / 100, 1e-300)
        # So do those that would squash the thresholds against the top.
        strictest = np.r_[critical[critical > 0], 1e-4].min()
        if clipped := floor < strictest**5.5:
            floor = 10 ** np.floor(4 * np.log10(strictest))
        heights = np.maximum(self.pvalues[ranks - 1], floor)
        dots = {"marker": ".", "linestyle": "none", "markersize": 4}
        (self.line_,) = ax.plot(ranks, heights, **_with_defaults(style, dots))
        color = self.line_.get_color()
        ax.plot(
            ranks, np.where(critical > 0, critical, np.nan), "--", color=color, lw=1
        )
        if n_rejected:
            ax.axvline(n_rejected + 0.5, color=color, linestyle=":", linewidth=1.2)
        at_floor = self.pvalues[ranks - 1] < floor
        if at_floor.any():
            label = f"p < {floor:g}" if clipped or floor == 1e-300 else "p = 0"
            ax.plot(
                ranks[at_floor], heights[at_floor], "v", color=color, ms=5, label=label
            )
        ax.set(xscale="log", yscale="log", ylabel="p-value (dashed: critical value)")
        ax.set_xlabel("rank (dotted: end of the selection)")
        ax.autoscale(axis="y")
        ax.set_ylim(top=min(ax.get_ylim()[1], 5))  # no ticks above p = 1
        if with_names:
            self._name_points(heights[: len(self.top_names)])

    def _name_points(self, heights: np.ndarray) -> None:
        """Stand each name on its point, moved right where it would touch the last."""
        ax, last = self.ax_, -np.inf
        middle = np.log(ax.get_ylim()).mean()
        ax.get_xlim()  # settles the transform
        for index in np.flatnonzero(~np.isnan(heights)).tolist():
            name, point = self.top_names[index], (index + 1, heights[index])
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

    def _plot_bound(
        self, useful: np.ndarray, style: dict[str, Any], *, with_names: bool
    ) -> None:
        ax = self.ax_
        # Soon after its last rise the curve has nothing more to show.
        end = min(max(int(1.3 * (useful.argmax() + 1)), 10), len(useful))
        lengths = _thinned(end, keep=int(useful.argmax()))
        (self.line_,) = ax.plot(lengths, useful[lengths - 1], **style)
        top = max(useful[-1], 1)
        ax.plot([0, top], [0, top], ":", color="0.5", lw=1)
        ax.set_xlabel("number of best features (dotted: all useful)")
        ax.set_ylabel("surely useful among them")
        if with_names and self.top_names:
            listed = ", ".join(map(_shortened, self.top_names))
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

    def _plot_path(self, n_rejected: int, style: dict[str, Any]) -> None:
        from matplotlib.ticker import MaxNLocator

        ax = self.ax_
        adjusted = np.sort(self.adjusted_pvalues)
        low, high = min(1e-4, self.alpha / 10), max(0.5, self.alpha)
        steps = adjusted[(adjusted > low) & (adjusted < high)]
        if len(steps) > _MOST_POINTS:
            steps = np.geomspace(low, high, _MOST_POINTS)
        alphas = np.unique(np.r_[low, steps, self.alpha, high])
        counts = np.searchsorted(adjusted, alphas, side="right")
        line_style = _with_defaults(style, {"drawstyle": "steps-post"})
        (self.line_,) = ax.plot(alphas, counts, **line_style)
        ax.plot(self.alpha, n_rejected, "o", color=self.line_.get_color())
        ax.set(
            xscale="log", xlabel="alpha (dot: as fitted)", ylabel="features selected"
        )
        if ax.get_yscale() == "linear":
            most = max(ax.dataLim.y1, 1)
            ax.set_ylim(-0.02 * most, 1.05 * most)
        if isinstance(locator := ax.yaxis.get_major_locator(), MaxNLocator):
            locator.set_params(integer=True)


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
