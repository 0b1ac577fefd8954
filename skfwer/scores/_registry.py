"""Which score stands behind a function that the user passes as `score_func`."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TypeVar

from skfwer._input.columns import Column
from skfwer._input.target import as_labels
from skfwer._score import Score, ScoreFunction, ScoreInfo
from skfwer.scores._maker import ScoreMaker, StandIn
from skfwer.scores._user import UserMaker, user_info

Function = TypeVar("Function", bound=ScoreFunction)

# Kept by identity and not as attributes: functools.wraps copies attributes, and a wrapper that
# changes the result must not inherit the shortcuts.
_KNOWN: list[tuple[ScoreFunction, ScoreMaker]] = []


def implements(score: type[Score] | ScoreMaker) -> Callable[[Function], Function]:
    """Tell the selectors that a public function stands for this score."""
    maker = score if isinstance(score, ScoreMaker) else ScoreMaker.of(score)

    def register(function: Function) -> Function:
        _KNOWN.append((function, maker))
        return function

    return register


@dataclass(frozen=True)
class _SameTest(ScoreMaker):
    """Another library's function, which runs as one of ours."""

    function: ScoreFunction = field(kw_only=True)

    def as_meant(self, y: Column) -> Column:
        return as_labels(y) if y.values.ndim == 1 else y

    def original(self) -> ScoreFunction:
        """Wrapped, it is called as a user-defined score is."""
        return partial(self.function)


def register_same_test(function: ScoreFunction, ours: ScoreFunction) -> None:
    maker = maker_of(ours)
    info = replace(maker.info, name=user_info(function).name)
    _KNOWN.append((function, _SameTest(maker.score_class, info, function=function)))


def register_same_permutations(function: ScoreFunction, stand_in: StandIn) -> None:
    """Call another library's function, and correct it by one with its permutation p-values."""
    _KNOWN.append((function, replace(UserMaker.calling(function), stand_in=stand_in)))


def maker_of(score_func: ScoreFunction) -> ScoreMaker:
    known = (maker for function, maker in _KNOWN if function is score_func)
    return next(known, None) or UserMaker.calling(score_func)


def info_of(score_func: ScoreFunction) -> ScoreInfo:
    return maker_of(score_func).info
