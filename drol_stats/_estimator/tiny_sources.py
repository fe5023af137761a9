"""Under `borrow`, a source with fewer rows or clusters than folds takes the pooled model.

Its rows train every pooled model, and none is held out. So it has no errors of its own to measure,
and takes the mean of the other sources' in their place.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from drol_stats._data import options
from drol_stats._data.folds import Plan, plan_folds
from drol_stats._data.options import are_labels
from drol_stats._data.sources import Source
from drol_stats._estimator.pieces import (
    SourceCorrection,
    SourceFit,
    amended,
    effective_rows,
    row_shares,
)
from drol_stats._estimator.settings import Settings
from drol_stats._types import read_only


def plans_of(sources: Sequence[Source], folds: object, settings: Settings) -> list[Plan | None]:
    """Return each source's plan of folds, or None for a source that takes the pooled model."""
    split = list(sources)
    if settings.borrow and not are_labels(folds):
        count = options.whole_number(folds, "folds")
        split = [source for source in sources if source.x.sampling.count >= count] or split
    plans = plan_folds(split, folds, settings.repeats, settings.seed)
    by_name = {source.name: plan for source, plan in zip(split, plans, strict=True)}
    return [by_name.get(source.name) for source in sources]


def with_pooled_errors(fits: Sequence[SourceFit]) -> list[SourceFit]:
    own = [fit for fit in fits if not fit.takes_pooled_model]
    errors = {
        name: row_shares(own) @ [getattr(fit, name) for fit in own]
        for name in ("mse", "residual_variance", "dispersion")
    }
    return [replace(fit, **errors) if fit.takes_pooled_model else fit for fit in fits]


def with_pooled_corrections(
    corrections: Sequence[SourceCorrection], fits: Sequence[SourceFit]
) -> tuple[SourceCorrection, ...]:
    """Add a correction for each source that takes the pooled model, in the order of `fits`."""
    if len(corrections) == len(fits):
        return tuple(corrections)
    shares = row_shares([fit for fit in fits if not fit.takes_pooled_model])
    pooled = amended(
        corrections[0],
        bias=read_only(shares @ np.array([part.bias for part in corrections])),
        noise_variance=float(shares @ [part.noise_variance for part in corrections]),
        covariance=sum(s**2 * part.covariance for s, part in zip(shares, corrections, strict=True)),
        mean_residual=float(shares @ [part.mean_residual for part in corrections]),
        mean_covariance=np.zeros(len(fits) + 2),
        terms=None,
        ratio="none",
        largest_ratio=1.0,
        ratio_models=(),
        separable_folds=0,
        clipped_rows=0,
    )
    own = iter(corrections)
    return tuple(_named(pooled, fit) if fit.takes_pooled_model else next(own) for fit in fits)


def _named(pooled: SourceCorrection, fit: SourceFit) -> SourceCorrection:
    return amended(
        pooled,
        name=fit.name,
        n_clusters=fit.n_clusters,
        effective_clusters=fit.effective_clusters,
        effective_rows=effective_rows(fit),
        ratios=read_only(np.ones((len(fit.fold_models), fit.n_rows))),
    )
