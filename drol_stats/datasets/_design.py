"""What all simulation designs share: Gaussian covariates, a shifted target, and a known truth."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from drol_stats._errors import DrolValueError
from drol_stats._inputs import arrays, options
from drol_stats._rows import Rows
from drol_stats._types import Array, Seed, read_only
from drol_stats._weights.geometry import Geometry
from drol_stats._weights.losses import optimum
from drol_stats._weights.region import simplex

_SAMPLE_STREAM, _ERROR_STREAM = 1, 2  # so that equal seeds for a design and a sample are unrelated


@dataclass(frozen=True, eq=False, repr=False)
class Design(ABC):
    r"""A population of sources and a target, from which samples are drawn.

    Every source has $X \sim N(0, \Sigma)$ with $\Sigma_{jk} = \rho^{|j - k|}$, and
    $Y = f_l(X) + \sigma_l \varepsilon$. The target has $X \sim N(\mu, \Sigma)$ with
    $\mu = \Sigma \gamma$, so the density ratio is $\exp(\gamma^\top x - \gamma^\top \mu / 2)$.

    Attributes
    ----------
    noise : ndarray of shape (L,)
        The sources' noise standard deviations.
    ratio_coef : ndarray of shape (p,)
        γ.
    correlation : float
        ρ.
    """

    noise: Array
    ratio_coef: Array
    correlation: float

    @abstractmethod
    def _means(self, rows: Rows) -> Array: ...

    @abstractmethod
    def _gamma(self) -> Array: ...

    @property
    def sources(self) -> tuple[str, ...]:
        """The sources' names: "s1", "s2", and so on, padded so that they sort."""
        digits = len(str(len(self.noise)))
        return tuple(f"s{k:0{digits}}" for k in range(1, len(self.noise) + 1))

    @property
    def p(self) -> int:
        """The number of covariates."""
        return len(self.ratio_coef)

    @cached_property
    def target_mean(self) -> Array:
        """μ."""
        return read_only(self._covariance_times(self.ratio_coef))

    @cached_property
    def gamma(self) -> Array:
        """The exact Γ under the target's covariates, for the zero benchmark."""
        gamma = self._gamma()
        return read_only((gamma + gamma.T) / 2)

    @cached_property
    def weights(self) -> Array:
        """q*, the reward's weights on the simplex."""
        return read_only(
            optimum("reward", Geometry.of(self.gamma), simplex(len(self.noise))).weights
        )

    def f(self, x: Any) -> Array:
        """The sources' true means at the rows of `x`, of shape (rows, L)."""
        return self._means(self._read(x))

    def f_star(self, x: Any) -> Array:
        """The true robust model, Σ q*_l f_l(x)."""
        return self.f(x) @ self.weights

    def ratio(self, x: Any) -> Array:
        """The true density ratio at the rows of `x`, which all sources share."""
        return np.exp(self._read(x).times(self.ratio_coef) - self.ratio_coef @ self.target_mean / 2)

    def sample(self, n: Any, n_target: int, seed: Seed = 0) -> "Sample":
        """Draw `n` labelled rows per source (one number, or one each) and `n_target` unlabelled."""
        sizes = [n] * len(self.noise) if np.ndim(n) == 0 else list(n)
        if len(sizes) != len(self.noise):
            raise DrolValueError(f"`n` has {len(sizes)} sizes for {len(self.noise)} sources.")
        rng = np.random.default_rng([options.as_seed(seed), _SAMPLE_STREAM])
        xs, ys = {}, {}
        for k, (name, size) in enumerate(zip(self.sources, sizes, strict=True)):
            xs[name] = self._covariates(options.whole_number(size, "n"), rng)
            ys[name] = self._means(Rows(xs[name]))[:, k] + self.noise[k] * rng.normal(size=size)
        return Sample(self, xs, ys, self.sample_target(n_target, rng))

    def sample_target(self, n_target: int, seed: Seed = 0) -> Array:
        """Draw rows of the target's covariates."""
        rng = np.random.default_rng([options.as_seed(seed), _ERROR_STREAM])
        x = self._covariates(options.whole_number(n_target, "n_target"), rng)
        x += self.target_mean
        return x

    def error(self, model: Any, weights: Any = None, *, n_test: int = 20_000) -> float:
        """‖f̂ − Σ q_l f_l‖ under the target's covariates, with q = `weights`, or q* by default.

        It is exact for a linear model in a linear design, and otherwise a mean over `n_test` new
        rows, the same at each call.
        """
        x = self.sample_target(n_test)
        rows = x
        if getattr(model, "formula", None) is not None:
            rows = pd.DataFrame(x, columns=arrays.default_columns(self.p))
        difference = np.ravel(model.predict(rows)) - self.f(x) @ self._mixture(weights)
        return float(np.sqrt(np.mean(difference**2)))

    def __repr__(self) -> str:
        return f"Design({len(self.noise)} sources, {self.p} covariates)"

    def _mixture(self, weights: Any) -> Array:
        if weights is None:
            return self.weights
        return arrays.as_outcome(weights, "`weights`", len(self.noise))

    def _read(self, x: Any) -> Rows:
        return Rows(arrays.as_matrix(x, "`x`", arrays.default_columns(self.p), self.p)[0])

    def _covariates(self, count: int, rng: np.random.Generator) -> Array:
        x = rng.standard_normal((count, self.p))
        for j in range(1, self.p if self.correlation else 0):
            x[:, j] = self.correlation * x[:, j - 1] + np.sqrt(1 - self.correlation**2) * x[:, j]
        return x

    def _covariance_times(self, vectors: Array) -> Array:
        if not self.correlation:
            return vectors.copy()
        from scipy.linalg import matmul_toeplitz

        return matmul_toeplitz(self.correlation ** np.arange(self.p), vectors)


@dataclass(frozen=True, eq=False, repr=False)
class Sample:
    """One draw from a design, ready for `drol_fit`.

    Attributes
    ----------
    design : Design
    xs, ys : dict of ndarray by source
    x_target : ndarray
    """

    design: Design
    xs: dict[str, Array]
    ys: dict[str, Array]
    x_target: Array

    def frames(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The labelled rows (`source`, `y`, `x0`, `x1`, ...) and the target's, for `drol`."""
        columns = arrays.default_columns(self.design.p)
        labelled = pd.DataFrame(np.vstack(list(self.xs.values())), columns=columns)
        labelled.insert(0, "y", np.concatenate(list(self.ys.values())))
        labelled.insert(0, "source", np.repeat(list(self.ys), [len(y) for y in self.ys.values()]))
        return labelled, pd.DataFrame(self.x_target, columns=columns)

    def __repr__(self) -> str:
        sizes = [len(y) for y in self.ys.values()]
        return f"Sample({sizes} labelled rows, {len(self.x_target)} target rows, p={self.design.p})"


def noise_levels(noise: Any, n_sources: int) -> Array:
    """One standard deviation per source, from one for all or one each."""
    count = options.whole_number(n_sources, "n_sources")
    levels = arrays.as_outcome([noise] * count if np.ndim(noise) == 0 else noise, "`noise`", count)
    if levels.min() < 0:
        raise DrolValueError("`noise` is a standard deviation, and cannot be negative.")
    return levels
