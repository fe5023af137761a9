"""Out-of-fold predictions of the robust model, which apply its weights to the fold models."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from drol_stats._assessment.target_folds import ANY_FOLD, cluster_codes, target_folds
from drol_stats._crossfit.correcting import FoldModels
from drol_stats._crossfit.estimate import Estimate
from drol_stats._crossfit.nuisance import NuisanceEstimates
from drol_stats._crossfit.residuals import Residuals
from drol_stats._data.kept_rows import KeptRows
from drol_stats._folds.plan import Plan
from drol_stats._inputs.sources import Covariates
from drol_stats._sampling import Sampling
from drol_stats._types import Array

_NEGLIGIBLE = 1e-9  # of the range of û
_ROUNDING = 1e-13  # of the predictions


@dataclass(frozen=True, eq=False)
class HeldOutSource:
    """One source's rows, with the robust model's out-of-fold predictions on them.

    The arrays from `w` on start with the axes (splits, rows).
    """

    name: Hashable
    x: Covariates
    y: Array
    cluster_codes: Array
    """Each row's cluster, in a numbering that all sources and the target share."""
    w: Array
    u: Array
    """û: the robust model's prediction less the benchmark's; under `demean`, less its mean too."""
    moments: Array
    """The two moments of û that are balanced, from `_Spread.moments`."""
    errors: Array
    """The outcome minus the robust model's prediction, as `predict` would return it."""
    disagreement: Array
    """The source's own model, once `demean` has moved it, minus the robust model."""
    residuals: Sequence[Residuals]
    """Those of the source's own model, in each split."""


@dataclass(frozen=True, eq=False)
class HeldOutTarget:
    """The target's rows, with their terms of the reward and their moments of û.

    `rewards` and `moments` are means over the fold models that may be scored on each row.
    """

    sampling: Sampling
    cluster_codes: Array
    column_means: Array
    rewards: Array
    """2 û û_l − û², with a column for each source l."""
    moments: Array
    deviations: Array
    """û less its mean, from one of those models, so that it varies as on a source's rows."""
    models: Array
    """The sources' own f̂_l, or under `demean` f̃_l, with a column for each."""


class _Spread(NamedTuple):
    """The mean and the variance of one fold's û on the target."""

    mean: float
    variance: float
    rounding: float

    def moments(self, u: Array) -> Array:
        """Return the columns û − mean and (û − mean)² − variance, whose target means are 0."""
        deviations = u - self.mean
        deviations[np.abs(deviations) <= self.rounding] = 0
        excess = deviations**2 - self.variance
        excess[np.abs(excess) <= self.rounding * max(self.rounding, np.sqrt(self.variance))] = 0
        return np.column_stack([deviations, excess])


def held_out(
    estimate: Estimate, nuisance: NuisanceEstimates, kept: KeptRows, column_means: Array
) -> tuple[list[HeldOutSource], HeldOutTarget]:
    """Evaluate the robust model out of fold, on each source and on the target.

    `nuisance` has fold models and ratios, which the estimate's own nuisance estimates may lack.
    """
    rows = kept.row_codes()
    codes = cluster_codes(kept.sources, nuisance, is_pooled=rows is None)
    folds, n_folds = target_folds(nuisance, codes, rows), nuisance.fits[0].n_folds
    shares = _shares(folds, n_folds)
    u_by_fold = [estimate.robust(nuisance.h, u) - nuisance.h for u in nuisance.u_by_fold]
    spreads = [_spread(u, share, nuisance) for u, share in zip(u_by_fold, shares, strict=True)]
    weights = shares * nuisance.target.shares
    centre, own_centres = 0.0, np.zeros(len(nuisance.fits))
    if nuisance.centring.demean:
        centre = np.sum(weights * u_by_fold)
        own_centres = np.sum(list(map(np.matmul, weights, nuisance.u_by_fold)), axis=0)

    rewards, moments = np.zeros(nuisance.u.shape, order="F"), np.zeros((len(nuisance.u), 2))
    deviations, in_turn = np.zeros(len(nuisance.u)), np.arange(len(nuisance.u)) % n_folds
    f = np.zeros(nuisance.u.shape, order="F") + nuisance.h[:, None]
    scoring = np.where(folds[0] == ANY_FOLD, in_turn, folds[0])
    for number, (share, u, spread) in enumerate(zip(shares, u_by_fold, spreads, strict=True)):
        own = nuisance.u_by_fold[number]
        f += share[:, None] * (own + nuisance.centre)
        robust = (u - centre)[:, None]
        rewards += share[:, None] * robust * (2 * (own - own_centres) - robust)
        of_fold = spread.moments(u)
        moments += share[:, None] * of_fold
        is_scored = scoring == number
        deviations[is_scored] = of_fold[is_scored, 0]
    target = HeldOutTarget(
        nuisance.target, codes[-1], column_means, rewards, moments, deviations, f
    )

    models, sources = FoldModels.gathered(nuisance), []
    for s, source in enumerate(kept.sources):
        plan = Plan(np.asarray(nuisance.fits[s].folds))
        out_of_fold = models.out_of_fold(source, plan)
        predictions = estimate.robust(out_of_fold.h, out_of_fold.u)
        u = predictions - out_of_fold.h
        by_fold = {
            fold: spread.moments(u[fold.split, plan.held_out(fold)])
            for fold, spread in zip(plan.folds, spreads, strict=True)
        }
        part = HeldOutSource(
            name=source.name,
            x=source.x,
            y=source.y,
            cluster_codes=codes[s],
            w=np.asarray(nuisance.corrections[s].ratios),
            u=u - centre,
            moments=plan.assemble(by_fold),
            errors=source.y - predictions,
            disagreement=out_of_fold.u[..., s] + nuisance.centre - u,
            residuals=out_of_fold.residuals,
        )
        sources.append(part)
    return sources, target


def _shares(folds: Array, n_folds: int) -> Array:
    """Each fold model's share in each target row, of shape (splits · folds, rows)."""
    by_model = [
        np.where(split == ANY_FOLD, 1 / n_folds, split == number)
        for split in folds
        for number in range(n_folds)
    ]
    return np.array(by_model) / len(folds)


def _spread(u: Array, share: Array, nuisance: NuisanceEstimates) -> _Spread:
    """Return û's mean and variance over the target rows that a fold's models may be scored on.

    If there are no such rows, all of the target's are used.
    """
    sampling = nuisance.target.reweighted(share) if share.any() else nuisance.target
    rounding = _NEGLIGIBLE * np.ptp(u) + _ROUNDING * np.abs(u + nuisance.h).max()
    return _Spread(float(sampling.mean(u)), float(sampling.variance(u)), float(rounding))
