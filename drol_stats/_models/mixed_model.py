"""The source-specific deviations from a pooled model, under one ridge penalty for all sources.

As in a mixed model, the deviations δ_l are draws from N(0, τ²I), on columns that are standardised
within sources by one scale for all. Their predictions minimise Σ (y − a − x·δ)² + ‖δ‖² σ² / τ²,
so a small source is shrunk more. τ² / σ² maximises the restricted likelihood of all sources
together (Patterson and Thompson 1971).
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from drol_stats._models.linear import LinearModel, model_of
from drol_stats._rows import Rows
from drol_stats._solver.left_out import Components, left_out_squares
from drol_stats._solver.problem import Path, Problem, SeparationError, Standardised
from drol_stats._solver.ridge import Span, Spectrum, positive_part, principal_components
from drol_stats._solver.subproblem import Penalty
from drol_stats._types import Array

# τ² / σ², over the mean eigenvalue of a source's X'X. It runs from full pooling to almost none.
_GRID = np.geomspace(1e-5, 1e7, 61)
_MOST_STEPS = 60
_STEPS_THAT_CHOOSE = 8
_LONGEST_STEP = 3.0  # in the linear predictor
_SETTLED = 1e-6
_LEAST_CURVATURE = 1e-8
_PRIOR_DEGREES = 10  # with which a source's dispersion is drawn towards the median one


def shared_deviations(
    problems: Sequence[Problem], observed: Array | None = None
) -> list[LinearModel]:
    """Return each source's deviation from the pooled model, under a common variance ratio.

    Each problem is one source's regression, with the pooled model as its offset. If only a share of
    a column is `observed`, its scale is that of those cells.
    """
    scale = Standardised(tuple(problem.columns.blocks[0] for problem in problems)).moments.scale
    scale = scale if observed is None else scale / np.sqrt(observed)
    has_likelihood = _has_likelihood(problems)
    sources = [_Source.of(problem, scale) for problem in problems]
    if not problems[0].family.is_linear:
        return _by_quasi_likelihood(sources, has_likelihood)
    spectra, parts = [Spectrum.of(source.problem) for source in sources], []
    for source, spectrum in zip(sources, spectra, strict=True):
        own, total = Components.of(spectrum), source.rows.sampling.total_weight
        unit = source.problem.scaling.unit * np.sqrt(total / len(own.y))
        parts.append(own._replace(values=own.values * source.stretch, y=own.y * unit))
    ratio = _best_ratio(parts, has_likelihood, known_noise=False)
    paths = [
        spectrum.path(source.penalty(ratio)) if ratio else source.problem.null_path()
        for source, spectrum in zip(sources, spectra, strict=True)
    ]
    return [source.model(path, ratio) for source, path in zip(sources, paths, strict=True)]


class _Source(NamedTuple):
    """One source's ridge regression, whose penalty factors put its columns on the common scale."""

    problem: Problem
    stretch: float
    """The factor that links the solver's penalty λ to the variances: σ² / τ² = stretch · λ."""

    @classmethod
    def of(cls, problem: Problem, scale: Array) -> "_Source":
        columns, is_free = problem.columns, problem.factors == 0
        factors = np.where(columns.varies, (scale * columns.inverse_scale) ** 2, 1.0) * ~is_free
        problem = replace(problem, penalty=Penalty(alpha=0, factors=factors))
        return cls(problem, columns.blocks[0].sampling.total_weight / (factors.mean() or 1))

    @property
    def rows(self) -> Rows:
        return self.problem.columns.blocks[0]

    def penalty(self, ratio: float) -> Array:
        """Return the ridge penalty, on glmnet's scale, for this variance ratio τ² / σ²."""
        return np.array([self.problem.unit / (ratio * self.stretch) if ratio else np.inf])

    def model(self, path: Path, ratio: float) -> LinearModel:
        return replace(model_of(self.problem, path, "ridge"), penalty=self.penalty(ratio).item())


