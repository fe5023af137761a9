"""Step 3, at the target: the pieces of which each estimate of Γ is made."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from drol_stats._crossfit.benchmark import Benchmark, as_benchmark
from drol_stats._crossfit.correcting import SourceCorrection
from drol_stats._crossfit.fitting import SourceFit, describe, pooled_mean
from drol_stats._crossfit.settings import Settings
from drol_stats._inputs.observation_weights import rescaled
from drol_stats._inputs.sources import Covariates
from drol_stats._learners.outcome import predict_each
from drol_stats._types import Array, Names

_PSEUDO_INVERSE_CUTOFF = 1e-10  # as a share of Ḡ's largest eigenvalue


@dataclass(frozen=True, eq=False)
class Evidence:
    """All that the target knows: the messages, and the models' predictions on its rows."""

    fits: tuple[SourceFit, ...]
    corrections: tuple[SourceCorrection, ...]
    benchmark: Benchmark
    h: Array
    """The benchmark on the target's rows, (N,)."""
    u: Array
    """f̂ − h, (N, L); under `demean`, less its mean."""
    fold_u: tuple[Array, ...]
    """The same for the models of each split and fold; empty without corrections."""
    cluster: Array | None
    weights: Array | None
    """The target's observation weights, with mean 1."""
    means: Array
    """Each source model's mean prediction on the target."""
    has_offset: bool
    level: float | None
    """Under `demean`, the mean prediction that the robust model is given."""

    @property
    def names(self) -> Names:
        return tuple(fit.name for fit in self.fits)

    @property
    def shares(self) -> Array:
        """Each source's share of the labelled rows."""
        sizes = np.array([fit.n_rows for fit in self.fits])
        return sizes / sizes.sum()

    def mean(self, values: Array) -> Array:
        """Over the target's rows, which are the first axis."""
        return np.average(values, 0, self.weights)

    def gram(self, u: Array) -> Array:
        """G(u), over the target's rows."""
        u = u if self.weights is None else u * np.sqrt(self.weights)[:, None]
        return u.T @ u / len(u)

    @cached_property
    def plugin(self) -> Array:
        """G(û)."""
        return self.gram(self.u)

    @cached_property
    def fold_gram(self) -> Array:
        """Ḡ, the mean of the fold models' Gram matrices."""
        return np.mean([self.gram(u) for u in self.fold_u], axis=0)

    @cached_property
    def bias(self) -> Array:
        """D, whose column l comes from source l."""
        return np.column_stack([correction.bias for correction in self.corrections])

    @cached_property
    def onestep(self) -> Array:
        """Algorithm 1: Ḡ − D − D'."""
        return self.fold_gram - (self.bias + self.bias.T)

    @cached_property
    def model_variance(self) -> Array:
        """Each fold model's variance on the target, by the jackknife over folds; 0 without any.

        The jackknife overstates it for trees, so it is capped at the out-of-fold squared error.
        """
        if not self.fold_u:
            return np.zeros(len(self.fits))
        mean = sum(self.fold_u) / len(self.fold_u)
        spread = np.mean([self.mean((u - mean) ** 2) for u in self.fold_u], axis=0)
        noise = [part.noise_variance for part in self.corrections]
        return np.minimum(self.fits[0].n_folds * spread, noise)

    @cached_property
    def whitener(self) -> Array:
        """W with W'W = Ḡ⁺: it turns the fitted models into an orthonormal basis of their span."""
        values, vectors = np.linalg.eigh(self.fold_gram)
        kept = values > _PSEUDO_INVERSE_CUTOFF * max(values[-1], 0)
        return (vectors[:, kept] / np.sqrt(values[kept])).T

    @cached_property
    def signal_share(self) -> Array:
        """s_l = max(0, 1 − tr(Ḡ⁺S_l) / D_l'Ḡ⁺D_l): the share of a correction that is signal."""
        w = self.whitener
        size = np.sum((w @ self.bias) ** 2, axis=0)
        noise = np.array(
            [np.trace(w @ part.covariance[:-1, :-1] @ w.T) for part in self.corrections]
        )
        return np.divide(
            size - noise, size, out=np.zeros(len(size)), where=size > noise.clip(0)
        ).clip(0, 1)

    @cached_property
    def calibration(self) -> Array:
        """B = I − Ḡ⁺ D diag(s), whose column l estimates u_l's projection on the fitted models."""
        shift = self.whitener.T @ (self.whitener @ self.bias)
        return np.eye(len(self.fits)) - shift * self.signal_share


def gather(
    fits: Sequence[SourceFit],
    corrections: Sequence[SourceCorrection],
    target: Covariates,
    settings: Settings,
) -> Evidence:
    """Run every model on the target's rows."""
    benchmark = as_benchmark(settings.benchmark, pooled_mean(fits))
    models, owners = [fit.model for fit in fits], [describe(fit.name) for fit in fits]
    for r, split in enumerate(fits[0].fold_models if corrections else ()):
        for a in range(len(split)):
            models += [fit.fold_models[r][a] for fit in fits]
            owners += [describe(fit.name, a) for fit in fits]
    h = benchmark.at(target, "the target")
    u = predict_each(models, target, [f"{owner}, on the target" for owner in owners])
    weights = rescaled(target.rows.weights)
    means, level = np.average(u[:, : len(fits)], 0, weights), None
    u -= h[:, None]
    if settings.demean:
        u -= np.average(u, 0, weights)
        level = float(np.average(means, weights=[fit.n_rows for fit in fits]))
    full, *by_fold = np.split(u, len(models) // len(fits), axis=1)
    return Evidence(
        tuple(fits),
        tuple(corrections),
        benchmark,
        h,
        full,
        tuple(by_fold),
        target.cluster,
        weights,
        means,
        target.offset is not None,
        level,
    )
