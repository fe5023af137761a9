"""Standard errors for linear functionals of the robust model's coefficients."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtr, stdtr, stdtrit

from drol_stats._inference.covariance import Block
from drol_stats._inference.leverage import freedom
from drol_stats._inference.sampling import Draws
from drol_stats._inference.unbiased import Unbiased, by_debiased_lasso, by_least_squares
from drol_stats._inputs.sources import Source
from drol_stats._learners import plugins
from drol_stats._learners.outcome import OLS_ROWS_PER_COLUMN
from drol_stats._types import Array

_CURVATURE = 4.0  # the even part of the draws counts this many times more in the variance
_MARGIN = 0.25  # of the variance that the weights alone add, which rests on heavy-tailed ratios
_ROUNDING = 1e-7
_BLOCK_CELLS = 2**21
_JOINT_DRAWS = 4000


@dataclass(frozen=True, eq=False)
class Level:
    """Under `demean`: the target's column means, and the shares in which levels are averaged."""

    means: Array
    shares: Array


@dataclass(frozen=True, eq=False)
class Functionals:
    """Estimates, NaN where there is none, whose errors over `error` are as Student's t."""

    centre: Array
    error: Array
    freedom: Array
    largest: Array | None
    """Draws of the largest standardised error, if the intervals are to hold jointly."""

    def ends(self, level: float) -> Array:
        if self.largest is not None:
            sidak = level ** (1 / max(np.isfinite(self.centre).sum(), 1))
            drawn = 2 * ndtr(np.quantile(self.largest, level)) - 1
            level = np.clip(drawn, level, sidak) if (1 - level) * _JOINT_DRAWS > 20 else sidak
        half = stdtrit(self.freedom, (1 + level) / 2) * self.error
        return np.column_stack([self.centre - half, self.centre + half])

    @property
    def p_values(self) -> Array:
        """One less the level at which an interval just reaches zero."""
        with np.errstate(divide="ignore", invalid="ignore"):
            size = np.where(self.centre == 0, 0, np.abs(self.centre) / self.error)
        return 2 * stdtr(self.freedom, -size)


def needed_columns(loadings: Array) -> Array:
    """a + x·β = ȳ + (x − x̄)·β, so a loading on the intercept reaches every slope."""
    return np.flatnonzero(loadings[:, 1:].any(axis=0) | loadings[:, 0].any())


def unbiased(source: Source, learner: str, which: Array) -> Unbiased:
    rows, cluster = source.x.rows, source.x.cluster
    units = np.arange(len(rows)) if cluster is None else pd.factorize(cluster)[0]
    narrow = learner == "ols" or len(rows) >= OLS_ROWS_PER_COLUMN * rows.width
    with plugins.blame(f"No interval for source {source.name!r}"):
        return (by_least_squares if narrow else by_debiased_lasso)(rows, source.y, units, which)


