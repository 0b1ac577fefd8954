"""Plot a fitted selector."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from skfwer._display.curves import plot_bound, plot_path, plot_pvalues, plot_volcano
from skfwer._display.labels import arrange_labels
from skfwer._selectors.base import BaseSelector
from skfwer._selectors.bound import UselessBound
from skfwer._selectors.outcome import ranking
from skfwer._selectors.table import effect_columns, tests_of
from skfwer._utils.modules import Exported, exported_from, import_extra
from skfwer._utils.parameters import check_choice, check_integer
from skfwer.procedures._bounds import surely_useful
from skfwer.procedures._weights import weighted

_CURVE = "skfwer-curve"  # marks our lines on a shared axes


@exported_from("skfwer")
class SelectionDisplay(metaclass=Exported):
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
    estimates : ndarray of shape (n_features,), default=None
        The sizes of the effects, in the order of the p-values, for a volcano plot.
    estimand : str, default="effect"
        What those are.

    Attributes
    ----------
    ax_ : matplotlib Axes
        The axes drawn on.
    figure_ : matplotlib Figure
        Their figure.
    line_ : matplotlib Line2D
        The p-values, the path or the bound.

    Examples
    --------
    >>> from sklearn.datasets import load_breast_cancer
    >>> from skfwer import SelectFDP, SelectionDisplay
    >>> selector = SelectFDP().fit(*load_breast_cancer(return_X_y=True))
    >>> SelectionDisplay.from_estimator(selector).ax_.get_title()
    'P(FDP > 0.1) ≤ 0.05'
    """

    # What a display that an earlier release pickled may lack.
    surely_useful: np.ndarray | None = None
    estimates: np.ndarray | None = None
    estimand = "effect"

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
        estimates: np.ndarray | None = None,
        estimand: str = "effect",
    ) -> None:
        self.pvalues = pvalues
        self.adjusted_pvalues = adjusted_pvalues
        self.critical_values = critical_values
        self.alpha = alpha
        self.promise = promise
        self.name = name
        self.top_names = top_names
        self.surely_useful = surely_useful
        self.estimates = estimates
        self.estimand = estimand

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
        kind : {"pvalues", "path", "volcano", "bound"}, default=None
            For a selector: the sorted p-values, over any weights, against the critical values
            (the default); the number of features selected against alpha; or the estimates,
            and failing those the effects, against the p-values. None counts a top-up to
            `min_features`. A bound has one kind: how many of the best features are surely
            useful, against the length of that list.
        ax : matplotlib Axes, default=None
            Where to draw. Several selectors can share one.
        name : str, default=None
            The name in the legend. By default, k or gamma, and the method.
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
        fitted, sizes = selector._fitted_with, {}
        if isinstance(selector, UselessBound):
            order = np.argsort(selector.pvalues_)
            adjusted = critical = np.empty(0)
            # Ties share a step, so their order does not matter.
            useful = surely_useful(selector._steps[order])
        else:
            order, useful = ranking(selector), None
            adjusted = selector.adjusted_pvalues_[order]
            critical = selector.critical_values_
            sizes = _sizes(selector, order)
        setting = fitted.get("setting", type(selector).__name__)
        display = cls(
            pvalues=np.minimum(
                weighted(
                    selector.pvalues_, getattr(selector, "feature_weights_", None)
                ),
                1,
            )[order],
            adjusted_pvalues=adjusted,
            critical_values=critical,
            alpha=fitted["alpha"],
            promise=fitted["formula"],
            name=f"{setting}, {fitted['method']}" if name is None else name,
            top_names=selector._names_of(order[:n_labels], feature_names),
            surely_useful=useful,
            **sizes,
        )
        return display.plot(ax, kind=kind, **line_kwargs)

    def plot(
        self, ax: Any = None, *, kind: str | None = None, **line_kwargs: Any
    ) -> "SelectionDisplay":
        """Draw the display, with arguments as for `from_estimator`, and return it."""
        useful = self.surely_useful
        kinds = ["pvalues", "path", "volcano"] if useful is None else ["bound"]
        kind = check_choice("kind", kinds[0] if kind is None else kind, kinds)
        if kind == "volcano" and self.estimates is None:
            raise ValueError(
                "kind='volcano' needs the sizes of the effects, which a score function from "
                "elsewhere does not give. Fit with a score from skfwer.scores."
            )
        if ax is None:
            pyplot = import_extra(
                "matplotlib.pyplot", extra="plot", needed_by="SelectionDisplay"
            )
            ax = pyplot.subplots(layout="constrained")[1]
        self.ax_, self.figure_ = ax, ax.figure
        number = sum(line.get_gid() == _CURVE for line in ax.lines)
        first = number == 0
        n_rejected = int(np.count_nonzero(self.adjusted_pvalues <= self.alpha))
        count = (
            f"{n_rejected:,} selected"
            if useful is None
            else f"{useful[-1]:,} useful in all"
        )
        label = f"{self.name}: {count}".replace("$", r"\$")
        style = {"label": label, "gid": _CURVE} | line_kwargs
        names = self.top_names if first else ()
        if useful is not None:
            self.line_ = plot_bound(ax, useful, names, style)
        elif kind == "path":
            self.line_ = plot_path(
                ax, self.adjusted_pvalues, self.alpha, n_rejected, number, style
            )
        elif kind == "volcano" and self.estimates is not None:
            selected = self.adjusted_pvalues <= self.alpha
            self.line_ = plot_volcano(
                ax,
                self.estimates,
                self.pvalues,
                selected,
                names,
                self.estimand,
                number,
                style,
            )
        else:
            self.line_ = plot_pvalues(
                ax, self.pvalues, self.critical_values, n_rejected, names, number, style
            )

        promises = [] if first else ax.get_title().split("\n")
        ax.set_title(
            "\n".join(dict.fromkeys([*promises, self.promise])), parse_math=False
        )
        ax.legend(loc="best", fontsize="small")
        arrange_labels(ax)
        return self


def _sizes(selector: Any, order: np.ndarray) -> dict[str, Any]:
    """Take the estimates if every feature that could be tested has one, or else the effects."""
    if stored := selector._estimates:
        estimates = stored["values"][tests_of(selector, order)]
        if (
            stored["name"]
            and not np.isnan(estimates[selector.pvalues_[order] < 1]).any()
        ):
            return {"estimates": estimates, "estimand": stored["name"]}
    if selector._effects is None:
        return {}
    return {
        "estimates": effect_columns(selector, order)["effect"],
        "estimand": "effect, as a correlation",
    }
