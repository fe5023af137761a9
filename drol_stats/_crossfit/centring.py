"""What `demean` does to a reward's residuals: it takes out their mean."""

from dataclasses import dataclass

from drol_stats._sampling import Sampling
from drol_stats._types import Array


@dataclass(frozen=True)
class Centring:
    """The centring that `demean` asks for.

    Without `demean` it removes nothing, so its callers have one formula for both cases.
    """

    demean: bool

    def centred(self, sampling: Sampling, values: Array) -> Array:
        return sampling.centred(values) if self.demean else values
