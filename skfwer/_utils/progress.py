"""A progress bar over shuffles."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from skfwer._utils.extras import import_extra


def import_tqdm() -> Any:
    return import_extra("tqdm", extra="progress", needed_by="verbose=True").tqdm


@contextmanager
def progress(total: int, *, shown: bool) -> Iterator[Callable[[float], None]]:
    """Give a function to call with each further number of shuffles done."""
    if not shown:
        yield lambda shuffles: None
        return
    done = 0.0

    def advance(shuffles: float) -> None:
        nonlocal done
        done += shuffles
        bar.update(round(done) - bar.n)

    with import_tqdm()(total=total, desc="Shuffling y", unit="shuffle") as bar:
        yield advance
