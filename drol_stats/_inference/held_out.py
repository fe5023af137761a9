"""Out-of-fold predictions of the robust model, which apply its weights to the fold models.

A model flatters the rows that trained it. So a target row that is also a source's, or whose cluster
is, goes to the models that were fitted without it.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from drol_stats._data.folds import Plan
from drol_stats._data.sources import Covariates
from drol_stats._estimator.correction import FoldModels
from drol_stats._estimator.estimate import Estimate
from drol_stats._estimator.gamma import NuisanceEstimates
from drol_stats._estimator.held_data import HeldData
from drol_stats._estimator.intercepts import Residuals
from drol_stats._inference.influence import Clusters
from drol_stats._sampling import Sampling
from drol_stats._types import Array

_ANY_FOLD = -1


@dataclass(frozen=True, eq=False)
class HeldOutSource:
    """One source's rows. The arrays from `w` on have the shape (splits, rows)."""

    name: Hashable
    x: Covariates
    y: Array
    w: Array
    u: Array
    """û: the robust model's prediction less the benchmark's; under `demean`, less its mean too."""
    deviations: Array
    """û less the mean on the target of its fold's model."""
    errors: Array
    """The outcome minus the robust model's prediction, as `predict` would return it."""
    disagreement: Array
    """The source's own model, once `demean` has moved it, minus the robust model."""
    residuals: Sequence[Residuals]
    """Those of the source's own model, in each split."""


@dataclass(frozen=True, eq=False)
class HeldOutTarget:
    """`rewards` and `models` are means over the fold models that may be scored on each row."""

    sampling: Sampling
    rewards: Array
    """2 û û_l − û², with a column for each source l."""
    models: Array
    """The sources' own f̂_l, or under `demean` f̃_l, with a column for each."""
    deviations: Array
    """û less its mean, from one of those models, so that it varies as on a source's rows."""


def held_out(
    estimate: Estimate, nuisance: NuisanceEstimates, kept: HeldData
) -> tuple[list[HeldOutSource], HeldOutTarget, Clusters]:
    """Evaluate the robust model out of fold, on each source and on the target.

    `nuisance` has fold models and ratios, which the estimate's own nuisance estimates may lack.
    """
    rows, target, n_folds = kept.row_codes(), nuisance.target, nuisance.fits[0].n_folds
    clusters = Clusters.of([s.x.sampling for s in kept.sources], target, is_pooled=rows is None)
    folds = _target_folds(nuisance, clusters, rows)
    shares = [np.where(f == _ANY_FOLD, 1 / n_folds, f == a) for f in folds for a in range(n_folds)]
    shares = np.array(shares) / len(folds)
    u = np.array([estimate.robust(nuisance.h, own) - nuisance.h for own in nuisance.u_by_fold])
    scored = [target.reweighted(share) if share.any() else target for share in shares]
    means = np.array([part.mean(values) for part, values in zip(scored, u, strict=True)])
    rounding = 1e-9 * np.ptp(u) + 1e-13 * np.abs(u + nuisance.h).max()

    def deviations(values: Array, fold: Array) -> Array:
        return np.where(np.abs(values - means[fold]) > rounding, values - means[fold], 0)

    centre, own_centres = 0.0, np.zeros(len(nuisance.fits))
    if nuisance.common_mean is not None:
        centre = np.sum(shares * target.shares * u)
        own_centres = sum(map(np.matmul, shares * target.shares, nuisance.u_by_fold), own_centres)
    rewards, f = np.zeros((2, *nuisance.u.T.shape)).mT
    for share, robust, own in zip(shares, u - centre, nuisance.u_by_fold, strict=True):
        for s, u_s in enumerate(own.T):  # one source at a time, since the target may be large
            f[:, s] += share * (u_s + nuisance.h + nuisance.centre)
            rewards[:, s] += share * robust * (2 * (u_s - own_centres[s]) - robust)
    positions = np.arange(target.n_rows)
    fold = np.where(folds[0] == _ANY_FOLD, positions % n_folds, folds[0])
    on_target = HeldOutTarget(target, rewards, f, deviations(u[fold, positions], fold))

    models, sources = FoldModels.gathered(nuisance), []
    for s, source in enumerate(kept.sources):
        plan = Plan(np.asarray(nuisance.fits[s].folds))
        found = models.out_of_fold(source, plan)
        own = estimate.robust(found.h, found.u) - found.h
        part = HeldOutSource(
            name=source.name,
            x=source.x,
            y=source.y,
            w=np.asarray(nuisance.corrections[s].ratios),
            u=own - centre,
            deviations=deviations(own, plan.labels + n_folds * np.arange(len(own))[:, None]),
            errors=source.y - found.h - own,
            disagreement=found.u[..., s] + nuisance.centre - own,
            residuals=found.residuals,
        )
        sources.append(part)
    return sources, on_target, clusters


def _target_folds(
    nuisance: NuisanceEstimates, clusters: Clusters, rows: tuple[Array, Array] | None
) -> Array:
    """Return a fold number or `_ANY_FOLD` for each split and target row, of shape (splits, N).

    `rows` has codes for the covariates of the sources' rows and the target's, and is None if the
    pooled sources are the target.
    """
    folds = np.hstack([np.asarray(fit.folds) for fit in nuisance.fits])
    if rows is None:
        return folds
    *of_sources, of_target = clusters.by_row
    by_cluster = _folds_of_matches(np.concatenate(of_sources), of_target, folds)
    return np.where(by_cluster == _ANY_FOLD, _folds_of_matches(*rows, folds), by_cluster)


def _folds_of_matches(source_codes: Array, target_codes: Array, folds: Array) -> Array:
    """Return the fold of the source rows with each target row's code, if they all lie in one."""
    found = []
    n_codes = 1 + max(source_codes.max(), target_codes.max())
    for split in folds:
        lowest, highest = np.full(n_codes, split.max() + 1), np.full(n_codes, -1)
        np.minimum.at(lowest, source_codes, split)
        np.maximum.at(highest, source_codes, split)
        found.append(np.where(lowest == highest, lowest, _ANY_FOLD)[target_codes])
    return np.array(found)
