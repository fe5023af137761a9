"""Tilt a source's density ratios until its rows look like the target's.

A linear ratio sees only a shift of the means, and a penalised one is shrunk towards 1. Both leave
part of the models' bias in place. That bias is the mean of û times a model's error. So entropy
balancing matches û first, then û² and û³, then the columns' squares and products, and last the
direction in which very many columns' means still differ. Each costs effective rows, so a small
source balances the first alone.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from drol_stats._assessment.columns import ComparedColumns
from drol_stats._assessment.held_out import HeldOutSource, HeldOutTarget
from drol_stats._learners.entropy_balancing import hessian, tilt
from drol_stats._learners.quadratic_ratio import balance_terms
from drol_stats._learners.second_order import Features, Terms
from drol_stats._rows import Rows
from drol_stats._sampling import Sampling
from drol_stats._types import Array

FEWEST_EFFECTIVE = 5
_CLUSTERS_FOR_SHIFT, _CLUSTERS_FOR_SQUARE = 60, 90
_UNEVEN = 0.3  # the effective size, as a share of that before reweighting
_FEWEST_IN_VARIANCE = 15


@dataclass(frozen=True, eq=False)
class CheckedRatio:
    """The weights under which one source's rows represent the target, in one split."""

    sampling: Sampling
    gaps: Array
    """The balanced features on the source's rows: some moments of û, and then the `terms`."""
    penalties: Array
    moment_scales: Array
    """The numbers by which those moments of û were multiplied."""
    terms: Features | None = None
    coefficients: Array | None = None
    """The tilt's coefficients on the `terms`."""
    is_usable: bool = True
    """Whether enough rows can stand for the target to give a standard error."""
    is_complete: bool = True
    """Whether all the moments that a source of this size should balance could be balanced."""

    def slopes(self, values: Array) -> Array:
        """Regress `values` on the balanced features, under the weights and the penalties."""
        centred = self.sampling.centred(self.gaps) * self.sampling.shares[:, None]
        return self._inverse_hessian @ (centred.T @ self.sampling.centred(values))

    @cached_property
    def leverages(self) -> Array:
        """The diagonal of that regression's hat matrix, whose trace is its degrees of freedom."""
        centred = self.sampling.centred(self.gaps)
        distances = np.sum(centred @ self._inverse_hessian * centred, axis=1)
        return self.sampling.shares * (1 + distances)

    @cached_property
    def _inverse_hessian(self) -> Array:
        return np.linalg.inv(hessian(self.sampling.shares, self.gaps, self.penalties))


def as_given(source: HeldOutSource, split: int) -> CheckedRatio:
    sampling = source.x.sampling.reweighted(source.w[split])
    nothing = np.zeros((len(source.y), 0))
    is_usable = round(sampling.without_exposure.effective_count) >= FEWEST_EFFECTIVE
    return CheckedRatio(sampling, nothing, np.zeros(0), np.zeros(0), is_usable=is_usable)


def balanced(
    source: HeldOutSource,
    target: HeldOutTarget,
    columns: ComparedColumns,
    split: int,
    scales: Array,
) -> CheckedRatio:
    """`scales` are the standard deviations of the columns in the pooled sources."""
    ratio = given = as_given(source, split)
    size = ratio.sampling.effective_count
    sizes = np.sqrt(ratio.sampling.mean(source.moments[split] ** 2))
    moment_scales = np.divide(1.0, sizes, out=np.zeros(2), where=sizes > 0)
    for count in range(1, 3 if size >= _CLUSTERS_FOR_SQUARE else 2):
        gaps = source.moments[split, :, :count] * moment_scales[:count]
        if (sampling := _tilted(ratio.sampling, gaps)) is None:
            return replace(ratio, is_usable=count > 1, is_complete=False)
        ratio = CheckedRatio(sampling, gaps, np.zeros(count), moment_scales[:count])

    on_source = Terms(columns.on(source, split), ratio.sampling)
    cube = np.zeros(columns.target.means.shape, dtype=bool)
    cube[-2, -1] = size >= _CLUSTERS_FOR_SQUARE
    found = balance_terms(on_source, columns.target, ratio.gaps, columns.n_plain, cube)
    ratio = CheckedRatio(
        found.sampling,
        found.gaps,
        found.penalties,
        ratio.moment_scales,
        found.features,
        found.coefficients,
    )
    if size < _CLUSTERS_FOR_SHIFT:
        return ratio
    direction, real = _shift(source.x.rows, given.sampling, target, scales)
    if not real:
        return ratio
    score = source.x.rows.times(direction)
    left = direction @ target.column_means - ratio.sampling.mean(score)
    whole = _also_balancing(ratio, ratio.sampling.centred(score) - min(2 * real, 1) * left)
    if not is_heavy_tailed(whole.sampling, source.x.sampling):
        return whole
    # Closing only the real part of the gap will do, if that avoids a heavy tail.
    part = _also_balancing(ratio, ratio.sampling.centred(score) - real * left)
    return whole if is_heavy_tailed(part.sampling, source.x.sampling) else part


def is_heavy_tailed(reweighted: Sampling, before: Sampling) -> bool:
    """Whether the weights are uneven, and so few of them make up Σw² that a variance is a guess."""
    if reweighted.effective_count >= _UNEVEN * before.effective_count:
        return False
    squares = reweighted.sums(np.asarray(reweighted.shares)) ** 2
    return bool(squares.sum() ** 2 / (squares @ squares) < _FEWEST_IN_VARIANCE)


def _tilted(sampling: Sampling, gaps: Array, penalties: Array | None = None) -> Sampling | None:
    penalties = np.zeros(gaps.shape[1]) if penalties is None else penalties
    if (found := tilt(sampling.shares, gaps, penalties)) is None:
        return None
    tilted = sampling.with_weights(found.shares)
    return tilted if round(tilted.without_exposure.effective_count) >= FEWEST_EFFECTIVE else None


def _shift(
    rows: Rows, sampling: Sampling, target: HeldOutTarget, scales: Array
) -> tuple[Array, float]:
    """Return the direction from the source's means to the target's, and how much of it is real.

    The squared gap between the standardised means is the true one plus sampling noise. The second
    result estimates the true one's share of it.
    """
    varies = (rows.moments.scale > 0) & (scales > 0)
    per_scale = np.divide(1.0, scales, out=np.zeros(rows.width), where=varies)
    gap = (target.column_means - rows.cross(sampling.shares[None])[0]) * per_scale
    noise = varies.sum() * (1 / sampling.effective_count + 1 / target.sampling.effective_count)
    real = 1 - noise / (gap @ gap) if gap @ gap > noise else 0.0
    return gap * per_scale, real


def _also_balancing(ratio: CheckedRatio, gap: Array) -> CheckedRatio:
    """Balance one more feature, and hold the means of the others where they are."""
    sampling = ratio.sampling
    gaps = np.column_stack([sampling.centred(ratio.gaps), gap / np.sqrt(sampling.mean(gap**2))])
    tilted = _tilted(sampling, gaps, np.append(ratio.penalties, 0))
    return replace(ratio, sampling=tilted or sampling, is_complete=tilted is not None)
