"""Find the truth that an estimate aims at, and say where a design does not hold it."""

from typing import TYPE_CHECKING, Any, NamedTuple

from drol_stats._api.fit import DrolFit
from drol_stats._errors import listing
from drol_stats._types import Names
from drol_stats.datasets._estimates import benchmark_of
from drol_stats.datasets._truth import Truth

if TYPE_CHECKING:
    from drol_stats.datasets._design import Design

_NO_TARGET = (
    "The fit has no target, so it aims at the robust model for the pooled sources' covariates. It "
    "is scored against that for the design's target, so its error need not fall to 0 if those "
    "differ. Give the fit the sample's target."
)


class Aim(NamedTuple):
    truth: Truth
    doubts: list[str]
    """The reasons why the estimate may not converge to this truth."""


def aim_of(model: Any, design: "Design") -> Aim:
    """A `DrolFit` aims at the truth under its own options, and anything else at the default one."""
    if not isinstance(model, DrolFit):
        return Aim(design.truth(), [])
    doubts = [_NO_TARGET] if model._origin.pooled and design._may_be_shifted else []
    if len(model.sources) != len(design.sources):
        return Aim(design.truth(), [*doubts, _other_sources(model.sources, design.sources)])
    names = model.sources
    in_design_order = design.sources if set(names) == set(design.sources) else names
    sizes = [model.source_fits[name].n_rows for name in in_design_order]
    benchmark = benchmark_of(model, design._columns)
    truth = design._truth(model._estimate.settings, benchmark, sizes, names)
    return Aim(truth, doubts)


def _other_sources(names: Names, sources: Names) -> str:
    return (
        f"The fit has the sources {listing(names)}, and the design has {listing(sources)}. It is "
        "scored against the reward's robust model for all of the design's, so its error need not "
        "fall to 0. For the truth without a source, give `design.truth` a `Box` whose upper bound "
        "for that source is 0, and call `error` on the result."
    )
