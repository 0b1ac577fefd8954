"""Name the best features where no point, line or other name is in the way."""

from collections.abc import Sequence
from typing import Any

import numpy as np

_LABEL = "skfwer-label"
_LONGEST = 34
_MARGIN = 6  # pixels, around each name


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


def arrange_labels(ax: Any) -> None:
    """Give each name, best first, the free place that is nearest to its point."""
    from matplotlib.text import Text

    labels = [text for text in ax.texts if text.get_gid() == _LABEL]
    if not labels:
        return
    ax.figure.draw_without_rendering()  # settles the layout
    taken = [_drawn_points(ax), _filled(ax.get_legend().get_window_extent().extents)]
    # Room around each named point lets the later leaders out.
    named = [ax.transData.transform(text.xy) for text in labels if text.arrow_patch]
    taken += [_filled(np.r_[point - 12, point + 13]) for point in named]
    left, bottom, right, top = ax.bbox.extents
    boxes: list[tuple[np.ndarray, np.ndarray]] = []
    for label in labels:
        half = np.array(Text.get_window_extent(label).size) / 2 + _MARGIN
        across = np.linspace(left + half[0], max(right - half[0], left + half[0]), 30)
        centres = np.dstack(
            np.meshgrid(across, np.linspace(bottom + half[1], top - half[1], 50))
        ).reshape(-1, 2)
        has_leader = label.arrow_patch is not None
        point = (ax.transData if has_leader else ax.transAxes).transform(label.xy)
        obstacles = np.unique((np.vstack(taken) / 3).round(), axis=0) * 3
        covered = (np.abs(centres[:, None] - obstacles) < half).all(axis=2).sum(axis=1)
        leaders = point + np.linspace(0, 1, 80)[:, None, None] * (centres - point)
        crossed = sum(
            (np.abs(leaders - at) < size).all(axis=2).any(axis=0) for at, size in boxes
        )
        distances = np.linalg.norm(
            np.maximum(np.abs(centres - point) - half, 0), axis=1
        )
        best = np.argmin(distances + 2000 * covered + 4000 * crossed)
        label.set_position(ax.transAxes.inverted().transform(centres[best]))
        boxes.append((centres[best], half))
        taken += [
            _filled(np.r_[centres[best] - half, centres[best] + half]),
            leaders[:, best],
        ]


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
