"""Plot a fitted selector.

Users' pickles name the display by this module, so it may not move.
"""

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from sklearn.utils.validation import check_is_fitted

from skfwer._report.curves import (
    Curve,
    mark_least_size,
    plot_bound,
    plot_path,
    plot_pvalues,
    plot_volcano,
)
from skfwer._selectors.bound import PostHocBound
from skfwer._selectors.selectors import BaseSelector
from skfwer._selectors.table import effect_columns, ranking, stored_estimate, tests_of
from skfwer._validation import check_choice, check_integer, import_extra
from skfwer.procedures._bounds import min_true_positives
from skfwer.procedures._control import weighted

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

_EFFECT = "standardised effect (correlation)"
_CURVE = "skfwer-curve"  # marks our lines on a shared axes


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
        The adjusted p-value up to which features are selected.
    promise : str, default=""
        The guarantee, as the title.
    name : str, default="selector"
        The name in the legend.
    top_names : sequence of str, default=()
        The names of the first few features.
    surely_useful : ndarray of shape (n_features,), default=None
        For a `PostHocBound`, the least number of true positives among the best 1, 2, ...
        It has no adjusted p-values or critical values.
    estimates : ndarray of shape (n_features,), default=None
        The sizes of the effects, in the order of the p-values, for a volcano plot.
    estimand : str, default="effect"
        What those are.
    effects : ndarray of shape (n_features,), default=None
        The standardised effects, in the same order, for a volcano plot with `x="effect"`.
    contrast : str, default=""
        What a positive estimate or effect means, such as "normal - cancer".
    min_effect, min_estimate : float, default=0.0
        The least sizes that were tested for, which a volcano plot draws.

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
    surely_useful: NDArray | None = None
    estimates: NDArray | None = None
    estimand = "effect"
    effects: NDArray | None = None
    contrast = ""
    min_effect = 0.0
    min_estimate = 0.0

    def __init__(
        self,
        *,
        pvalues: NDArray,
        adjusted_pvalues: NDArray,
        critical_values: NDArray,
        alpha: float,
        promise: str = "",
        name: str = "selector",
        top_names: Sequence[str] = (),
        surely_useful: NDArray | None = None,
        estimates: NDArray | None = None,
        estimand: str = "effect",
        effects: NDArray | None = None,
        contrast: str = "",
        min_effect: float = 0.0,
        min_estimate: float = 0.0,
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
        self.effects = effects
        self.contrast = contrast
        self.min_effect = min_effect
        self.min_estimate = min_estimate

    @classmethod
    def from_estimator(
        cls,
        selector: BaseSelector | PostHocBound,
        *,
        kind: str | None = None,
        x: str = "estimate",
        ax: "Axes | None" = None,
        name: str | None = None,
        n_labels: int = 5,
        feature_names: object = None,
        **line_kwargs: Any,
    ) -> "SelectionDisplay":
        """Plot a fitted selector.

        Parameters
        ----------
        selector : SelectKFWER, SelectFDP or PostHocBound
            It must be fitted.
        kind : {"pvalues", "path", "volcano", "bound"}, default=None
            For a selector: the sorted p-values, over any weights, against the critical values
            (the default); the number of features selected against alpha; or the estimates,
            and failing those the effects, against the p-values. None counts a top-up to
            `min_features`. A bound has one kind: the least number of true positives among the
            best features, against the length of that list.
        x : {"estimate", "effect"}, default="estimate"
            The horizontal axis of a volcano plot. "effect" is standardised, which suits
            features in different units.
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
        if not isinstance(selector, BaseSelector | PostHocBound):
            raise TypeError(
                f"selector must be a PostHocBound, a SelectKFWER or a SelectFDP; got "
                f"{selector!r}. From a Pipeline, pass that step."
            )
        check_is_fitted(selector)
        check_integer("n_labels", n_labels, minimum=0)
        fitted = selector._fitted_with
        sizes = {}
        if isinstance(selector, PostHocBound):
            order = np.argsort(selector.pvalues_)
            adjusted = critical = np.empty(0)
            # Ties share a step, so their order does not matter.
            n_true = min_true_positives(selector._steps[order])
        else:
            order = ranking(selector)
            n_true = None
            adjusted = selector.adjusted_pvalues_[order]
            critical = selector.critical_values_
            sizes = _sizes(selector, order)
        setting = fitted.get("setting", "bound")
        weights = getattr(selector, "feature_weights_", None)
        display = cls(
            pvalues=np.minimum(weighted(selector.pvalues_, weights), 1)[order],
            adjusted_pvalues=adjusted,
            critical_values=critical,
            alpha=fitted["alpha"],
            promise=fitted["formula"],
            name=f"{setting}, {fitted['method']}" if name is None else name,
            top_names=selector._names_of(order[:n_labels], feature_names),
            surely_useful=n_true,
            **sizes,
        )
        return display.plot(ax, kind=kind, x=x, **line_kwargs)

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        kind: str | None = None,
        x: str = "estimate",
        **line_kwargs: Any,
    ) -> "SelectionDisplay":
        """Draw the display, with arguments as for `from_estimator`, and return it."""
        kind = self._checked_kind(kind, x)
        if ax is None:
            pyplot = import_extra("matplotlib.pyplot", "plot", "SelectionDisplay")
            ax = pyplot.subplots(layout="constrained")[1]
        self.ax_ = ax
        self.figure_ = ax.figure
        number = sum(line.get_gid() == _CURVE for line in ax.lines)
        style = {"label": self._label(), "gid": _CURVE} | line_kwargs
        curve = Curve(ax, number, style, () if number else self.top_names)
        selected = self.adjusted_pvalues <= self.alpha
        title = self.promise
        if self.surely_useful is not None:
            self.line_ = plot_bound(curve, self.surely_useful)
        elif kind == "path":
            self.line_ = plot_path(curve, self.adjusted_pvalues, self.alpha)
            title = re.sub(r"≤ [^ ]+$", "≤ alpha", title)
        elif kind == "volcano":
            self.line_ = self._plot_volcano(curve, x, selected)
        else:
            self.line_ = plot_pvalues(
                curve, self.pvalues, self.critical_values, selected
            )
        titles = ax.get_title().split("\n") if number else []
        ax.set_title("\n".join(dict.fromkeys([*titles, title])), parse_math=False)
        return self

    def _checked_kind(self, kind: str | None, x: str) -> str:
        kinds = (
            ["pvalues", "path", "volcano"] if self.surely_useful is None else ["bound"]
        )
        kind = check_choice("kind", kinds[0] if kind is None else kind, kinds)
        check_choice("x", x, ["estimate", "effect"])
        if x == "effect" and kind != "volcano":
            raise ValueError(
                f"x='effect' does not work with kind={kind!r}, only with 'volcano'."
            )
        sizes = self.effects if x == "effect" else self.estimates
        if kind == "volcano" and sizes is None:
            raise ValueError(
                "kind='volcano' needs the sizes of the effects, which a user-defined score"
                " does not give. Fit with a score from skfwer.scores."
            )
        return kind

    def _label(self) -> str:
        if self.surely_useful is None:
            count = f"{np.sum(self.adjusted_pvalues <= self.alpha):,} selected"
        else:
            count = f"at least {self.surely_useful[-1]:,} true positives"
        # matplotlib hides a label that starts with "_", so a space of no width goes first.
        return re.sub("^_", "\u200b_", f"{self.name}: {count}".replace("$", r"\$"))

    def _plot_volcano(self, curve: Curve, x: str, selected: NDArray) -> "Line2D":
        sizes = np.asarray(self.effects if x == "effect" else self.estimates)
        # The critical value of the last feature that passed, or of the first, which failed.
        threshold = self.critical_values[max(selected.sum() - 1, 0)]
        quantity = _EFFECT if x == "effect" else self.estimand
        label = f"{quantity}: {self.contrast}".removesuffix(": ")
        curve.ax.set_xlabel(label, parse_math=False)
        least = self.min_effect if quantity == _EFFECT else self.min_estimate
        mark_least_size(curve, least, sizes)
        return plot_volcano(curve, sizes, self.pvalues, selected, threshold)


def _sizes(selector: BaseSelector, order: NDArray) -> dict[str, Any]:
    """Take the estimates if every feature that could be tested has one, or else the effects."""
    if selector._effects is None:
        return {}
    effects = effect_columns(selector, order)["effect"]
    stored = selector._estimates
    sizes: dict[str, Any] = {
        "effects": effects,
        "estimates": effects,
        "estimand": _EFFECT,
    }
    least = {
        name: selector._fitted_with.get(name, 0.0)
        for name in ("min_effect", "min_estimate")
    }
    sizes |= least
    # A least effect can be drawn only among the effects.
    shows_effects = least["min_effect"] and not least["min_estimate"]
    if stored:
        tests = tests_of(selector, order)
        estimates = stored_estimate(selector, "values", tests)
        is_tested = selector.pvalues_[order] < 1
        if (
            stored["name"]
            and not shows_effects
            and not np.isnan(estimates[is_tested]).any()
        ):
            sizes |= {"estimates": estimates, "estimand": stored["name"]}
        contrasts = set(
            np.take(
                stored["contrasts"],
                np.unique(stored_estimate(selector, "which", tests)),
            )
        ) - {""}
        if len(contrasts) > 1 and all(each.endswith(" - rest") for each in contrasts):
            contrasts = {"best class - rest"}
        if len(contrasts) == 1 and " - " in min(contrasts):
            sizes["contrast"] = contrasts.pop()
    return sizes
