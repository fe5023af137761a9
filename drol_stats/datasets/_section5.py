"""The nonlinear design of the paper's Section 5."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from drol_stats._inputs import options
from drol_stats._types import Array, Seed, read_only
from drol_stats.datasets._design import Design
from drol_stats.datasets._gaussian import GaussianDesign
from drol_stats.datasets._noise import noise_deviations
from drol_stats.datasets._row_functions import BatchMoments, RowFunction

_TARGET_MEAN = (1.0, -1.0, 0.5, 0.0, 0.0)


@dataclass(frozen=True, eq=False, repr=False)
class _SineQuadratic(GaussianDesign):
    waves: Array
    """Row l of this array of shape (L, p) is β_l."""
    forms: Array
    """These are the symmetric parts of the matrices A_l, of shape (L, p, p)."""
    centred: bool

    @property
    def _uncentred_means(self) -> Array:
        """Each function's mean on the target, before any centring."""
        mean = self.target_mean
        sines = np.sin(self.waves @ mean) * np.exp(-np.sum(self.waves**2, axis=1) / 2)
        return sines + self.forms @ mean @ mean

    @property
    def _intercepts(self) -> Array:
        return -self._uncentred_means if self.centred else np.zeros(len(self.noise))

    @property
    def _outcome_means(self) -> Array:
        return self._intercepts

    @property
    def _means(self) -> RowFunction:
        def at(x: Array) -> Array:
            quadratic = np.sum((x @ self.forms) * x, axis=2).T - np.einsum("lii->l", self.forms)
            return np.sin(x @ self.waves.T) + quadratic + self._intercepts

        return RowFunction(at)

    @cached_property
    def _moments_of_means(self) -> BatchMoments:
        """The exact moments of the mean functions on the target.

        They follow from the Gaussian characteristic function and the moments of quadratic forms.
        """
        mean, waves, forms = self.target_mean, self.waves, self.forms

        def characteristic(t: Array) -> Array:
            return np.exp(1j * t @ mean - np.sum(t**2, axis=-1) / 2)

        sines = characteristic(waves[:, None] - waves) - characteristic(waves[:, None] + waves)
        # Under the weight exp(iβ'x), X has mean μ + iβ; a centred form then has mean m'Am.
        tilted = mean + 1j * waves
        mixed = characteristic(waves)[:, None] * np.einsum("ki,lij,kj->kl", tilted, forms, tilted)
        slopes = forms @ mean
        squares = np.outer(slopes @ mean, slopes @ mean) + 4 * slopes @ slopes.T
        squares += 2 * np.einsum("kij,lij->kl", forms, forms)
        uncentred = sines.real / 2 + mixed.imag + mixed.imag.T + squares
        covariance = uncentred - np.outer(self._uncentred_means, self._uncentred_means)
        return BatchMoments.exact(self._uncentred_means + self._intercepts, covariance)


def section5(
    n_sources: int = 3,
    *,
    shift: float = 1.0,
    noise: Any = 1.0,
    seed: Seed = 0,
    centred: bool = False,
) -> Design:
    r"""The paper's Section 5: five covariates, nonlinear sources and a shifted target.

    $f_l(x) = \sin(x^\top \beta_l) + x^\top A_l x - \mathrm{tr} A_l$, with the entries of $\beta_l$
    uniform on (−1, 1) and those of $A_l$ uniform on (−0.5, 0.5).

    Parameters
    ----------
    n_sources : int
        The number of sources.
    shift : float
        Multiplies the target's mean, (1, −1, 0.5, 0, 0). Appendix B.1 has 0.
    noise : float, or one per source
        The noise standard deviation.
    seed : int or Generator
        The seed from which the mean functions are drawn.
    centred : bool
        Take from each $f_l$ its mean on the target, as the authors' scripts do.

    Returns
    -------
    Design

    Examples
    --------
    >>> import drol_stats as ds
    >>> ds.datasets.section5().target_mean
    array([ 1. , -1. ,  0.5,  0. ,  0. ])
    """
    deviations = noise_deviations(noise, n_sources)
    rng = np.random.default_rng(options.as_seed(seed))
    waves = rng.uniform(-1, 1, size=(n_sources, 5))
    forms = rng.uniform(-0.5, 0.5, size=(n_sources, 5, 5))
    mean = options.number(shift, "shift") * np.array(_TARGET_MEAN)
    symmetric = (forms + forms.swapaxes(1, 2)) / 2
    centred = options.flag(centred, "centred")
    return _SineQuadratic(deviations, read_only(mean), 0.0, waves, symmetric, centred)
