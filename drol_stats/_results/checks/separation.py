"""Sources whose outcomes leave the likelihood without a maximum."""

from collections.abc import Iterator

import numpy as np

from drol_stats._crossfit.estimate import Estimate
from drol_stats._crossfit.source_fit import has_one_outcome
from drol_stats._data.held_data import HeldData
from drol_stats._data.origin import Origin
from drol_stats._errors import Finding, listing
from drol_stats._families import Family
from drol_stats._learners.linear import LinearModel
from drol_stats._types import Array


def check(estimate: Estimate, origin: Origin, kept: HeldData) -> Iterator[Finding]:
    separable, separable_in_folds, one_outcome = [], [], []
    for fit in estimate.nuisance.fits:
        if isinstance(fit.model, LinearModel) and fit.model.separable:
            separable.append(fit.name)
        elif any(getattr(m, "separable", False) for split in fit.fold_models for m in split):
            separable_in_folds.append(fit.name)
        if has_one_outcome(fit):
            one_outcome.append(fit.name)
    if separable:
        where, advice = f"source {listing(separable)}", " With small sources, try borrow=True."
        if estimate.nuisance.is_partially_pooled:
            where = "the pooled rows" if len(separable) == len(estimate.gamma) else where
            names = [origin.reader.terms[j] for j in _deciding_indicators(estimate.family, kept)]
            advice = f" All rows with {listing(names)} have one outcome: merge such levels."
            advice *= bool(names)
        yield Finding(
            "separation",
            f"Separation: in {where}, the columns tell some outcomes with certainty, so the "
            "likelihood has no maximum. That fit has a penalty on every column instead, "
            f"which shrinks the coefficients.{advice}",
        )
    if separable_in_folds:
        yield Finding(
            "separation",
            f"In source {listing(separable_in_folds)}, the outcomes outside some fold are "
            "separable, so that fold's model was fitted with a penalty.",
            False,
        )
    if one_outcome:
        is_mended = bool(estimate.nuisance.stand_ins)
        model = "Its intercept is that of the rows and one more, of outcome 0.5."
        yield Finding(
            "one-outcome",
            f"Every outcome is the same in source {listing(one_outcome)}, so it says nothing of "
            "the covariates. " + ("It takes the other sources' slopes." if is_mended else model),
            not is_mended,
        )


def _deciding_indicators(family: Family, kept: HeldData) -> Array:
    """The columns of 0 and 1 whose rows with a 1 all have outcomes at one end of the range."""
    moments = kept.moments
    if moments is None:
        return np.zeros(0, dtype=int)
    is_indicator = moments.is_indicator
    counts = [
        source.x.rows.cross(1.0 * np.array([source.y > family.lower, source.y < family.upper]))
        for source in kept.sources
    ]
    above_lower, below_upper = np.sum(counts, axis=0)
    return np.flatnonzero(is_indicator & ((above_lower == 0) != (below_upper == 0)))
