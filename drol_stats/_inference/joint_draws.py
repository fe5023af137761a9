"""Draw the robust model's coefficients, Σ_l q_l θ_l, with the errors of q̂ and θ̂ together.

A source's rows decide both its θ̂ and its column of D, so those errors are dependent. Both are sums
over its clusters, or independent observations. The draws of D are made from some standard normals
z. Regressing θ̂'s influence on D's splits θ̂'s error into a part that is linear in z, which is
drawn with it, and an independent residual, whose variance is added exactly.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np
import pandas as pd

from drol_stats._inference.covariance import Block, loadings_on_normals
from drol_stats._inference.debiased import Debiased, SourceEstimates
from drol_stats._inference.draws import Draws
from drol_stats._inference.leverage import degrees_of_freedom
from drol_stats._inference.skewness import Cumulants, variance_shortfall
from drol_stats._types import Array

_CURVATURE = 4.0  # the even part of the draws counts this many times more in the variance
_MARGIN = 0.25  # of the variance that the weights alone add, which rests on heavy-tailed ratios


@dataclass(frozen=True, eq=False)
class TargetMean:
    """Under `demean`, the prediction at the target's mean row: `known` + Σ shares_l · f_l there."""

    mean_row: Array
    """The target's mean row: 1, and then the means of the columns."""
    shares: Array
    known: float


class Spread(NamedTuple):
    """The estimates and standard errors of m functionals.

    Both are NaN for a functional that is not estimable in some source.
    """

    centre: Array
    standard_error: Array
    degrees_of_freedom: Array
    root: Array
    """A matrix of m columns, whose cross product has the errors' correlations."""


class _Summand(NamedTuple):
    """One source's part of the functionals: its weight in each draw, times its estimates."""

    source: int
    weights: Array
    estimates: SourceEstimates

    @property
    def typical_weight(self) -> float:
        return float(np.sqrt(np.mean(self.weights**2)))


class _SplitError(NamedTuple):
    """The decomposition of θ̂'s error as z · `shared` + z₂ · `rest`, for independent normals z₂."""

    shared: Array
    rest: Array


