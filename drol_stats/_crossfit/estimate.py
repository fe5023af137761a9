"""Step 3, at the target: from the evidence to Γ̂, the weights and the robust model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from drol_stats._crossfit.gamma import Evidence
from drol_stats._crossfit.settings import Settings
from drol_stats._crossfit.source_correction import bias_covariance
from drol_stats._crossfit.source_fit import SourceFit, final_models
from drol_stats._errors import DrolValueError, NotLinearError, listing
from drol_stats._inputs.sources import Covariates
from drol_stats._learners.linear import LinearModel, LogisticModel
from drol_stats._priors.sets import Prior, depends_on_gamma, region_of
from drol_stats._types import Array
from drol_stats._units import Units
from drol_stats._weights.geometry import Geometry, repair
from drol_stats._weights.losses import Optimum, optimum, worst
from drol_stats._weights.region import Region


@dataclass(frozen=True, eq=False)
class Estimate:
    """The robust model is Σ q̂_l times the l-th of the *averaged models*.

    Those are the f̂_l, or under calibration h + Σ_k B_kl û_k. `demean` moves them to one level.
    """

    evidence: Evidence
    settings: Settings
    raw_gamma: Array
    """Γ̂ before its repair."""
    gamma: Array
    noise: Array
    """σ̂²."""
    calibration: Array | None
    """B, if the correction is the calibrated one."""
    region: Region
    optimum: Optimum

    def under(self, prior: Prior) -> Optimum:
        """The solution with another prior."""
        return solve(self.evidence, replace(self.settings, prior=prior)).optimum

    @property
    def gives_probabilities(self) -> bool:
        return self.evidence.gives_probabilities

    @cached_property
    def level(self) -> float:
        """Under `demean`, the robust model's mean on the target, before any offset or clipping."""
        evidence, known = self.evidence, self.settings.target_mean
        if known is None:
            return evidence.guessed_level
        if not self.gives_probabilities:
            return known - (evidence.mean_offset or 0.0)
        centred = evidence.target.centred(evidence.h) + evidence.u @ self._mixture
        return _level_before_clipping(centred, evidence.target, known)

    @cached_property
    def lift(self) -> float:
        """The constant in f̂ = h + lift + Σ c_k û_k. Only `demean` has one."""
        evidence = self.evidence
        return self.level - evidence.target.mean(evidence.h) if evidence.demean else 0.0

    def robust(self, h: Array, u: Array) -> Array:
        """The robust model's predictions, from the benchmark's and from û_k on the last axis."""
        return self.clipped(h + self.lift + u @ self._mixture)

    def mixed(self, averaged: Array) -> Array:
        """The robust model's predictions, from those of the averaged models."""
        return self.clipped(averaged @ self.optimum.weights)

    def clipped(self, predictions: Array) -> Array:
        """Calibration and `demean` can take probabilities out of [0, 1]."""
        return predictions.clip(0, 1) if self.gives_probabilities else predictions

    def on_target(self) -> Array:
        """The averaged models on the target's rows."""
        return (self.evidence.h + self.lift)[:, None] + self._calibrated(self.evidence.u)

    def at(self, x: Covariates) -> Array:
        """The averaged models on other rows."""
        fits = self.evidence.fits
        if not len(x):
            return np.empty((0, len(fits)))
        f = final_models(fits).predict(x)
        if self.calibration is not None:
            h = self.evidence.benchmark.at(x, "`x`")[:, None]
            f = h + self._calibrated(f - h)
        return f + self._shifts

    def coefficients(self, terms: Sequence[str]) -> Array:
        """The averaged models' intercepts and slopes, with a column for each model."""
        fits = self.evidence.fits
        if self.log_odds is not None:
            raise NotLinearError(
                "A mixture of logistic models has no coefficients. Each source's are in "
                "`source_coef`, as log-odds; for what the mixture is worth, call `assess`."
            )
        if all(fit.learner.startswith("logistic") and not fit.refit for fit in fits):
            raise NotLinearError(
                "With refit=False each source's model is a mean of logistic ones, which has no "
                "coefficients."
            )
        if others := {fit.learner for fit in fits if not isinstance(fit.model, LinearModel)}:
            raise NotLinearError(
                f"Coefficients need linear learners, and {listing(sorted(others))} is not one."
            )
        models = [fit.model for fit in fits if isinstance(fit.model, LinearModel)]
        coef = np.column_stack([np.append(model.intercept, model.coef) for model in models])
        if self.calibration is not None:
            h = self._benchmark_coefficients(terms)[:, None]
            coef = h + self._calibrated(coef - h)
        coef[0] += self._shifts
        return coef

    @property
    def log_odds(self) -> Array | None:
        """The sources' own intercepts and slopes, with a column for each, if they are logistic."""
        models = [fit.model for fit in self.evidence.fits if isinstance(fit.model, LogisticModel)]
        if len(models) < len(self.evidence.fits):
            return None
        return np.column_stack([np.append(model.intercept, model.coef) for model in models])

    def _calibrated(self, u: Array) -> Array:
        return u if self.calibration is None else u @ self.calibration

    @property
    def _mixture(self) -> Array:
        """c, the robust model's coefficients on the û_k: q̂, or under calibration B q̂."""
        weights = self.optimum.weights
        return weights if self.calibration is None else self.calibration @ weights

    @property
    def _shifts(self) -> Array:
        """What `demean` adds to each averaged model, so that all have one mean on the target."""
        evidence = self.evidence
        if not evidence.demean:
            return np.zeros(len(evidence.fits))
        mean_h = evidence.target.mean(evidence.h)
        return self.level - (mean_h + self._calibrated(evidence.means - mean_h))

    def _benchmark_coefficients(self, terms: Sequence[str]) -> Array:
        benchmark = self.evidence.benchmark
        coef = benchmark.linear(terms)
        if coef is None or (self.evidence.has_offset and benchmark.constant is None):
            raise NotLinearError(
                "Calibrated models contain the benchmark, so coefficients need a `benchmark` "
                "that is a constant or, without an offset, a linear model of the same columns."
            )
        return coef