class _Working:
    """One source's linear predictor, and the weighted regression that gives Newton's next one."""

    def __init__(self, source: _Source, has_likelihood: bool) -> None:
        self.source, self._has_likelihood, problem = source, has_likelihood, source.problem
        self._span, self._sampling = Span.of(problem), source.rows.sampling
        self._unit = np.sqrt(source.stretch / self._sampling.total_weight)
        self._columns = self._span.columns * self._unit
        self._free = problem.columns.design(problem.free)
        self.link = np.full(
            len(self._free), 0.0 if problem.family.has_event else problem.constant_fit
        )

    def _moments(self) -> tuple[Array, Array]:
        """Return y − μ and V(μ)."""
        problem = self.source.problem
        mean = problem.family.mean(problem.offset + self.link)
        return problem.response - mean, np.maximum(problem.family.variance(mean), _LEAST_CURVATURE)

    def pearson(self) -> float:
        residuals, curvature = self._moments()
        return len(residuals) * self._sampling.shares @ (residuals**2 / curvature)

    def linearise(self, dispersion: float, decompose: bool) -> Components | None:
        """Set up the regression at the present link, and return its components if asked to."""
        (residuals, curvature), self._dispersion = self._moments(), dispersion
        sampling = self._sampling.reweighted(curvature / dispersion)
        self._root = root = np.sqrt(sampling.weights_or_ones)[:, None]
        free, self._response = self._free * root, self.link + residuals / curvature
        basis = np.linalg.qr(free)[0] if free.shape[1] > 1 else free / np.linalg.norm(free)
        z, y = self._columns * root, self._response * root[:, 0]
        z -= basis @ (basis.T @ z)
        self._z, self._y, self._parts = z, y - basis @ (y @ basis), None
        if not decompose:
            return None
        if self._has_likelihood and z.shape[1] < len(z) - 1:
            # The likelihood needs only the outcome's coordinates along the components.
            values, v = positive_part(z.T @ z)
            u, y, self._rows = (
                np.eye(len(values)),
                self._y @ z @ v / np.sqrt(values),
                (v * np.sqrt(values)).T,
            )
        else:
            (u, values), y, self._rows = principal_components(z.copy()), self._y, z
        self._parts = Components(u, values, y, basis[:, 1:], sampling, np.zeros(len(y), int))
        return self._parts

    def step(self, ratio: float) -> float:
        """Move towards the regression's fit, and return how far that lies."""
        z, y, parts = self._z, self._y, self._parts
        if parts is not None:
            dual = parts.u @ (parts.y @ parts.u * ratio / (1 + ratio * parts.values))
            self._slopes = dual @ self._rows
        else:
            self._slopes = np.linalg.solve(ratio * z.T @ z + np.eye(z.shape[1]), ratio * y @ z)
        move = self._response - (y - z @ self._slopes) / self._root[:, 0] - self.link
        length = float(np.abs(move).max())
        self.link = self.link + move * _LONGEST_STEP / max(length, _LONGEST_STEP)
        return length

    def model(self, ratio: float) -> LinearModel:
        unpenalised = np.linalg.lstsq(self._free, self.link - self._columns @ self._slopes)[0]
        theta = np.append(unpenalised, self._slopes * self._unit)
        return self.source.model(
            self._span.path(np.zeros(1), theta[None]), ratio / self._dispersion
        )


