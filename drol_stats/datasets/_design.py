"""A simulation design: a population, its true robust model, and samples from it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from drol_stats._data import arrays, options
from drol_stats._estimator.settings import Settings
from drol_stats._families import FAMILIES, Family
from drol_stats._messages import DrolValueError, NotLinearError, warn
from drol_stats._sampling import Sampling
from drol_stats._types import Array, BenchmarkRule, Loss, Names, Seed, read_only
from drol_stats._weights.losses import optimum
from drol_stats._weights.program import minimise
from drol_stats._weights.region import Geometry
from drol_stats._weights.sets import Prior, region_of
from drol_stats.datasets._estimates import Aim, aim_of, as_row_function
from drol_stats.datasets._populations import (
    AdditiveNoise,
    Noise,
    Normal,
    Population,
    RealRows,
    default_draws,
)
from drol_stats.datasets._row_functions import (
    INTERCEPT,
    BatchMoments,
    RowFunction,
    default_sources,
    in_source_order,
    source_positions,
)

# Each use of a seed has a stream, so that equal seeds for a design and a sample are unrelated.
_SAMPLE_STREAM, _TARGET_STREAM = 1, 2
TEST_ROWS, _MOST_CELLS_KEPT = 20_000, 10_000_000


class Design:
    r"""A population of sources and a target, from which samples are drawn.

    Source $l$ has the mean function $f_l$, and the target has the covariates $Q$. The built-in
    designs have $X \sim N(0, \Sigma)$ and $Y = f_l(X) + \sigma_l \varepsilon$ in every source, with
    $\Sigma_{jk} = \rho^{|j - k|}$ unless a covariance is given. Their target has
    $X \sim N(\mu, \Sigma)$ with $\mu = \Sigma \gamma$, so the density ratio is
    $\exp(\gamma^\top x - \gamma^\top \mu / 2)$. `custom_design` makes any other.
    """

    def __init__(
        self,
        means: RowFunction,
        of_sources: Sequence[Population],
        of_target: Population,
        noise: Noise,
        ratio: Callable[[Array], Array] | None,
        names: tuple[str, ...] | None = None,
        draws: int | None = None,
    ) -> None:
        self._means, self._noise, self._ratio = means, noise, ratio
        self._of_sources, self._of_target = of_sources, of_target
        self._names = names or default_sources(len(of_sources))
        self._draws = draws or default_draws(of_target.width)
        named = [each.columns for each in (of_target, *of_sources) if each.columns]
        self._columns = named[0] if named else arrays.default_columns(of_target.width)

    @property
    def sources(self) -> tuple[str, ...]:
        """The sources' names. By default they are "s1", "s2", and so on, padded to sort."""
        return self._names

    @property
    def p(self) -> int:
        """The number of covariates."""
        return self._of_target.width

    @property
    def noise(self) -> Array:
        """The sources' noise standard deviations.

        If the noise depends on x, they are the roots of its mean variance on the target.
        """
        return self._noise_deviations

    @property
    def ratio_coef(self) -> Array | None:
        """The coefficients γ of the log density ratio. A custom design has None."""
        return self._of_target.tilt if isinstance(self._of_target, Normal) else None

    @property
    def correlation(self) -> float | None:
        """The correlation ρ of neighbouring covariates. A custom design has None."""
        return self._of_target.correlation if isinstance(self._of_target, Normal) else None

    @cached_property
    def target_mean(self) -> Array:
        """μ, the mean of the target's covariates."""
        if isinstance(self._of_target, Normal):
            return self._of_target.mean
        batches = self._of_target.batches(self._draws)
        return read_only(np.mean([rows.mean(axis=0) for rows in batches], axis=0))

    @cached_property
    def gamma(self) -> Array:
        """The paper's Γ, without `demean`. A default fit of risks or counts has `truth().gamma`."""
        return read_only(self._moments_of_means.second_moments(0.0)[0])

    @cached_property
    def gamma_error(self) -> Array:
        """The Monte Carlo standard error of each entry of `gamma`. It is 0 where Γ is exact."""
        return read_only(self._moments_of_means.second_moments(0.0)[1])

    @cached_property
    def weights(self) -> Array:
        """The paper's q*: the reward's weights on the simplex, without `demean`. See `truth`."""
        return self.truth(demean=False).weights

    def f(self, x: Any) -> Array:
        """Return the sources' true conditional means at the rows of `x`, of shape (rows, L)."""
        return self._means.at(self._read(x))

    def f_star(self, x: Any) -> Array:
        """Return f*(x) = Σ_l q*_l f_l(x), the true robust model with those `weights`."""
        return self.f(x) @ self.weights

    def ratio(self, x: Any) -> Array:
        """Return the true density ratio at the rows of `x`.

        It is a vector if all sources share it, and otherwise has a column for each source.
        """
        if self._ratio is None:
            raise DrolValueError(
                "This design does not know its density ratio. Pass `custom_design` a `ratio`."
            )
        return self._ratio(self._read(x))

    def sample(self, n: Any, n_target: int, seed: Seed = 0) -> Sample:
        """Draw `n` labelled rows per source (one number, or one each) and `n_target` unlabelled."""
        seed = options.as_seed(seed)
        rng = np.random.default_rng([seed, _SAMPLE_STREAM])
        xs, ys = {}, {}
        for source, (name, size) in enumerate(zip(self.sources, self._sizes(n), strict=True)):
            xs[name] = x = self._of_sources[source].draw(size, rng)
            ys[name] = self._noise.outcomes(x, self._means.at(x), source, rng)
        return Sample(self, xs, ys, self.sample_target(n_target, rng), seed)

    def sample_target(self, n_target: int, seed: Seed = 0) -> Array:
        """Draw rows of the target's covariates."""
        rng = np.random.default_rng([options.as_seed(seed), _TARGET_STREAM])
        return self._of_target.draw(options.whole_number(n_target, "n_target"), rng)

    def truth(
        self,
        *,
        loss: Loss = "reward",
        prior: Prior | None = None,
        benchmark: BenchmarkRule = None,
        demean: bool | None = None,
        n: Any = 1,
    ) -> Truth:
        r"""Return the robust model that unlimited data would give under these options.

        With $u_l = f_l - h$, it solves the `loss` for $\Gamma_{kl} = E_Q[u_k u_l]$, or under
        `demean` for $\Gamma_{kl} = \mathrm{cov}_Q(u_k, u_l)$.

        Parameters
        ----------
        loss, prior, benchmark, demean
            As in `drol_fit`, with the family of the design's noise. So for risks and counts,
            `demean` is on by default.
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
        settings, family = settings.with_defaults(self._noise.family), self._noise.family
        return self._truth(Aim(settings, benchmark, self._sizes(n), self.sources, family=family))

    def error(self, model: Any, weights: Any = None, *, n_test: int = TEST_ROWS) -> float:
        r"""Return the distance $\|\hat f - f^*\|$ under the target's covariates.

        For a `DrolFit`, $f^*$ is the `truth` under that fit's `loss`, `prior`, `benchmark` and
        `demean`. For any other model it is `f_star`, which has no `demean`; call `error` on a
        `truth` to choose another. It warns of a fit that aims at no truth of the design: one that
        has other sources, or that has no target although the target may be shifted.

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
            is_shifted = not all(each.is_same(self._of_target) for each in self._of_sources)
            aim = aim_of(model, self.sources, self._columns, is_shifted, self._noise.family)
            for doubt in aim.doubts:
                warn("other-estimand", doubt)
            return self._truth(aim).error(model, n_test=n_test)
        weights = in_source_order(weights, self.sources)
        mixture = self._means.mixed(arrays.as_outcome(weights, "`weights`", len(self.sources)))
        return self._distance(model, mixture, False, n_test)

    def __repr__(self) -> str:
        return f"Design({len(self.sources)} sources, {self.p} covariates)"

    def _truth(self, aim: Aim) -> Truth:
        settings, names = aim.settings, aim.names
        shares = np.array(aim.sizes) / sum(aim.sizes)
        h = 0.0 if aim.benchmark is None else aim.benchmark
        h = shares @ self._outcome_means if isinstance(h, str) else h
        h = float(h) if isinstance(h, Real) else h
        mean, models = None, self._means
        if settings.demean:
            mean = settings.target_mean
            mean = float(shares @ self._moments_of_means.mean) if mean is None else mean
            models = self._moved(aim.family, mean)
        # A constant changes no covariance, so the Gaussian family keeps the moments that are known.
        has_link = bool(settings.demean) and not aim.family.is_linear
        compared = models if has_link else self._means
        if isinstance(h, float) and not has_link:
            moments, centre = self._moments_of_means, h
        else:
            moments, centre = self._moments(compared - self._benchmark(h)), 0.0
        gamma, gamma_error = moments.second_moments(moments.mean if settings.demean else centre)

        order = source_positions(names, self.sources)
        gamma, gamma_error = gamma[np.ix_(order, order)], gamma_error[np.ix_(order, order)]
        geometry = Geometry.of(gamma)
        region = region_of(settings.prior, names, geometry)
        noise = self.noise[order] ** 2 if settings.loss == "squared_error" else None
        if noise is not None and has_link:
            variances = RowFunction(lambda x: aim.family.variance(models.at(x)))
            noise = self._moments(variances).mean[order]
        best = optimum(settings.loss, geometry, region, noise)
        return Truth(
            design=self,
            sources=names,
            prior=settings.prior,
            benchmark=h,
            weights=read_only(best.weights),
            value=best.value,
            gamma=read_only(gamma),
            gamma_error=read_only(gamma_error),
            guessed_mean=mean,
            family=aim.family.name,
        )

    def _sizes(self, n: Any) -> list[int]:
        count = len(self.sources)
        n = in_source_order(n, self.sources)
        sizes = [n] * count if np.ndim(n) == 0 else list(n)
        if len(sizes) != count:
            raise DrolValueError(f"`n` has {len(sizes)} sizes for {count} sources.")
        return [options.whole_number(size, "n") for size in sizes]

    @cached_property
    def _moments_of_means(self) -> BatchMoments:
        return self._moments(self._means)

    @cached_property
    def _noise_deviations(self) -> Array:
        if isinstance(self._noise, AdditiveNoise) and not callable(self._noise.given):
            return self._noise.given
        variances = RowFunction(lambda x: self._noise.variances(x, self._means.at(x)))
        return read_only(np.sqrt(self._moments(variances).mean))

    @cached_property
    def _outcome_means(self) -> Array:
        """Each source's mean outcome, under its own covariates."""
        means = {own: self._moments(self._means, of=own).mean for own in {*self._of_sources}}
        return np.array([means[own][k] for k, own in enumerate(self._of_sources)])

    def _moments(
        self, function: RowFunction, n_test: int | None = None, of: Population | None = None
    ) -> BatchMoments:
        """Return the function's moments on the target, or on the population `of`.

        Unless they are exact, they are means over `n_test` new rows or, if that is None, over the
        rows that the truth is computed from.
        """
        population = of or self._of_target
        if isinstance(population, Normal) and (exact := population.exact_moments(function)):
            return exact
        batches: Iterable[Array]
        if n_test is None or isinstance(population, RealRows):
            batches = population.batches(self._draws)
        elif n_test == TEST_ROWS and n_test * self.p <= _MOST_CELLS_KEPT:
            batches = [self._test_rows]
        else:
            batches = [self.sample_target(n_test)]
        return BatchMoments.of(function, batches)

    @cached_property
    def _test_rows(self) -> Array:
        """The target's default test rows, kept since a study scores each replication on them."""
        return read_only(self.sample_target(TEST_ROWS))

    def _moved(self, family: Family, mean: float) -> RowFunction:
        """Return the f̃_l: the mean functions, each moved on the link scale to this `mean`."""
        means = self._means
        if family.is_linear:
            shifts = mean - self._moments_of_means.mean
            if means.coef is not None:
                return RowFunction.linear(np.vstack([means.coef[0] + shifts, means.coef[1:]]))
        else:
            links = family.link_of(
                np.vstack([means.at(rows) for rows in self._of_target.batches(self._draws)])
            )
            shifts = family.shifts_to(mean, links, Sampling(len(links)))
        return RowFunction(lambda x: family.mean(family.link_of(means.at(x)) + shifts))

    def _benchmark(self, benchmark: Any) -> RowFunction:
        """Convert a benchmark, which is a float if it is constant, to a function of the rows."""
        if isinstance(benchmark, RowFunction):
            return benchmark
        if isinstance(benchmark, float):
            return RowFunction.constant(benchmark, self.p)
        return as_row_function(benchmark, self._columns, "`benchmark`")

    def _distance(self, model: Any, goal: RowFunction, demean: bool, n_test: int) -> float:
        difference = as_row_function(model, self._columns, "The model") - goal
        moments = self._moments(difference, options.whole_number(n_test, "n_test"))
        return float(np.sqrt(moments.mean_squares(demean).item()))

    def _read(self, x: Any) -> Array:
        matrix, _ = arrays.as_matrix(x, "`x`", self._columns, self.p)
        return matrix.toarray() if sparse.issparse(matrix) else matrix


