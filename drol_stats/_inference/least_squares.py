"""Least squares or maximum likelihood with HC2 or CR2 errors, for a source that has enough rows.

A functional is x₀·a + x'β, for the source's intercept a and slopes β. Its *loadings* are (x₀, x).
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from drol_stats._data.sources import Source
from drol_stats._families import FAMILIES, Family
from drol_stats._inference.influence import Estimates
from drol_stats._messages import DrolValueError
from drol_stats._models.linear import LinearModel
from drol_stats._models.predicting import linear_predictor
from drol_stats._sampling import Sampling
from drol_stats._solver.dependent_columns import ALIASED
from drol_stats._solver.problem import Standardised
from drol_stats._types import Array

_ALONE = 1e-8  # one less a leverage that counts as 1
_OVERDISPERSED = 2.0  # Pearson's statistic over its degrees of freedom


@dataclass(frozen=True, eq=False)
class LeastSquares:
    """θ holds the linear predictor at the column means, and then the slopes."""

    source: int
    theta: Array
    column_means: Array
    sampling: Sampling
    directions: Array
    """θ̂'s error is their product with the errors of the rows. These are Pearson's, under a link."""
    adjusted: Array
    left_out: Array | None
    """HC3's `adjusted`, which is kept for overdispersed counts alone."""
    residuals: Array
    not_estimable: Array
    """A row for each direction in which θ, or its standard error, is not estimable."""
    first_order_bias: Array
    family: Family

    @classmethod
    def of(cls, position: int, source: Source, model: LinearModel) -> "LeastSquares":
        """`model` is the source's unpenalised fit."""
        columns, family = Standardised((source.x.rows,)), FAMILIES[model.family]
        aliased, sampling = np.array(model.aliased, dtype=int), columns.sampling
        kept = np.setdiff1d(np.arange(columns.width), aliased)
        if len(columns) <= len(kept) + 1:
            raise DrolValueError("its fit leaves no residual degrees of freedom.")
        means = family.mean(linear_predictor(model, source.x, "the source's model"))
        deviations = np.sqrt(family.variance(means).clip(np.finfo(float).tiny))
        roots = (columns.root_weights * deviations)[:, None]
        basis, triangle = np.linalg.qr((design := columns.design(kept)) * roots)
        directions = np.zeros((len(columns), 1 + columns.width))
        directions[:, np.append(0, 1 + kept)] = linalg.solve_triangular(triangle, basis.T).T
        units = np.append(1, np.where(columns.varies, columns.inverse_scale, 1))
        (adjusted, left_out), decided_alone = _without_leverage(basis, directions * units, sampling)

        # An aliased column is a combination of the kept ones. Their difference changes no mean.
        relations = directions.T @ (columns.design(aliased)[:, 1:] * roots)
        hidden = np.where(np.abs(relations.T) > ALIASED, -relations.T, 0)
        hidden[np.arange(len(aliased)), 1 + aliased] = 1

        # The jackknife gives the bias of order 1 / n that a wrong model or informative weights
        # cause. A link adds −½ Σ_i d_i √(w_i V_i) V'_i var(η̂_i) (Cordeiro and McCullagh 1991).
        residuals = (source.y - means) / deviations
        weighted = columns.root_weights * residuals
        bias = -weighted @ left_out
        if not family.is_linear:
            # Only counts, whose residuals have no bound, need the jackknife for that variance too.
            changes = sampling.sums(
                weighted[:, None] * (directions if family.has_event else left_out / units)
            )
            changes = changes[:, np.append(0, 1 + kept)]
            spread = np.sum(design @ (changes.T @ changes) * design, axis=1)
            bias -= (roots[:, 0] * family.variance_slope(means) * spread) @ directions * units / 2
        dispersion = sampling.mean(residuals**2) / (1 - (len(kept) + 1) / len(columns))
        is_overdispersed = (
            not (family.is_linear or family.has_event) and dispersion > _OVERDISPERSED
        )
        return cls(
            position,
            np.append(model.intercept + columns.moments.mean @ model.coef, model.coef),
            columns.moments.mean,
            sampling,
            directions * units * columns.root_weights[:, None],
            adjusted * columns.root_weights[:, None],
            left_out * columns.root_weights[:, None] if is_overdispersed else None,
            residuals,
            np.vstack([hidden * units, decided_alone]),
            bias,
            family,
        )

    def estimates(self, loadings: Array) -> Estimates:
        """`loadings` has a row for each functional, and the intercept's column first."""
        through_intercept = loadings[:, :1] * np.append(0, self.column_means)
        x = loadings - through_intercept
        sizes = (np.abs(loadings) + np.abs(through_intercept)) @ np.abs(self.not_estimable).T
        is_estimable = np.all(np.abs(x @ self.not_estimable.T) <= ALIASED * sizes, axis=1)
        values = np.where(is_estimable, x @ self.theta, np.nan)
        directions, adjusted = self.directions @ x.T, self.adjusted @ x.T
        found = Estimates.linear(
            self.source, values, directions, adjusted, self.residuals, self.sampling
        )
        found = replace(found, first_order_bias=x @ self.first_order_bias)
        if self.left_out is not None:
            # Such a count draws the fit further towards itself than HC2 allows for. HC3 overshoots.
            of_hc3 = self.sampling.sums(self.left_out @ x.T * self.residuals[:, None])
            hc2, hc3 = (np.sum(own**2, axis=0) for own in (found.influence, of_hc3))
            found = replace(found, understated=(hc3 - hc2) / 2)
        # Under a link, the working weights already give rare events few degrees of freedom.
        return found if self.family.is_linear else replace(found, cumulants=0 * found.cumulants)

    @property
    def is_biased(self) -> bool:
        """Whether a log odds ratio's bias exceeds its standard error, as near separation."""
        errors = np.linalg.norm(self.directions, axis=0)
        return self.family.has_event and bool(np.any(np.abs(self.first_order_bias) > errors))


def _without_leverage(basis: Array, directions: Array, sampling: Sampling) -> tuple[Array, Array]:
    """Multiply each cluster's rows of `directions` by (I − H_gg)^(−1/2), and by its square.

    Here H = basis · basis'. The first undoes the shrinkage of residuals by their own rows, and the
    second gives the effect of leaving a cluster out. A cluster of leverage 1 leaves no residual, so
    the last result has a row for each, with what it alone adds to each estimate.
    """
    adjusted, alone = np.array([directions, directions]), []
    for rows in sampling.rows_by_size():
        # H_gg = B_g B_g', so the SVD of a cluster's rows B_g gives its eigenvectors and leverages.
        if rows.shape[1] == 1:
            vectors, roots = np.ones((len(rows), 1, 1)), np.linalg.norm(basis[rows], axis=2)
        else:
            vectors, roots, _ = np.linalg.svd(basis[rows], full_matrices=False)
        along = vectors.mT @ directions[rows]
        left = 1 - roots**2
        factors = (left > _ALONE) / np.sqrt(left.clip(_ALONE))
        for power, own in enumerate(adjusted, start=1):
            own[rows] += vectors @ ((factors**power - 1)[..., None] * along)
        alone.append(along[left <= _ALONE])
    decided = np.vstack(alone)
    decided[np.abs(decided) < ALIASED * np.linalg.norm(directions, axis=0)] = 0
    return adjusted, decided[decided.any(axis=1)]
