"""Trouble with the sources' mean outcomes, which `demean` removes."""

from collections.abc import Iterator

import numpy as np

from drol_stats._crossfit.estimate import Estimate
from drol_stats._crossfit.source_fit import pooled_mean
from drol_stats._numbers import figure, percent
from drol_stats._results.checks.finding import Finding, outcome_spread, tolerance

_LARGE_FACTOR = 1.5


def check(estimate: Estimate) -> Iterator[Finding]:
    if not estimate.settings.demean and len(estimate.nuisance.fits) > 1:
        yield from _mostly_means(estimate)
        yield from _uncentred(estimate)
    if estimate.settings.demean and estimate.settings.loss == "reward":
        yield from _offset_in_the_reward(estimate)
    yield from _rescaled(estimate)


def rescaling_factor(estimate: Estimate) -> float:
    """Return the factor by which a constant on the scale of the link spreads the predictions."""
    if estimate.shift.on_link is None:
        return 1.0
    target, models = estimate.nuisance.target, estimate.on_target()
    before = target.variance(models @ estimate.optimum.weights)
    after = target.variance(estimate.mixed(models))
    return float(np.sqrt(after / before)) if before > 0 else 1.0


def _offset_in_the_reward(estimate: Estimate) -> Iterator[Finding]:
    """A rate or a risk of zero stays zero at every offset, so that benchmark explains nothing."""
    nuisance = estimate.nuisance
    if nuisance.offset is None or not np.ptp(nuisance.offset) or np.any(nuisance.h):
        return
    yield Finding(
        "The benchmark is zero, so the reward includes the variance that the offset alone "
        "explains, and favours the source with the lowest mean. To measure what the covariates "
        "add, use benchmark='mean'.",
        True,
    )


def _rescaled(estimate: Estimate) -> Iterator[Finding]:
    factor = rescaling_factor(estimate)
    if 1 / _LARGE_FACTOR < factor < _LARGE_FACTOR:
        return
    yield Finding(
        "Setting the target's mean on the scale of the link multiplied the spread of the "
        f"predictions by {figure(factor, 2)}. The weights and the value are for the model before "
        "that. In a source with another mean, this one may do worse than a constant: see "
        "fit.assess(). If the mean is only a guess, give `target_mean`, or leave out `demean`.",
        estimate.settings.target_mean is None,
    )


def _mostly_means(estimate: Estimate) -> Iterator[Finding]:
    """Report sources whose models differ mostly in their means on the target.

    The models' variance about their average is that of their means plus that of the centred models.
    """
    u, mean = estimate.nuisance.u, estimate.nuisance.target.mean
    apart = u - u.mean(axis=1, keepdims=True)
    of_means = np.mean(mean(apart) ** 2)
    total = np.mean(mean(np.square(apart, out=apart)))
    if len(u) == 1 or of_means <= total / 2 or np.sqrt(total) <= 1e-8 * outcome_spread(estimate):
        return
    yield Finding(
        f"The sources differ mostly in their means. Those make up {percent(of_means / total)} "
        "of the squared differences between their models on the target, so the weights say little "
        "about the covariates' effects. If the target may have a mean of its own, use demean=True.",
        of_means > max(tolerance(estimate) ** 2, estimate.nuisance.model_variance.mean()),
    )


def _uncentred(estimate: Estimate) -> Iterator[Finding]:
    nuisance = estimate.nuisance
    if estimate.settings.loss != "reward" or nuisance.benchmark.constant != 0:
        return
    mean, spread = pooled_mean(nuisance.fits), outcome_spread(estimate)
    if abs(mean) <= spread:
        return
    # No other benchmark can move the predictions further than to the most distant source's model.
    apart = nuisance.u - (nuisance.u @ estimate.optimum.weights)[:, None]
    yield Finding(
        f"The outcome is not centred (mean {figure(mean, 4)}, standard deviation "
        f"{figure(spread, scale=abs(mean) / 1e4)}) and the benchmark is zero, so the reward simply "
        "favours the source whose mean is nearest zero. Use benchmark='mean' or demean=True.",
        np.sqrt(nuisance.target.mean(np.square(apart, out=apart)).max()) > tolerance(estimate),
    )