def functionals(
    sources: Sequence[Source],
    parts: Sequence[Unbiased],
    loadings: Array,
    draws: Draws,
    level: Level | None,
    joint_seed: int | None = None,
) -> Functionals:
    """Draw Σ q_l θ_l with the errors of q̂ and θ̂ together. `loadings` has the intercept's first.

    A linear function of the errors changes its sign when they do. So the part of the draws that
    does not, their even part, shows how far a bound or a flat optimum bends the weights. There the
    draws' spread can fall short of the estimate's, and the even part counts for more.
    """
    which = needed_columns(loadings)
    splits = [_split(block, sources, parts) for block in draws.noise.blocks]
    step = max(1, _BLOCK_CELLS // max(len(draws.weights), *(len(s.y) for s in sources)))
    found, largest = [], np.zeros(_JOINT_DRAWS)
    for start in range(0, len(loadings), step):
        given = loadings[start : start + step, np.append(0, 1 + which)]
        centre, error, degrees, root = _some(sources, parts, given, which, draws, level, splits)
        found.append((centre, error, degrees))
        if joint_seed is not None:
            z = np.random.default_rng(joint_seed).standard_normal((_JOINT_DRAWS, len(root)))
            sizes = np.linalg.norm(root, axis=0)
            usable = np.isfinite(centre) & (sizes > 0)
            own = np.abs(z @ (root[:, usable] / sizes[usable])).max(axis=1, initial=0)
            largest = np.maximum(largest, own)
    centre, error, degrees = np.hstack([np.empty((3, 0)), *found])
    return Functionals(centre, error, degrees, None if joint_seed is None else largest)


def _split(block: Block, sources: Sequence[Source], parts: Sequence[Unbiased]) -> list[Array]:
    """For each member, θ̂'s error on the block's normals and then on normals of its own."""
    assert block.terms is not None
    each = []
    for k in block.members:
        own, cluster = pd.DataFrame(parts[k].influence), sources[k].x.cluster
        if cluster is not None:
            own = own.set_axis(pd.Index(pd.unique(cluster), dtype=object))
        each.append(own.reindex(block.terms.index, fill_value=0).to_numpy())
    influence, scale = np.hstack(each), np.linalg.norm(block.root, axis=0)
    scale[scale == 0] = 1
    basis = block.terms.to_numpy() / scale @ np.linalg.pinv(block.root / scale, rtol=1e-7)
    along = basis.T @ influence
    rest = np.linalg.qr(influence - basis @ along, mode="r")
    return np.hsplit(np.vstack([along, rest]), len(each))


def _some(
    sources: Sequence[Source],
    parts: Sequence[Unbiased],
    given: Array,
    which: Array,
    draws: Draws,
    level: Level | None,
    splits: Sequence[list[Array]],
) -> tuple[Array, Array, Array, Array]:
    """Centres, standard errors, degrees of freedom, and a root of the errors' covariance."""
    q, count = draws.weights, len(given)
    (drawn, mixed), unknown = np.zeros((2, len(q), count)), np.zeros(count, dtype=bool)
    # Under `demean` the weights multiply the departure from the target's mean row, and the fixed
    # shares multiply that row.
    pieces = [(q, given)]
    if level is not None:
        row = given[:, :1] * np.append(1, level.means[which])
        pieces = [(q, given - row), (np.broadcast_to(level.shares, q.shape), row)]
        drawn += np.outer(np.sum((level.shares - q) * draws.means, axis=1), given[:, 0])
    rest, roots, expected, degrees = np.zeros(count), [], [], []
    for block, z, split in zip(draws.noise.blocks, draws.normals, splits, strict=False):
        factors, errors = [], []
        for k, root in zip(block.members, split, strict=True):
            part, origin = parts[k], np.append(0, sources[k].x.rows.moments.mean[which])
            typical = np.zeros(given.shape)
            for weights, piece in pieces:
                own = piece - piece[:, :1] * origin
                size = np.abs(piece) + np.abs(piece[:, :1] * origin)
                unknown |= (
                    np.abs(own @ part.blind.T) > _ROUNDING * size @ np.abs(part.blind).T
                ).any(1)
                along, beyond = np.vsplit(root @ own.T, [z.shape[1]])
                mixed += weights[:, k, None] * (own @ part.estimates)
                drawn += weights[:, k, None] * (z @ along)
                typical += np.sqrt(np.mean(weights[:, k] ** 2)) * own
                factors.append(weights[:, k])
                errors.append(beyond)
            squares = part.by_unit @ (part.directions @ typical.T) ** 2
            expected.append(part.noise_variance * squares.sum(axis=0))
            degrees.append(freedom(squares, part.by_unit @ (part.adjusted @ typical.T) ** 2))
        moments = np.array(factors) @ np.transpose(factors) / len(q)
        rest += np.sum(np.tensordot(moments, errors, 1) * errors, axis=(0, 1))
        roots.append(np.tensordot(np.mean(factors, axis=1), errors, 1))
    drawn += mixed
    moves, mixed = ((values[1:] - values[0]) / draws.widening for values in (drawn, mixed))
    even = np.mean(np.split(moves, 2), axis=0)
    variance = rest.clip(0) + np.mean(moves**2 + _MARGIN * mixed**2, axis=0)
    variance += _CURVATURE * np.mean(even**2, axis=0)
    combined = _combined(np.array(expected), np.array(degrees), len(splits) < len(parts))
    return (
        np.where(unknown, np.nan, drawn[0]),
        np.where(unknown, np.nan, np.sqrt(variance)),
        np.minimum(combined, draws.units - 1),
        np.vstack([moves / np.sqrt(len(moves)), *roots]),
    )


def _combined(variances: Array, degrees: Array, dependent: bool) -> Array:
    """Satterthwaite's degrees of freedom for a sum. Sources that share clusters add none."""
    shares = variances / np.where(variances.any(axis=0), variances.sum(axis=0), 1)
    return 1 / np.sum(shares ** (1 if dependent else 2) / degrees, axis=0).clip(1e-12)
