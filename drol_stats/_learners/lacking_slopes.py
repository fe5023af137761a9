"""The slopes of the columns that a source wholly lacks, which it takes from the other sources.

Its rows hold the regression x̂ = a + π'z of such columns on the remaining ones. A model that is
fitted to them has absorbed a part of their effect. So it takes the others' slopes b for x, and
gives up πb of its slopes for z. Its fitted values stay as they were.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from drol_stats._inputs.sources import Lacking, Source, source_shares
from drol_stats._learners.linear import LinearModel
from drol_stats._learners.outcome import OutcomeLearner
from drol_stats._types import Array, Model


def others_slopes(
    sources: Sequence[Source], models: Sequence[Model | None], learners: Sequence[OutcomeLearner]
) -> Array:
    """Return b: for each column that some source lacks, its mean slope in those that have it.

    Those may lack other columns, and give up a part of their slopes for these. So b = c − Ab, where
    c is the mean slope without those columns, and A is the mean of the sources' π.
    """
    width = sources[0].x.rows.width
    which = np.unique(np.concatenate([s.lacking.which for s in sources if s.lacking is not None]))
    sums, totals = np.zeros((2, len(which)))
    absorbed = np.zeros((len(which), len(which)))
    for source, model, learner, share in zip(
        sources, models, learners, source_shares(sources), strict=True
    ):
        if not isinstance(model, LinearModel) or learner.family.is_degenerate(source.y):
            continue
        is_lacking, pi = np.zeros(len(which), dtype=bool), np.zeros_like(absorbed)
        if source.lacking is not None:
            is_lacking = np.isin(which, source.lacking.which)
            pi[:, is_lacking] = source.lacking.slopes[which]
        sums += share * ~is_lacking * (model.coef[which] + pi @ model.coef[which])
        totals += share * ~is_lacking
        absorbed += share * pi
    slopes = np.zeros(width)
    slopes[which] = np.linalg.solve(np.diag(np.where(totals > 0, totals, 1)) + absorbed, sums)
    return slopes


def with_others_slopes(model: Model, lacking: Lacking, slopes: Array) -> Model:
    """Give a model these `slopes` for its source's lacking columns, keeping its fitted values."""
    if not isinstance(model, LinearModel):
        return model
    excess = model.coef[lacking.which] - slopes
    coef = model.coef + lacking.slopes @ excess
    coef[lacking.which] = slopes
    return replace(
        model,
        intercept=model.intercept + lacking.intercepts @ excess,
        coef=coef,
        aliased=tuple(j for j in model.aliased if j not in lacking.which),
    )
