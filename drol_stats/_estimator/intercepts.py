"""The option `demean`: each source's intercept is removed on the scale of the link.

With the inverse link μ, every model is moved to one mean m on the target before they are compared:

    f̃_l = μ(η̂_l + c_l),  where c_l is such that E_Q[f̃_l] = m.

The mean m is `target_mean`, or else the guess Σ q̄_l E_Q[f̂_l], for the sources' shares q̄. Each fold
model has a c_l of its own. Sources that differ only in their intercepts then have the same f̃.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from drol_stats._data.sources import Covariates
from drol_stats._estimator.pieces import SourceFit, family_of, has_one_outcome, row_shares
from drol_stats._families import Family
from drol_stats._messages import DrolValueError
from drol_stats._models.predicting import Models
from drol_stats._sampling import Sampling
from drol_stats._types import Array

_CERTAIN = 20.0  # log-odds beyond this stand for a probability of 0 or 1


@dataclass(frozen=True, eq=False)
class CommonMean:
    """The mean m, and the shifts that move the models to it."""

    family: Family
    donors: Array | None
    value: float
    is_known: bool
    shifts: Array
    """The c_l, with a row for the final models, and then one for those of each fold."""
    by_row: Array
    """Σ q̄_l f̂_l on the target's rows, or m in each if that is known."""
    of_folds: float
    """The guess that the fold models would give."""
    own_means: Array
    """The mean of each f̂_l on the target, before it is moved."""

    @classmethod
    def of(
        cls, fits: Sequence[SourceFit], links: Array, target: Sampling, target_mean: float | None
    ) -> "CommonMean":
        """`links` holds η̂ on the target: L columns for the final models, then L for each fold."""
        family, shares = family_of(fits), row_shares(fits)
        groups = np.hsplit(links, links.shape[1] // len(fits))
        final = family.mean(groups[0])
        by_row, by_fold = final @ shares, [family.mean(eta) @ shares for eta in groups[1:]]
        of_folds = np.mean([target.mean(guess) for guess in by_fold or [by_row]])
        value = float(target.mean(by_row))
        if target_mean is not None:
            value = known_mean(family, target_mean, target)
            by_row = np.broadcast_to(value, len(by_row))
        donors = _slope_donors(fits)
        shifts = [family.shifts_to(value, standing_in(eta, donors), target) for eta in groups]
        return cls(
            family,
            donors,
            value,
            target_mean is not None,
            np.array(shifts),
            by_row,
            float(of_folds),
            target.mean(final),
        )

    def moved(self, links: Array, shifts: Array | None = None) -> Array:
        """Return f̃, given η̂ with the sources on its last axis. The default shifts are the final."""
        shifts = self.shifts[0] if shifts is None else shifts
        return self.family.mean(standing_in(links, self.donors) + shifts)


def known_mean(family: Family, target_mean: float, target: Sampling) -> float:
    """Return m. With an exposure it is a rate, although `target_mean` is a row's mean count."""
    if not family.lower < target_mean < family.upper:
        raise DrolValueError(
            f"In the {family.name} family, `target_mean` must lie between {family.lower:g} and "
            f"{family.upper:g}, not {target_mean}."
        )
    return target_mean / target.mean_exposure


def links_of(fits: Sequence[SourceFit], models: Models, x: Covariates, family: Family) -> Array:
    """Return η̂ for some `models`, which run through the sources in order, once or several times.

    A user's classifier may give a probability of 0 or 1. That is moved half an event inside.
    """
    links = models.links(x, family)
    if family.has_event and not all(fit.built_in for fit in fits):
        by_source = [np.inf if fit.built_in else np.log(2 * fit.n_rows + 1) for fit in fits]
        limits = np.resize(by_source, links.shape[1])
        links = np.where(np.abs(links) > _CERTAIN, links.clip(-limits, limits), links)
    return links


def _slope_donors(fits: Sequence[SourceFit]) -> Array | None:
    """Return the matrix whose column l mixes the sources that give l its slopes, or None if I.

    A source with no events, or only events, has no slopes to learn, and takes the others' mean.
    """
    is_lacking = np.array([has_one_outcome(fit) for fit in fits])
    if is_lacking.all() or not is_lacking.any():
        return None
    others = row_shares(fits) * ~is_lacking
    return np.where(is_lacking, others[:, None] / others.sum(), np.eye(len(fits)))


def standing_in(values: Array, donors: Array | None) -> Array:
    """Give a source without slopes its donors' mean of `values`, whose last axis is the sources."""
    return values if donors is None else values @ donors


# A source's out-of-fold residuals, and its outcomes once `demean` has moved its model.
#
# The moved model f̃ has another intercept than the fitted f̂. To first order, its outcomes would be
#
#     ỹ = f̃ + r − V(f̃) · mean(r) / mean(V(f̃)),      r = (y − f̂) · V(f̃) / V(f̂).
#
# The last term allows for the move being estimated. In the Gaussian family V = 1, and this centres
# the residuals.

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
