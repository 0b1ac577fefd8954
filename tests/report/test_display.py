import sys
from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.feature_selection import SelectFwe

from skfwer import PostHocBound, SelectFDP, SelectionDisplay, SelectKFWER, scores
from tests.data import fit_on_pvalues, planted


def drawn(selector, **options):
    display = SelectionDisplay.from_estimator(selector, **options)
    display.figure_.canvas.draw()
    return display


def legend_of(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_pvalues_thresholds_cut_names_and_guarantee(rng):
    selector = SelectKFWER(k=2).fit(*planted(rng))
    ax = drawn(selector.set_params(k=9, alpha=0.5), n_labels=3).ax_
    points, thresholds, cut = ax.lines
    assert_array_equal(points.get_xydata(), np.c_[1:31, np.sort(selector.pvalues_)])
    assert_array_equal(thresholds.get_ydata(), selector.critical_values_)
    assert cut.get_xdata()[0] == selector.rejected_.sum() + 0.5
    assert [text.get_text() for text in ax.texts] == selector.summary()["name"][
        :3
    ].tolist()
    assert ax.get_title() == "P(2 or more false positives) ≤ 0.05"
    assert ax.get_xscale() == ax.get_yscale() == "log"


@pytest.mark.filterwarnings("ignore::skfwer.EmptySelectionWarning")
@pytest.mark.parametrize("method", ["stepdown", "permutation"])
@pytest.mark.repetitive
def test_the_path_is_what_refitting_gives(Selector, method, rng):
    X, y = planted(rng, effect=0.8)
    selector = Selector(method=method, n_permutations=99, random_state=0).fit(X, y)
    path = drawn(selector, kind="path").line_.get_xydata()
    assert len(set(path[:, 1])) > 2
    for alpha, count in path:
        assert (
            clone(selector).set_params(alpha=alpha).fit(X, y).rejected_.sum() == count
        )


@pytest.mark.parametrize("kind", ["pvalues", "path"])
@pytest.mark.repetitive
def test_selectors_share_an_axes(kind, rng):
    X, y = planted(rng)
    first = drawn(SelectKFWER().fit(X, y), kind=kind, c="black", ls="-")
    second = drawn(SelectFDP().fit(X, y), kind=kind, ax=first.ax_, name="mine")
    assert second.figure_ is first.figure_
    assert first.line_.get_color() == "black" != second.line_.get_color()
    legend = legend_of(first.ax_)
    assert {"k = 1, stepdown: 5 selected", "mine: 5 selected"} < set(legend)
    assert len(set(legend)) == len(legend)
    alpha = "alpha" if kind == "path" else 0.05
    assert first.ax_.get_title().splitlines() == [
        f"P(1 or more false positives) ≤ {alpha}",
        f"P(FDP > 0.1) ≤ {alpha}",
    ]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["pvalues", "path"])
def test_a_million_features_are_thinned(kind, rng):
    selector = fit_on_pvalues(SelectFDP(), rng.random(10**6) ** 6)
    display = drawn(selector, kind=kind)
    assert sum(len(line.get_xdata()) for line in display.ax_.lines) < 5000
    on_the_cut = display.line_.get_xydata() == selector.rejected_.sum()
    assert on_the_cut.any()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning:tests.data")
@pytest.mark.parametrize("kind", ["pvalues", "path"])
@pytest.mark.parametrize(
    "pvalues",
    [
        [0, 0, 1e-20, 0.5],
        [0, 5e-324, 0.3],
        [0],
        [0.9, 0.5],
        [1, 1],
        [np.nan, 0.001],
        [np.nan],
    ],
)
def test_every_point_is_in_view(kind, pvalues):
    display = drawn(fit_on_pvalues(SelectKFWER(), pvalues), kind=kind)
    heights = display.line_.get_ydata()
    bottom, top = display.ax_.get_ylim()
    assert not ((heights < bottom) | (heights > top)).any()
    if kind == "pvalues":
        assert_allclose(np.isnan(heights), np.isnan(np.sort(pvalues)))


@pytest.mark.slow
def test_a_dollar_sign_stays_text(rng):
    X, y = planted(rng)
    frame = pd.DataFrame(X).add_prefix(r"$\nosuch{").add_suffix("$")
    ax = drawn(SelectKFWER().fit(frame, y), name=r"$\nosuch$").ax_
    assert {text.get_text() for text in ax.texts} == set(frame.columns[:5])


def test_bad_input(monkeypatch, rng):
    X, y = planted(rng)
    selector = SelectKFWER().fit(X, y)
    with pytest.raises(NotFittedError):
        drawn(SelectKFWER())
    with pytest.raises(TypeError, match="SelectKFWER or a SelectFDP; got SelectFwe"):
        drawn(SelectFwe().fit(X, y))
    with pytest.raises(ValueError, match="kind must be one of 'pvalues', 'path'"):
        drawn(selector, kind="pie")
    with pytest.raises(ValueError, match="volcano.*user-defined"):
        drawn(fit_on_pvalues(SelectKFWER(), [0.001]), kind="volcano")
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"pip install matplotlib.*\[plot\]"):
        drawn(selector)


