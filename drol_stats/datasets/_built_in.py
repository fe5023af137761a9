"""The built-in simulation designs: linear ones, and the paper's Section 5."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from drol_stats._data import arrays, options
from drol_stats._messages import DrolValueError
from drol_stats._types import Array, Seed, read_only
from drol_stats.datasets._design import Design
from drol_stats.datasets._populations import AdditiveNoise, Normal, noise_deviations
from drol_stats.datasets._row_functions import BatchMoments, RowFunction

# Linear simulation designs.

_ROUNDING = 1e-8  # as a share of a covariance matrix's largest entry


class LinearDesign(Design):
    """A `Design` with Gaussian covariates and f_l(x) = x·β_l."""

    @classmethod
    def from_coef(
        cls,
        source_coef: Any,
        ratio_coef: Any = None,
        noise: Any = 1.0,
        correlation: float = 0.0,
        *,
        covariance: Any = None,
    ) -> LinearDesign:
        """Make a design from your own coefficients `source_coef`, of shape (p, L).

        Without `ratio_coef` the target is not shifted. `sparse_linear` has the other arguments.
        """
        coef = read_only(arrays.as_rows(source_coef, "`source_coef`")[0].copy())
        shift = np.zeros(len(coef)) if ratio_coef is None else ratio_coef
        if not abs(options.number(correlation, "correlation")) < 1:
            raise DrolValueError(f"`correlation` must lie between -1 and 1, not {correlation}.")
        if covariance is not None:
            if correlation:
                raise DrolValueError("Give `correlation` or `covariance`, not both.")
            covariance = _as_covariance(covariance, len(coef))
        shift = arrays.as_outcome(shift, "`ratio_coef`", len(coef))
        count, target = coef.shape[1], Normal(shift, float(correlation), covariance)
        means = RowFunction.linear(read_only(np.vstack([np.zeros(count), coef])))
        sources = [Normal(0 * shift, float(correlation), covariance)] * count
        return cls(
            means, sources, target, AdditiveNoise(noise_deviations(noise, count)), target.ratio
        )

    @property
    def source_coef(self) -> Array:
        """The true slopes, of shape (p, L), with a column per source."""
        assert self._means.coef is not None
        return self._means.coef[1:]

    @property
    def covariance(self) -> Array | None:
        """Σ, if it was given in place of `correlation`."""
        assert isinstance(self._of_target, Normal)
        return self._of_target.covariance

    @property
    def coef(self) -> Array:
        """The slopes of the reward's true robust model on the simplex. Its intercept is 0."""
        return self.source_coef @ self.weights


def sparse_linear(
    n_sources: int = 3,
    p: int = 300,
    s: int = 5,
    *,
    norm: float = 3.0,
    heterogeneity: float = 1.0,
    shift: float = 0.5,
    s_shift: int | None = None,
    noise: Any = 1.0,
    correlation: float = 0.0,
    seed: Seed = 0,
    covariance: Any = None,
) -> LinearDesign:
    r"""Sparse linear sources and a target with a sparse shift.

    On the first `s` covariates, $\beta_l \propto b + \text{heterogeneity} \cdot z_l$, where the
    shared $b$ has random signs and each $z_l$ is standard normal. The rest are zero.

    Parameters
    ----------
    n_sources, p, s : int
        The numbers of sources, of covariates, and of covariates with an effect.
    norm : float
        The Euclidean norm of every $\beta_l$.
    heterogeneity : float
        How much the sources' slopes differ; 0 makes them equal.
    shift : float
        The Euclidean norm of the log density ratio's coefficients; 0 is no shift.
    s_shift : int, optional
        How many of the first covariates shift, in equal parts; 3 by default, or p if less.
    noise : float, or one per source
        The noise standard deviation.
    correlation : float
        The correlation of neighbouring covariates.
    seed : int or Generator
        The seed from which the coefficients are drawn.
    covariance : matrix of shape (p, p), optional
        The covariates' covariance, in place of `correlation`. It may be singular.

    Returns
    -------
    LinearDesign

    Examples
    --------
    >>> import drol_stats as ds
    >>> ds.datasets.sparse_linear(p=500, s=5).sample(n=200, n_target=1000)
    Sample([200, 200, 200] labelled rows, 1000 target rows, p=500)
    """
    p, s = options.whole_number(p, "p"), options.whole_number(s, "s")
    shifted = min(3, p) if s_shift is None else options.whole_number(s_shift, "s_shift")
    if max(s, shifted) > p:
        raise DrolValueError(f"`s` and `s_shift` cannot exceed `p`, which is {p}.")
    rng = np.random.default_rng(options.as_seed(seed))
    coef = np.zeros((p, options.whole_number(n_sources, "n_sources")))
    deviations = options.number(heterogeneity, "heterogeneity", 0) * rng.normal(size=(s, n_sources))
    coef[:s] = rng.choice([-1.0, 1.0], size=(s, 1)) + deviations
    coef *= options.number(norm, "norm", 0) / np.linalg.norm(coef, axis=0)
    ratio_coef = np.where(np.arange(p) < shifted, options.number(shift, "shift") / shifted**0.5, 0)
    return LinearDesign.from_coef(coef, ratio_coef, noise, correlation, covariance=covariance)