@dataclass(frozen=True, eq=False, repr=False)
class Truth:
    """A design's robust model under some options, from `Design.truth`.

    Attributes
    ----------
    design : Design
        The design whose truth this is.
    sources : tuple
        The sources' names.
    prior : Prior or None
        The uncertainty set.
    benchmark : float, function or model
        The benchmark h. It is a number if it is constant, as for "mean".
    weights : ndarray of shape (L,)
        The optimal weights q*. If they are not unique, these have the least norm, as a fit's do.
    value : float
        The worst-case reward, mean squared error or regret.
    gamma, gamma_error : ndarray of shape (L, L)
        Γ, and the Monte Carlo standard error of each entry, which is 0 where Γ is exact.
    guessed_mean : float or None
        Under `demean`, the mean that the model is given on the target. Otherwise it is None.
    family : str
        The family on whose link `demean` moves the sources' mean functions to that mean.
    """

    design: Design
    sources: Names
    prior: Prior | None
    benchmark: Any
    weights: Array
    value: float
    gamma: Array
    gamma_error: Array
    guessed_mean: float | None
    family: str

    @property
    def coef(self) -> pd.Series:
        """The intercept and then the slopes, labelled as in a fit's `coef`.

        Only a linear design has them.
        """
        if self._model.coef is None:
            raise NotLinearError("Only a `LinearDesign` has coefficients. Use `predict`.")
        terms = pd.Index([INTERCEPT, *self.design._columns], name="term")
        return pd.Series(self._model.coef[:, 0], terms, name="coef", copy=True)

    def predict(self, x: Any) -> Array:
        """Return the true robust model f* at the rows of `x`."""
        return self._model.at(self.design._read(x))[:, 0]

    def error(self, model: Any, *, n_test: int = TEST_ROWS) -> float:
        r"""Return $\|\hat f - f^*\|$ on the target. The arguments are those of `Design.error`.

        Under `demean` it is the standard deviation of $\hat f - f^*$, since the mean is a guess.
        """
        return self.design._distance(model, self._model, self.guessed_mean is not None, n_test)

    def worst_reward(self, model: Any, *, n_test: int = 100_000) -> float:
        r"""Return a fitted model's true worst-case reward over the uncertainty set $H$.

        It is $\min_{v \in H} \sum_l v_l (\|f_l - h\|^2 - \|f_l - \hat f\|^2)$. Unless they are
        exact, both norms are means over the same `n_test` rows, so that their errors largely
        cancel. This is the quantity that `assess` bounds. The arguments are those of
        `Design.error`.
        """
        design = self.design
        estimate = as_row_function(model, design._columns, "The model")
        benchmark = design._benchmark(self.benchmark)
        errors = (self._source_models - benchmark).beside(self._source_models - estimate)
        moments = design._moments(errors, options.whole_number(n_test, "n_test"))
        of_benchmark, of_estimate = np.split(moments.mean_squares(self.guessed_mean is not None), 2)
        rewards = (of_benchmark - of_estimate)[self._order]
        region = region_of(self.prior, self.sources, Geometry.of(self.gamma))
        return float(rewards @ minimise(np.zeros_like(self.gamma), rewards, region).point)

    def __repr__(self) -> str:
        return f"Truth(weights {self.weights.round(4).tolist()}, value {self.value:.6g})"

    @property
    def _order(self) -> list[int]:
        return source_positions(self.sources, self.design.sources)

    @cached_property
    def _model(self) -> RowFunction:
        return self._source_models.mixed(self.weights[np.argsort(self._order)])

    @cached_property
    def _source_models(self) -> RowFunction:
        if self.guessed_mean is None:
            return self.design._means
        return self.design._moved(FAMILIES[self.family], self.guessed_mean)


