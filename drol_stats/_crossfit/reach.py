"""Does the target lie within the range of the sources taken together?

Sources that differ from each other all overlap poorly with a target that mixes them. That is
ordinary, and less grave than a target which none of them reaches.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from drol_stats._crossfit.overlap import Auc, is_uneven
from drol_stats._crossfit.ratios import cross_fit_ratios
from drol_stats._crossfit.settings import Settings, each_of
from drol_stats._crossfit.source_correction import SourceCorrection
from drol_stats._folds.plan import Plan
from drol_stats._inputs.sources import Covariates, Source, stacked
from drol_stats._seeds import OVERLAP, task_seed

_POOLED_ROWS = 2000  # about so many of the sources' rows are compared with the target


def is_within_reach(
    sources: Sequence[Source],
    plans: Sequence[Plan],
    target: Covariates | None,
    corrections: Sequence[SourceCorrection],
    settings: Settings,
) -> bool:
    """Whether the target clearly overlaps one source, or their pooled rows. If unsure, False.

    The pooled rows are tried only if some source's overlap is poor, since nothing asks otherwise.
    """
    if target is None:
        return True
    aucs = [Auc(part.auc, part.auc_error) for part in corrections]
    uneven = [
        is_uneven(part.effective_rows, source.x.units.effective_rows)
        for part, source in zip(corrections, sources, strict=False)
    ]
    if any(auc.good and not is_so for auc, is_so in zip(aucs, uneven, strict=True)):
        return True
    is_asked = any(auc.poor for auc in aucs) or any(uneven)
    # A user's own ratio may see a difference that ours would miss.
    is_ours = all(isinstance(spec, str) for spec in each_of(settings.ratio))
    return is_asked and is_ours and _pooled_rows_overlap(sources, plans, target, settings)


def _pooled_rows_overlap(
    sources: Sequence[Source], plans: Sequence[Plan], target: Covariates, settings: Settings
) -> bool:
    rng = np.random.default_rng(task_seed(settings.seed, OVERLAP))
    share = _POOLED_ROWS / sum(len(source.y) for source in sources)
    parts, labels = [], []
    for source, plan in zip(sources, plans, strict=True):
        count = int(np.ceil(share * len(source.y)))
        positions = np.sort(rng.permutation(len(source.y))[:count])
        parts.append(source.x.for_models().subset(positions))
        labels.append(plan.labels[0, positions])
    x = stacked(parts)
    _, fold = np.unique(np.concatenate(labels), return_inverse=True)

    pooled = Source("pooled", x, np.zeros(len(x)))
    settings = replace(settings, ratio="auto", normalize_ratio=True, progress=False)
    (ratio,) = cross_fit_ratios([pooled], [Plan(fold[None])], target, False, settings)
    effective_rows = x.units.reweighted(ratio.w[0]).effective_rows
    return ratio.auc.good and not is_uneven(effective_rows, x.units.effective_rows)
