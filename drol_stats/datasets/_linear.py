"""Linear simulation designs."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from drol_stats._errors import DrolValueError
from drol_stats._inputs import arrays, options
from drol_stats._learners.plugins import as_linear
from drol_stats._rows import Rows
from drol_stats._types import Array, Seed, read_only
from drol_stats.datasets._design import Design, noise_levels


@dataclass(frozen=True, eq=False, repr=False)
class LinearDesign(Design):
    """A `Design` with f_l(x) = x·β_l.

    Attributes
    ----------
    source_coef : ndarray of shape (p, L)
    """

    source_coef: Array

    @classmethod
    def from_coef(
        cls, source_coef: Any, ratio_coef: Any = None, noise: Any = 1.0, correlation: float = 0.0
    ) -> "LinearDesign":
        """A design with coefficients of your own, of shape (p, L). No `ratio_coef` is no shift."""
        coef = read_only(arrays.as_rows(source_coef, "`source_coef`")[0].copy())
        shift = np.zeros(len(coef)) if ratio_coef is None else ratio_coef
        if not abs(options.number(correlation, "correlation")) < 1:
            raise DrolValueError(f"`correlation` must lie between -1 and 1, not {correlation}.")
        shift = arrays.as_outcome(shift, "`ratio_coef`", len(coef))
        return cls(noise_levels(noise, coef.shape[1]), shift, float(correlation), coef)

    @property
    def coef(self) -> Array:
        """The slopes of the true robust model. Its intercept is 0."""
        return self.source_coef @ self.weights

    def error(self, model: Any, weights: Any = None, *, n_test: int = 20_000) -> float:
        coef = _coefficients(model, arrays.default_columns(self.p))
        if coef is None:
            return super().error(model, weights, n_test=n_test)
        slopes = coef[1:] - self.source_coef @ self._mixture(weights)
        level = coef[0] + slopes @ self.target_mean
        return float(np.sqrt(max(slopes @ self._covariance_times(slopes), 0) + level**2))

    def _means(self, rows: Rows) -> Array:
        return rows.times(self.source_coef)

    def _gamma(self) -> Array:
        means = self.target_mean @ self.source_coef
        return self.source_coef.T @ self._covariance_times(self.source_coef) + np.outer(
            means, means
        )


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
) -> LinearDesign:
    r"""Sparse linear sources and a target with a sparse shift.

    On the first `s` covariates, $\beta_l \propto b + \text{heterogeneity} \cdot z_l$, where the
    shared $b$ has random signs and each $z_l$ is standard normal. The rest are zero.

    Parameters
    ----------
    n_sources, p, s : int
    norm : float
        The Euclidean norm of every $\beta_l$.
    heterogeneity : float
    shift : float
        The Euclidean norm of the log density ratio's coefficients; 0 is no shift.
    s_shift : int, optional
        How many of the first covariates shift, in equal parts; 3 by default, or p if less.
    noise : float, or one per source
        The noise standard deviation.
    correlation : float
        The correlation of neighbouring covariates.
    seed : int or Generator
        Sets the coefficients.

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
    departures = options.number(heterogeneity, "heterogeneity", 0) * rng.normal(size=(s, n_sources))
    coef[:s] = rng.choice([-1.0, 1.0], size=(s, 1)) + departures
    coef *= options.number(norm, "norm", 0) / np.linalg.norm(coef, axis=0)
    ratio_coef = np.where(np.arange(p) < shifted, options.number(shift, "shift") / shifted**0.5, 0)
    return LinearDesign.from_coef(coef, ratio_coef, noise, correlation)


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


def _coefficients(model: Any, columns: tuple[str, ...]) -> Array | None:
    """The intercept and slopes of a model that is linear in exactly these columns."""
    linear = as_linear(model)
    if linear is not None and len(linear.coef) == len(columns):
        return np.append(linear.intercept, linear.coef)
    coef = getattr(model, "coef", None)
    if isinstance(coef, pd.Series) and tuple(coef.index[1:]) == columns:
        return coef.to_numpy()
    return None
