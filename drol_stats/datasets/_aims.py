"""Find the estimand of a fitted model, and say when a design cannot supply it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from drol_stats._api.fit import DrolFit
from drol_stats._crossfit.settings import Settings
from drol_stats._errors import listing
from drol_stats._families import GAUSSIAN, Family
from drol_stats._types import Names
from drol_stats.datasets._estimates import benchmark_of
from drol_stats.datasets._process import Process

_NO_TARGET = (
    "The fit has no target, so it aims at the robust model for the pooled sources' covariates. It "
    "is scored against that for the design's target, so its error need not fall to 0 if those "
    "differ. Give the fit the sample's target."
)


class Aim(NamedTuple):
    """The options that define a truth."""

    settings: Settings
    benchmark: Any
    sizes: Sequence[int]
    """These are the sources' sample sizes, in the design's order."""
    names: Names
    """These are the sources as the uncertainty set lists them.

    Their order or their names may differ from the design's.
    """
    doubts: Sequence[str] = ()
    """These are the reasons why the estimate may not converge to this truth."""
    family: Family = GAUSSIAN
    """This is the family on whose link `demean` moves the models."""


def aim_of(model: Any, process: Process, sources: Names) -> Aim:
    """Return the options that define the estimand of `model`.

    A `DrolFit` estimates the truth under its own options. Any other model is taken to estimate the
    truth under the default options.
    """
    default = Aim(Settings(), None, [1] * len(sources), sources)
    if not isinstance(model, DrolFit):
        return default
    doubts = [_NO_TARGET] if model._origin.pooled and process._may_be_shifted else []
    names = model.sources
    if len(names) != len(sources):
        return default._replace(doubts=[*doubts, _other_sources(names, sources)])
    in_design_order = sources if set(names) == set(sources) else names
    fits = model.source_fits
    sizes = [fits[name].n_rows for name in in_design_order]
    benchmark = benchmark_of(model, process._columns)
    estimate = model._estimate
    return Aim(estimate.settings, benchmark, sizes, names, doubts, estimate.family)


def _other_sources(names: Names, sources: Names) -> str:
    return (
        f"The fit has the sources {listing(names)}, and the design has {listing(sources)}. It is "
        "scored against the reward's robust model for all of the design's, so its error need not "
        "fall to 0. For the truth without a source, give `design.truth` a `Box` whose upper bound "
        "for that source is 0, and call `error` on the result."
    )