def _by_quasi_likelihood(sources: Sequence[_Source], has_likelihood: bool) -> list[LinearModel]:
    """Fit the deviations by penalised quasi-likelihood (Breslow and Clayton 1993).

    Each Newton step is a linear mixed model. The variance ratio is chosen anew in the first few
    steps, and is then held fixed so that the steps converge. So is each source's dispersion, which
    divides its working weights unless the outcome is binary.
    """
    working = [_Working(source, has_likelihood) for source in sources]
    ratio, dispersions, used = 0.0, np.ones(len(sources)), np.zeros(len(sources))
    for step in range(_MOST_STEPS):
        chooses = step < _STEPS_THAT_CHOOSE
        if chooses and not sources[0].problem.family.has_event:
            dispersions = _dispersions(working, used)
        pairs = zip(working, dispersions, strict=True)
        if parts := [*filter(None, [own.linearise(phi, chooses) for own, phi in pairs])]:
            ratio = _best_ratio(parts, has_likelihood, known_noise=True)
            used = np.array([_effective_slopes(own, ratio) for own in parts])
        if (
            max([own.step(ratio) for own in working]) ** 2 < _SETTLED
        ):  # about the error that is left
            return [own.model(ratio) for own in working]
    raise SeparationError(
        "the deviations did not settle. If `unpenalized` columns separate a source's outcomes, "
        "penalise them; otherwise use borrow=True."
    )


def _effective_slopes(parts: Components, ratio: float) -> float:
    """Return the trace of the hat matrix, without the intercept."""
    return parts.free_basis.shape[1] + float(np.sum(1 - 1 / (1 + ratio * parts.values)))


def _dispersions(working: Sequence[_Working], used: Array) -> Array:
    """Return each source's Pearson dispersion, after a fit that `used` so many slopes."""
    squares = np.array([own.pearson() for own in working])
    degrees = ([len(own.link) - 1 for own in working] - used).clip(1)
    typical = np.median(squares / degrees) or 1.0
    return (squares + _PRIOR_DEGREES * typical) / (degrees + _PRIOR_DEGREES)


def _has_likelihood(problems: Sequence[Problem]) -> bool:
    """Whether each source's rows are independent and of equal weight, as the likelihood assumes."""
    sampling = [problem.columns.sampling for problem in problems]
    return not any(part.is_weighted or part.count < part.n_rows for part in sampling)


def _best_ratio(sources: Sequence[Components], has_likelihood: bool, known_noise: bool) -> float:
    """Estimate τ² / σ² by restricted likelihood, or else by leave-one-cluster-out error.

    The components are those of √W X, with the columns on their common scale. The estimate is zero
    if the smallest ratio on the grid is the best.
    """
    eigenvalues = np.concatenate([own.values for own in sources])
    if not len(eigenvalues) or not any(own.y.any() for own in sources):
        return 0.0
    grid = _GRID / eigenvalues.mean()
    if not has_likelihood:
        squares = np.zeros(len(grid))
        for own in (own for own in sources if own.sampling.count > 1):
            squares += sum(batch.sum(axis=0) for _, batch in left_out_squares(own, 1 / grid))
        return float(grid[best]) if (best := int(np.argmin(squares))) else 0.0

    along = [own.y @ own.u for own in sources]
    squares = np.concatenate(along) ** 2
    rest = np.concatenate([own.y - own.u @ c for own, c in zip(sources, along, strict=True)])
    freedom = sum(len(own.y) - 1 - own.free_basis.shape[1] for own in sources)

    def deviance(ratios: Array) -> Array:
        """Return minus twice the restricted log-likelihood, less a constant.

        Along an eigenvector of a source's XX' with eigenvalue d, the outcome's variance is
        σ² + τ²d. If the noise is known, σ² is 1.
        """
        inflation = 1 + np.multiply.outer(ratios, eigenvalues)
        misfit = rest @ rest + 1 / inflation @ squares
        return np.log(inflation).sum(axis=-1) + (
            misfit if known_noise else freedom * np.log(misfit)
        )

    if not (best := int(np.argmin(deviance(grid)))):
        return 0.0
    bounds = np.log(grid[[best - 1, min(best + 1, len(grid) - 1)]])
    return float(
        np.exp(scipy.optimize.minimize_scalar(lambda log: deviance(np.exp(log)), bounds=bounds).x)
    )
