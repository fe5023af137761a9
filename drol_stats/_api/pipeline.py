"""The three steps in a row, for checked sources that are all in one place."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from drol_stats._crossfit.agreement import require_same_splits
from drol_stats._crossfit.correcting import correct_sources
from drol_stats._crossfit.estimate import Estimate, solve
from drol_stats._crossfit.fitting import fit_sources
from drol_stats._crossfit.gamma import Evidence, gather
from drol_stats._crossfit.ratios import CrossFittedRatio, cross_fit_ratios
from drol_stats._crossfit.reach import is_within_reach
from drol_stats._crossfit.settings import Settings
from drol_stats._crossfit.source_fit import SourceFit
from drol_stats._folds.assignment import plan_folds
from drol_stats._folds.plan import ModelKey, Plan
from drol_stats._inputs.sources import Covariates, Source, stacked
from drol_stats._types import Array, Model


class Known(NamedTuple):
    """Earlier results on the same rows, whose models and whose ratios still hold."""

    fits: Sequence[SourceFit] = ()
    ratios: Sequence[CrossFittedRatio] = ()
    folds: Sequence[Array | None] = ()
    """The labels that they were cross-fitted by."""
    pooled: Mapping[ModelKey, Model] | None = None
    """All that `borrow` needs."""

    def under(self, plans: Sequence[Plan]) -> "Known":
        """With other folds, only the models of all rows still hold."""
        pairs = zip(self.folds, plans, strict=False)
        if all(old is not None and np.array_equal(old, plan.labels) for old, plan in pairs):
            return self
        return Known([replace(fit, fold_models=()) for fit in self.fits])


def run(
    sources: Sequence[Source],
    target: Covariates | None,
    folds: object,
    settings: Settings,
    known: Known | None = None,
) -> Estimate:
    """Algorithm 1, or without a correction Algorithm 2.

    Without a `target`, the pooled source rows stand in. `folds` is the option of that name, with
    any labels read for these rows.
    """
    settings.check_for(tuple(source.name for source in sources))
    plans = plan_folds(sources, folds, settings.repeats, settings.seed)
    known = (known or Known()).under(plans)
    evidence = evidence_of(sources, plans, target, settings, known)
    is_near = is_within_reach(sources, plans, target, evidence.corrections, settings)
    return solve(replace(evidence, is_target_within_reach=is_near), settings)


def evidence_of(
    sources: Sequence[Source],
    plans: Sequence[Plan],
    target: Covariates | None,
    settings: Settings,
    known: Known,
) -> Evidence:
    """The models, their corrections, and their predictions on the target."""
    rows = stacked([source.x for source in sources]) if target is None else target
    fits = fit_sources(
        sources, plans, settings.needs_fold_models, settings, known.fits, known.pooled
    )
    corrections = []
    if settings.corrected:
        require_same_splits(fits)
        ratios = known.ratios or cross_fit_ratios(sources, plans, rows, target is None, settings)
        corrections = correct_sources(sources, plans, ratios, fits, rows, settings)
    return gather(fits, corrections, rows, settings)
