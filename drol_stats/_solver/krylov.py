"""Ridge's path to a good approximation, from a few passes over the rows and no decomposition.

Ridge is solved within a span of slopes, which grows by the score that its solution leaves over. For
least squares that is the span of g, Hg, H²g, …, where g is the null model's score and H = Z'WZ.
In the other families it follows the curvature as that changes along the path.
"""

from dataclasses import replace

import numpy as np

from drol_stats._families import POISSON
from drol_stats._solver.newton import Descent
from drol_stats._solver.problem import NO_SIGNAL, Path, Problem
from drol_stats._types import Array

_DIRECTIONS = 8
_DIRECTIONS_FOR_COUNTS = 16  # their variances have no bound, which makes H ill-conditioned
_AIM = 1e-2
_CLOSE = 0.3  # the error that is allowed in the slopes, as a share of their length


def approximate_ridge(problem: Problem, penalties: Array) -> Path:
    """Return the solutions at these falling penalties.

    The problem has one intercept, and its penalised columns share one factor.
    """
    columns, penalised = problem.columns, problem.penalised
    most = _DIRECTIONS_FOR_COUNTS if problem.family is POISSON else _DIRECTIONS
    factor, penalties = problem.factors[penalised].max(initial=0), penalties / problem.unit
    reduced, theta = replace(problem.on(problem.free), alpha=0), problem.null_fit
    descent, basis, fixed = Descent(reduced, theta), np.zeros((0, columns.width)), len(theta)
    thetas = np.zeros((len(penalties), 1 + columns.width))
    missed = np.inf  # ‖score‖ / ‖slopes‖. Over λ, it bounds the slopes' relative error
    for solution, penalty in zip(thetas, penalties, strict=True):
        theta = descent.penalised(penalty, _AIM)
        while len(basis) < min(most, penalised.sum()) and missed > _CLOSE * penalty * factor:
            score = columns.score(reduced.residuals(theta)[None])[0] * penalised
            score -= basis @ score @ basis
            missed = float(np.linalg.norm(score) / (np.linalg.norm(theta[fixed:]) or NO_SIGNAL))
            if missed <= _CLOSE * penalty * factor:
                break
            basis = np.vstack([basis, score / np.linalg.norm(score)])
            design = np.column_stack([reduced.design, columns.times(basis[-1])])
            factors = np.append(reduced.factors, factor)
            reduced = replace(reduced, design=design, factors=factors, sizes=factors)
            descent = Descent(reduced, np.append(theta, 0))
            theta = descent.penalised(penalty, _AIM)
        solution[0], solution[1:] = theta[0], theta[fixed:] @ basis
        solution[1 + problem.free] = theta[1:fixed]
    return problem.path(penalties, np.arange(columns.width), thetas)
