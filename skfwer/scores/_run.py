"""A built-in score as a plain function of X and y."""

import numpy as np

from skfwer._compute.inputs import opened
from skfwer._input.columns import column_names, native
from skfwer._input.matrix import Pair, columns_known_as
from skfwer._input.target import read_complete
from skfwer._score import ScoreFunction
from skfwer._warnings import ValidityWarning, warn
from skfwer.scores._registry import maker_of
from skfwer.scores._targets import checked, read_target


def run_score(score_func: ScoreFunction, X: object, y: object) -> Pair:
    """The body of every built-in score function."""
    maker = maker_of(score_func)
    with (
        columns_known_as(column_names(native(X))),
        np.errstate(under="ignore"),
        opened(X, y=y) as inputs,
    ):
        features = maker.coded(maker.read_features(inputs))
        n_rows, n_columns = features.shape
        column = read_complete(inputs.y, n_rows, n_columns=n_columns)
        design, _ = maker.read_design(inputs, column, n_rows, as_written=True)
        target = checked(maker, read_target(maker.info, column))
        statistics, pvalues = np.empty((2, n_columns))
        numeric = maker.for_numbers(target, 0, design)
        for matrix, score, columns in maker.column_sets(
            features, numeric, target, design
        ):
            with columns_known_as(columns):
                result = score.compute(matrix)
            statistics[columns] = result.statistic
            pvalues[columns] = result.pvalue
            for caveat in result.caveats:
                warn(str(caveat), ValidityWarning)
    return statistics, pvalues
