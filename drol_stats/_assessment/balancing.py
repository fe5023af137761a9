"""Balance a source's rows against the target's, starting from the fit's own density ratio.

That ratio leaves part of the models' bias in place, which is the mean of û times a model's error.
So the balanced ratio here matches û and û² exactly, and the direction in which very many columns'
means differ. Each costs effective rows, so a small source balances û alone.
"""

from dataclasses import replace

import numpy as np

from drol_stats._assessment.columns import ComparedColumns
from drol_stats._assessment.held_out import HeldOutSource
from drol_stats._crossfit.source_correction import SourceCorrection
from drol_stats._learners.balanced_ratio import BalancedRatio, balance
from drol_stats._learners.entropy_balancing import tilt
from drol_stats._learners.second_order import Terms
from drol_stats._rows import Rows
from drol_stats._sampling import Sampling
from drol_stats._types import Array

FEWEST_EFFECTIVE = 5
_CLUSTERS_FOR_MORE = 90


def balanced(
    source: HeldOutSource, columns: ComparedColumns, split: int, is_tilted: bool
) -> BalancedRatio:
    given = sampling = source.x.sampling.reweighted(source.w[split])
    target, here, there = columns.sample.rows, source.deviations[split], columns.deviations
    exact = [(here, there)] * is_tilted
    if is_tilted and given.effective_count >= _CLUSTERS_FOR_MORE:
        variance = target.sampling.mean(there**2)
        exact.append((here**2 - variance, there**2 - variance))
        exact.append(_along_shift(source.x.rows, given, target))
    gaps, on_target = np.zeros((len(here), 0)), np.zeros((len(there), 0))
    for count, (own, theirs) in enumerate(exact):
        if (scale := np.sqrt(given.mean(own**2))) <= 1e-9 * np.abs(here).max() ** 2 * (count == 1):
            continue
        more = np.column_stack([gaps, own / scale])
        found = tilt(given.shares, more, np.zeros(more.shape[1]))
        if found is None or not is_usable(given.with_weights(found.shares)):
            ratio = BalancedRatio.exact(sampling, gaps, on_target)
            return replace(ratio, failed=count)
        sampling, gaps = given.with_weights(found.shares), more
        on_target = np.column_stack([on_target, theirs / scale])
    ratio = BalancedRatio.exact(sampling, gaps, on_target)
    if not is_tilted:
        return ratio
    return balance(
        ratio, Terms(columns.on(source, split), sampling), columns.target, columns.n_plain
    )


def is_tilted(correction: SourceCorrection) -> bool:
    """A user's own ratio, or none, stays as it is."""
    return correction.built_in_ratio and correction.ratio != "none"


def is_usable(sampling: Sampling) -> bool:
    """Whether enough rows can stand for the target to give a standard error."""
    return round(sampling.without_exposure.effective_count) >= FEWEST_EFFECTIVE


def _along_shift(rows: Rows, sampling: Sampling, target: Rows) -> tuple[Array, Array]:
    """Score both sides' rows along the gap between their standardised means.

    The squared gap is the true one plus sampling noise. The source's scores are to close twice the
    true one's share of the gap, or all of it.
    """
    scales = np.hypot(rows.moments.scale, target.moments.scale) / np.sqrt(2)
    per_scale = np.divide(1.0, scales, out=np.zeros(rows.width), where=rows.moments.scale > 0)
    gap = (target.moments.mean - rows.cross(sampling.shares[None])[0]) * per_scale
    noise = np.count_nonzero(per_scale) * (
        1 / sampling.effective_count + 1 / target.sampling.effective_count
    )
    if gap @ gap <= noise:
        return np.zeros(len(rows)), np.zeros(len(target))
    closed = min(2 * (1 - noise / (gap @ gap)), 1) * (gap @ gap)
    here, there = rows.times(gap * per_scale), target.times(gap * per_scale)
    return sampling.centred(here) - closed, target.sampling.centred(there)
