"""The populations of a design's covariates, and the noise of its outcomes."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from drol_stats._data import arrays, options
from drol_stats._data.arrays import Columns
from drol_stats._families import FAMILIES, GAUSSIAN, Family
from drol_stats._messages import DrolTypeError, DrolValueError, warn
from drol_stats._models.users import blame, checked_predictions
from drol_stats._types import Array, Names, read_only
from drol_stats.datasets._row_functions import (
    BatchMoments,
    RowFunction,
    by_row_and_source,
    in_source_order,
)

# The populations of a design's covariates: normal, drawn by a function, or real rows.

BATCHES = 50
_TRUTH_STREAM = 3  # a design's samples use the streams 1 and 2
_FEWEST_DRAWS, _MOST_DRAWS, _MOST_CELLS = 100_000, 1_000_000, 200_000_000
_TRIAL_ROWS = 20
_MOST_REPEATED = 0.01  # the share of a table's rows that may be dropped without a warning


def default_draws(p: int) -> int:
    """Return the number of Monte Carlo draws for the truth: a million, or fewer if p is large."""
    return int(np.clip(_MOST_CELLS // p, _FEWEST_DRAWS, _MOST_DRAWS))


@dataclass(frozen=True, eq=False)
class Normal:
    """This is N(Σγ, Σ) for the `tilt` γ, with Σ_jk = ρ^|j − k| unless a `covariance` is given."""

    tilt: Array
    correlation: float = 0.0
    covariance: Array | None = None
    columns, owner = None, "a normal population"

    @property
    def width(self) -> int:
        return len(self.tilt)

    @cached_property
    def mean(self) -> Array:
        return read_only(self._covariance_times(self.tilt))

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        x, rho = rng.standard_normal((n, self.width)), self.correlation
        if self.covariance is not None:
            x = x @ self._root
        for j in range(1, self.width if rho else 0):
            x[:, j] = rho * x[:, j - 1] + np.sqrt(1 - rho**2) * x[:, j]
        if self.tilt.any():
            x += self.mean
        return x

    def is_same(self, other: object) -> bool:
        return isinstance(other, Normal) and np.array_equal(other.mean, self.mean)

    def batches(self, draws: int) -> Iterator[Array]:
        return Sampler(lambda rng, n: self.draw(n, rng), "the target", self.width).batches(draws)

    def ratio(self, x: Array) -> Array:
        """Return the ratio of this density to that of N(0, Σ), which is exp(γ'x − γ'Σγ / 2)."""
        return np.exp(x @ self.tilt - self.tilt @ self.mean / 2)

    def exact_moments(self, function: RowFunction) -> BatchMoments | None:
        if function.coef is None:
            return None if function.under_normal is None else function.under_normal(self.mean)
        intercepts, slopes = function.coef[0], function.coef[1:]
        covariance = slopes.T @ self._covariance_times(slopes)
        return BatchMoments.exact(intercepts + self.mean @ slopes, covariance)

    @cached_property
    def _root(self) -> Array:
        """The symmetric square root of the covariance, which is unique even if that is singular."""
        assert self.covariance is not None
        values, vectors = np.linalg.eigh(self.covariance)
        return vectors * np.sqrt(values.clip(0)) @ vectors.T

    def _covariance_times(self, vectors: Array) -> Array:
        if self.covariance is not None:
            return self.covariance @ vectors
        if not self.correlation:
            return vectors.copy()
        from scipy.linalg import matmul_toeplitz

        return matmul_toeplitz(self.correlation ** np.arange(self.width), vectors)


@dataclass(frozen=True, eq=False)
class Sampler:
    """This population is drawn by a function (rng, n). `owner` names it in error messages."""

    function: Callable[[np.random.Generator, int], Any]
    owner: str
    width: int
    columns: Columns = None

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        return _drawn(self.function, self.owner, rng, n, self.columns, self.width)[0]

    def is_same(self, other: object) -> bool:
        return isinstance(other, Sampler) and other.function is self.function

    def batches(self, draws: int) -> Iterator[Array]:
        """Yield about `draws` rows in batches of equal size. They are the same at each call."""
        rng = np.random.default_rng([0, _TRUTH_STREAM])
        for _ in range(BATCHES):
            yield self.draw(draws // BATCHES, rng)


@dataclass(frozen=True, eq=False)
class RealRows:
    """A table's distinct rows, which are the whole population."""

    rows: Array
    owner: str
    columns: Columns
    repeated: int
    """This counts the table's rows that repeat an earlier one."""

    @property
    def width(self) -> int:
        return self.rows.shape[1]

    @property
    def given_rows(self) -> int:
        return len(self.rows) + self.repeated

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        if n > len(self.rows):
            repeats = f", and {self.repeated} that repeat them" if self.repeated else ""
            raise DrolValueError(
                f"The table of {self.owner} has too few rows: {n} are to be drawn without "
                f"replacement, and it has {len(self.rows)} distinct rows{repeats}."
            )
        return self.rows[rng.choice(len(self.rows), n, replace=False)]

    def is_same(self, other: object) -> bool:
        return isinstance(other, RealRows) and np.array_equal(other.rows, self.rows)

    def batches(self, draws: int) -> Iterator[Array]:
        """Yield all the rows as one batch, so that means over them are exact."""
        yield self.rows


