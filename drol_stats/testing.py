"""Hypothesis strategies, for property tests of your own estimators and of the theorems.

They need the extra ``drol-stats[testing]``. By default, all the strategies of one test draw the
same number of sources, from 2 to 5, so that a Γ, an uncertainty set and a design go together.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from drol_stats._data import options
from drol_stats._types import Array
from drol_stats._weights.sets import Ball, Box, Hull, ModelBall, Polytope, Prior, Simplex
from drol_stats.datasets._built_in import LinearDesign
from drol_stats.datasets._design import Design, Sample

try:
    from hypothesis import strategies as st
except ImportError as error:
    raise ImportError(
        "`drol_stats.testing` needs Hypothesis. Install it, or the extra `drol-stats[testing]`."
    ) from error

__all__ = ["designs", "gammas", "priors", "samples"]

_KINDS = ("simplex", "point", "box", "polytope", "hull", "ball", "model_ball")
_SEEDS = st.integers(0, 2**32 - 1)
_SHARED_SIZE = st.shared(st.integers(2, 5), key="drol_stats.testing: the number of sources")


def gammas(
    n_sources: int | st.SearchStrategy[int] | None = None, *, singular: bool = True
) -> st.SearchStrategy[Array]:
    r"""Matrices $\Gamma = B^\top B$ with a trace of 1, where column $l$ of $B$ is source $l$.

    Parameters
    ----------
    n_sources : int or strategy, optional
        The number of sources.
    singular : bool
        Include matrices of low rank, sources that are equal or nearly so, and eigenvalues that
        span 14 powers of ten. With False, the least eigenvalue is at least about 1e-5.

    Examples
    --------
    >>> from hypothesis import given
    >>> import drol_stats as ds
    >>> @given(ds.testing.gammas())
    ... def test_the_robust_reward_is_at_most_any_sources_own(gamma):
    ...     assert ds.reward_weights(gamma).value <= gamma.diagonal().min() + 1e-9
    >>> test_the_robust_reward_is_at_most_any_sources_own()
    """
    sizes = _whole_numbers(n_sources, "n_sources", _SHARED_SIZE)
    return _slopes(sizes, options.flag(singular, "singular")).map(lambda b: b.T @ b / np.sum(b**2))


def priors(
    n_sources: int | st.SearchStrategy[int] | None = None, *, kinds: Sequence[str] | None = None
) -> st.SearchStrategy[Prior]:
    r"""Uncertainty sets $H$ that every loss accepts, inside the simplex or touching its edge.

    Parameters
    ----------
    n_sources : int or strategy, optional
        The number of sources.
    kinds : sequence of str, optional
        Some of "simplex", "point", "box", "polytope", "hull", "ball" and "model_ball". The first
        five have `vertices`. The default is all of them.

    Examples
    --------
    >>> from hypothesis import given
    >>> import drol_stats as ds
    >>> @given(ds.testing.gammas(), ds.testing.priors())
    ... def test_a_prior_never_lowers_the_reward(gamma, prior):
    ...     assert ds.reward_weights(gamma, prior).value >= ds.reward_weights(gamma).value - 1e-8
    >>> test_a_prior_never_lowers_the_reward()
    """
    chosen = _KINDS if kinds is None else [kinds] if isinstance(kinds, str) else kinds
    checked = [options.choice(kind, "kinds", _KINDS) for kind in chosen]
    return _priors(_whole_numbers(n_sources, "n_sources", _SHARED_SIZE), checked)


def designs(
    n_sources: int | st.SearchStrategy[int] | None = None,
    *,
    p: int | st.SearchStrategy[int] | None = None,
    singular: bool = True,
) -> st.SearchStrategy[LinearDesign]:
    r"""Linear designs $f_l(x) = x^\top \beta_l$, whose truth is exact.

    They vary in their noise, in the correlation of their columns and in the target's shift.

    Parameters
    ----------
    n_sources : int or strategy, optional
        The number of sources.
    p : int or strategy, optional
        The number of covariates, from 6 to 9 by default. Only the first L + 1 have slopes, so a
        large p gives a sparse design.
    singular : bool
        As in `gammas`. With False the sources differ, but Γ is singular all the same if p < L.

    Examples
    --------
    >>> from hypothesis import given
    >>> import drol_stats as ds
    >>> @given(ds.testing.designs())
    ... def test_the_truth_has_no_error(design):
    ...     assert design.error(design.coef) < 1e-9
    >>> test_the_truth_has_no_error()
    """
    sizes = _whole_numbers(n_sources, "n_sources", _SHARED_SIZE)
    widths = _whole_numbers(p, "p", st.integers(6, 9))
    return _designs(_slopes(sizes, options.flag(singular, "singular")), widths)


def samples(
    design: Design | st.SearchStrategy[Design] | None = None,
    *,
    n: int | st.SearchStrategy[int] | None = None,
    n_target: int | st.SearchStrategy[int] | None = None,
) -> st.SearchStrategy[Sample]:
    r"""Samples $(x_l, y_l)_{l = 1}^L$ with target rows, each of which knows its `design`.

    Parameters
    ----------
    design : Design or strategy, optional
        The default is `designs()`.
    n, n_target : int or strategy, optional
        The rows of each source, drawn for each in turn, and of the target. The default is 60 to
        200.

    Examples
    --------
    >>> from hypothesis import given, settings
    >>> import drol_stats as ds
    >>> @settings(max_examples=5, deadline=None)
    ... @given(ds.testing.samples(), ds.testing.priors(kinds=["box"]))
    ... def test_the_weights_lie_in_the_prior(data, prior):
    ...     fit = ds.drol_fit(data.xs, data.ys, data.x_target, prior=prior)
    ...     assert fit.weights.to_numpy() in prior
    >>> test_the_weights_lie_in_the_prior()
    """
    chosen = designs() if design is None else design
    return _samples(
        st.just(chosen) if isinstance(chosen, Design) else chosen,
        _whole_numbers(n, "n", st.integers(60, 200)),
        _whole_numbers(n_target, "n_target", st.integers(60, 200)),
    )


def _whole_numbers(
    given: Any, argument: str, default: st.SearchStrategy[int]
) -> st.SearchStrategy[int]:
    if given is None:
        return default
    if isinstance(given, st.SearchStrategy):
        return given
    return st.just(options.whole_number(given, argument))


@st.composite
def _slopes(draw: st.DrawFn, sizes: st.SearchStrategy[int], singular: bool) -> Array:
    """The sources' slopes on orthonormal covariates, with a column for each source."""
    size, rng = draw(sizes), np.random.default_rng(draw(_SEEDS))
    rank = draw(st.integers(1, size)) if singular else size
    decades = draw(st.sampled_from([0, 2, 6, 14] if singular else [0, 2, 4]))
    directions = np.linalg.qr(rng.normal(size=(size, size)))[0][:rank]
    lengths = np.logspace(0, -decades / 2, rank) * rng.uniform(0.7, 1.4, rank)
    own = lengths[:, None] * directions
    shared = np.full((1, size), draw(st.sampled_from([0.0, 0.5, 1.0])))
    likeness = draw(st.sampled_from(["apart", "alike", "repeated"])) if singular else "apart"
    if likeness == "alike":
        return np.vstack([np.ones(size), draw(st.sampled_from([1e-2, 1e-5, 0.0])) * own])
    slopes = np.vstack([shared, own])
    return slopes[:, rng.integers(size, size=size)] if likeness == "repeated" else slopes


