"""A built-in score as a plain function of X and y."""

import numpy as np

from skfwer._compute.inputs import opened
from skfwer._input.columns import column_names, native
from skfwer._input.frames import refuse_unordered_dates
from skfwer._input.matrix import Pair, columns_known_as
from skfwer._input.target import read_complete
from skfwer._score import ScoreFunction
from skfwer._warnings import ValidityWarning, warn
from skfwer.scores._choice import make_family
from skfwer.scores._data import Data, prepared, read_matrix
from skfwer.scores._registry import info_of
from skfwer.scores._targets import read_target


def run_score(score_func: ScoreFunction, X: object, y: object) -> Pair:
    """The body of every built-in score function."""
    info = info_of(score_func)
    with (
        columns_known_as(column_names(native(X))),
        np.errstate(under="ignore"),
        opened(X, y=y) as inputs,
    ):
        if info.serial:
            refuse_unordered_dates(inputs.indexes)
        matrix = read_matrix(info, inputs)
        column = read_complete(inputs.y, matrix.shape[0], n_columns=matrix.shape[1])
        # Only an estimator splits y, so this raises unless it is a time.
        if column.values.ndim == 2:
            read_target(info, column)
        family = make_family(Data(score_func, prepared(info, matrix, None), column))
        results = family.compute()
    for caveat in results[0].caveats:
        warn(str(caveat), ValidityWarning)
    joined = family.join(results)
    return joined.statistic.copy(), joined.pvalue.copy()