@dataclass(frozen=True, eq=False)
class JointDraws:
    sources: Sequence[Debiased]
    draws: Draws
    target_mean: TargetMean | None

    def spread(self, loadings: Array) -> Spread:
        """Estimate the functionals, with their standard errors and degrees of freedom.

        `loadings` has a row for each functional, and the intercept's column first.
        """
        summands = self._summands(loadings)
        with_theta_fixed = np.zeros((len(self.draws.weights), len(loadings)))
        for summand in chain.from_iterable(summands):
            with_theta_fixed += np.outer(summand.weights, summand.estimates.values)
        shared_errors = np.zeros(with_theta_fixed.shape)
        rest_variance, rest_roots = np.zeros(len(loadings)), []
        *of_blocks, _of_target = self.draws.normals  # the target's rows do not enter θ̂
        for block, z in zip(self.draws.errors.blocks, of_blocks, strict=True):
            block_summands = [summand for source in block.members for summand in summands[source]]
            shared_errors += self._shared_errors(block_summands, z)
            variance, root = self._rest(block_summands)
            rest_variance += variance
            rest_roots.append(root)

        # The noise's variance is estimated from out-of-fold residuals, which hold the pilot's
        # error too. So the bias adds only the amount by which its variance exceeds the noise's.
        noise_variance = rest_variance.clip(0) + np.mean(
            self.draws.moves(shared_errors) ** 2, axis=0
        )
        bias_root = _excess_bias_root(list(chain.from_iterable(summands)), noise_variance)
        excess = np.sum(bias_root**2, axis=0)

        drawn = with_theta_fixed + self._of_target_mean(loadings) + shared_errors
        moves = self.draws.moves(drawn)
        variance = variance_of_draws(self.draws, drawn, with_theta_fixed)
        variance += rest_variance.clip(0) + excess + self._shortfall(summands)
        is_unknown = ~np.all([s.estimates.is_estimable for s in chain(*summands)], axis=0)
        # The excess rests on all the residuals, and so has many degrees of freedom.
        inflation = 1 + np.divide(excess, noise_variance, out=0 * excess, where=noise_variance > 0)
        return Spread(
            np.where(is_unknown, np.nan, drawn[0]),
            np.where(is_unknown, np.nan, np.sqrt(variance)),
            np.minimum(inflation**2 * self._degrees_of_freedom(summands), self.draws.clusters - 1),
            np.vstack([moves / np.sqrt(len(moves)), *rest_roots, bias_root]),
        )

    def _pieces(self, loadings: Array) -> list[tuple[Array, Array]]:
        """Return pairs of weights, of shape (draws, L), and the loadings that they multiply.

        Under `demean`, q multiplies the deviation from the target's mean row, and the fixed shares
        multiply that row.
        """
        q = self.draws.weights
        if self.target_mean is None or not loadings[:, 0].any():
            return [(q, loadings)]
        at_mean = loadings[:, :1] * self.target_mean.mean_row
        return [
            (q, loadings - at_mean),
            (np.broadcast_to(self.target_mean.shares, q.shape), at_mean),
        ]

    def _summands(self, loadings: Array) -> list[list[_Summand]]:
        pieces = self._pieces(loadings)
        return [
            [_Summand(s, weights[:, s], source.estimates(piece)) for weights, piece in pieces]
            for s, source in enumerate(self.sources)
        ]

    def _of_target_mean(self, loadings: Array) -> Array:
        """Return the known part of the target's mean, plus the error of estimating its mean row.

        The result has shape (draws, functionals), and is zero without `demean`.
        """
        q = self.draws.weights
        if self.target_mean is None:
            return np.zeros((len(q), len(loadings)))
        errors = np.sum((self.target_mean.shares - q) * self.draws.means, axis=1)
        return np.outer(self.target_mean.known + errors, loadings[:, 0])

    def _shared_errors(self, summands: Sequence[_Summand], z: Array) -> Array:
        """The part of Σ q_l θ̂_l's error that a block's normals z decide, in each draw."""
        total = np.zeros((len(z), len(summands[0].estimates.values)))
        for summand in summands:
            per_normal = self._split[summand.source].shared @ summand.estimates.coordinates.T
            total += summand.weights[:, None] * (z @ per_normal)
        return total

    def _rest(self, summands: Sequence[_Summand]) -> tuple[Array, Array]:
        """Return the variance of the error that is independent of z, and a square root of it.

        With r_s the root of summand s, the variance is Σ_st mean(q_s q_t) · r_s'r_t, where the mean
        is over the draws. The root is taken at the mean weights.
        """
        weights = np.array([summand.weights for summand in summands])
        roots = np.array(
            [
                self._split[summand.source].rest @ summand.estimates.coordinates.T
                for summand in summands
            ]
        )
        mean_products = weights @ weights.T / weights.shape[1]
        variance = quadratic_form(mean_products, roots)
        return variance, np.tensordot(weights.mean(axis=1), roots, 1)

    def _shortfall(self, summands: Sequence[Sequence[_Summand]]) -> Array:
        cumulants = []
        for source, own in zip(self.sources, summands, strict=True):
            sampling = source.sampling
            a = source.directions @ _typical_coordinates(own).T
            a *= np.sqrt(sampling.shares * sampling.n_rows)[:, None]
            cumulants.append(Cumulants.of(a, source.residuals, sampling))
        return variance_shortfall(cumulants)

    def _degrees_of_freedom(self, summands: Sequence[Sequence[_Summand]]) -> Array:
        """Return Satterthwaite's degrees of freedom for the sum over sources, 1 / Σ (v_l² / ν_l).

        Here v_l is source l's share of the variance, and ν_l its degrees of freedom. If sources
        share clusters, their errors may be dependent, and the bound Σ (v_l / ν_l) replaces that
        denominator.
        """
        variances, degrees = [], []
        for estimate, source_summands in zip(self.sources, summands, strict=True):
            typical = _typical_coordinates(source_summands)
            # Sampling weights leave the outcomes' variances equal, so those of the weighted rows
            # are in proportion to the weights.
            sampling, of_rows = estimate.sampling, estimate.sampling.weights_or_ones[:, None]
            squares = sampling.sums(of_rows * (estimate.directions @ typical.T) ** 2)
            adjusted = sampling.sums(of_rows * (estimate.adjusted @ typical.T) ** 2)
            variances.append(estimate.noise_variance * squares.sum(axis=0))
            degrees.append(degrees_of_freedom(squares, adjusted))
        total = np.sum(variances, axis=0)
        of_variance = np.array(variances) / np.where(total > 0, total, 1)
        are_independent = len(self.draws.errors.blocks) == len(self.sources)
        return 1 / np.sum(of_variance ** (2 if are_independent else 1) / degrees, axis=0).clip(
            1e-12
        )

    @cached_property
    def _split(self) -> dict[int, _SplitError]:
        found: dict[int, _SplitError] = {}
        for block in self.draws.errors.blocks:
            estimates = [self.sources[source] for source in block.members]
            found.update(zip(block.members, _split_errors(block, estimates), strict=True))
        return found


