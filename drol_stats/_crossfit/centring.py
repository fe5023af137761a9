"""The option `demean`, which removes each population's mean and then restores the target's.

Under `demean`, û_l = f̂_l − h − E_Q[f̂_l − h], so Γ is the models' covariance on the target. The
robust model then needs a mean of its own there, which is either known or a guess.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from drol_stats._errors import DrolValueError
from drol_stats._families import Family
from drol_stats._sampling import Sampling
from drol_stats._types import Array


@dataclass(frozen=True)
class Centring:
    """The centring that `demean` asks for.

    Without `demean` it removes nothing, so its callers have one formula for both cases.
    """

    demean: bool

    def removed(self, sampling: Sampling, values: Array) -> Any:
        """Return what centring subtracts: each column's mean under `demean`, and otherwise 0."""
        return sampling.mean(values) if self.demean else np.zeros(values.shape[1:])

    def centred(self, sampling: Sampling, values: Array) -> Array:
        return sampling.centred(values) if self.demean else values


@dataclass(frozen=True, eq=False)
class MeanShift:
    """How the robust model gets its mean on the target.

    The models that it averages are f̂_l + `by_model`. If `on_link` is not None, that constant is
    then added to the link of their mixture, which keeps the result within the family's range.
    """

    family: Family
    by_model: Array
    on_link: float | None = None

    def finished(self, mixture: Array) -> Array:
        """Turn a mixture of the averaged models into predictions within the family's range."""
        family = self.family
        if self.on_link is None:
            return family.clipped(mixture)
        return family.mean(family.link(family.inside(mixture)) + self.on_link)


def shifts_the_link(family: Family, is_mean_known: bool) -> bool:
    """Whether the target's mean is matched by a shift of the link, and not by adding to f̂."""
    return not family.is_linear and (is_mean_known or not family.guess_is_additive)


def require_possible_mean(family: Family, mean: float | None) -> None:
    if mean is not None and not family.lower < mean < family.upper:
        raise DrolValueError(
            f"In the {family.name} family, `target_mean` must lie between {family.lower:g} and "
            f"{family.upper:g}, not {mean}."
        )
