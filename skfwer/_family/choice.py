"""Choose the test that each column gets for each target, given y and the design."""

from dataclasses import replace

import numpy as np

from skfwer._family.absence import with_absence
from skfwer._family.data import Data
from skfwer._family.family import Family, family_of_one
from skfwer._family.targets import about_target, read_targets
from skfwer._input.columns import unboxed
from skfwer._input.features import MixedColumns
from skfwer._input.target import RawTarget, Target, as_labels
from skfwer._score import ColumnSet
from skfwer._warnings import warnings_ignored
from skfwer.scores._user import UserScore


def make_family(data: Data) -> Family:
    maker = data.maker
    X = data.X
    if maker.info.user_defined:
        user = UserScore.of(data.score_func, data.y, X.shape[0], data.design)
        return family_of_one(data, user)
    if data.side and isinstance(X, MixedColumns) and X.categorical.any():
        X.refuse("a one-sided alternative, since they have no direction")

    named = read_targets(data)
    scores = []
    column_sets = []
    for number, (name, target) in enumerate(named):
        with about_target(name if len(named) > 1 else None):
            score = maker.for_numbers(target, data.side, data.design)
        scores.append(score)
        tests = data.features + number * data.n_features
        for each in maker.column_sets(X, score, target, data.design):
            column_sets.append(ColumnSet(each.X, each.score, tests[each.tests]))
    names = unboxed(np.fromiter([0 if n is None else n for n, _ in named], object))
    targets: list[Target | RawTarget] = [target for _, target in named]
    return with_absence(Family(data, names, targets, scores, column_sets, column_sets))


def remade(data: Data) -> Family:
    """Choose the tests again for changed data. Their warnings have been given."""
    with warnings_ignored():
        return make_family(data)


def correctable(family: Family) -> Family:
    """Return tests that have the permutation p-values of these, and a formula for them."""
    stand_in = family.data.maker.stand_in
    if stand_in is None:
        return family
    y = family.data.y and as_labels(family.data.y)
    try:
        substitute = remade(replace(family.data, score_func=stand_in.function, y=y))
    except ValueError:  # the function takes some y that its stand-in does not
        return family
    return substitute if len(substitute.targets) == 1 else family
