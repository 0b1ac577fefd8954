"""Refuse the combinations of parameters that a score cannot honour."""

from skfwer._analysis.record import Settings
from skfwer._design.design import Design
from skfwer._family.family import Family
from skfwer._input.features import MixedColumns
from skfwer.scores._maker import Options, ScoreMaker


def check_options(maker: ScoreMaker, options: Options) -> None:
    problem = maker.why_refused(options)
    if problem:
        raise ValueError(problem)
    if options.method == "permutation" and (options.min_effect or options.min_estimate):
        name = "min_effect" if options.min_effect else "min_estimate"
        raise ValueError(
            f"{name} does not work with method='permutation', since a permutation leaves no"
            " effect at all. Use the default method."
        )


def check_has_estimates(family: Family) -> None:
    """Refuse the data for which `min_estimate` has nothing to compare."""
    X = family.data.X
    if isinstance(X, MixedColumns) and X.categorical.any():
        X.refuse("min_estimate, since they have no estimate; min_effect takes them")
    if any(target.df > 1 for target in family.targets):
        raise ValueError(
            "min_estimate does not work with more than two classes, which have no one"
            " difference in means. Use per_class=True, or min_effect."
        )


def check_design(design: Design | None, settings: Settings) -> None:
    """Several series get no test of levels, which alone can be permuted or corrected."""
    if not (design and design.timeline and design.timeline.n_series > 1):
        return
    if settings.method == "permutation":
        raise ValueError(
            "method='permutation' does not work with several series, whose shared shocks no"
            " permutation keeps. Use the default method."
        )
    if settings.pvalue_method == "corrected":
        raise ValueError(
            "pvalue_method='corrected' does not work with several series, whose tests have no"
            " permutation distribution. Use pvalue_method='auto'."
        )
