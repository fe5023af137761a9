"""A simulation design: a population, its true robust model, and samples from it."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from scipy import sparse

from drol_stats._crossfit.settings import Settings
from drol_stats._errors import DrolValueError, warn
from drol_stats._inputs import arrays, options
from drol_stats._priors.sets import Prior, region_of
from drol_stats._types import Array, BenchmarkRule, Loss, Names, Seed, read_only
from drol_stats._weights.geometry import Geometry
from drol_stats._weights.losses import optimum
from drol_stats.datasets._aims import aim_of
from drol_stats.datasets._estimates import as_row_function
from drol_stats.datasets._labels import default_sources, in_source_order, source_positions
from drol_stats.datasets._populations import RealRows
from drol_stats.datasets._row_functions import BatchMoments, RowFunction
from drol_stats.datasets._sample import Sample
from drol_stats.datasets._truth import TEST_ROWS, Truth

# Each use of a seed has a stream, so that equal seeds for a design and a sample are unrelated.
_SAMPLE_STREAM, _TARGET_STREAM = 1, 2
_MOST_CELLS_KEPT = 10_000_000


class Design(ABC):
    r"""A population of sources and a target, from which samples are drawn.

    Source $l$ has the mean function $f_l$, and the target has the covariates $Q$. The built-in
    designs have $X \sim N(0, \Sigma)$ and $Y = f_l(X) + \sigma_l \varepsilon$ in every source, with
    $\Sigma_{jk} = \rho^{|j - k|}$ unless a covariance is given. Their target has
    $X \sim N(\mu, \Sigma)$ with $\mu = \Sigma \gamma$, so the density ratio is
    $\exp(\gamma^\top x - \gamma^\top \mu / 2)$. `custom_design` makes any other.

    Attributes
    ----------
    noise : ndarray of shape (L,)
        The sources' noise standard deviations. If the noise depends on x, they are the roots of its
        mean variance on the target.
    ratio_coef : ndarray of shape (p,) or None
        γ. A custom design has None.
    correlation : float or None
        ρ. A custom design has None.
    """

    noise: Array
    ratio_coef: Array | None
    correlation: float | None

    @property
    @abstractmethod
    def _shape(self) -> tuple[int, int]:
        """The numbers of covariates and of sources."""

    @property
    @abstractmethod
    def _means(self) -> RowFunction:
        """The sources' mean functions."""

    @property
    @abstractmethod
    def _outcome_means(self) -> Array:
        """Each source's mean outcome, under its own covariates."""

    @property
    @abstractmethod
    def _may_be_shifted(self) -> bool:
        """It is False only if all sources are known to have the target's covariates."""

    @abstractmethod
    def _draw_source(self, source: int, n: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """The covariates and outcomes of n rows."""

    @abstractmethod
    def _draw_target(self, n: int, rng: np.random.Generator) -> Array:
        """The covariates of n rows."""

    @abstractmethod
    def _target_batches(self) -> Iterator[Array]:
        """The target's rows that the truth is computed from, the same at each call."""

    @abstractmethod
    def _ratio(self, x: Array) -> Array:
        """The true density ratio."""

    @property
    def sources(self) -> tuple[str, ...]:
        """The sources' names: "s1", "s2", and so on, padded so that they sort."""
        _, count = self._shape
        return default_sources(count)

    @property
    def p(self) -> int:
        """The number of covariates."""
        return self._shape[0]

    @cached_property
    def target_mean(self) -> Array:
        """μ, the mean of the target's covariates."""
        return read_only(np.mean([rows.mean(axis=0) for rows in self._target_batches()], axis=0))

    @cached_property
    def gamma(self) -> Array:
        """Γ under the target's covariates, for the zero benchmark."""
        return read_only(self._moments_of_means.second_moments(0.0)[0])

    @cached_property
    def gamma_error(self) -> Array:
        """The Monte Carlo standard error of each entry of `gamma`. It is 0 where Γ is exact."""
        return read_only(self._moments_of_means.second_moments(0.0)[1])

    @cached_property
    def weights(self) -> Array:
        """q*, the reward's weights on the simplex. For other options, see `truth`."""
        return self.truth().weights

    def f(self, x: Any) -> Array:
        """The sources' true means at the rows of `x`, of shape (rows, L)."""
        return self._means.at(self._read(x))

    def f_star(self, x: Any) -> Array:
        """The true robust model under the reward on the simplex, Σ q*_l f_l(x)."""
        return self.f(x) @ self.weights

    def ratio(self, x: Any) -> Array:
        """The true density ratio at the rows of `x`.

        It is a vector if all sources share it, and otherwise has a column for each source.
        """
        return self._ratio(self._read(x))

    def sample(self, n: Any, n_target: int, seed: Seed = 0) -> Sample:
        """Draw `n` labelled rows per source (one number, or one each) and `n_target` unlabelled."""
        seed = options.as_seed(seed)
        rng = np.random.default_rng([seed, _SAMPLE_STREAM])
        xs, ys = {}, {}
        for source, (name, size) in enumerate(zip(self.sources, self._sizes(n), strict=True)):
            xs[name], ys[name] = self._draw_source(source, size, rng)
        return Sample(self, xs, ys, self.sample_target(n_target, rng), seed)

    def sample_target(self, n_target: int, seed: Seed = 0) -> Array:
        """Draw rows of the target's covariates."""
        rng = np.random.default_rng([options.as_seed(seed), _TARGET_STREAM])
        return self._draw_target(options.whole_number(n_target, "n_target"), rng)

    def truth(
        self,
        *,
        loss: Loss = "reward",
        prior: Prior | None = None,
        benchmark: BenchmarkRule = None,
        demean: bool = False,
        n: Any = 1,
    ) -> Truth:
        r"""The robust model that unlimited data would give under these options.

        With $u_l = f_l - h$, it solves the `loss` for $\Gamma_{kl} = E_Q[u_k u_l]$, or under
        `demean` for $\Gamma_{kl} = \mathrm{cov}_Q(u_k, u_l)$.

        Parameters
        ----------
        loss, prior, benchmark, demean
            As in `drol_fit`.
        n : int, or one per source
            The sources' sizes. Only their shares matter, and only to ``benchmark="mean"`` and to
            the mean that `demean` guesses for the target.

        Returns
        -------
        Truth

        Examples
        --------
        >>> import drol_stats as ds
        >>> design = ds.datasets.LinearDesign.from_coef([[1, 0], [0, 2]])
        >>> design.truth().weights, design.truth(loss="regret").weights
        (array([0.8, 0.2]), array([0.5, 0.5]))
        """
        settings = Settings(loss=loss, prior=prior, benchmark=benchmark, demean=demean)
        return self._truth(settings, benchmark, self._sizes(n), self.sources)

    def error(self, model: Any, weights: Any = None, *, n_test: int = TEST_ROWS) -> float:
        r"""The distance $\|\hat f - f^*\|$ under the target's covariates.

        For a `DrolFit`, $f^*$ is the `truth` under that fit's `loss`, `prior`, `benchmark` and
        `demean`. For any other model it is the reward's on the simplex; call `error` on a `truth`
        to choose another. It warns of a fit that aims at no truth of the design: one that has
        other sources, or that has no target although the target may be shifted.

        Parameters
        ----------
        model : model with `predict`, function of the rows, or vector of slopes
            A model that was fitted to a data frame is given its columns by name. A function is
            given an array, in the design's order. A Series is matched by its labels, and a column
            that it lacks has a slope of 0. Any other vector of length p + 1 starts with an
            intercept.
        weights : vector of shape (L,), optional
            Measure the distance from $\sum_l q_l f_l$ for these weights $q$ instead.
        n_test : int
            The distance is exact for a linear model in a linear design, and for a target that is a
            table. Otherwise it is a mean over this many new rows, the same at each call.

        Examples
        --------
        >>> import drol_stats as ds
        >>> design = ds.datasets.LinearDesign.from_coef([[1, 0], [0, 1]])
        >>> round(design.error([0.5, 0.0]), 6)
        0.5
        """
        if weights is None:
            truth, doubts = aim_of(model, self)
            for doubt in doubts:
                warn(doubt)
            return truth.error(model, n_test=n_test)
        weights = in_source_order(weights, self.sources)
        mixture = self._means.mixed(arrays.as_outcome(weights, "`weights`", len(self.sources)))
        return self._distance(model, mixture, False, n_test)

    def __repr__(self) -> str:
        return f"Design({len(self.sources)} sources, {self.p} covariates)"

    @property
    def _columns(self) -> tuple[str, ...]:
        return arrays.default_columns(self.p)

    @property
    def _truth_draws(self) -> float:
        """How many rows Γ is computed from. It is infinite if Γ is exact."""
        return np.inf

    def _table_draws(self, sizes: Sequence[int], n_target: int) -> list[tuple[RealRows, int]]:
        """List the tables that such a sample draws from, each with the number of rows drawn."""
        return []

    @cached_property
    def _moments_of_means(self) -> BatchMoments:
        return self._moments(self._means)

    def _moments(self, function: RowFunction, n_test: int | None = None) -> BatchMoments:
        """Its moments on the target: from `n_test` new rows, or else from those of the truth."""
        if n_test is None:
            return BatchMoments.of(function, self._target_batches())
        if n_test == TEST_ROWS and n_test * self.p <= _MOST_CELLS_KEPT:
            return BatchMoments.of(function, [self._test_rows])
        return BatchMoments.of(function, [self.sample_target(n_test)])

    @cached_property
    def _test_rows(self) -> Array:
        """They are kept, since a study scores every replication on them."""
        return read_only(self.sample_target(TEST_ROWS))

    def _recentred(self, weights: Array, mean: float) -> RowFunction:
        """The mixture of the sources' means, moved so that it has this mean on the target."""
        return self._means.mixed(weights, mean - weights @ self._moments_of_means.mean)

    def _truth(
        self, settings: Settings, benchmark: Any, sizes: Sequence[int], names: Names
    ) -> Truth:
        """`names` are the sources as the prior lists them: in another order, or renamed."""
        shares = np.array(sizes) / sum(sizes)
        h = self._benchmark(benchmark, shares)
        if isinstance(h, float):
            moments, centre = self._moments_of_means, h
            h = RowFunction.constant(h, self.p)
        else:
            moments, centre = self._moments(self._means - h), 0.0
        gamma, gamma_error = moments.second_moments(moments.mean if settings.demean else centre)

        order = source_positions(names, self.sources)
        gamma, gamma_error = gamma[np.ix_(order, order)], gamma_error[np.ix_(order, order)]
        geometry = Geometry.of(gamma)
        region = region_of(settings.prior, names, geometry)
        noise = self.noise[order] ** 2 if settings.loss == "squared_error" else None
        best = optimum(settings.loss, geometry, region, noise)
        return Truth(
            design=self,
            sources=names,
            prior=settings.prior,
            weights=read_only(best.weights),
            value=best.value,
            gamma=read_only(gamma),
            gamma_error=read_only(gamma_error),
            guessed_mean=float(shares @ self._moments_of_means.mean) if settings.demean else None,
            _benchmark=h,
        )

    def _benchmark(self, benchmark: Any, shares: Array) -> float | RowFunction:
        if benchmark is None:
            return 0.0
        if isinstance(benchmark, RowFunction):
            return benchmark
        if isinstance(benchmark, Real):
            return float(benchmark)
        if isinstance(benchmark, str):
            return float(shares @ self._outcome_means)
        return as_row_function(benchmark, self._columns, "`benchmark`")

    def _distance(self, model: Any, goal: RowFunction, demean: bool, n_test: int) -> float:
        difference = as_row_function(model, self._columns, "The model") - goal
        moments = self._moments(difference, options.whole_number(n_test, "n_test"))
        return float(np.sqrt(moments.mean_squares(demean).item()))

    def _sizes(self, n: Any) -> list[int]:
        count = len(self.sources)
        n = in_source_order(n, self.sources)
        sizes = [n] * count if np.ndim(n) == 0 else list(n)
        if len(sizes) != count:
            raise DrolValueError(f"`n` has {len(sizes)} sizes for {count} sources.")
        return [options.whole_number(size, "n") for size in sizes]

    def _read(self, x: Any) -> Array:
        matrix, _ = arrays.as_matrix(x, "`x`", self._columns, self.p)
        return matrix.toarray() if sparse.issparse(matrix) else matrix
