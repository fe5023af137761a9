"""The standardised columns on which a source's reweighted rows are compared with the target's."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from drol_stats._assessment.held_out import HeldOutSource, HeldOutTarget
from drol_stats._data.target_sample import TargetSample
from drol_stats._learners.second_order import Standardiser, Terms
from drol_stats._types import Array


@dataclass(frozen=True, eq=False)
class ComparedColumns:
    """A column of ones, then up to 250 of the data's columns, the robust model's û, and û² − 3.

    The product of the last two is the third Hermite polynomial of û.
    """

    scaling: Standardiser
    sample: TargetSample
    inverse_sd_of_u: float
    target: Terms

    @classmethod
    def of(
        cls, sources: Sequence[HeldOutSource], target: HeldOutTarget, sample: TargetSample
    ) -> "ComparedColumns":
        """Of very many columns, take the most imbalanced and those most correlated with û."""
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
        return cls(scaling, sample, inverse_sd, Terms(z, sampling))

    @property
    def n_plain(self) -> int:
        return len(self.scaling.which)

    def on(self, source: HeldOutSource, split: int) -> Array:
        u = self.inverse_sd_of_u * source.moments[split, :, 0]
        return self.scaling.standardised(source.x.rows, *_powers(u))


def _powers(u: Array) -> tuple[Array, Array]:
    return u, (u**2 - 3) / 4  # so that the square is winsorised no sooner than û