def dense_linear(
    n_sources: int = 3,
    p: int = 5,
    *,
    norm: float = 2.0,
    heterogeneity: float = 1.0,
    shift: float = 0.5,
    noise: Any = 1.0,
    correlation: float = 0.0,
    seed: Seed = 0,
    covariance: Any = None,
) -> LinearDesign:
    """Linear sources in which every covariate matters and shifts.

    This is `sparse_linear` with ``s = s_shift = p``, and takes its other arguments.

    Examples
    --------
    >>> import drol_stats as ds
    >>> ds.datasets.dense_linear(n_sources=4).gamma.shape
    (4, 4)
    """
    return sparse_linear(
        n_sources,
        p,
        p,
        norm=norm,
        heterogeneity=heterogeneity,
        shift=shift,
        s_shift=p,
        noise=noise,
        correlation=correlation,
        seed=seed,
        covariance=covariance,
    )


def appendix_b2(n_sources: int = 5, p: int = 200, *, seed: Seed = 0) -> LinearDesign:
    r"""The paper's Appendix B.2: ten shared coefficients, three that vary, and no shift.

    $f_l(x) = 0.5 \sum_{j=1}^{10} x_j + \sum_{j=11}^{13} \gamma_{lj} x_j$, with standard normal
    $\gamma_{lj}$ drawn from `seed`, and unit noise.

    Examples
    --------
    >>> import drol_stats as ds
    >>> ds.datasets.appendix_b2().coef[:3].round(6)
    array([0.5, 0.5, 0.5])
    """
    coef = np.zeros(
        (options.whole_number(p, "p", 13), options.whole_number(n_sources, "n_sources"))
    )
    coef[:10] = 0.5
    coef[10:13] = np.random.default_rng(options.as_seed(seed)).normal(size=(3, n_sources))
    return LinearDesign.from_coef(coef)


def _as_covariance(matrix: Any, p: int) -> Array:
    """Return a copy of `matrix`, which must be a symmetric positive semidefinite p × p matrix."""
    covariance = arrays.as_rows(matrix, "`covariance`")[0].copy()
    if covariance.shape != (p, p):
        raise DrolValueError(
            f"`covariance` has shape {covariance.shape}, and the design has {p} covariates."
        )
    rounding = _ROUNDING * np.abs(covariance).max()
    if np.abs(covariance - covariance.T).max() > rounding:
        raise DrolValueError("`covariance` is not symmetric.")
    if (least := np.linalg.eigvalsh(covariance)[0]) < -rounding:
        raise DrolValueError(
            f"`covariance` is not positive semidefinite: it has the eigenvalue {least:.3g}."
        )
    return read_only((covariance + covariance.T) / 2)


# The nonlinear design of the paper's Section 5.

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