@pytest.mark.parametrize(
    "prepare",
    [
        lambda ax: ax.set_yscale("log"),
        lambda ax: ax.set_yticks([0, 5, 10]),
        lambda ax: ax.plot([], []),
    ],
)
@pytest.mark.repetitive
def test_a_path_on_axes_that_were_set_up(prepare, rng):
    prepare(ax := plt.subplots()[1])
    display = drawn(SelectKFWER().fit(*planted(rng)), kind="path", ax=ax)
    assert ax.get_ylim()[1] >= display.line_.get_ydata().max() >= 5


def test_tiny_pvalues_leave_room_for_the_cut(rng):
    pvalues = np.r_[np.geomspace(1e-250, 1e-7, 30), rng.random(970)]
    ax = drawn(fit_on_pvalues(SelectKFWER(), pvalues)).ax_
    height = (ax.transData - ax.transAxes).transform((30, 0.05 / 1000))[1]
    assert 0.2 < height < 0.9
    assert "p < 1e-18" in [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.mark.parametrize("score", [scores.f_classif, scores.kruskal_classif])
def test_the_volcano(score, rng):
    selector = SelectKFWER(score).fit(*planted(rng))
    display, table = (
        drawn(selector, kind="volcano"),
        selector.summary(effects=True, estimates=True),
    )
    points = np.c_[
        table["estimate" if score is scores.f_classif else "effect"],
        -np.log10(table["pvalue"]),
    ]
    assert_allclose(display.line_.get_xydata(), points)
    assert_allclose(display.ax_.collections[0].get_offsets(), points[table["rejected"]])
    assert [text.get_text() for text in display.ax_.texts] == table["name"][:5].tolist()


@pytest.mark.parametrize("kind", ["pvalues", "volcano", "bound"])
def test_long_names_stay_distinct_and_cover_nothing(kind, rng):
    X, y = planted(rng)
    X = (
        pd.DataFrame(X)
        .add_prefix("v__change_quantiles__f_agg_var__isabs_True_")
        .add_suffix("__ql_0.2__window_size_30")
    )
    ax = drawn(
        (PostHocBound if kind == "bound" else SelectKFWER)().fit(X, y), kind=kind
    ).ax_
    assert len(set("\n".join(text.get_text() for text in ax.texts).split("\n"))) >= 5
    boxes = [Text.get_window_extent(text) for text in ax.texts]
    assert not any(
        a.overlaps(b)
        for a, b in combinations([*boxes, ax.get_legend().get_window_extent()], 2)
    )
    points = np.vstack(
        [line.get_transform().transform(line.get_xydata()) for line in ax.lines]
    )
    assert not any(box.count_contains(points) for box in boxes)


def test_a_notebook_shows_the_whole_guarantee_as_text(rng):
    def score(X, y):
        return scores.f_classif(X, y)

    score.__name__ = "<script>"
    selector = SelectKFWER(score)
    assert "Selected" not in selector._repr_html_()
    selector.fit(*planted(rng))
    for page in (selector._repr_html_(), selector._repr_mimebundle_()["text/html"]):
        assert "Selected 5 of 30 features" in page
        assert selector.guarantee_.replace("<script>", "&lt;script&gt;") in page
    with config_context(display="text"):
        assert not hasattr(selector, "_repr_html_")


def test_the_whole_bound_is_in_view(rng):
    display = drawn(PostHocBound().fit(*planted(rng)))
    low, high = display.ax_.get_ylim()
    assert low <= 0 < display.line_.get_ydata().max() <= high


@pytest.mark.parametrize("kind", ["pvalues", "volcano"])
@pytest.mark.filterwarnings("ignore::skfwer.EmptySelectionWarning")
def test_each_name_stands_straight_over_or_under_its_point(kind, rng):
    X, y = planted(rng)
    X[:, :2] *= -1
    ax = drawn(SelectKFWER().fit(X, y), kind=kind).ax_
    assert [text.xyann[0] for text in ax.texts] == [text.xy[0] for text in ax.texts]
    assert len({text.xyann[1] for text in ax.texts}) == 5


def test_a_volcano_marks_pvalues_of_zero_and_names_its_contrast(rng):
    y = np.arange(60) % 3
    X = rng.normal(size=(60, 3)) + 3 * np.eye(3)[y]
    X[:, 0] = y == 0
    selector = SelectKFWER(per_class=True, pvalue_method="nominal").fit(X, y)
    ax = SelectionDisplay.from_estimator(selector, kind="volcano").ax_
    assert "p = 0" in legend_of(ax)
    assert "best class - rest" in ax.get_xlabel()


def test_a_volcano_draws_one_of_the_points_that_share_a_pixel(monkeypatch, rng):
    monkeypatch.setattr("skfwer._report.curves._MAX_POINTS", 10)
    X, y = planted(rng, effect=0.5)
    near_copies = np.tile(X, 5) + rng.normal(size=(80, 150)) / 1e4
    selector = SelectKFWER(alpha=0.5).fit(near_copies, y)
    line = SelectionDisplay.from_estimator(selector, kind="volcano").line_
    assert len(line.get_xydata()) <= 40


def test_a_path_has_no_more_steps_than_can_be_seen(monkeypatch):
    monkeypatch.setattr("skfwer._report.curves._MAX_POINTS", 10)
    selector = fit_on_pvalues(SelectKFWER(), np.geomspace(1e-5, 1e-2, 50))
    line = SelectionDisplay.from_estimator(selector, kind="path").line_
    assert len(line.get_xydata()) <= 12
