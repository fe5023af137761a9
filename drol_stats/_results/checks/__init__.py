"""Find statistical trouble in a fit, and say what to do about it. One message per cause."""

from drol_stats._crossfit.estimate import Estimate
from drol_stats._data.held_data import HeldData
from drol_stats._data.origin import Origin
from drol_stats._errors import Finding
from drol_stats._results.checks import (
    clusters,
    columns,
    duplicates,
    means,
    missing,
    outcome,
    overlap,
    penalties,
    separation,
    small_sources,
    sparsity,
    weights,
)


def find_trouble(estimate: Estimate, origin: Origin, kept: HeldData) -> list[Finding]:
    return [
        *columns.check(estimate, origin, kept),
        *missing.check(origin),
        *clusters.check(estimate),
        *duplicates.check(kept),
        *outcome.check(estimate, origin, kept),
        *separation.check(estimate, origin, kept),
        *overlap.check(estimate),
        *means.check(estimate),
        *sparsity.check(estimate),
        *penalties.check(estimate),
        *weights.check(estimate, kept),
        *small_sources.check(estimate),
    ]