Population = Normal | Sampler | RealRows


def as_population(given: Any, owner: str, columns: Columns, width: int | None) -> Population:
    """Read a function that draws rows, or a table of rows, as a population.

    If `columns` is given, a data frame must have those columns. If `width` is given, the rows must
    have that many covariates.
    """
    if callable(given):
        trial = [
            _drawn(given, owner, np.random.default_rng(0), _TRIAL_ROWS, columns, width)
            for _ in range(2)
        ]
        (rows, names), (again, _) = trial
        if not np.array_equal(rows, again):
            raise DrolValueError(
                f"The function that draws {owner} gave other rows for the same seed. It must take "
                "all its random numbers from its argument `rng`, so that a study can be repeated."
            )
        return Sampler(given, owner, rows.shape[1], names)
    checked, names = arrays.as_rows(given, f"The table of {owner}", columns, width)
    table = checked.copy()
    _, first = np.unique(table + 0.0, axis=0, return_index=True)  # adding 0 makes −0 equal to 0
    return RealRows(read_only(table[np.sort(first)]), owner, names, len(table) - len(first))


def source_populations(given: Any, target: Population, n_sources: int) -> tuple[Population, ...]:
    """Read a population for each source. The first data frame sets the order of the columns."""
    by_owner = _by_owner(given)
    if by_owner is None:
        return (as_population(given, "the sources", target.columns, target.width),) * n_sources
    if len(by_owner) != n_sources:
        raise DrolValueError(
            f"`sources` has {len(by_owner)} items, but `means` returns {n_sources} columns, which "
            "are the sources' means."
        )
    populations, columns = [], target.columns
    for owner, each in by_owner.items():
        populations.append(as_population(each, owner, columns, target.width))
        columns = columns or populations[-1].columns
    return tuple(populations)


def warn_of_repeats(populations: Iterable[Population]) -> None:
    """Warn once if any table loses a noticeable share of its rows by keeping the distinct ones."""
    counts = [
        f"{table.repeated:,} of the {table.given_rows:,} rows of {table.owner}"
        for table in dict.fromkeys(populations)
        if isinstance(table, RealRows) and table.repeated > _MOST_REPEATED * table.given_rows
    ]
    if counts:
        warn(
            "small-table",
            f"Rows that repeat an earlier one were dropped: {', '.join(counts)}. The population is "
            "a table's distinct rows, all equally likely, so its moments are not the table's. To "
            "keep the table's frequencies, pass a function that draws with replacement, such as "
            "`lambda rng, n: rng.choice(table, n)`.",
        )


def _by_owner(given: Any) -> dict[str, Any] | None:
    """Return each source's function or table, or None if the sources share one."""
    if isinstance(given, Mapping):
        if not all(map(_is_population, given.values())):
            raise DrolTypeError(
                "A dict as `sources` must hold a function or a table for each source. If it holds "
                "the columns of one table, pass `pd.DataFrame(sources)`."
            )
        return {f"source {name!r}": each for name, each in given.items()}
    is_list = isinstance(given, list | tuple) or np.ndim(given) == 3
    if is_list and all(map(_is_population, given)):
        return {f"source {k}": each for k, each in enumerate(given, start=1)}
    return None


def _is_population(given: Any) -> bool:
    return callable(given) or np.ndim(given) == 2


