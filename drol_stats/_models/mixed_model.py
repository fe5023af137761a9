"""The source-specific deviations from a pooled model, under one ridge penalty for all sources.

As in a mixed model, the deviations δ_l are draws from N(0, τ²I), on columns that are standardised
within sources by one scale for all. Their predictions minimise Σ (y − a − x·δ)² + ‖δ‖² σ² / τ²,
so a small source is shrunk more. τ² / σ² maximises the restricted likelihood of all sources
together (Patterson and Thompson 1971).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from drol_stats._models.linear import LinearModel
from drol_stats._rows import Rows, stack
from drol_stats._solver.left_out import left_out_error
from drol_stats._solver.problem import Problem, SeparationError, Standardised
from drol_stats._solver.ridge import Spectrum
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


@dataclass(frozen=True, eq=False)
class _Deviation:
    """One source's regression, for any variance ratio τ² / σ²."""

    spectrum: Spectrum
    stretch: float
    """The factor that links the solver's penalty λ to the variances: σ² / τ² = stretch · λ."""

    @classmethod
    def of(cls, problem: Problem, scale: Array) -> "_Deviation":
        """Decompose one source's problem. `scale` is the columns' common standard deviation."""
        columns = problem.columns
        is_free = problem.factors == 0
        factors = np.where(columns.varies, (scale * columns.inverse_scale) ** 2, 1.0) * ~is_free
        problem = replace(problem, penalty=Penalty(alpha=0, factors=factors))
        total_weight = columns.blocks[0].sampling.total_weight
        return cls(Spectrum.of(problem), total_weight / (factors.mean() or 1))

    @property
    def eigenvalues(self) -> Array:
        """The eigenvalues of X'WX, with the columns on their common scale."""
        return self.spectrum.values * self.stretch

    @property
    def outcome(self) -> Array:
        """The outcome's residuals on the intercept and the free columns, times √weight."""
        problem = self.spectrum.problem
        mean_weight = problem.columns.blocks[0].sampling.total_weight / len(problem.columns)
        return self.spectrum.y * problem.scaling.unit * np.sqrt(mean_weight)

    @property
    def degrees_of_freedom(self) -> int:
        problem = self.spectrum.problem
        return len(problem.columns) - 1 - len(problem.free)

    def penalties(self, ratios: Array) -> Array:
        """Return the ridge penalties, on glmnet's scale, for these variance ratios τ² / σ²."""
        return self.spectrum.problem.unit / (ratios * self.stretch)

    def effective_parameters(self, ratio: float) -> float:
        """Return the trace of the hat matrix, without the intercept."""
        signal = ratio * self.eigenvalues
        return len(self.spectrum.problem.free) + float(np.sum(signal / (1 + signal)))

    def model(self, ratio: float) -> LinearModel:
        if ratio:
            path = self.spectrum.path(self.penalties(np.array([ratio])))
        else:
            path = replace(self.spectrum.problem.null_path(), penalties=np.array([np.inf]))
        return LinearModel(path.intercepts[0], path.coef(0), float(path.penalties[0]), "ridge")


def shared_deviations(
    problems: Sequence[Problem], observed: Array | None = None
) -> list[LinearModel]:
    """Return each source's deviation from the pooled model, under a common variance ratio.

    Each problem is one source's regression, with the pooled model as its offset. If only a share of
    a column is `observed`, its scale is that of those cells.
    """
    scale = Standardised(tuple(problem.columns.blocks[0] for problem in problems)).moments.scale
    scale = scale if observed is None else scale / np.sqrt(observed)
    if not problems[0].family.is_linear:
        return _by_quasi_likelihood(problems, scale)
    deviations = [_Deviation.of(problem, scale) for problem in problems]
    ratio = _best_ratio(deviations, _has_likelihood(problems), known_noise=False)
    return [deviation.model(ratio) for deviation in deviations]


def _by_quasi_likelihood(problems: Sequence[Problem], scale: Array) -> list[LinearModel]:
    """Fit the deviations by penalised quasi-likelihood (Breslow and Clayton 1993).

    Each Newton step is a linear mixed model. The variance ratio is chosen anew in the first few
    steps, and is then held fixed so that the steps converge. So is each source's dispersion, which
    divides its working weights unless the outcome is binary.
    """
    has_likelihood = _has_likelihood(problems)
    blocks = [stack(problem.columns.blocks) for problem in problems]
    links = [np.zeros(len(rows)) for rows in blocks]
    ratio, dispersions, used = 0.0, np.ones(len(problems)), np.zeros(len(problems))
    is_binary = problems[0].family.has_event
    if not is_binary:
        links = [link + problem.constant_fit for link, problem in zip(links, problems, strict=True)]
    for step in range(_MOST_STEPS):
        if step < _STEPS_THAT_CHOOSE and not is_binary:
            dispersions = _dispersions(problems, links, used)
        working = map(_linearised, problems, blocks, links, dispersions)
        deviations = [_Deviation.of(problem, scale) for problem in working]
        if step < _STEPS_THAT_CHOOSE:
            ratio = _best_ratio(deviations, has_likelihood, known_noise=True)
            used = np.array([deviation.effective_parameters(ratio) for deviation in deviations])
        models = [deviation.model(ratio) for deviation in deviations]
        longest = 0.0
        for model, rows, link in zip(models, blocks, links, strict=True):
            move = model.intercept + rows.times(model.coef) - link
            length = float(np.abs(move).max())
            link += move * _LONGEST_STEP / max(length, _LONGEST_STEP)
            longest = max(longest, length)
        if longest**2 < _SETTLED:  # the error that a Newton step leaves is about its square
            return [replace(model, family=problems[0].family.name) for model in models]
    raise SeparationError(
        "the deviations did not settle. If `unpenalized` columns separate a source's outcomes, "
        "penalise them; otherwise use borrow=True."
    )


