"""Check scalar parameters and optional dependencies. Each error names its cause."""

import importlib
import sys
from collections.abc import Collection
from numbers import Integral, Real
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np

RandomStateLike: TypeAlias = int | np.random.RandomState | np.random.Generator | None


# These change results.

# One number is kept for each permutation, and this many take minutes even on a small X.
MAX_PERMUTATIONS = 10_000_000


def check_integer(name: str, value: Any, *, minimum: int) -> int:
    is_integer = isinstance(value, Integral) and not isinstance(value, bool)
    if not is_integer or value < minimum:
        raise ValueError(f"{name} must be an integer >= {minimum}; got {value!r}.")
    return int(value)


def check_alpha(alpha: Any) -> float:
    if not _is_number(alpha) or not 0 < alpha < 1:
        raise ValueError(f"alpha must be a number in (0, 1); got {alpha!r}.")
    return float(alpha)


def check_gamma(gamma: Any) -> None:
    if not _is_number(gamma) or not 0 <= gamma < 1:
        raise ValueError(f"gamma must be a number in [0, 1); got {gamma!r}.")


def check_choice(name: str, value: object, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        allowed = ", ".join(map(repr, choices))
        raise ValueError(f"{name} must be one of {allowed}; got {value!r}.")
    return str(value)


def check_flag(name: str, value: object) -> bool:
    if not isinstance(value, Integral | np.bool_):
        raise ValueError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def check_n_jobs(n_jobs: object) -> None:
    is_integer = isinstance(n_jobs, Integral) and not isinstance(n_jobs, bool)
    if n_jobs is not None and (not is_integer or n_jobs == 0):
        raise ValueError(f"n_jobs must be None or a nonzero integer; got {n_jobs!r}.")


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def check_n_permutations(n_permutations: object) -> int:
    count = check_integer("n_permutations", n_permutations, minimum=1)
    if count > MAX_PERMUTATIONS:
        raise ValueError(
            f"n_permutations must be at most {MAX_PERMUTATIONS:,}; got {count}."
        )
    return count


def check_random_state(random_state: object) -> None:
    if isinstance(random_state, np.random.RandomState | np.random.Generator | None):
        return
    if not isinstance(random_state, Integral) or int(random_state) < 0:
        raise ValueError(
            "random_state must be None, an integer >= 0, a RandomState or a Generator; "
            f"got {random_state!r}."
        )


def import_extra(module: str, extra: str, needed_by: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.split(".")[0]
        raise ImportError(
            f"{needed_by} needs {package}. Install it with `pip install {package}`, "
            f'or with `pip install ".[{extra}]"` in a checkout of skfwer.'
        ) from error


def is_instance(value: object, module: str, name: str) -> bool:
    """Test for a class of an optional package, without importing that package."""
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def refuse_arguments(method: str, others: Collection[str]) -> None:
    if "sample_weight" in others:
        raise TypeError(
            f"{method} takes no sample_weight: a weight could be a count, a precision or a"
            " sampling probability, and each needs a different test. In a Pipeline, give the"
            " weights to the model's step alone."
        )
    if others:
        raise TypeError(f"{method} got an unexpected keyword argument {min(others)!r}.")


def check_number(name: str, value: Any, *, below: float) -> float:
    if not _is_number(value) or not 0 <= value < below:
        raise ValueError(f"{name} must be a number in [0, {below:g}); got {value!r}.")
    return float(value)