def _level_before_clipping(centred: Array, target: Units, mean: float) -> float:
    """The level at which probabilities that are clipped to [0, 1] have this mean."""
    from scipy.optimize import brentq

    def excess(level: float) -> float:
        return float(target.mean((level + centred).clip(0, 1)) - mean)

    return float(brentq(excess, -1 - centred.max(), 2 - centred.min(), xtol=1e-14))


def solve(evidence: Evidence, settings: Settings, ties: bool = True) -> Estimate:
    """The last lines of Algorithms 1 and 2: Γ̂, and then the weights q̂ that are best under it.

    Without `ties`, any of several equally good weights may come back.
    """
    if settings.corrected and not evidence.corrections:
        raise DrolValueError(
            f"correction={settings.correction!r} needs each source's correction, and the plug-in "
            "computes none. Fit again with that `correction`."
        )
    _require_possible_mean(evidence, settings.target_mean)
    calibration = None
    if settings.correction == "onestep":
        raw_gamma = evidence.onestep
        gamma = repair(raw_gamma)
    elif settings.correction == "calibrated":
        calibration = evidence.calibration
        raw_gamma = gamma = evidence.calibrated
    else:
        raw_gamma = gamma = evidence.plugin
    noise = _noise_variances(evidence, settings)
    _require_solvable(evidence, noise, settings)

    geometry = Geometry.of(gamma)
    region = region_of(settings.prior, evidence.names, geometry)
    best = optimum(settings.loss, geometry, region, noise, ties or settings.loss == "regret")
    if settings.borrow and (settings.correction, settings.loss) == ("onestep", "reward"):
        best = _steadied(best, evidence, geometry, region)
    return Estimate(evidence, settings, raw_gamma, gamma, noise, calibration, region, best)


def _noise_variances(evidence: Evidence, settings: Settings) -> Array:
    """σ̂². The plug-in has no ratios, so it takes the plain mean of the squared residuals."""
    if settings.corrected:
        return np.array([correction.noise_variance for correction in evidence.corrections])
    return np.array([_plain_noise_variance(fit, settings.demean) for fit in evidence.fits])


def _plain_noise_variance(fit: SourceFit, demean: bool) -> float:
    is_known = not np.isnan(fit.residual_variance)  # a version 1 message lacks it
    return fit.residual_variance if demean and is_known else fit.mse


def _steadied(best: Optimum, evidence: Evidence, geometry: Geometry, region: Region) -> Optimum:
    """Minimise q'Γq + τ‖q − s‖², for the sources' shares s of the rows.

    Borrowed models differ little, so the noise in D would pick among them. τ is two standard errors
    of a source's reward for the mixture s. The value is the true worst case of these weights.
    """
    s = evidence.row_shares
    # That reward holds −2 s'D_l, whose variance is 4 s'S_l s.
    variances = [4 * s @ bias_covariance(correction) @ s for correction in evidence.corrections]
    tau = 2 * np.sqrt(np.mean(variances))
    departure = np.eye(len(s)) - s[:, None]  # on the simplex, it takes q to q − s
    penalised = Geometry.of(geometry.gamma + tau * departure.T @ departure)
    weights = optimum("reward", penalised, region).weights
    value, mixture = worst("reward", geometry, region, weights, None)
    return Optimum(weights, value, best.gap + max(best.value - value, 0), mixture)


def _require_possible_mean(evidence: Evidence, mean: float | None) -> None:
    if mean is not None and evidence.gives_probabilities and not 0 < mean < 1:
        raise DrolValueError(
            f"`target_mean` is a probability here, so it must lie between 0 and 1, not {mean}."
        )


def _require_solvable(evidence: Evidence, noise: Array, settings: Settings) -> None:
    """Refuse a loss whose ingredients are missing, or lost in rounding."""
    if settings.loss == "squared_error" and np.isnan(noise).any():
        raise DrolValueError(
            "The squared-error loss needs out-of-fold residuals, and this plug-in fitted no fold "
            "models. Fit again with loss='squared_error', or run `fit_source` with cross_fit=True."
        )
    if settings.loss == "reward" and not depends_on_gamma(settings.prior):
        return  # a common level then decides the weights, and is not a nuisance
    variation = np.mean((evidence.u - evidence.u.mean()) ** 2)
    level = np.diag(evidence.plugin).max()
    if 1e-26 * level < variation < 1e-9 * level:
        raise DrolValueError(
            f"The outcome lies about {np.sqrt(level):.3g} from the benchmark but varies by only "
            f"{np.sqrt(variation):.3g}, so the differences between sources are lost in rounding. "
            "Fit again with benchmark='mean', or centre the outcome."
        )
