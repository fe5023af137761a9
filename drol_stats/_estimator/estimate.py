"""Step 3, at the target: from the nuisance estimates to Γ̂, the weights and the robust model."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from drol_stats._data.sources import Covariates
from drol_stats._estimator.gamma import NuisanceEstimates
from drol_stats._estimator.pieces import SourceFit, levels_of_fits
from drol_stats._estimator.settings import Settings
from drol_stats._families import Family
from drol_stats._messages import DrolValueError, NotLinearError, listing
from drol_stats._models.linear import LinearModel, is_linear
from drol_stats._types import Array
from drol_stats._weights.losses import Optimum, WeightProblem
from drol_stats._weights.region import Region, project_psd
from drol_stats._weights.sets import Prior, depends_on_gamma, region_of


@dataclass(frozen=True, eq=False)
class Estimate:
    """The robust model is Σ q̂_l times the l-th of the *averaged models*.

    Those are the f̂_l, or under `demean` the f̃_l. Calibration puts Σ_k B_kl û_k in place of û_l.
    With an exposure they predict rates.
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

    @property
    def is_binary(self) -> bool:
        """Whether the outcome has two values, whatever the family of its models."""
        return levels_of_fits(self.nuisance.fits) is not None

    def under(self, prior: Prior) -> Optimum:
        """Solve for the weights over another uncertainty set."""
        return self.problem.solved(region_of(prior, self.nuisance.names, self.problem.geometry))

    def robust(self, h: Array, u: Array) -> Array:
        """Return the robust model's predictions, given h, and `u` with the û_k on its last axis."""
        on_u = self.optimum.weights
        on_u = on_u if self.calibration is None else self.calibration @ on_u
        return self.family.clipped(h + self.nuisance.centre + u @ on_u)

    def mixed(self, averaged: Array) -> Array:
        """Return the robust model's predictions, given those of the averaged models."""
        return self.family.clipped(averaged @ self.optimum.weights)

    def on_target(self) -> Array:
        """Return the averaged models' predictions on the target's rows, of shape (N, L)."""
        return self._calibrated(self.nuisance.on_target, self.nuisance.h + self.nuisance.centre)

    def at(self, x: Covariates) -> Array:
        """Return the averaged models' predictions on the rows `x`, of shape (rows, L)."""
        nuisance = self.nuisance
        if not len(x):
            return np.empty((0, len(nuisance.fits)))
        f = nuisance.at(x)
        if self.calibration is None:
            return f
        return self._calibrated(f, nuisance.benchmark.at(x, "`x`") + nuisance.centre)

    def coefficients(self, terms: Sequence[str]) -> Array:
        """Return the averaged models' intercepts and slopes, of shape (1 + p, L)."""
        if reason := self.why_not_linear(terms):
            raise NotLinearError(reason)
        coef = np.asarray(self._moved_coefficients)
        if self.calibration is None:
            return coef
        origin = np.array(self.nuisance.benchmark.linear(terms))
        origin[0] += self.nuisance.centre
        return self._calibrated(coef, origin)

    @property
    def pooled_coefficients(self) -> Array | None:
        """A completely pooled logistic or Poisson model's coefficients, and otherwise None."""
        is_pooled = self.settings.borrow == "complete" and self.calibration is None
        coef = self._moved_coefficients if is_pooled and not self.family.is_linear else None
        return None if coef is None else coef[:, 0]

    def why_not_linear(self, terms: Sequence[str]) -> str | None:
        """Say why the robust model has no coefficients on these columns, or return None."""
        reason = self._why_not_linear(terms)
        return reason and (
            f"{reason} For its effects, with intervals, call fit.effects(). To compare the "
            "sources' own, call fit.meta()."
        )

    def _why_not_linear(self, terms: Sequence[str]) -> str | None:
        nuisance, family = self.nuisance, self.family
        if self.pooled_coefficients is not None:
            return f"The {family.coefficients} of a pooled model have no intervals."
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
        nuisance = self.nuisance
        own = None if self.family.is_linear else _coefficients(nuisance.fits, self.family)
        if own is None or not nuisance.stand_ins:
            return own
        # A source without slopes takes the others', and keeps its own mean on the target.
        moved, links = np.asarray(self._moved_coefficients), self.family.link_of(nuisance.on_target)
        for s in nuisance.stand_ins:
            own[:, s] = moved[:, s]
            own[0, s] += self.family.shifts_to(nuisance.means[s], links[:, s], nuisance.target)
        return own

    @property
    def _moved_coefficients(self) -> Array | None:
        coef, mean = _coefficients(self.nuisance.fits, self.family), self.nuisance.common_mean
        if coef is not None and mean is not None:
            coef = self.nuisance.standing_in(coef)
            coef[0] += mean.shifts[0]
        return coef

    def _calibrated(self, models: Array, origin: Array) -> Array:
        """Return origin + (models − origin) B, where B = I without calibration."""
        if self.calibration is None:
            return models
        return origin[:, None] + (models - origin[:, None]) @ self.calibration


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
    calibration = None
    if settings.correction == "onestep":
        raw_gamma = nuisance.onestep
        if not any(fit.refit for fit in nuisance.fits):
            # As in the paper, the first term is then the Gram matrix of the models that are mixed.
            raw_gamma = raw_gamma + (nuisance.plugin - nuisance.fold_gram)
        gamma = project_psd(raw_gamma)
    elif settings.correction == "calibrated":
        calibration = nuisance.calibration
        raw_gamma = gamma = nuisance.calibrated
    else:
        raw_gamma = gamma = nuisance.plugin
    noise = _noise_variances(nuisance, settings)
    _require_solvable(nuisance, noise, settings)

    problem = WeightProblem(settings.loss, gamma, noise)
    region = region_of(settings.prior, nuisance.names, problem.geometry)
    best = problem.solved(region, ties)
    return Estimate(nuisance, settings, raw_gamma, calibration, problem, region, best)


def _noise_variances(nuisance: NuisanceEstimates, settings: Settings) -> Array:
    """Return σ̂² by source. The plug-in has no ratios, so it does not reweight the residuals."""
    if settings.corrected:
        noise = np.array([correction.noise_variance for correction in nuisance.corrections])
    elif nuisance.common_mean is None:
        noise = np.array([fit.mse for fit in nuisance.fits])
    elif nuisance.family.has_event:
        noise = nuisance.unit_variances
    else:
        noise = nuisance.unit_variances * [fit.dispersion for fit in nuisance.fits]
    return nuisance.standing_in(noise * nuisance.exposure_ratios)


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


def outcome_spread(estimate: Estimate) -> float:
    """The outcome's standard deviation within a source."""
    return float(np.sqrt(np.mean([fit.y_variance for fit in estimate.nuisance.fits])))
