"""Every procedure on two million p-values, beside statsmodels' Holm."""

from functools import partial

import numpy as np
from statsmodels.stats.multitest import multipletests

from benchmarks.timing import compare, describe_machine, header
from skfwer import PostHocBound, fdp_control, kfwer_control

if __name__ == "__main__":
    pvalues = np.random.default_rng(0).random(2_000_000)
    pvalues[:20_000] **= 20
    holm = partial(multipletests, pvalues, method="holm")

    describe_machine()
    header("Method", "Holm, ms", "skfwer, ms", "Speed-up")
    for method in ("single-step", "stepdown", "guo-romano"):
        ours = partial(kfwer_control, pvalues, k=10, method=method)
        compare(f"k-FWER `{method}`", holm, ours, rounds=5)
    for method in ("stepdown", "stepdown-harmonic", "romano-shaikh", "guo-romano"):
        compare(
            f"FDP `{method}`",
            holm,
            partial(fdp_control, pvalues, method=method),
            rounds=5,
        )

    X = np.zeros((1, len(pvalues)), dtype=bool)
    for method in ("simes", "harmonic"):
        bound = PostHocBound(lambda X, y: (pvalues, pvalues), method=method)
        compare(f"`PostHocBound`, `{method}`", holm, partial(bound.fit, X), rounds=5)
    best = np.argsort(pvalues)[:30_000]
    compare(
        "`max_false_positives` of 30,000",
        holm,
        partial(bound.max_false_positives, best),
        rounds=5,
    )
