"""A design of the user's own: any means, any covariates and any noise."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from drol_stats._data import options
from drol_stats._messages import DrolTypeError, DrolValueError, listing
from drol_stats._types import Array
from drol_stats.datasets._design import Design
from drol_stats.datasets._populations import (
    BATCHES,
    Population,
    RealRows,
    as_noise,
    as_population,
    source_populations,
    warn_of_repeats,
)
from drol_stats.datasets._row_functions import RowFunction, by_row_and_source, default_sources

_TRIAL_ROWS = 23  # a prime, so that a transposed result is unlikely to have the right shape


def custom_design(
    means: Callable[[Array], Any],
    sources: Any,
    target: Any,
    *,
    noise: Any = 1.0,
    ratio: Callable[[Array], Any] | None = None,
    errors: Callable[[np.random.Generator, int], Any] | None = None,
    draws: int | None = None,
) -> Design:
    r"""A design with your own mean functions and covariates.

    Source $l$ has $Y = f_l(X) + \sigma_l(X)\, \varepsilon$, or with ``noise="binomial"``,
    $P(Y = 1 \mid X) = f_l(X)$. With ``noise="poisson"`` it is a count of mean $f_l(X)$. Every
    function is given the rows as an array of shape (n, p).

    Parameters
    ----------
    means : callable
        Takes rows, and returns their means $f_l(x)$ with a column for each source. If it returns
        a data frame whose columns are the sources' names, they are matched by name.
    sources : callable, table, or a list or dict with one of those for each source
        The sources' covariates. A function ``(rng, n)`` draws n rows with the NumPy generator
        `rng`. A table is an array or a data frame of real rows. Its distinct rows are the
        population, and each source draws from them without replacement. Data frames are matched
        by name to the target's, or else to the first of the sources'. A dict's keys name the
        sources, and its k-th item goes with the k-th column of `means`.
    target : callable or table
        The target's covariates, in the same form.
    noise : float, one per source, callable, "binomial" or "poisson"
        The standard deviation $\sigma_l$. A function of the rows returns a vector, or a column for
        each source.
    ratio : callable, optional
        The true density ratio of the target to the sources, as a vector or with a column for each
        source. Only `Design.ratio` uses it.
    errors : callable, optional
        A function ``(rng, n)`` that draws n errors $\varepsilon$ of mean 0 and variance 1. They are
        normal by default.
    draws : int, optional
        How many rows of the target Γ is computed from, if a function draws them. The default is a
        million, falling to 100,000 as p grows from 200 to 2000.

    Returns
    -------
    Design

    Notes
    -----
    Γ is exact if the target is a table. Otherwise `gamma_error` holds its Monte Carlo standard
    errors, and a study warns if its samples are too large for so few `draws`. Those errors mean
    little if the $f_l$ have no fourth moment.

    Dropping a table's repeated rows changes its distribution, so there is a warning if over 1%
    repeat. A study warns if a sample takes over a fifth of a table's rows.

    The sources and the target are drawn independently. So if they share a table, they can share a
    row of covariates, each with an outcome of its own.

    Examples
    --------
    >>> import drol_stats as ds
    >>> def heavy_tailed(rng, n):
    ...     return rng.standard_t(5, size=(n, 2))
    >>> design = ds.datasets.custom_design(lambda x: x * [1, 2], heavy_tailed, heavy_tailed)
    >>> design.weights.round(2), bool(design.gamma_error.max() < 0.03)
    (array([0.8, 0.2]), True)
    >>> design.sample(n=100, n_target=300)
    Sample([100, 100] labelled rows, 300 target rows, p=2)
    """
    for name, function in (("means", means), ("ratio", ratio), ("errors", errors)):
        if not callable(function) and (function is not None or name == "means"):
            raise DrolTypeError(f"`{name}` must be a function, not {type(function).__name__}.")
    of_target = as_population(target, "the target", None, None)
    count = len(of_target.rows) if isinstance(of_target, RealRows) else _TRIAL_ROWS
    trial = of_target.draw(min(count, _TRIAL_ROWS), np.random.default_rng(0))
    n_sources = by_row_and_source(means, "means", None, trial).shape[1]
    populations = source_populations(sources, of_target, n_sources)
    names = _source_names(sources, n_sources)
    _refuse_reserved_columns([of_target, *populations])
    if ratio is None and all(each.is_same(of_target) for each in populations):
        ratio = _no_shift
    outcome_noise = as_noise(noise, errors, names)
    design = Design(
        RowFunction(partial(by_row_and_source, means, "means", names)),
        populations,
        of_target,
        outcome_noise,
        None if ratio is None else partial(_checked_ratio, ratio, names),
        names,
        None if draws is None else options.whole_number(draws, "draws", 20 * BATCHES),
    )
    outcome_noise.variances(trial, design.f(trial))  # so that faults are named at once
    if ratio is not None:
        design.ratio(trial)
    warn_of_repeats([*populations, of_target])
    return design


def _no_shift(x: Array) -> Array:
    return np.ones(len(x))


def _source_names(sources: Any, n_sources: int) -> tuple[str, ...]:
    if not isinstance(sources, Mapping):
        return default_sources(n_sources)
    if others := [name for name in sources if not isinstance(name, str)]:
        raise DrolTypeError(
            f"The keys of `sources` name the sources, and must be text, not {listing(others)}. "
            "Apply `str` to them, or give a list."
        )
    return tuple(map(str, sources))


def _refuse_reserved_columns(populations: list[Population]) -> None:
    for population in populations:
        if reserved := {"source", "y"} & set(population.columns or ()):
            raise DrolValueError(
                f"The table of {population.owner} has the column {listing(sorted(reserved))}. A "
                "design takes covariates alone, and makes its own outcomes."
            )


def _checked_ratio(function: Any, sources: tuple[str, ...], x: Array) -> Array:
    ratios = by_row_and_source(function, "ratio", sources, x)
    if ratios.min() < 0:
        raise DrolValueError("`ratio` is a ratio of densities, and cannot be negative.")
    return ratios[:, 0] if ratios.shape[1] == 1 else ratios
