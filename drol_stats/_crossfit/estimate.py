"""Step 3, at the target: from the nuisance estimates to Γ̂, the weights and the robust model."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from drol_stats._crossfit.centring import MeanShift, require_possible_mean, shifts_the_link
from drol_stats._crossfit.nuisance import NuisanceEstimates
from drol_stats._crossfit.settings import Settings
from drol_stats._crossfit.source_correction import bias_covariance
from drol_stats._crossfit.source_fit import SourceFit, final_models
from drol_stats._errors import DrolValueError, NotLinearError, listing
from drol_stats._families import Family
from drol_stats._inputs.sources import Covariates
from drol_stats._learners.linear import LinearModel, is_linear
from drol_stats._priors.sets import Prior, depends_on_gamma, region_of
from drol_stats._types import Array
from drol_stats._weights.geometry import project_psd
from drol_stats._weights.losses import Optimum
from drol_stats._weights.problem import WeightProblem, ridge_towards
from drol_stats._weights.region import Region


@dataclass(frozen=True, eq=False)
class Estimate:
    """The robust model is Σ q̂_l times the l-th of the *averaged models*.

    Those are the f̂_l, or under calibration h + Σ_k B_kl û_k. `demean` then sets the mixture's mean.
    """

    nuisance: NuisanceEstimates
    settings: Settings
    raw_gamma: Array
    """Γ̂ before its projection on the positive semidefinite matrices."""
    calibration: Array | None
    """The calibration matrix B, of shape (L, L); None unless the correction is "calibrated"."""
    problem: WeightProblem
    region: Region
    optimum: Optimum

    @property
    def gamma(self) -> Array:
        return self.problem.gamma

    @property
    def noise(self) -> Array:
        """The sources' noise variances σ̂², of shape (L,)."""
        return self.problem.noise

    @property
    def family(self) -> Family:
        return self.nuisance.family

    def under(self, prior: Prior) -> Optimum:
        """Solve for the weights over another uncertainty set."""
        return self.problem.solved(region_of(prior, self.nuisance.names, self.problem.geometry))

    @cached_property
    def shift(self) -> MeanShift:
        nuisance, weights = self.nuisance, self.optimum.weights
        if not nuisance.centring.demean:
            return MeanShift(self.family, np.zeros(len(weights)))
        known = self.settings.target_mean
        mean = nuisance.guessed_mean if known is None else known
        if shifts_the_link(self.family, is_mean_known=known is not None):
            mixture = self._unshifted(nuisance.h, nuisance.u + nuisance.centres) @ weights
            on_link = self.family.link_shift(mixture, nuisance.target, mean)
            return MeanShift(self.family, np.zeros(len(weights)), on_link)
        mean_h = np.array([nuisance.target.mean(nuisance.h)])
        (means,) = self._unshifted(mean_h, nuisance.centres[None])
        return MeanShift(self.family, mean - means)

    def robust(self, h: Array, u: Array) -> Array:
        """Return the robust model's predictions, given h, and `u` with the û_k on its last axis."""
        q = self.optimum.weights
        on_u = q if self.calibration is None else self.calibration @ q
        constant = self.nuisance.centres @ on_u + self.shift.by_model @ q
        return self.shift.finished(h + constant + u @ on_u)

    def mixed(self, averaged: Array) -> Array:
        """Return the robust model's predictions, given those of the averaged models."""
        return self.shift.finished(averaged @ self.optimum.weights)

    def on_target(self) -> Array:
        """Return the averaged models' predictions on the target's rows, of shape (N, L)."""
        nuisance = self.nuisance
        return self._unshifted(nuisance.h, nuisance.u + nuisance.centres) + self.shift.by_model

    def at(self, x: Covariates) -> Array:
        """Return the averaged models' predictions on the rows `x`, of shape (rows, L)."""
        return self.unshifted_at(x) + self.shift.by_model

    def unshifted_at(self, x: Covariates) -> Array:
        """Return the averaged models' predictions on `x`, before `demean` sets their mean.

        They do not depend on the weights.
        """
        fits = self.nuisance.fits
        if not len(x):
            return np.empty((0, len(fits)))
        f = final_models(fits).predict(x)
        if self.calibration is None:
            return f
        h = self.nuisance.benchmark.at(x, "`x`")
        return self._unshifted(h, f - h[:, None])

    def coefficients(self, terms: Sequence[str]) -> Array:
        """Return the averaged models' intercepts and slopes, of shape (1 + p, L)."""
        if reason := self.why_not_linear(terms):
            raise NotLinearError(reason)
        coef = np.asarray(_coefficients(self.nuisance.fits, self.family))
        if self.calibration is not None:
            h = np.asarray(self.nuisance.benchmark.linear(terms))
            coef = self._unshifted(h, coef - h[:, None])
        coef[0] += self.shift.by_model
        return coef

    def why_not_linear(self, terms: Sequence[str]) -> str | None:
        """Say why the robust model has no coefficients on these columns, or return None."""
        reason = self._why_not_linear(terms)
        return reason and f"{reason} For its effects, with intervals, call fit.effects()."

    def _why_not_linear(self, terms: Sequence[str]) -> str | None:
        nuisance, family = self.nuisance, self.family
        if self.link_coefficients is not None:
            return (
                f"A mixture of {family.models} models has no coefficients. Each source's are in "
                f"`source_coef`, as {family.coefficients}."
            )
        if not family.is_linear and all(fit.built_in for fit in nuisance.fits):
            return (
                f"With refit=False each source's model is a mean of {family.models} ones, which "
                "has no coefficients."
            )
        if others := {fit.learner for fit in nuisance.fits if not is_linear(fit.model)}:
            return f"Coefficients need linear learners, and {listing(sorted(others))} is not one."
        if not family.is_linear:
            return f"The {family.name} family clips a linear model, which leaves no coefficients."
        benchmark = nuisance.benchmark
        lacks_offset = nuisance.has_offset and benchmark.constant is None
        if self.calibration is not None and (lacks_offset or benchmark.linear(terms) is None):
            return (
                "Calibrated models contain the benchmark, so coefficients need a `benchmark` "
                "that is a constant or, without an offset, a linear model of the same columns."
            )
        return None

    @property
    def link_coefficients(self) -> Array | None:
        """Each source's own coefficients on the link scale; None in the Gaussian family."""
        return None if self.family.is_linear else _coefficients(self.nuisance.fits, self.family)

    def _unshifted(self, h: Array, differences: Array) -> Array:
        """Return the averaged models h + (f̂ − h) B, where B = I without calibration."""
        calibrated = differences if self.calibration is None else differences @ self.calibration
        return h[:, None] + calibrated