@st.composite
def _priors(draw: st.DrawFn, sizes: st.SearchStrategy[int], kinds: Sequence[str]) -> Prior:
    size, rng = draw(sizes), np.random.default_rng(draw(_SEEDS))
    kind = draw(st.sampled_from(kinds))
    centre = 0.5 / size + 0.5 * rng.dirichlet(np.ones(size))
    centre[rng.permutation(size)[: draw(st.integers(0, size - 1))]] = 0  # on a face, or at a vertex
    centre /= centre.sum()
    width = draw(st.sampled_from([0.02, 0.1, 0.3, 1.0]))
    if kind == "simplex":
        return Simplex()
    if kind == "point":
        return Hull([centre])
    if kind == "box":
        below, above = width * rng.uniform(0.2, 1, (2, size))
        return Box(centre - below, centre + above)
    if kind == "polytope":
        normals = rng.normal(size=(3, size))
        return Polytope(normals, normals @ centre + width * rng.uniform(0.2, 1, 3))
    if kind == "hull":
        others = rng.dirichlet(np.ones(size), 4)
        return Hull(np.vstack([centre, centre + width * (others - centre)]))
    return (Ball if kind == "ball" else ModelBall)(centre, width)


@st.composite
def _designs(
    draw: st.DrawFn, slopes: st.SearchStrategy[Array], widths: st.SearchStrategy[int]
) -> LinearDesign:
    p = draw(widths)
    used = _on_at_most(p, draw(slopes))
    coef = np.zeros((p, used.shape[1]))
    coef[: len(used)] = 2 * used
    rng = np.random.default_rng(draw(_SEEDS))
    direction = np.where(np.arange(p) < 3, rng.normal(size=p), 0)
    shift = draw(st.sampled_from([0.0, 0.5, 1.0])) * direction / np.linalg.norm(direction)
    noise = draw(st.sampled_from([1.0, 0.1, 3.0])) * rng.uniform(0.5, 1.5, coef.shape[1])
    return LinearDesign.from_coef(coef, shift, noise, draw(st.sampled_from([0.0, 0.5, -0.5])))


def _on_at_most(p: int, slopes: Array) -> Array:
    """Project the slopes on their first p principal directions, the best rank-p fit to Γ."""
    if len(slopes) <= p:
        return slopes
    directions = np.linalg.svd(slopes)[0][:, :p]
    return directions.T @ slopes


@st.composite
def _samples(
    draw: st.DrawFn,
    designs: st.SearchStrategy[Design],
    sizes: st.SearchStrategy[int],
    target_sizes: st.SearchStrategy[int],
) -> Sample:
    design = draw(designs)
    return design.sample([draw(sizes) for _ in design.sources], draw(target_sizes), draw(_SEEDS))
