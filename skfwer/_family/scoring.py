"""Run the tests of a family."""

from dataclasses import replace
from typing import cast

import numpy as np
from numpy.typing import NDArray

from skfwer._family.family import Family, across_targets
from skfwer._input.matrix import columns_known_as
from skfwer._score import LeastEffect, ScoreResult
from skfwer.scores._linear import Linear, compute_together


def compute(family: Family) -> list[ScoreResult]:
    """Return a result for each column set."""
    by_kind = []
    for alike in across_targets(family):
        X = alike[0].X
        scores = [column_set.score for column_set in alike]
        with columns_known_as(alike[0].tests):
            are_plain = all(score.info.correlates for score in scores)
            has_one_df = all(score.target.df == 1 for score in scores)
            if are_plain and has_one_df and len(scores) > 1:
                by_kind.append(compute_together(cast(list[Linear], scores), X))
            else:
                by_kind.append([score.compute(X) for score in scores])
    return [result for results in zip(*by_kind, strict=True) for result in results]


def floor_of(
    family: Family, results: list[ScoreResult], least: LeastEffect | None
) -> NDArray | None:
    """Return what `Score.floor` gives for each test, or None if no score has a wider null."""
    pairs = zip(family.column_sets, results, strict=True)
    floors = [score.floor(X, result, least) for (X, score, _), result in pairs]
    if all(each is None for each in floors):
        return None
    return family.joined([np.zeros(1) if each is None else each for each in floors])


def held_fixed(family: Family, results: list[ScoreResult]) -> Family:
    """Return the tests as permutations take them: the family itself, if they are the same."""
    pairs = zip(family.column_sets, results, strict=True)
    fixed = [
        each._replace(score=each.score.held_fixed(result)) for each, result in pairs
    ]
    if all(a.score is b.score for a, b in zip(fixed, family.column_sets, strict=True)):
        return family
    return replace(family, column_sets=fixed)