def _coefficients(fits: Sequence[SourceFit], family: Family) -> Array | None:
    """Return the intercepts and slopes, of shape (1 + p, L).

    The result is None unless every model is a linear model of this family.
    """
    models = [fit.model for fit in fits]
    linear = [m for m in models if isinstance(m, LinearModel) and m.family == family.name]
    if len(linear) < len(models):
        return None
    return np.column_stack([np.append(model.intercept, model.coef) for model in linear])


def solve(nuisance: NuisanceEstimates, settings: Settings, ties: bool = True) -> Estimate:
    """Compute Γ̂ and the weights q̂ that are best under it, as Algorithms 1 and 2 do at their end.

    Without `ties`, any of several equally good weights may come back.
    """
    if settings.corrected and not nuisance.corrections:
        raise DrolValueError(
            f"correction={settings.correction!r} needs each source's correction, and the plug-in "
            "computes none. Fit again with that `correction`."
        )
    require_possible_mean(nuisance.family, settings.target_mean)
    calibration = None
    if settings.correction == "onestep":
        raw_gamma = nuisance.onestep
        gamma = project_psd(raw_gamma)
    elif settings.correction == "calibrated":
        calibration = nuisance.calibration
        raw_gamma = gamma = nuisance.calibrated
    else:
        raw_gamma = gamma = nuisance.plugin
    noise = _noise_variances(nuisance, settings)
    _require_solvable(nuisance, noise, settings)

    problem = WeightProblem(settings.loss, gamma, noise, _weight_penalty(nuisance, settings))
    region = region_of(settings.prior, nuisance.names, problem.geometry)
    best = problem.solved(region, ties)
    return Estimate(nuisance, settings, raw_gamma, calibration, problem, region, best)


def _noise_variances(nuisance: NuisanceEstimates, settings: Settings) -> Array:
    """Return σ̂² by source. The plug-in has no ratios, so it does not reweight the residuals."""
    if settings.corrected:
        return np.array([correction.noise_variance for correction in nuisance.corrections])
    return np.array([_plain_noise_variance(fit, settings.demean) for fit in nuisance.fits])


def _plain_noise_variance(fit: SourceFit, demean: bool) -> float:
    is_known = not np.isnan(fit.residual_variance)  # a version 1 message lacks it
    return fit.residual_variance if demean and is_known else fit.mse


def _weight_penalty(nuisance: NuisanceEstimates, settings: Settings) -> Array | None:
    """Return the penalty τ‖q − s‖² on the weights of partially pooled models, or None.

    It applies to the one-step correction under the reward. Here s holds the sources' shares of the
    rows.

    Such models differ little, so the noise in D would pick among them. τ is two standard errors
    of a source's reward for the mixture s.
    """
    is_onestep_reward = settings.correction == "onestep" and settings.loss == "reward"
    if not (nuisance.is_partially_pooled and is_onestep_reward):
        return None
    s = nuisance.row_shares
    # That reward holds −2 s'D_l, whose variance is 4 s'S_l s.
    variances = [4 * s @ bias_covariance(correction) @ s for correction in nuisance.corrections]
    return ridge_towards(s, tau=2 * np.sqrt(np.mean(variances)))


def _require_solvable(nuisance: NuisanceEstimates, noise: Array, settings: Settings) -> None:
    """Refuse a loss whose ingredients are missing, or lost in rounding."""
    if settings.loss == "squared_error" and np.isnan(noise).any():
        raise DrolValueError(
            "The squared-error loss needs out-of-fold residuals, and this plug-in fitted no fold "
            "models. Fit again with loss='squared_error', or run `fit_source` with cross_fit=True."
        )
    if settings.loss == "reward" and not depends_on_gamma(settings.prior):
        return  # a common mean then decides the weights, and is not a nuisance
    variation = np.mean((nuisance.u - nuisance.u.mean()) ** 2)
    size = np.diag(nuisance.plugin).max()
    if 1e-26 * size < variation < 1e-9 * size:
        raise DrolValueError(
            f"The outcome lies about {np.sqrt(size):.3g} from the benchmark but varies by only "
            f"{np.sqrt(variation):.3g}, so the differences between sources are lost in rounding. "
            "Fit again with benchmark='mean', or centre the outcome."
        )