@dataclass(frozen=True, eq=False, repr=False)
class Sample:
    """One draw from a design, ready for `drol_fit`.

    Attributes
    ----------
    design : Design
        The design from which the rows were drawn.
    xs, ys : dict of ndarray by source
        The sources' covariates and outcomes.
    x_target : ndarray
        The target's covariates.
    seed : int
        The seed that it was drawn with. It differs between a study's replications, so pass it to an
        estimator that makes random choices.
    """

    design: Design
    xs: dict[str, Array]
    ys: dict[str, Array]
    x_target: Array
    seed: int = 0

    def frames(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return the sample as two data frames for `drol`: the labelled rows and the target's.

        The first has the columns `source`, `y`, `x0`, `x1`, and so on. If the design draws from a
        data frame, the covariates keep their names.
        """
        columns = self.design._columns
        labelled = pd.DataFrame(np.vstack(list(self.xs.values())), columns=columns)
        labelled.insert(0, "y", np.concatenate(list(self.ys.values())))
        labelled.insert(0, "source", np.repeat(list(self.ys), [len(y) for y in self.ys.values()]))
        return labelled, pd.DataFrame(self.x_target, columns=columns)

    def __repr__(self) -> str:
        sizes = [len(y) for y in self.ys.values()]
        return f"Sample({sizes} labelled rows, {len(self.x_target)} target rows, p={self.design.p})"

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        """Hypothesis and IPython call this. They would otherwise print every field."""
        printer.text(repr(self))
