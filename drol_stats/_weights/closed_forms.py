"""The three losses as public functions of Γ."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from drol_stats._data import arrays, options
from drol_stats._messages import DrolValueError
from drol_stats._types import Array, Loss, Names
from drol_stats._weights.losses import LOSSES, Optimum, optimum, worst
from drol_stats._weights.region import Geometry
from drol_stats._weights.sets import (
    Ball,
    Box,
    BySource,
    ModelBall,
    Prior,
    as_gamma,
    as_noise,
    region_of,
)


@dataclass(frozen=True, eq=False)
class Solution:
    """The weights that do best in the worst case. Vectors are Series if Γ was a data frame.

    Attributes
    ----------
    weights : vector of shape (L,)
        The robust weights of the sources.
    value : float
        The worst-case reward, mean squared error or regret of these weights.
    gap : float
        A computed bound, from the dual problem, on the distance of `value` from the optimum.
    worst_mixture : vector of shape (L,)
        A mixture in the uncertainty set that attains the worst case. Under the reward and the
        squared error it is `weights` itself, as the two form a saddle point.
    singular : bool
        Whether Γ is singular.
    unique : bool
        False if other weights are as good. These are then the ones of least norm.
    vertices, multipliers : arrays of shape (J, L) and (J,), or None
        Under regret, the least favourable distribution: it gives probability `multipliers` to
        `vertices`, which are all equally far from the robust model, and has it as their mean.
    """

    weights: Any
    value: float
    gap: float
    worst_mixture: Any
    singular: bool
    unique: bool
    vertices: Array | None = None
    multipliers: Array | None = None


@dataclass(frozen=True, eq=False)
class WorstCase:
    """A model's worst `value` over an uncertainty set, and a `mixture` that attains it."""

    value: float
    mixture: Any


@dataclass(frozen=True, eq=False)
class RadiusPath:
    """The optimal weights and the worst-case value at each radius of an uncertainty set.

    `weights` is a DataFrame of radius by source, and `value` is a Series by radius.
    """

    weights: pd.DataFrame
    value: pd.Series


def reward_weights(gamma: ArrayLike | pd.DataFrame, prior: Prior | None = None) -> Solution:
    r"""The weights with the largest worst-case reward (Theorem 2.1).

    $q^* = \arg\min_{q \in H} q^\top \Gamma q$, and the minimum is the worst-case reward. For two
    sources, $q_1 = (\Gamma_{22} - \Gamma_{12}) / E(f_1 - f_2)^2$, clipped to $H$.

    Parameters
    ----------
    gamma : array or data frame of shape (L, L)
        Symmetric and positive semidefinite, up to 1e-7 of its largest entry.
    prior : Prior, optional
        The uncertainty set H; the simplex by default.

    Returns
    -------
    Solution

    Examples
    --------
    >>> import drol_stats as ds
    >>> ds.reward_weights([[1, 0], [0, 3]]).weights
    array([0.75, 0.25])
    """
    return _solve("reward", gamma, prior, None)


def squared_error_weights(
    gamma: ArrayLike | pd.DataFrame, noise_variance: Any, prior: Prior | None = None
) -> Solution:
    r"""The weights with the least worst-case mean squared error (Proposition 2.1).

    $\arg\min_{q \in H} q^\top \Gamma q - q^\top (d + \sigma^2)$ with $d = \mathrm{diag}\,\Gamma$;
    minus the minimum is the worst-case error. For two sources,
    $q_1 = 1/2 + (\sigma_1^2 - \sigma_2^2) / 2 E(f_1 - f_2)^2$, clipped to $H$.

    Parameters
    ----------
    gamma, prior
        As in `reward_weights`.
    noise_variance : float, or vector by source
        Each source's noise variance, σ².

    Returns
    -------
    Solution

    Examples
    --------
    >>> import drol_stats as ds
    >>> ds.squared_error_weights([[1, 0], [0, 3]], [2, 1]).weights
    array([0.625, 0.375])
    """
    return _solve("squared_error", gamma, prior, noise_variance)


def regret_weights(gamma: ArrayLike | pd.DataFrame, prior: Prior | None = None) -> Solution:
    r"""The weights with the least worst-case regret (Proposition 2.2).

    $\arg\min_c \max_{v \in H} (v - c)^\top \Gamma (v - c)$: the Chebyshev centre of the set $H$,
    whose squared radius is the worst-case regret. For two sources it is the midpoint of $H$.

    Parameters
    ----------
    gamma : array or data frame of shape (L, L)
        The Gram matrix Γ of the source models.
    prior : Prior, optional
        A polyhedron of at most 50,000 vertices, a ball that lies inside the simplex, or for up to
        16 sources any `Ball` or `ModelBall`. Other curved sets are refused.

    Returns
    -------
    Solution

    Examples
    --------
    >>> import drol_stats as ds
    >>> ds.regret_weights([[1, 0], [0, 3]], ds.Box(upper=[0.6, 1])).weights
    array([0.3, 0.7])
    """
    return _solve("regret", gamma, prior, None)


