"""Check whether a few heavy rows or clusters dominate a source or the target, or one is tiny."""

from collections.abc import Iterator

from drol_stats._crossfit.estimate import Estimate
from drol_stats._errors import Finding, listing
from drol_stats._inference.draws import FEWEST_CLUSTERS

_SHOWN = 3


def check(estimate: Estimate) -> Iterator[Finding]:
    nuisance = estimate.nuisance
    if tiny := [fit.name for fit in nuisance.fits if fit.takes_pooled_model]:
        yield Finding(
            "tiny-source",
            f"Too small to hold rows out: {len(tiny)} of the {len(nuisance.fits)} sources "
            f"({listing(tiny)}). Their rows join the pooled fit, and they take its model.",
            False,
        )
    carried = [fit for fit in nuisance.fits if _is_carried(fit.effective_clusters, fit.n_clusters)]
    if carried:
        described = [
            f"{fit.name!r} ({fit.effective_clusters:.1f} of {fit.n_clusters} "
            f"{'clusters' if fit.clustered else 'rows'})"
            for fit in carried
        ]
        more = f" and {len(described) - _SHOWN} more" if len(described) > _SHOWN else ""
        is_weighted = any(fit.kish_rows for fit in carried)
        yield _finding(
            f"source {', '.join(described[:_SHOWN])}{more}", "sample_weight" * is_weighted
        )
    target = nuisance.target.without_exposure
    if _is_carried(target.effective_count, target.count):
        of_target = f"the target ({target.effective_count:.1f} of {target.count} {target.noun})"
        yield _finding(of_target, "target_weight" * target.is_weighted)


def _is_carried(effective: float, count: int) -> bool:
    return effective < min(FEWEST_CLUSTERS, count / 2)


def _finding(whose: str, argument: str) -> Finding:
    advice = "Check that `cluster` does not lump unrelated rows under one label."
    if argument:
        advice = f"Check `{argument}` for codes such as 9999, or trim its largest values. "
        advice += "A source that is simply small can be merged with another."
    return Finding(
        "heavy-rows",
        f"A few heavy rows or clusters carry {whose}: that is its effective sample size. "
        f"The fit rests on those few, and has no intervals. {advice}",
    )
