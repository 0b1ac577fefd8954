"""CPU time beside an earlier release, in one run: `python -m benchmarks.releases --help`.

Each release runs in a process of its own. They take turns, so that both meet the same load.
"""

import argparse
import multiprocessing
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.timing import describe_machine, header, row

MIN_ROUNDS, MAX_ROUNDS, SECONDS_PER_CASE = 7, 101, 6


def permutations_with_a_covariate():
    from skfwer import SelectKFWER, scores

    rng = np.random.default_rng(0)
    for shape in [(20, 10_000), (2000, 2000)]:
        z, own = rng.normal(size=(2, shape[0]))
        X = rng.normal(size=shape) + z[:, None]
        targets = {
            "f_classif": z + own > 0,
            "f_regression": z + own,
            "logrank_survival": np.c_[rng.random(len(z)) < 0.7, np.exp(-z - own)],
        }
        for score, y in targets.items():
            selector = SelectKFWER(getattr(scores, score), method="permutation")
            name = f"{shape[0]:,} x {shape[1]:,}, `{score}`"
            yield name, partial(selector.fit, X, y, covariates=z)


def one_series():
    from benchmarks import real_data
    from benchmarks.sweep.series import autoregressive
    from skfwer import SelectKFWER, scores

    rng = np.random.default_rng(0)
    tables = {"Metro": real_data.metro(), "Rentals": real_data.rentals()}
    for shape in [(200, 5000), (100_000, 50)]:
        X, y = autoregressive(rng, shape, 0.9), autoregressive(rng, shape[0], 0.9)
        X[:, : shape[1] // 10] += 2 * y[:, None]
        tables[f"{shape[0]:,} x {shape[1]:,}"] = X, y
    for name, (X, y) in tables.items():
        yield name, partial(SelectKFWER(scores.timeseries_regression).fit, X, y)


def shapes():
    from benchmarks.shapes import every_row

    return every_row()


SUITES = {
    "shapes": shapes,
    "permutations": permutations_with_a_covariate,
    "series": one_series,
}


def serve(checkout, suite, pipe):
    """Name each case, and time it as often as asked."""
    sys.path.insert(
        0, str(checkout)
    )  # `benchmarks` is ours, since it is imported already
    warnings.simplefilter("ignore")
    import skfwer

    assert Path(skfwer.__file__).parent.parent == checkout
    for name, work in SUITES[suite]():
        work()
        pipe.send(name)
        while pipe.recv():
            start = time.process_time()
            work()
            pipe.send(time.process_time() - start)
    pipe.send(None)


def timed_in_turn(pipes):
    seconds = []
    while len(seconds) < MIN_ROUNDS or (
        len(seconds) < MAX_ROUNDS and np.sum(seconds) < SECONDS_PER_CASE
    ):
        turn = []
        for pipe in pipes:
            pipe.send(True)
            turn.append(pipe.recv())
        seconds.append(turn)
    return np.array(seconds)


def compare(earlier, suite):
    context = multiprocessing.get_context("spawn")
    pipes = []
    for checkout in (earlier, Path(__file__).parent.parent):
        ours, theirs = context.Pipe()
        context.Process(target=serve, args=(checkout.resolve(), suite, theirs)).start()
        theirs.close()
        pipes.append(ours)
    header(suite, "Earlier, ms", "Now, ms", "Ratio", "Its quartiles", "Rounds")
    while name := [pipe.recv() for pipe in pipes][-1]:
        seconds = timed_in_turn(pipes)
        low, middle, high = np.quantile(
            seconds[:, 1] / seconds[:, 0], [0.25, 0.5, 0.75]
        )
        times = (f"{1000 * each:.1f}" for each in np.median(seconds, axis=0))
        row(
            name, *times, f"{middle:.2f}", f"{low:.2f} to {high:.2f}", str(len(seconds))
        )
        for pipe in pipes:
            pipe.send(False)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("earlier", type=Path, help="a checkout of the earlier release")
    parser.add_argument("suite", choices=SUITES)
    given = parser.parse_args()
    describe_machine()
    compare(given.earlier, given.suite)
