"""Which score stands behind a function that the user passes as `score_func`."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

from skfwer._score import NullApproximation, ScoreFunction, ScoreInfo
from skfwer.scores._user import user_info

Function = TypeVar("Function", bound=ScoreFunction)


class _Entry(NamedTuple):
    function: ScoreFunction
    score_class: Any  # None if the function itself is called
    info: ScoreInfo


# Kept by identity and not as attributes: functools.wraps copies attributes, and a wrapper that
# changes the result must not inherit the shortcuts.
_KNOWN: list[_Entry] = []


def implements(
    make_score: Any, info: ScoreInfo | None = None
) -> Callable[[Function], Function]:
    """Tell the selectors that a public function stands for `make_score(target, side)`."""

    def register(function: Function) -> Function:
        _KNOWN.append(_Entry(function, make_score, info or make_score.info))
        return function

    return register


def register_same_test(function: ScoreFunction, ours: ScoreFunction) -> None:
    """Run another library's function as one of ours, which is the same test."""
    info = replace(info_of(ours), name=user_info(function).name, has_original=True)
    _KNOWN.append(_Entry(function, score_class_of(ours), info))


def register_same_permutations(
    function: ScoreFunction,
    ours: ScoreFunction,
    null: Callable[[Any], NullApproximation],
) -> None:
    """Call another library's function, and correct it by one with its permutation p-values."""
    info = replace(user_info(function), stand_in=ours, nominal_null=null)
    _KNOWN.append(_Entry(function, None, info))


def score_class_of(score_func: object) -> Any:
    """Return None for a user-defined score."""
    entry = _entry_of(score_func)
    return entry.score_class if entry else None


def info_of(score_func: object) -> ScoreInfo:
    entry = _entry_of(score_func)
    return entry.info if entry else user_info(score_func)


def _entry_of(score_func: object) -> _Entry | None:
    return next((entry for entry in _KNOWN if entry.function is score_func), None)
