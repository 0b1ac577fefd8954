"""Name the best features where no point, line or other name is in the way."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

_LABEL = "skfwer-label"
_LONGEST = 34
_MARGIN = 6  # pixels, around each name
_SHORT_LEADER = 40  # pixels
_COVERING = 4000  # what it costs to cover something, in pixels of a leader


def shortened(names: Sequence[str]) -> list[str]:
    """Cut long names in the middle, but keep a part in which similar ones differ."""
    short = []
    for name in names:
        if len(name) <= _LONGEST:
            short.append(name)
            continue
        ends = f"{name[:15]}…{name[-18:]}"
        twins = [
            other
            for other in names
            if other != name and f"{other[:15]}…{other[-18:]}" == ends
        ]
        if twins:
            at = max(_first_difference(name, other) for other in twins)
            ends = f"{name[:7]}…{name[max(at - 6, 7) : at + 12]}…{name[-7:]}"
        short.append(ends)
    repeats = len(set(short)) < len(set(names))
    return (
        [f"{rank}. {name}" for rank, name in enumerate(short, 1)] if repeats else short
    )


def _first_difference(a: str, b: str) -> int:
    return next(
        (at for at, pair in enumerate(zip(a, b, strict=False)) if len(set(pair)) > 1),
        len(a),
    )


def add_labels(
    ax: Any, names: Sequence[str], points: np.ndarray | None, color: Any
) -> None:
    """Without points, the names make one list. `arrange_labels` must follow."""
    style = {
        "fontsize": 8,
        "parse_math": False,
        "gid": _LABEL,
        "ha": "center",
        "va": "center",
    }
    style |= {"xytext": (0.5, 0.5), "textcoords": "axes fraction", "in_layout": False}
    if points is None and len(names):
        listed = "\n".join(["Best:", *shortened(names)])
        ax.annotate(
            listed, (1, 0), xycoords="axes fraction", multialignment="left", **style
        )
    elif points is not None:
        leader = {
            "arrowstyle": "-",
            "color": color,
            "alpha": 0.5,
            "lw": 0.6,
            "shrinkA": 1,
            "shrinkB": 3,
        }
        for name, point in zip(shortened(names), points, strict=False):
            if np.isfinite(point).all():
                ax.annotate(name, point, arrowprops=leader, **style)


class _Name(NamedTuple):
    """In pixels."""

    point: np.ndarray
    half: np.ndarray  # of its width and height, with the margin


def arrange_labels(ax: Any) -> None:
    """Place the names in turn. If the first ones hem the rest in, try a staircase too."""
    from matplotlib.text import Text

    labels = [text for text in ax.texts if text.get_gid() == _LABEL]
    if not labels:
        return
    ax.figure.draw_without_rendering()  # settles the layout
    names = [
        _Name(
            (ax.transData if label.arrow_patch else ax.transAxes).transform(label.xy),
            np.array(Text.get_window_extent(label).size) / 2 + _MARGIN,
        )
        for label in labels
    ]
    drawn = _drawn_points(ax)
    taken = [drawn, _filled(ax.get_legend().get_window_extent().extents)]
    # Room around each named point lets the later leaders out.
    named = [ax.transData.transform(text.xy) for text in labels if text.arrow_patch]
    taken += [_filled(np.r_[point - 12, point + 13]) for point in named]

    best_first = np.arange(len(names))
    from_right = np.argsort([-name.point[0] for name in names], kind="stable")
    attempts = []
    for order, stairs in (best_first, False), (from_right, True):
        in_turn = [names[at] for at in order]
        cost, centres = _placed(in_turn, ax.bbox, taken, drawn, stairs)
        attempts.append((cost, np.array(centres)[np.argsort(order)]))
        if cost < _SHORT_LEADER * len(names):
            break
    _, places = min(attempts, key=lambda attempt: attempt[0])
    for label, place in zip(labels, places, strict=True):
        label.set_position(ax.transAxes.inverted().transform(place))


def _placed(
    names: list[_Name],
    bbox: Any,
    taken: list[np.ndarray],
    drawn: np.ndarray,
    stairs: bool,
) -> tuple[float, list[np.ndarray]]:
    """Give each name the free place that is nearest to its point; add up the costs.

    `stairs` keeps clear the way up from each point whose turn is still to come.
    """
    left, bottom, right, top = bbox.extents
    taken, marks, total = list(taken), KDTree(_thinned(drawn)), 0.0
    boxes: list[tuple[np.ndarray, np.ndarray]] = []
    ways_up = [
        _filled(np.r_[point, max(point[0], left + half[0]) + 1, top])
        for point, half in names
    ]
    for turn, (point, half) in enumerate(names, 1):
        across = np.linspace(left + half[0], max(right - half[0], left + half[0]), 30)
        upwards = np.linspace(bottom + half[1], top - half[1], 50)
        centres = np.dstack(np.meshgrid(across, upwards)).reshape(-1, 2)
        obstacles = KDTree(_thinned(np.vstack(taken + ways_up[turn:] * stairs)) / half)
        covered = obstacles.query_ball_point(
            centres / half, 1, p=np.inf, return_length=True
        )
        leaders = point + np.linspace(0, 1, 80)[:, None, None] * (centres - point)
        crossed = sum(
            (np.abs(leaders - at) < size).all(axis=2).any(axis=0) for at, size in boxes
        )
        grazed = marks.query(leaders[::4], distance_upper_bound=_MARGIN)[0] < _MARGIN
        lengths = np.linalg.norm(np.maximum(np.abs(centres - point) - half, 0), axis=1)
        costs = lengths * (1 + 4 * grazed.mean(axis=0)) + _COVERING * (
            covered + 2 * crossed
        )
        best = costs.argmin()
        total += costs[best]
        boxes.append((centres[best], half))
        taken += [
            _filled(np.r_[centres[best] - half, centres[best] + half]),
            leaders[:, best],
        ]
    return total, [centre for centre, _ in boxes]


def _thinned(points: np.ndarray) -> np.ndarray:
    return np.unique((points / 3).round(), axis=0) * 3


def _filled(extents: np.ndarray) -> np.ndarray:
    left, bottom, right, top = extents
    return np.dstack(
        np.meshgrid(np.arange(left, right, 6), np.arange(bottom, top, 6))
    ).reshape(-1, 2)


def _drawn_points(ax: Any) -> np.ndarray:
    """Return, in pixels, the markers and enough points along each line."""
    points = [
        ax.transData.transform(np.ma.filled(dots.get_offsets(), np.nan))
        for dots in ax.collections
    ]
    for line in ax.lines:
        corners = line.get_transform().transform(line.get_xydata())
        points.append(corners)
        if line.get_linestyle() != "None":
            steps = np.linspace(0, 1, max(400 // max(len(corners), 1), 12))[
                :, None, None
            ]
            points.append(
                (corners[:-1] + steps * np.diff(corners, axis=0)).reshape(-1, 2)
            )
    drawn = np.vstack(points)
    return drawn[np.isfinite(drawn).all(axis=1)]
