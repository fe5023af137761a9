"""Estimators of each source's own coefficients, on the scale of the link.

They use neither the fit's weights nor `demean`. A source with enough rows is fitted without a
penalty. The others are debiased from a pilot, which is fitted here.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from drol_stats._crossfit.fitting import fit_sources
from drol_stats._crossfit.settings import Settings
from drol_stats._crossfit.source_fit import SourceFit, family_of, has_variation, row_shares
from drol_stats._crossfit.tiny_sources import plans_of
from drol_stats._inference.coefficients import Debiased, least_squares, own_columns
from drol_stats._inference.draws import FEWEST_CLUSTERS
from drol_stats._inference.ridge_directions import RidgeDirections
from drol_stats._inputs.sources import Source
from drol_stats._types import Array, Borrow, FamilyName

_PILOTS: list[tuple[str, Borrow]] = [
    ("lasso_post", False),
    ("lasso_post", True),
    ("auto", "shared"),
]
_FEW_ROWS = 1000  # in all, below which ten folds make a better pilot than five


def own_estimators(
    sources: Sequence[Source], fits: Sequence[SourceFit], settings: Settings, scales: Array | None
) -> list[Debiased]:
    """Return an estimator for each source that `can_estimate`. `scales` are the columns' sds."""
    able = [s for s, fit in enumerate(fits) if can_estimate(fit)]
    tasks: list[Any] = [(s, sources[s], fits[s]) for s in able]
    found: dict[int, Any] = dict(
        zip(able, settings.runner.map(least_squares, tasks, "Sources"), strict=True)
    )
    if wide := [s for s in able if found[s] is None]:
        is_wide = np.isin(able, wide)
        best = _best_pilots([sources[s] for s in able], [fits[s] for s in able], settings, is_wide)
        pilots = dict(zip(able, best, strict=True))
        tasks = [(s, own_columns(sources[s], fits[s]), pilots[s], scales, True) for s in wide]
        found.update(
            zip(wide, settings.runner.map(RidgeDirections.of, tasks, "Debiasing"), strict=True)
        )
    return list(found.values())


def can_estimate(fit: SourceFit) -> bool:
    return round(fit.effective_clusters) >= FEWEST_CLUSTERS and has_variation(fit)


def _best_pilots(
    sources: Sequence[Source], fits: Sequence[SourceFit], settings: Settings, is_wide: Array
) -> list[SourceFit]:
    """Return the fold models that predict the wide sources best, be they separate or pooled."""
    is_short = sum(fit.n_rows for fit in fits) < _FEW_ROWS
    folds = 10 if is_short and min(fit.n_clusters for fit in fits) >= 2 * FEWEST_CLUSTERS else 5
    common = Settings(
        family=cast(FamilyName, family_of(fits).name),
        unpenalized=settings.unpenalized,
        refit=False,
        seed=settings.seed,
        n_jobs=settings.n_jobs,
        progress=settings.progress,
    )
    plans, shares = plans_of(sources, folds, common), row_shares(fits) * is_wide
    candidates = (
        fit_sources(sources, plans, True, replace(common, learner=learner, borrow=borrow))
        for learner, borrow in _PILOTS
    )
    return min(candidates, key=lambda own: shares @ [fit.mse for fit in own])
