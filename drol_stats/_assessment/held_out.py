"""The robust model out of fold: its weights, on the models that did not see a row."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from drol_stats._assessment.target_folds import ANY_FOLD, target_folds, unit_codes
from drol_stats._crossfit.correcting import FoldModels
from drol_stats._crossfit.estimate import Estimate
from drol_stats._crossfit.gamma import Evidence
from drol_stats._folds.plan import Plan
from drol_stats._inputs.sources import Covariates, Source
from drol_stats._types import Array
from drol_stats._units import Units


@dataclass(frozen=True, eq=False)
class HeldOutSource:
    """The arrays have the shape (splits, rows)."""

    name: Hashable
    x: Covariates
    unit_codes: Array
    """Of shape (rows,). They are common to all sources and the target."""
    w: Array
    u: Array
    """û: the robust model's prediction, less the benchmark's. See `HeldOutTarget`."""
    errors: Array
    """The outcome less that prediction, as `predict` would return it."""
    own_residuals: Array
    """f̂_l − y, for the source's own model."""


@dataclass(frozen=True, eq=False)
class HeldOutTarget:
    """For each row, means over the fold models that may be scored on it.

    Under `demean`, û is taken about its mean on the target, here and in the sources.
    """

    units: Units
    unit_codes: Array
    column_means: Array
    u: Array
    u_squared: Array
    products: Array
    """û · û_l, with a column for each source l."""


def held_out(
    estimate: Estimate,
    evidence: Evidence,
    sources: Sequence[Source],
    column_means: Array,
    is_pooled: bool,
) -> tuple[list[HeldOutSource], HeldOutTarget]:
    """`evidence` has fold models and ratios, which the estimate's own may lack."""
    *of_sources, of_target = codes = unit_codes(sources, evidence, is_pooled)
    folds = target_folds(sources, evidence, codes, is_pooled)
    u, u_squared, products, own = _on_target(estimate, evidence, folds)
    centre = evidence.target.mean(u) if evidence.demean else 0.0
    own_centres = evidence.target.mean(own) if evidence.demean else np.zeros(len(sources))
    # These are the means over folds of (û − centre)², and of (û − centre)(û_l − its centre).
    u_squared += centre**2 - 2 * centre * u
    products -= centre * own + np.outer(u - centre, own_centres)
    target = HeldOutTarget(
        evidence.target, of_target, column_means, u - centre, u_squared, products
    )

    models = FoldModels.gathered(evidence)
    parts = []
    for s, source in enumerate(sources):
        out_of_fold = models.out_of_fold(source, Plan(np.asarray(evidence.fits[s].folds)))
        predictions = estimate.robust(out_of_fold.h, out_of_fold.u)
        part = HeldOutSource(
            name=source.name,
            x=source.x,
            unit_codes=of_sources[s],
            w=np.asarray(evidence.corrections[s].ratios),
            u=predictions - out_of_fold.h - estimate.lift - centre,
            errors=source.y - predictions,
            own_residuals=out_of_fold.residuals,
        )
        parts.append(part)
    return parts, target


def _on_target(estimate: Estimate, evidence: Evidence, folds: Array) -> tuple[Array, ...]:
    """û, û², û · û_l and û_l, each averaged over the models that a row may be scored by."""
    n_splits, n_folds = len(folds), evidence.fits[0].n_folds
    u, u_squared = np.zeros((2, len(evidence.u)))
    products, own = np.zeros((2, *evidence.u.shape), order="C")
    for (split, number), by_source in zip(
        np.ndindex(n_splits, n_folds), evidence.u_by_fold, strict=True
    ):
        share = np.where(folds[split] == ANY_FOLD, 1 / n_folds, folds[split] == number) / n_splits
        robust = estimate.robust(evidence.h, by_source) - evidence.h - estimate.lift
        u += share * robust
        u_squared += share * robust**2
        products += (share * robust)[:, None] * by_source
        own += share[:, None] * by_source
    return u, u_squared, products, own