def _typical_coordinates(summands: Sequence[_Summand]) -> Array:
    return np.sum([s.typical_weight * s.estimates.coordinates for s in summands], axis=0)


def quadratic_form(matrix: Array, roots: Array) -> Array:
    """Return Σ_kl matrix_kl · roots_k'roots_l for each column, from roots of shape (L, rows, m)."""
    return np.sum(np.tensordot(matrix, roots, 1) * roots, axis=(0, 1))


def variance_of_draws(draws: Draws, drawn: Array, with_theta_fixed: Array) -> Array:
    """Return the variance of Σ q_l θ̂_l, from its draws with and without the errors of θ̂.

    A linear function of the errors changes its sign when they do. So the part of the moves that
    does not, their even part, shows how far a bound or a flat optimum bends the weights. There the
    draws' spread can fall short of the estimate's, so that part counts for more.
    """
    moves = draws.moves(drawn)
    with_errors, with_reversed_errors = np.split(moves, 2)
    even = (with_errors + with_reversed_errors) / 2
    return (
        np.mean(moves**2, axis=0)
        + _CURVATURE * np.mean(even**2, axis=0)
        + _MARGIN * np.mean(draws.moves(with_theta_fixed) ** 2, axis=0)
    )


def _excess_bias_root(summands: Sequence[_Summand], noise_variance: Array) -> Array:
    """Return a root of the bias's covariance, scaled down to its excess over the noise's variance.

    The pilots may all err alike, so the sources' biases are added before they are squared.
    """
    roots = [(s.typical_weight, s.estimates.bias_root) for s in summands]
    total = sum(weight * root for weight, root in roots if root is not None)
    if not isinstance(total, np.ndarray):
        return np.zeros((0, len(noise_variance)))
    variance = np.sum(total**2, axis=0)
    is_larger = variance > noise_variance
    share_of_noise = np.divide(
        noise_variance, variance, out=np.ones(len(variance)), where=is_larger
    )
    return total * np.sqrt(1 - share_of_noise)


def _split_errors(block: Block, estimates: Sequence[Debiased]) -> list[_SplitError]:
    assert block.influence is not None
    by_source = [
        pd.DataFrame(estimate.influence, estimate.sampling.labels) for estimate in estimates
    ]
    influence = np.hstack(
        [table.reindex(block.influence.index, fill_value=0) for table in by_source]
    )
    # Projecting on the basis gives θ̂'s influence = basis · shared + a residual, of root `rest`.
    basis = loadings_on_normals(block.influence.to_numpy(), block.root)
    shared = basis.T @ influence
    rest = np.linalg.qr(influence - basis @ shared, mode="r")
    ends = np.cumsum([table.shape[1] for table in by_source])[:-1]
    return list(map(_SplitError, np.hsplit(shared, ends), np.hsplit(rest, ends)))
