"""Exact p-values of two-by-two tables."""

import numpy as np

_TIE = 1e-10  # tables whose log probabilities differ by less are equally likely


def _log_pvalues(
    size_a: int, size_b: int, drawn: int, seen: np.ndarray, side: int
) -> np.ndarray:
    """Return log p for the tables with these margins and `seen` in the first cell."""
    lowest = max(0, drawn - size_b)
    cell = np.arange(lowest, min(size_a, drawn), dtype=float)
    steps = np.log(
        (size_a - cell) * (drawn - cell) / ((cell + 1) * (size_b - drawn + cell + 1))
    )
    # Summed outward from the mode, where rounding would otherwise matter most.
    mode = np.count_nonzero(steps > 0)
    below = -np.cumsum(steps[:mode][::-1])[::-1]
    log_weights = np.concatenate([below, [0], np.cumsum(steps[mode:])])
    if side:
        log_tails = np.logaddexp.accumulate(log_weights[::-side])
        return log_tails[::-side][seen - lowest] - log_tails[-1]
    ascending = np.sort(log_weights)
    log_tails = np.logaddexp.accumulate(ascending)
    as_rare = np.searchsorted(
        ascending, log_weights[seen - lowest] + _TIE, side="right"
    )
    return log_tails[as_rare - 1] - log_tails[-1]


def fisher_log_pvalues(tables: np.ndarray, side: int = 0) -> np.ndarray:
    """A line holds both class sizes, the rows at one value, and those in class 0.

    A `side` of 1 looks for many of those, and -1 for few.
    """
    order = np.lexsort(tables.T[:3])
    new_margins = np.diff(tables[order, :3], axis=0).any(axis=1)
    log_pvalues = np.empty(len(tables))
    # One distribution serves all the columns that share their margins.
    for columns in np.split(order, np.flatnonzero(new_margins) + 1):
        size_a, size_b, drawn, _ = tables[columns[0]].tolist()
        log_pvalues[columns] = _log_pvalues(
            size_a, size_b, drawn, tables[columns, 3], side
        )
    return log_pvalues
