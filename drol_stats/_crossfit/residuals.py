"""A source's out-of-fold residuals, and its outcomes once `demean` has moved its model.

The moved model f̃ has another intercept than the fitted f̂. To first order, its outcomes would be

    ỹ = f̃ + r − V(f̃) · mean(r) / mean(V(f̃)),      r = (y − f̂) · V(f̃) / V(f̂).

The last term allows for the move being estimated. In the Gaussian family V = 1, and this centres
the residuals.
"""

from dataclasses import dataclass

import numpy as np

from drol_stats._families import Family
from drol_stats._sampling import Sampling
from drol_stats._types import Array

_TINY = np.finfo(float).tiny ** 0.5


@dataclass(frozen=True, eq=False)
class Residuals:
    real: Array
    """y − f̂."""
    stretch: Array
    """V(f̃) / V(f̂)."""
    variance: Array
    """V(f̃)."""
    is_moved: bool = True

    @classmethod
    def of(cls, family: Family, y: Array, fitted: Array, moved: Array) -> "Residuals":
        before, after = (family.variance(means).clip(_TINY) for means in (fitted, moved))
        is_certain = np.minimum(before, after) == _TINY  # but for rounding, so no ratio is known
        return cls(y - fitted, np.where(is_certain, 1, after / before), after)

    @classmethod
    def unmoved(cls, y: Array, fitted: Array) -> "Residuals":
        return cls(y - fitted, np.ones(len(y)), np.ones(len(y)), is_moved=False)

    def moved(self, sampling: Sampling) -> Array:
        """Return ỹ − f̃, with the means taken under `sampling`. Without a move it is y − f̂."""
        if not self.is_moved:
            return self.real
        r = self.real * self.stretch
        return r - self.variance * (sampling.mean(r) / sampling.mean(self.variance))

    def centred(self, sampling: Sampling, terms: Array) -> Array:
        """Return t − g, where g is the mean of the terms t with the weights V(f̃).

        The mean of t (ỹ − f̃) is also that of (t − g)(ỹ − f̃), and the second has the right variance.
        """
        return sampling.reweighted(self.variance).centred(terms) if self.is_moved else terms

    def pearson(self, sampling: Sampling) -> Array:
        """Return the squares of Pearson's residuals, (y − f̂)² / V(f̂), less the mean's part."""
        return self.moved(sampling) ** 2 / (self.stretch * self.variance)
