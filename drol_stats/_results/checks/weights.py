"""Trouble with Γ̂ and the weights, judged by what it does to the predictions."""

from collections.abc import Iterator

import numpy as np

from drol_stats._crossfit.estimate import Estimate
from drol_stats._crossfit.source_fit import SourceFit
from drol_stats._data.held_data import HeldData
from drol_stats._errors import Finding, listing
from drol_stats._learners.linear import LinearModel
from drol_stats._numbers import figure, percent
from drol_stats._priors.sets import depends_on_gamma
from drol_stats._results.checks.finding import outcome_spread, pointer_to_search, tolerance
from drol_stats._results.checks.outcome import selects_nothing
from drol_stats._types import Array
from drol_stats._weights.geometry import Geometry
from drol_stats._weights.losses import optimum

_LARGE_WEIGHT_MOVE = 0.2
_ALIKE = 2.0  # squared distance between two models, in units of their summed variances
_NEAR_ZERO = 0.02  # worst-case reward, as a share of the mean of Γ's diagonal
_CANCELLED = 0.1  # the same share, for the plug-in


def check(estimate: Estimate, kept: HeldData) -> Iterator[Finding]:
    models_are_zero = _is_zero(estimate.nuisance.plugin, estimate)
    is_projected_to_zero = _is_zero(estimate.gamma, estimate) and not models_are_zero
    if not selects_nothing(estimate, kept):  # that has a warning of its own
        yield from _zero_gamma(estimate) if is_projected_to_zero else _no_shared_signal(estimate)
    if estimate.settings.correction == "onestep" and not is_projected_to_zero:
        yield from _one_step(estimate)
    yield from _not_identified(estimate)


def _is_zero(gamma: Array, estimate: Estimate) -> bool:
    """Whether a semidefinite Γ is zero, up to rounding on the outcome's scale."""
    return bool(gamma.diagonal().mean() <= (1e-8 * outcome_spread(estimate)) ** 2)


def _zero_gamma(estimate: Estimate) -> Iterator[Finding]:
    """Report a Γ̂ that the correction and the projection made zero, though the models are not."""
    text = (
        "The corrected Gamma has no positive eigenvalue, so it was set to zero and cannot tell the "
        "models apart. Either they are mostly noise, or the correction has a large error. The "
        "robust model may predict worse than the benchmark: see fit.assess()."
    )
    if depends_on_gamma(estimate.settings.prior):
        text += " Gamma also measures distance, so the `ModelBall` restricts nothing."
    yield Finding("zero-gamma", text + pointer_to_search(estimate))


def _one_step(estimate: Estimate) -> Iterator[Finding]:
    """Report a one-step correction that is mostly noise, or that left Γ̂ indefinite.

    Either is a warning only if the correction moves the predictions far from the plug-in's.
    """
    nuisance, limit = estimate.nuisance, tolerance(estimate)
    noise = 1 - nuisance.signal_share.mean()
    values = np.linalg.eigvalsh(estimate.raw_gamma)
    projected = -values[0] / (np.abs(values).max() or 1)
    # An error of λ in Γ is an error of √λ in the distances between models.
    large_projection = projected > 1e-10 and -values[0] > limit**2
    step, moved = np.zeros(len(values)), 0.0
    if noise > 0.5 or large_projection:
        geometry = Geometry.of(nuisance.plugin)
        plugin = optimum(estimate.settings.loss, geometry, estimate.region, estimate.noise)
        step = estimate.optimum.weights - plugin.weights
        moved = float(np.sqrt(geometry.squared_distance(step, np.zeros(len(step)))))
    spread = outcome_spread(estimate)
    size = figure(moved, 2, spread)
    effect = (
        f"moved the predictions by {size}, where the outcome's standard deviation is "
        f"{figure(spread, 2)}"
    )
    noisy = noise > 0.5 and moved > limit
    if noisy:
        yield Finding(
            "noisy-correction",
            f"The correction is mostly noise (about {noise:.0%} of it), yet it {effect}. Use "
            "correction='calibrated' or 'none'.",
        )
    elif noise > 0.5 and np.abs(step).max() > _LARGE_WEIGHT_MOVE:
        yield Finding(
            "noisy-correction",
            f"The correction is mostly noise (about {noise:.0%} of it). It moved a weight by "
            f"{np.abs(step).max():.2f}, but the predictions by only {size}.",
            False,
        )
    if projected <= 1e-10:
        return
    start = (
        "The one-step Gamma was projected on the positive semidefinite matrices: a negative "
        f"eigenvalue, {percent(projected)} of the largest in size, was set to zero."
    )
    if large_projection and moved > limit and not noisy:
        yield Finding(
            "noisy-correction",
            f"{start} So the correction has a large error, and it {effect}. Compare with "
            "correction='calibrated', which needs no projection.",
        )
    else:
        yield Finding("projected", start, False)


