"""Step 3, at the target: from the evidence to Γ̂, the weights and the robust model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from drol_stats._crossfit.fitting import describe
from drol_stats._crossfit.gamma import Evidence
from drol_stats._crossfit.settings import Settings
from drol_stats._errors import DrolValueError, NotLinearError, listing
from drol_stats._inputs.sources import Covariates
from drol_stats._learners.linear import LinearModel
from drol_stats._learners.outcome import predict_each
from drol_stats._priors.sets import Prior, depends_on_gamma, region_of
from drol_stats._types import Array
from drol_stats._weights.geometry import Geometry, repair
from drol_stats._weights.losses import Optimum, optimum, worst
from drol_stats._weights.region import Region


@dataclass(frozen=True, eq=False)
class Estimate:
    """Γ̂ before and after repair, σ̂², the calibration B if there is one, and the solution."""

    evidence: Evidence
    settings: Settings
    raw: Array
    gamma: Array
    noise: Array
    mixing: Array | None
    region: Region
    optimum: Optimum

    @property
    def shifts(self) -> Array:
        """What `demean` adds to each model that is averaged, so that all have the same level."""
        evidence = self.evidence
        if evidence.level is None:
            return np.zeros(len(evidence.fits))
        centres = evidence.means - evidence.mean(evidence.h)
        mixed = centres if self.mixing is None else centres @ self.mixing
        return evidence.level - evidence.mean(evidence.h) - mixed

    def under(self, prior: Prior) -> Optimum:
        """The solution with another prior."""
        return solve(self.evidence, replace(self.settings, prior=prior)).optimum

    def on_target(self) -> Array:
        """The models that are averaged, on the target's rows."""
        u, h, level = self.evidence.u, self.evidence.h, self.evidence.level
        h = h if level is None else h - self.evidence.mean(h) + level
        return h[:, None] + (u if self.mixing is None else u @ self.mixing)

    def at(self, x: Covariates) -> Array:
        """The models that are averaged, on other rows."""
        fits = self.evidence.fits
        if not len(x):
            return np.empty((0, len(fits)))
        values = predict_each([fit.model for fit in fits], x, [describe(f.name) for f in fits])
        if self.mixing is not None:
            h = self.evidence.benchmark.at(x, "`x`")[:, None]
            values = h + (values - h) @ self.mixing
        return values + self.shifts

    def coefficients(self, terms: Sequence[str]) -> Array:
        """Those models' intercepts and slopes, with a column for each."""
        fits = self.evidence.fits
        if others := {fit.learner for fit in fits if not isinstance(fit.model, LinearModel)}:
            raise NotLinearError(
                f"Coefficients need linear learners, and {listing(sorted(others))} is not one."
            )
        models = [fit.model for fit in fits if isinstance(fit.model, LinearModel)]
        coef = np.column_stack([np.append(model.intercept, model.coef) for model in models])
        if self.mixing is not None:
            benchmark = self.evidence.benchmark
            h = benchmark.linear(terms)
            if h is None or (self.evidence.has_offset and benchmark.constant is None):
                raise NotLinearError(
                    "Calibrated models contain the benchmark, so coefficients need a `benchmark` "
                    "that is a constant or, without an offset, a linear model of the same columns."
                )
            coef = h[:, None] + (coef - h[:, None]) @ self.mixing
        coef[0] += self.shifts
        return coef


def solve(evidence: Evidence, settings: Settings) -> Estimate:
    mixing, noise = None, np.array([part.noise_variance for part in evidence.corrections])
    if not settings.corrected:
        raw = gamma = evidence.plugin
        noise = np.array(
            [
                f.residual_variance if settings.demean and f.residual_variance >= 0 else f.mse
                for f in evidence.fits
            ]
        )
    elif not evidence.corrections:
        raise DrolValueError(
            f"correction={settings.correction!r} needs each source's correction, and the plug-in "
            "computes none. Fit again with that `correction`."
        )
    elif settings.correction == "calibrated":
        mixing = evidence.calibration
        raw = gamma = evidence.gram(evidence.u @ mixing)
    else:
        raw, gamma = evidence.onestep, repair(evidence.onestep)
    _require_solvable(evidence, noise, settings)
    geometry = Geometry.of(gamma)
    region = region_of(settings.prior, evidence.names, geometry)
    found = optimum(settings.loss, geometry, region, noise)
    if settings.borrow and (settings.correction, settings.loss) == ("onestep", "reward"):
        found = _steadied(found, evidence, geometry, region)
    return Estimate(evidence, settings, raw, gamma, noise, mixing, region, found)


def _steadied(best: Optimum, evidence: Evidence, geometry: Geometry, region: Region) -> Optimum:
    """Minimise q'Γq + τ‖q − s‖², for the sources' shares s of the rows.

    Borrowed models differ little, so the noise in D would pick among them. τ is two standard errors
    of a source's reward for the mixture s. The value is the true worst case of these weights.
    """
    shares = evidence.shares
    variances = [4 * shares @ part.covariance[:-1, :-1] @ shares for part in evidence.corrections]
    apart = np.eye(len(shares)) - shares[:, None]
    ridge = 2 * np.sqrt(np.mean(variances)) * apart.T @ apart
    weights = optimum("reward", Geometry.of(geometry.gamma + ridge), region).weights
    value, mixture = worst("reward", geometry, region, weights, None)
    return Optimum(weights, value, best.gap + max(best.value - value, 0), mixture)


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
