"""The nonlinear design of the paper's Section 5."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from drol_stats._inputs import options
from drol_stats._types import Array, Seed, read_only
from drol_stats.datasets._design import Design
from drol_stats.datasets._noise import AdditiveNoise, noise_deviations
from drol_stats.datasets._populations import Normal
from drol_stats.datasets._row_functions import BatchMoments, RowFunction

_TARGET_MEAN = (1.0, -1.0, 0.5, 0.0, 0.0)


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
    forms = (forms + forms.swapaxes(1, 2)) / 2
    target = Normal(read_only(options.number(shift, "shift") * np.array(_TARGET_MEAN)))
    intercepts = np.zeros(n_sources)
    if options.flag(centred, "centred"):
        intercepts = -_exact_moments(waves, forms, intercepts, target.mean).mean
    parts = waves, forms, intercepts
    means = RowFunction(partial(_means, *parts), under_normal=partial(_exact_moments, *parts))
    sources = [Normal(np.zeros(target.width))] * n_sources
    return Design(means, sources, target, AdditiveNoise(deviations), target.ratio)


def _means(waves: Array, forms: Array, intercepts: Array, x: Array) -> Array:
    """Row l of `waves` is β_l, and `forms` holds the symmetric parts of the A_l."""
    quadratic = np.sum((x @ forms) * x, axis=2).T - np.einsum("lii->l", forms)
    return np.sin(x @ waves.T) + quadratic + intercepts


def _exact_moments(waves: Array, forms: Array, intercepts: Array, mean: Array) -> BatchMoments:
    """Return the moments of the mean functions under N(`mean`, I).

    They follow from the Gaussian characteristic function and the moments of quadratic forms.
    """

    def characteristic(t: Array) -> Array:
        return np.exp(1j * t @ mean - np.sum(t**2, axis=-1) / 2)

    means = characteristic(waves).imag + forms @ mean @ mean
    sines = characteristic(waves[:, None] - waves) - characteristic(waves[:, None] + waves)
    # Under the weight exp(iβ'x), X has mean μ + iβ; a centred form then has mean m'Am.
    tilted = mean + 1j * waves
    mixed = characteristic(waves)[:, None] * np.einsum("ki,lij,kj->kl", tilted, forms, tilted)
    slopes = forms @ mean
    squares = np.outer(slopes @ mean, slopes @ mean) + 4 * slopes @ slopes.T
    squares += 2 * np.einsum("kij,lij->kl", forms, forms)
    uncentred = sines.real / 2 + mixed.imag + mixed.imag.T + squares
    return BatchMoments.exact(means + intercepts, uncentred - np.outer(means, means))