def _dispersions(problems: Sequence[Problem], links: Sequence[Array], used: Array) -> Array:
    """Return each source's Pearson dispersion, after a fit that `used` so many slopes."""
    squares = np.zeros(len(problems))
    for s, (problem, link) in enumerate(zip(problems, links, strict=True)):
        mean = problem.family.mean(problem.offset + link)
        pearson = (problem.response - mean) ** 2 / problem.family.variance(mean).clip(
            _LEAST_CURVATURE
        )
        squares[s] = len(link) * problem.columns.shares @ pearson
    degrees = ([len(link) - 1 for link in links] - used).clip(1)
    typical = np.median(squares / degrees) or 1.0
    return (squares + _PRIOR_DEGREES * typical) / (degrees + _PRIOR_DEGREES)


def _linearised(problem: Problem, rows: Rows, link: Array, dispersion: float) -> Problem:
    """The weighted regression whose solution is Newton's next `link`."""
    assert problem.offset is not None
    mean = problem.family.mean(problem.offset + link)
    curvature = np.maximum(problem.family.variance(mean), _LEAST_CURVATURE)
    response = link + (problem.response - mean) / curvature
    weighted = rows.with_sampling(rows.sampling.reweighted(curvature / dispersion))
    return Problem.regression([weighted], response, problem.penalty.factors)


def _has_likelihood(problems: Sequence[Problem]) -> bool:
    """Whether each source's rows are independent and of equal weight, as the likelihood assumes."""
    sampling = [problem.columns.sampling for problem in problems]
    return not any(part.is_weighted or part.count < part.n_rows for part in sampling)


def _best_ratio(deviations: Sequence[_Deviation], has_likelihood: bool, known_noise: bool) -> float:
    """Estimate τ² / σ² by restricted likelihood, or else by leave-one-cluster-out error.

    The estimate is zero if the smallest ratio on the grid is the best.
    """
    eigenvalues = np.concatenate([deviation.eigenvalues for deviation in deviations])
    if not len(eigenvalues) or not any(deviation.outcome.any() for deviation in deviations):
        return 0.0
    grid = _GRID / eigenvalues.mean()
    if not has_likelihood:
        best = int(np.argmin(_left_out_squares(deviations, grid)))
        return float(grid[best]) if best else 0.0
    likelihood = _Likelihood.of(deviations, known_noise)
    best = int(np.argmin([likelihood.deviance(ratio) for ratio in grid]))
    if not best:
        return 0.0
    from scipy.optimize import minimize_scalar

    bounds = np.log(grid[[best - 1, min(best + 1, len(grid) - 1)]])
    found = minimize_scalar(lambda log: likelihood.deviance(np.exp(log)), bounds=bounds)
    return float(np.exp(found.x))


@dataclass(frozen=True, eq=False)
class _Likelihood:
    """The restricted likelihood of the variance ratio τ² / σ², over all sources.

    Along an eigenvector of a source's XX' with eigenvalue d, the outcome's variance is σ² + τ²d.
    """

    eigenvalues: Array
    squares: Array
    """The squares of the outcome's coordinates along the eigenvectors."""
    unspanned: float
    """The outcome's sum of squares outside the span of the eigenvectors."""
    degrees_of_freedom: int | None
    """The degrees of freedom with which σ² is estimated; None if σ² is known to be 1."""

    @classmethod
    def of(cls, deviations: Sequence[_Deviation], known_noise: bool) -> "_Likelihood":
        coordinates = [deviation.outcome @ deviation.spectrum.u for deviation in deviations]
        unspanned = sum(
            np.sum((deviation.outcome - deviation.spectrum.u @ along) ** 2)
            for deviation, along in zip(deviations, coordinates, strict=True)
        )
        eigenvalues = np.concatenate([deviation.eigenvalues for deviation in deviations])
        degrees_of_freedom = (
            None if known_noise else sum(deviation.degrees_of_freedom for deviation in deviations)
        )
        return cls(
            eigenvalues, np.concatenate(coordinates) ** 2, float(unspanned), degrees_of_freedom
        )

    def deviance(self, ratio: float) -> float:
        """Minus twice the restricted log-likelihood, less a constant."""
        inflation = 1 + ratio * self.eigenvalues
        squares = self.unspanned + np.sum(self.squares / inflation)
        misfit = (
            squares
            if self.degrees_of_freedom is None
            else self.degrees_of_freedom * np.log(squares)
        )
        return float(np.log(inflation).sum() + misfit)


def _left_out_squares(deviations: Sequence[_Deviation], ratios: Array) -> Array:
    """Return the weighted sum of squared leave-one-cluster-out errors of all sources, by ratio."""
    total = np.zeros(len(ratios))
    for deviation in deviations:
        sampling = deviation.spectrum.problem.columns.blocks[0].sampling
        if sampling.count > 1:
            mean, _ = left_out_error(deviation.spectrum, deviation.penalties(ratios))
            total += sampling.total_weight * mean
    return total
