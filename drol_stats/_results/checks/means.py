"""Trouble with the sources' mean outcomes, which `demean` removes."""

from collections.abc import Iterator

import numpy as np

from drol_stats._crossfit.estimate import Estimate
from drol_stats._crossfit.source_fit import pooled_mean
from drol_stats._errors import Finding
from drol_stats._numbers import figure, percent
from drol_stats._results.checks.finding import outcome_spread, tolerance


def check(estimate: Estimate) -> Iterator[Finding]:
    """Only the reward is misled. The other losses ask for a model near each source's mean too."""
    settings, fits = estimate.settings, estimate.nuisance.fits
    if settings.loss == "reward" and not settings.demean and len(fits) > 1 and fits[0].n_columns:
        yield from _mostly_means(estimate)
        yield from _uncentred(estimate)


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
        "mostly-means",
        f"The sources differ mostly in their means. Those make up {percent(of_means / total)} "
        "of the squared differences between their models on the target, so the weights say little "
        "about the covariates' effects. If the target may have a mean of its own, use demean=True.",
        of_means > max(tolerance(estimate) ** 2, estimate.nuisance.model_variance.mean()),
    )


def _uncentred(estimate: Estimate) -> Iterator[Finding]:
    nuisance = estimate.nuisance
    if nuisance.benchmark.constant != 0:
        return
    mean, spread = pooled_mean(nuisance.fits), outcome_spread(estimate)
    if abs(mean) <= spread:
        return
    # No other benchmark can move the predictions further than to the most distant source's model.
    apart = nuisance.u - (nuisance.u @ estimate.optimum.weights)[:, None]
    yield Finding(
        "uncentred",
        f"The outcome is not centred (mean {figure(mean, 4)}, standard deviation "
        f"{figure(spread, scale=abs(mean) / 1e4)}) and the benchmark is zero, so the reward simply "
        "favours the source whose mean is nearest zero. Use benchmark='mean' or demean=True.",
        np.sqrt(nuisance.target.mean(np.square(apart, out=apart)).max()) > tolerance(estimate),
    )
