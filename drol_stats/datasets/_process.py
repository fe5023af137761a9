"""What each kind of design must supply, and the moments on the target that follow from it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from scipy import sparse

from drol_stats._families import GAUSSIAN, Family
from drol_stats._inputs import arrays, options
from drol_stats._sampling import Sampling
from drol_stats._types import Array, read_only
from drol_stats.datasets._estimates import as_row_function
from drol_stats.datasets._populations import RealRows
from drol_stats.datasets._row_functions import BatchMoments, RowFunction

# Each use of a seed has a stream, so that equal seeds for a design and a sample are unrelated.
SAMPLE_STREAM, _TARGET_STREAM = 1, 2
TEST_ROWS, _MOST_CELLS_KEPT = 20_000, 10_000_000


class Process(ABC):
    """The process that makes a design's data. `Design` gives it a public interface."""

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
        """This is False only if it is known that no source has a covariate shift to the target."""

    @abstractmethod
    def _draw_source(self, source: int, n: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Draw the covariates and outcomes of n rows of one source."""

    @abstractmethod
    def _draw_target(self, n: int, rng: np.random.Generator) -> Array:
        """Draw the covariates of n rows of the target."""

    @abstractmethod
    def _target_batches(self) -> Iterator[Array]:
        """Yield the target's rows that the truth is computed from, the same at each call."""

    @abstractmethod
    def _ratio(self, x: Array) -> Array:
        """Return the true density ratio at the rows of `x`."""

    def _target_rows(self, n: int, seed: int = 0) -> Array:
        return self._draw_target(n, np.random.default_rng([seed, _TARGET_STREAM]))

    @property
    def _width(self) -> int:
        return self._shape[0]

    @property
    def _columns(self) -> tuple[str, ...]:
        return arrays.default_columns(self._width)

    @property
    def _truth_draws(self) -> float:
        """The number of rows that Γ is computed from, which is infinite if Γ is exact."""
        return np.inf

    def _table_draws(self, sizes: Sequence[int], n_target: int) -> list[tuple[RealRows, int]]:
        """List the tables that such a sample draws from, each with the number of rows drawn."""
        return []

    @cached_property
    def _moments_of_means(self) -> BatchMoments:
        return self._moments(self._means)

    def _moments(self, function: RowFunction, n_test: int | None = None) -> BatchMoments:
        """Return the function's moments on the target.

        They are computed from `n_test` new rows or, if that is None, from the rows that the truth
        is computed from.
        """
        batches = self._target_batches() if n_test is None else self._test_batches(n_test)
        return BatchMoments.of(function, batches)

    def _test_batches(self, n_test: int) -> Iterable[Array]:
        """Return the target's rows on which an estimate is scored."""
        if n_test == TEST_ROWS and n_test * self._width <= _MOST_CELLS_KEPT:
            return [self._test_rows]
        return [self._target_rows(n_test)]

    @cached_property
    def _test_rows(self) -> Array:
        """The target's default test rows, cached since a study scores each replication on them."""
        return read_only(self._target_rows(TEST_ROWS))

    @property
    def _family(self) -> Family:
        """The family of the outcome, on whose link `demean` acts by default."""
        return GAUSSIAN

    def _moved(self, family: Family, mean: float) -> RowFunction:
        """Return the f̃_l: the mean functions, each moved on the link scale to this `mean`."""
        means = self._means
        if family.is_linear:
            shifts = mean - self._moments_of_means.mean
            if means.coef is not None:
                return RowFunction.linear(np.vstack([means.coef[0] + shifts, means.coef[1:]]))
        else:
            links = family.link_of(np.vstack([means.at(rows) for rows in self._target_batches()]))
            shifts = family.shifts_to(mean, links, Sampling(len(links)))
        return RowFunction(lambda x: family.mean(family.link_of(means.at(x)) + shifts))

    def _settled(self, benchmark: Any, shares: Array) -> Any:
        """Return a constant benchmark as a float, and any other as it is."""
        if benchmark is None:
            return 0.0
        if isinstance(benchmark, str):
            return float(shares @ self._outcome_means)
        return float(benchmark) if isinstance(benchmark, Real) else benchmark

    def _benchmark(self, benchmark: Any) -> RowFunction:
        """Convert a benchmark that `_settled` returned to a function of the rows."""
        if isinstance(benchmark, RowFunction):
            return benchmark
        if isinstance(benchmark, float):
            return RowFunction.constant(benchmark, self._width)
        return as_row_function(benchmark, self._columns, "`benchmark`")

    def _distance(self, model: Any, goal: RowFunction, demean: bool, n_test: int) -> float:
        difference = as_row_function(model, self._columns, "The model") - goal
        moments = self._moments(difference, options.whole_number(n_test, "n_test"))
        return float(np.sqrt(moments.mean_squares(demean).item()))

    def _read(self, x: Any) -> Array:
        matrix, _ = arrays.as_matrix(x, "`x`", self._columns, self._width)
        return matrix.toarray() if sparse.issparse(matrix) else matrix