def _drawn(
    function: Any, owner: str, rng: np.random.Generator, n: int, columns: Columns, width: int | None
) -> tuple[Array, Columns]:
    with blame(f"The function (rng, n) that draws {owner} failed"):
        rows, names = arrays.as_rows(function(rng, n), "its result", columns, width)
        if len(rows) != n:
            raise DrolValueError(f"it returned {len(rows)} rows when it was asked for {n}.")
    return rows.copy(), names


# How a design's outcomes vary about their means.

_TRIAL_ERRORS = 100_000
_TOLERANCE = 0.25  # loose enough for the sample variance of Student's t on 3 degrees of freedom


@dataclass(frozen=True, eq=False)
class AdditiveNoise:
    """y = f_l(x) + σ_l(x) ε, where the errors ε have mean 0 and variance 1."""

    given: Array | Callable[[Array], Array]
    """This holds the standard deviations σ_l, or a function that gives them for each row."""
    errors: Callable[[np.random.Generator, int], Any] | None = None
    family = GAUSSIAN

    def deviations(self, x: Array) -> Array:
        return self.given(x) if callable(self.given) else np.tile(self.given, (len(x), 1))

    def variances(self, x: Array, means: Array) -> Array:
        return self.deviations(x) ** 2

    def outcomes(self, x: Array, means: Array, source: int, rng: np.random.Generator) -> Array:
        return means[:, source] + self.deviations(x)[:, source] * self.draw_errors(len(x), rng)

    def draw_errors(self, n: int, rng: np.random.Generator) -> Array:
        if self.errors is None:
            return rng.normal(size=n)
        with blame("`errors` failed"):
            return checked_predictions(self.errors(rng, n), n)


@dataclass(frozen=True, eq=False)
class FamilyNoise:
    """y has the family's distribution, with the mean f_l(x)."""

    family: Family

    def variances(self, x: Array, means: Array) -> Array:
        return self.family.variance(self._checked(means))

    def outcomes(self, x: Array, means: Array, source: int, rng: np.random.Generator) -> Array:
        assert self.family.draw is not None
        return 1.0 * self.family.draw(rng, self._checked(means)[:, source])

    def _checked(self, means: Array) -> Array:
        family = self.family
        if means.min() < family.lower or means.max() > family.upper:
            raise DrolValueError(
                f"With noise={family.name!r}, `means` must return values from {family.lower:g} to "
                f"{family.upper:g}, but they run from {means.min():.3g} to {means.max():.3g}. "
                "Apply the inverse link to a linear predictor."
            )
        return means


Noise = AdditiveNoise | FamilyNoise


def as_noise(noise: Any, errors: Any, sources: Names) -> Noise:
    if isinstance(noise, str):
        options.choice(noise, "noise", [name for name in FAMILIES if FAMILIES[name].draw])
        if errors is not None:
            raise DrolValueError(f"`errors` are added to the mean, so noise={noise!r} has none.")
        return FamilyNoise(FAMILIES[noise])
    if callable(noise):
        additive = AdditiveNoise(partial(_deviations_at, noise, sources), errors)
    else:
        constants = noise_deviations(in_source_order(noise, sources), len(sources))
        additive = AdditiveNoise(constants, errors)
    if errors is not None:
        _require_standardised(additive.draw_errors(_TRIAL_ERRORS, np.random.default_rng(0)))
    return additive


def noise_deviations(noise: Any, n_sources: int) -> Array:
    """Return each source's noise standard deviation, from one shared value or one per source."""
    count = options.whole_number(n_sources, "n_sources")
    each = [noise] * count if np.ndim(noise) == 0 else noise
    if len(each) != count:
        raise DrolValueError(f"`noise` has {len(each)} values for {count} sources.")
    return _non_negative(arrays.as_outcome(each, "`noise`"))


def _deviations_at(function: Any, sources: Names, x: Array) -> Array:
    deviations = _non_negative(by_row_and_source(function, "noise", sources, x))
    return np.broadcast_to(deviations, (len(x), len(sources)))


def _non_negative(deviations: Array) -> Array:
    if deviations.min() < 0:
        raise DrolValueError("`noise` is a standard deviation, and cannot be negative.")
    return deviations


def _require_standardised(errors: Array) -> None:
    mean, deviation = errors.mean(), errors.std()
    if abs(mean) > _TOLERANCE / 5 or abs(deviation - 1) > _TOLERANCE:
        raise DrolValueError(
            f"`errors` must have mean 0 and variance 1, but {len(errors):,} of them had mean "
            f"{mean:.2f} and variance {deviation**2:.2f}. Set their size with `noise`."
        )
