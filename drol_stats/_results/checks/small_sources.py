"""Check whether the weights lean on a source that is too small to have a reliable model."""

from collections.abc import Iterator, Sequence

import numpy as np

from drol_stats._crossfit.estimate import Estimate
from drol_stats._crossfit.source_fit import SourceFit
from drol_stats._errors import Finding
from drol_stats._families import POISSON

_FEW_ROWS, _FEW_EVENTS = 30, 20
_FEW_PER_COLUMN, _FAR_SMALLER = 10, 0.25  # in rows or events, and beside the median other source
_LEANING = 0.25  # the weight that a source has beyond its share of the rows


def check(estimate: Estimate) -> Iterator[Finding]:
    nuisance = estimate.nuisance
    weights, shares = estimate.optimum.weights, nuisance.row_shares
    for s, fit in enumerate(nuisance.fits):
        has_own_model = not fit.takes_pooled_model and s not in nuisance.stand_ins
        if weights[s] - shares[s] > _LEANING and has_own_model and _is_small(s, nuisance.fits):
            yield Finding(
                "small-source",
                f"The fit puts a weight of {weights[s]:.2f} on source {fit.name!r}, which has only "
                f"{size_in_words(fit)}. So little data may give it a poor model. Consider a "
                "smaller uncertainty set, or merge the source with another.",
            )


def size_in_words(fit: SourceFit) -> str:
    text = f"{fit.n_rows} rows"
    if fit.n_clusters < fit.n_rows:
        text += f" in {fit.n_clusters} clusters"
    if fit.effective_clusters < 0.8 * fit.n_clusters:
        text += f" (an effective {fit.effective_clusters:.0f})"
    if fit.levels is not None:
        return (
            f"{text}, {_events(fit)} of them {'with' if fit.y_mean <= 0.5 else 'without'} the event"
        )
    return text + f", with {_events(fit)} events" * (fit.family == POISSON.name)


def _is_small(s: int, fits: Sequence[SourceFit]) -> bool:
    """Whether source s is small outright, or has far less data for its columns than the others."""
    fit, sizes = fits[s], list(map(_information, fits))
    if fit.effective_clusters < _FEW_ROWS or (_has_events(fit) and _events(fit) < _FEW_EVENTS):
        return True
    of_others = _FAR_SMALLER * np.median(np.delete(sizes, s))
    return bool(sizes[s] < min(_FEW_PER_COLUMN * fit.n_columns, of_others))


def _information(fit: SourceFit) -> float:
    return min(fit.effective_clusters, _events(fit)) if _has_events(fit) else fit.effective_clusters


def _has_events(fit: SourceFit) -> bool:
    return fit.levels is not None or fit.family == POISSON.name


def _events(fit: SourceFit) -> int:
    """Count the events, or for a binary outcome the rows of its rarer class."""
    mean = fit.y_mean if fit.levels is None else min(fit.y_mean, 1 - fit.y_mean)
    return round(mean * fit.n_rows * fit.mean_exposure)