def worst_case(
    weights: Any,
    gamma: ArrayLike | pd.DataFrame,
    loss: Loss = "reward",
    prior: Prior | None = None,
    *,
    noise_variance: Any = None,
) -> WorstCase:
    r"""Score any mixture $w$ of the source models in the worst case over an uncertainty set.

    The reward is $\min_{q \in H} 2 q^\top \Gamma w - w^\top \Gamma w$, the squared error is
    $\max_{q \in H} \sum_l q_l (\sigma_l^2 + \|f_l - f_w\|^2)$, and the regret is
    $\max_{q \in H} (q - w)^\top \Gamma (q - w)$.

    Parameters
    ----------
    weights : vector by source
        A point of the simplex, which need not lie in the uncertainty set.
    gamma, loss, prior, noise_variance
        As in the functions that find the weights.

    Returns
    -------
    WorstCase

    Examples
    --------
    >>> import drol_stats as ds
    >>> ds.worst_case([0.5, 0.5], [[1, 0], [0, 3]])
    WorstCase(value=0.0, mixture=array([1., 0.]))
    """
    geometry, labels, names, noise = _read(loss, gamma, noise_variance)
    given = BySource.of(weights, "`weights`").on_simplex().aligned(names)[0]
    value, mixture = worst(loss, geometry, region_of(prior, names, geometry), given, noise)
    return WorstCase(value, _labelled(mixture, labels))


def radius_path(
    gamma: ArrayLike | pd.DataFrame,
    radii: Any,
    center: Any = None,
    loss: Loss = "reward",
    *,
    shape: str = "ball",
    noise_variance: Any = None,
) -> RadiusPath:
    r"""The weights and the worst-case value as an uncertainty set grows around its centre.

    Solves the loss on $H_\rho = \{q : \|q - \text{center}\| \le \rho\}$ for each radius $\rho$.

    Parameters
    ----------
    gamma, loss, noise_variance
        As in the functions that find the weights.
    radii : vector
        The radii of the balls.
    center : vector by source, optional
        Equal weights by default.
    shape : "ball", "model_ball" or "box"
        The norm: Euclidean, that of Γ, or the largest difference in any weight. Under regret
        with over 16 sources, only the box can grow past the edge of the simplex.

    Returns
    -------
    RadiusPath

    Examples
    --------
    >>> import drol_stats as ds
    >>> ds.radius_path([[1, 0], [0, 3]], [0, 0.1, 0.5], shape="box").weights[0].round(3).tolist()
    [0.5, 0.6, 0.75]
    """
    geometry, _, names, noise = _read(loss, gamma, noise_variance)

    def solver(prior: Prior) -> Optimum:
        return optimum(loss, geometry, region_of(prior, names, geometry), noise)

    return along_radii(solver, names, radii, center, shape)


def along_radii(
    solver: Callable[[Prior], Optimum], names: Names, radii: Any, center: Any, shape: str
) -> RadiusPath:
    options.choice(shape, "shape", ("ball", "model_ball", "box"))
    grid = arrays.as_outcome(np.atleast_1d(radii), "`radii`")
    if not len(grid) or grid.min() < 0:
        raise DrolValueError("`radii` must hold at least one radius, and none that is negative.")
    middle = np.full(len(names), 1 / len(names))
    if center is not None:
        middle = BySource.of(center, "`center`").on_simplex().aligned(names)[0]
    found = []
    for radius in grid:
        ball = Ball if shape == "ball" else ModelBall
        prior = Box(middle - radius, middle + radius) if shape == "box" else ball(middle, radius)
        found.append(solver(prior))
    index = pd.Index(grid, name="radius")
    return RadiusPath(
        pd.DataFrame([each.weights for each in found], index, source_index(names)),
        pd.Series([each.value for each in found], index, name="value"),
    )


def source_index(names: Names) -> pd.Index:
    return pd.Index(names, name="source", tupleize_cols=False)


def as_solution(found: Optimum, geometry: Geometry, labels: Names | None) -> Solution:
    return Solution(
        _labelled(found.weights, labels),
        found.value,
        found.gap,
        _labelled(found.worst_mixture, labels),
        geometry.is_singular(),
        found.unique,
        None if found.vertices is None else found.vertices.copy(),
        None if found.multipliers is None else found.multipliers.copy(),
    )


def _solve(
    loss: Loss, gamma: ArrayLike | pd.DataFrame, prior: Any, noise_variance: Any
) -> Solution:
    geometry, labels, names, noise = _read(loss, gamma, noise_variance)
    found = optimum(loss, geometry, region_of(prior, names, geometry), noise)
    return as_solution(found, geometry, labels)


def _read(
    loss: Loss, gamma: ArrayLike | pd.DataFrame, noise_variance: Any
) -> tuple[Geometry, Names | None, Names, Array | None]:
    options.choice(loss, "loss", LOSSES)
    matrix, labels = as_gamma(gamma)
    names = labels or tuple(range(len(matrix)))
    noise = as_noise(noise_variance, names) if loss == "squared_error" else None
    return Geometry.of(matrix), labels, names, noise


def _labelled(vector: Array, labels: Names | None) -> Any:
    if labels is None:
        return vector.copy()
    return pd.Series(vector, source_index(labels), name="weight", copy=True)
