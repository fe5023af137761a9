"""Trouble with Γ̂ and the weights, judged by what it does to the predictions."""

from collections.abc import Iterator, Sequence

import numpy as np

from drol_stats._estimator.estimate import Estimate, outcome_spread
from drol_stats._estimator.pieces import SourceFit, pooled_mean
from drol_stats._families import FAMILIES
from drol_stats._messages import Finding, figure, percent
from drol_stats._models.linear import LinearModel
from drol_stats._report.checks.models import (
    selects_nothing,
)
from drol_stats._report.checks.thresholds import pointer_to_search, tolerance
from drol_stats._results.fitted import Fitted
from drol_stats._types import Array
from drol_stats._weights.losses import optimum
from drol_stats._weights.region import Geometry
from drol_stats._weights.sets import depends_on_gamma


def check_means(fitted: Fitted) -> Iterator[Finding]:
    """Only the reward is misled. The other losses ask for a model near each source's mean too."""
    estimate = fitted.estimate
    settings, fits = estimate.settings, estimate.nuisance.fits
    if settings.loss == "reward" and not settings.demean and len(fits) > 1 and fits[0].n_columns:
        found = [*_mostly_means(estimate), *_uncentred(estimate)]
        yield from sorted(found, key=lambda each: not each.in_doubt)[:1]  # demean mends both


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


_ALIKE = 2.0  # squared distance between two models, in units of their summed variances
_NEAR_ZERO = 0.02  # worst-case reward, as a share of the mean of Γ's diagonal
_CANCELLED = 0.1  # the same share, for the plug-in


def check_weights(fitted: Fitted) -> Iterator[Finding]:
    estimate, data = fitted.estimate, fitted.data
    models_are_zero = _is_zero(estimate.nuisance.plugin, estimate)
    is_projected_to_zero = _is_zero(estimate.gamma, estimate) and not models_are_zero
    if not selects_nothing(estimate, data):  # that has a warning of its own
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
    """Report a correction that moves the predictions far, and is noisy or left Γ̂ indefinite."""
    nuisance, limit = estimate.nuisance, tolerance(estimate)
    noise = 1 - nuisance.signal_share.mean()
    values = np.linalg.eigvalsh(estimate.raw_gamma)
    projected = -values[0] / (np.abs(values).max() or 1)
    # An error of λ in Γ is an error of √λ in the distances between models.
    if noise <= 0.5 and (projected <= 1e-10 or -values[0] <= limit**2):
        return
    geometry = Geometry.of(nuisance.plugin)
    plugin = optimum(estimate.settings.loss, geometry, estimate.region, estimate.noise)
    step = estimate.optimum.weights - plugin.weights
    moved = float(np.sqrt(geometry.squared_distance(step, np.zeros(len(step)))))
    if moved <= limit:
        return
    spread = outcome_spread(estimate)
    effect = (
        f"moved the predictions by {figure(moved, 2, spread)}, where the outcome's standard "
        f"deviation is {figure(spread, 2)}"
    )
    if noise > 0.5:
        text = (
            f"The correction is mostly noise (about {noise:.0%} of it), yet it {effect}. Use "
            "correction='calibrated' or 'none'."
        )
    else:
        text = (
            "The one-step Gamma was projected on the positive semidefinite matrices: a negative "
            f"eigenvalue, {percent(projected)} of the largest in size, was set to zero. So the "
            f"correction has a large error, and it {effect}. Compare with "
            "correction='calibrated', which needs no projection."
        )
    yield Finding("noisy-correction", text)


def _not_identified(estimate: Estimate) -> Iterator[Finding]:
    if estimate.region.only_point is None and not estimate.optimum.unique:
        yield Finding(
            "not-identified",
            "The weights are not identified: other weights do as well, and these are the most "
            "even. Do not read the weights as importance; see fit.confint('weights').",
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
        remedies = ["a narrower `prior`"]
        if not estimate.nuisance.is_partially_pooled:
            remedies.insert(0, "borrow=True")
        elif estimate.settings.corrected:
            remedies.insert(0, "correction='none'")
        yield Finding(
            "zero-reward",
            f"{start}, but that may be noise in Gamma, and not conflict between the sources. Try "
            f"{' or '.join(remedies)}.{pointer}",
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


# Check whether the weights lean on a source that is too small to have a reliable model.

_FEW_ROWS, _FEW_EVENTS = 30, 20
_FEW_PER_COLUMN, _FAR_SMALLER = 10, 0.25  # in rows or events, and beside the median other source
_LEANING = 0.25  # the weight that a source has beyond its share of the rows


def check_small_sources(fitted: Fitted) -> Iterator[Finding]:
    estimate = fitted.estimate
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
    return text + f", with {_events(fit)} events" * (FAMILIES[fit.family].is_count)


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
    return fit.levels is not None or FAMILIES[fit.family].is_count


def _events(fit: SourceFit) -> int:
    """Count the events, or for a binary outcome the rows of its rarer class."""
    mean = fit.y_mean if fit.levels is None else min(fit.y_mean, 1 - fit.y_mean)
    return round(mean * fit.n_rows * fit.mean_exposure)
