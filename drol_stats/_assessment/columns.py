"""The standardised columns on which a source's reweighted rows are compared with the target's."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from drol_stats._assessment.held_out import HeldOutSource, HeldOutTarget
from drol_stats._assessment.imbalance import Binned
from drol_stats._assessment.spreads import Side
from drol_stats._learners.second_order import Standardiser, Terms
from drol_stats._rows import Rows, stack
from drol_stats._seeds import TARGET_SAMPLE
from drol_stats._types import Array

_MOST_CELLS, _FEWEST_ROWS = 2**22, 200


class TargetSample(NamedTuple):
    """The target's rows, or a random sample of them if they are many, and their positions."""

    rows: Rows
    positions: Array

    @classmethod
    def of(cls, target: Rows) -> "TargetSample":
        count = max(len(target) * _MOST_CELLS // max(target.matrix.size, 1), _FEWEST_ROWS)
        if count >= len(target):
            return cls(target, np.arange(len(target)))
        rng = np.random.default_rng(TARGET_SAMPLE)
        positions = np.sort(rng.choice(len(target), count, replace=False))
        return cls(stack([target.subset(positions)]), positions)


@dataclass(frozen=True, eq=False)
class ComparedColumns:
    """A column of ones, then up to 250 of the data's columns, the robust model's û, and û² − 3.

    The product of the last two is the third Hermite polynomial of û.
    """

    scaling: Standardiser
    sample: TargetSample
    deviations: Array
    """û less its mean, on that sample of the target."""
    inverse_sd_of_u: float
    target: Terms
    names: Sequence[str]

    @classmethod
    def of(
        cls,
        sources: Sequence[HeldOutSource],
        target: HeldOutTarget,
        on_target: Rows,
        terms: Sequence[str],
    ) -> "ComparedColumns":
        """Of very many columns, take the most imbalanced and those most correlated with û."""
        sample = TargetSample.of(on_target)
        rows, sampling = sample.rows, sample.rows.sampling
        u = target.deviations[sample.positions]
        sd, scales = np.sqrt(sampling.variance(u)), rows.moments.scale
        (covariances,) = rows.cross((sampling.shares * sampling.centred(u))[None])
        relevance = np.abs(covariances) / np.where(scales > 0, scales, np.inf)
        most_rows = max(len(rows), *(len(source.y) for source in sources))
        moments = [source.x.rows.moments for source in sources]
        scaling = Standardiser.of(moments, rows.moments, most_rows, relevance)
        inverse_sd = 1 / sd if sd else 0.0
        z = scaling.standardised(rows, *_powers(inverse_sd * u))
        plain = [f"column {terms[j]!r}" for j in scaling.which]
        names = ["1", *plain, "the model's predictions", "the squared predictions"]
        return cls(scaling, sample, u, inverse_sd, Terms(z, sampling), names)

    @property
    def n_plain(self) -> int:
        return len(self.scaling.which)

    @cached_property
    def binned(self) -> Binned:
        """The target's bins of each column and of û."""
        return Binned.of(self.target.z[:, 1:-1], self.target.sampling)

    @cached_property
    def spaced(self) -> tuple[Standardiser, Side]:
        """As many columns, evenly spaced, and their values on the target.

        Columns that were chosen for their imbalance would make the spreads seem to differ.
        """
        rows, scaling = self.sample.rows, self.scaling
        (varying,) = np.nonzero(rows.moments.scale)
        if len(varying) > self.n_plain:
            which = varying[np.linspace(0, len(varying) - 1, self.n_plain).astype(int)]
            scaling = Standardiser(which, rows.moments.mean[which], 1 / rows.moments.scale[which])
        return scaling, Side(scaling.standardised(rows)[:, 1:], rows.sampling)

    def on(self, source: HeldOutSource, split: int) -> Array:
        u = self.inverse_sd_of_u * source.deviations[split]
        return self.scaling.standardised(source.x.rows, *_powers(u))


def _powers(u: Array) -> tuple[Array, Array]:
    return u, (u**2 - 3) / 4  # so that the square is winsorised no sooner than û