def _not_identified(estimate: Estimate) -> Iterator[Finding]:
    if estimate.region.only_point is not None:
        return
    nuisance, weights = estimate.nuisance, estimate.optimum.weights
    apart = Geometry.of(nuisance.plugin).quadratic
    apart = apart.diagonal()[:, None] + apart.diagonal() - 2 * apart
    error = nuisance.model_variance[:, None] + nuisance.model_variance
    alike = np.triu(apart < _ALIKE * error, 1) & (weights[:, None] + weights > 0)
    if alike.any():
        names = [nuisance.names[k] for k in np.flatnonzero((alike | alike.T).any(axis=0))]
        cause = f"the models of sources {listing(names)} differ by little more than their errors"
    elif not estimate.optimum.unique:
        cause = "other weights do as well, and these are the most even"
    else:
        return
    yield Finding(
        "not-identified",
        f"The weights are not identified: {cause}. Predictions are far less affected. Do not read "
        "the weights as importance; see fit.confint('weights').",
        False,
    )


def _why_no_signal(estimate: Estimate) -> str:
    nuisance = estimate.nuisance
    models = [fit.model for fit in nuisance.fits]
    has_slopes = any(isinstance(m, LinearModel) and m.coef.any() for m in models)
    blames_target = has_slopes or len(nuisance.u) == 1
    if estimate.settings.demean and nuisance.benchmark.constant is not None and blames_target:
        return (
            "No model's predictions vary over the target, so under `demean` there is no variance "
            "to explain, and the weights mean nothing. Pass a target with more varied rows."
        )
    return (
        "No source's model found any signal, so the robust model is the benchmark. If the "
        "signal may be dense and weak, try learner='ridge' and borrow=True."
    )


def _no_shared_signal(estimate: Estimate) -> Iterator[Finding]:
    at_home = estimate.gamma.diagonal().mean()
    value = estimate.optimum.value
    if estimate.settings.loss != "reward" or value > _NEAR_ZERO * at_home:
        return
    pointer = pointer_to_search(estimate)
    if _is_zero(estimate.gamma, estimate):
        yield Finding("no-signal", _why_no_signal(estimate) + pointer)
        return
    start = (
        f"The worst-case reward is near zero ({percent(value / at_home)} of what a source's model "
        "earns on its own outcome)"
    )
    if _models_conflict(estimate):
        yield Finding(
            "zero-reward",
            f"{start}: the fitted models share no signal, and the robust model is nearly the "
            f"benchmark. Narrow the `prior`, or use loss='regret'.{pointer}",
        )
    else:
        remedy = "correction='none'" if estimate.nuisance.is_partially_pooled else "borrow=True"
        yield Finding(
            "zero-reward",
            f"{start}, but that may be noise in Gamma, and not conflict between the sources. Try "
            f"{remedy} or a narrower `prior`.{pointer}",
        )


def _models_conflict(estimate: Estimate) -> bool:
    """Whether the models cancel even without the correction, and differ beyond their errors."""
    nuisance = estimate.nuisance
    plugin = Geometry.of(nuisance.plugin)
    best = optimum("reward", plugin, estimate.region, ties=False)
    if best.value > _CANCELLED * nuisance.plugin.diagonal().mean():
        return False
    errors = nuisance.model_variance
    if not nuisance.u_by_fold:
        errors = np.array([_rough_model_variance(fit) for fit in nuisance.fits])
    spread = np.trace(plugin.quadratic) / max(len(errors) - 1, 1)  # about their mean
    return bool(spread > _ALIKE * errors.mean())


def _rough_model_variance(fit: SourceFit) -> float:
    """Approximate a model's variance without fold models, by var(y) · min((s + 1) / n, 1).

    That is the variance of least squares on its s columns, if all of the outcome were noise.
    """
    used = np.count_nonzero(getattr(fit.model, "coef", np.ones(fit.n_columns)))
    return fit.y_variance * min((used + 1) / fit.n_rows, 1)
