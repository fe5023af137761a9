"""Simulated covariates, and the ways in which a target can differ from its sources.

Rows are made in three steps: draw correlated normal columns, shift them, and give each column its
marginal distribution. Without a shift, every column has mean 0 and variance 1. The shifts act on
the first few columns, which are those that carry a sparse signal.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy.stats import norm

COLUMNS = ("independent", "equicorrelated", "factor", "skewed", "rare", "heavy-tailed")
SHIFTS = ("mean", "narrower", "wider", "correlation", "two modes", "sources differ", "bounded")

_FACTORS, _COMMUNALITY = 5, 0.8
_RARE_SHARE = 0.05
_DEGREES_OF_FREEDOM = 5
_HALF_WIDTH = np.sqrt(3)  # of a uniform column with variance 1

Draw = Callable[[Generator, int], np.ndarray]


@dataclass(frozen=True)
class Covariates:
    """A function (rng, n) that draws rows.

    The `columns` are independent and normal, or else:

    - equicorrelated: normal, with a correlation of 0.5 between any two;
    - factor: normal, with 80% of each one's variance from five common factors;
    - skewed: log-normal;
    - rare: indicators that are 1 in 5% of rows;
    - heavy-tailed: Student's t on five degrees of freedom.

    A `shift` changes the normal columns:

    - mean: the first three have a mean of 0.4;
    - narrower, wider: the second has a standard deviation of 0.6, or of 1.4;
    - correlation: the first six take half their variance from a new factor, with alternating signs;
    - two modes: the second has two modes, and keeps its mean and variance;
    - sources differ: in source k, column k has a mean of 0.5, and the next a deviation of 1.3;
    - bounded: the columns stay, and the rows are reweighted by `bounded_ratio`.
    """

    columns: str
    p: int
    shift: str = "none"
    source: int = 0

    def __call__(self, rng: Generator, n: int) -> np.ndarray:
        x = self.with_marginals(self.shifted(self.normals(rng, n), rng), rng)
        if self.shift == "bounded":
            # The first two columns are exchangeable, and w(x) + w(x with them exchanged) = 2.
            is_exchanged = rng.random(n) >= bounded_ratio(x) / 2
            x[is_exchanged, :2] = x[is_exchanged, 1::-1]
        return x

    def normals(self, rng: Generator, n: int) -> np.ndarray:
        own = rng.standard_normal((n, self.p))
        if self.columns == "equicorrelated":
            return (own + rng.standard_normal((n, 1))) / np.sqrt(2)
        if self.columns == "factor":
            loadings = np.random.default_rng(0).normal(size=(self.p, _FACTORS))
            loadings[1] = loadings[0]
            loadings /= np.linalg.norm(loadings, axis=1, keepdims=True)
            common = rng.standard_normal((n, _FACTORS)) @ loadings.T
            return np.sqrt(_COMMUNALITY) * common + np.sqrt(1 - _COMMUNALITY) * own
        return own

    def shifted(self, z: np.ndarray, rng: Generator) -> np.ndarray:
        match self.shift:
            case "mean":
                z[:, :3] += 0.4
            case "narrower":
                z[:, 1] *= 0.6
            case "wider":
                z[:, 1] *= 1.4
            case "correlation":
                factor = rng.standard_normal((len(z), 1)) * [1, -1, 1, -1, 1, -1]
                z[:, :6] = (z[:, :6] + factor) / np.sqrt(2)
            case "two modes":
                z[:, 1] = 0.9 * rng.choice([-1, 1], len(z)) + np.sqrt(1 - 0.9**2) * z[:, 1]
            case "sources differ":
                z[:, self.source] += 0.5
                z[:, self.source + 1] *= 1.3
        return z

    def with_marginals(self, z: np.ndarray, rng: Generator) -> np.ndarray:
        match self.columns:
            case "skewed":
                return (np.exp(z) - np.exp(0.5)) / np.sqrt(np.e * (np.e - 1))
            case "rare":
                is_one = z > norm.isf(_RARE_SHARE)
                return (is_one - _RARE_SHARE) / np.sqrt(_RARE_SHARE * (1 - _RARE_SHARE))
            case "heavy-tailed":
                df = _DEGREES_OF_FREEDOM
                return z * np.sqrt((df - 2) / rng.chisquare(df, z.shape))
        return z


def bounded_ratio(x: np.ndarray) -> np.ndarray:
    """A density ratio between 0.2 and 1.8, as Assumption 3 asks. It is not log-linear."""
    return 1 + 0.8 * np.tanh(x[:, 0] - x[:, 1])


@dataclass(frozen=True, eq=False)
class TiltedUniform:
    """Uniform columns of variance 1, and a target whose density ratio is proportional to exp(γ'x).

    That ratio is both bounded and log-linear, as Corollary A.1 assumes.
    """

    ratio_coef: np.ndarray

    def source(self, rng: Generator, n: int) -> np.ndarray:
        return rng.uniform(-_HALF_WIDTH, _HALF_WIDTH, (n, len(self.ratio_coef)))

    def target(self, rng: Generator, n: int) -> np.ndarray:
        x = self.source(rng, n)
        for j in np.flatnonzero(self.ratio_coef):
            gamma, share = self.ratio_coef[j], (x[:, j] / _HALF_WIDTH + 1) / 2
            x[:, j] = -_HALF_WIDTH + np.log1p(share * np.expm1(2 * _HALF_WIDTH * gamma)) / gamma
        return x

    def ratio(self, x: np.ndarray) -> np.ndarray:
        ends = _HALF_WIDTH * self.ratio_coef[self.ratio_coef != 0]
        return np.exp(x @ self.ratio_coef) / np.prod(np.sinh(ends) / ends)


def student_t(p: int, df: float) -> Draw:
    """Independent columns of Student's t, scaled to a variance of 1."""
    return lambda rng, n: rng.standard_t(df, (n, p)) * np.sqrt((df - 2) / df)
