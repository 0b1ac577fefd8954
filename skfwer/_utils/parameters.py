"""Checks on scalar parameters. Each names the parameter, its value and its range."""

from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np

MOST_PERMUTATIONS = 10_000_000


def check_integer(name: str, value: Any, *, minimum: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or value < minimum:
        raise ValueError(f"{name} must be an integer >= {minimum}; got {value!r}.")
    return int(value)


def check_alpha(alpha: Any) -> float:
    if not _is_number(alpha) or not 0 < alpha < 1:
        raise ValueError(f"alpha must be a number in (0, 1); got {alpha!r}.")
    return float(alpha)


def check_gamma(gamma: Any) -> None:
    if not _is_number(gamma) or not 0 <= gamma < 1:
        raise ValueError(f"gamma must be a number in [0, 1); got {gamma!r}.")


def check_choice(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        allowed = ", ".join(map(repr, choices))
        raise ValueError(f"{name} must be one of {allowed}; got {value!r}.")
    return str(value)


def check_flag(name: str, value: Any) -> bool:
    if not isinstance(value, Integral | np.bool_):
        raise ValueError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def check_n_jobs(n_jobs: Any) -> None:
    if n_jobs is not None and (
        isinstance(n_jobs, bool) or not isinstance(n_jobs, Integral) or n_jobs == 0
    ):
        raise ValueError(f"n_jobs must be None or a nonzero integer; got {n_jobs!r}.")


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def check_n_permutations(n_permutations: Any) -> int:
    count = check_integer("n_permutations", n_permutations, minimum=1)
    if count > MOST_PERMUTATIONS:
        raise ValueError(
            f"n_permutations must be at most {MOST_PERMUTATIONS:,}; got {count}."
        )
    return count


def check_random_state(random_state: Any) -> None:
    if isinstance(random_state, np.random.RandomState | np.random.Generator | None):
        return
    if not isinstance(random_state, Integral) or int(random_state) < 0:
        raise ValueError(
            "random_state must be None, an integer >= 0, a RandomState or a Generator; "
            f"got {random_state!r}."
        )
