"""Ridge's path to a good approximation, from a few passes over the rows and no decomposition.

At every penalty, ridge's slopes lie close to the span of g, Hg, H²g, …, where g is the null model's
score and H = Z'WZ. So ridge is solved within the span of the first few.
"""

from dataclasses import replace

import numpy as np

from drol_stats._solver.newton import Descent
from drol_stats._solver.problem import Path, Problem
from drol_stats._types import Array

_DIRECTIONS = 8
_AIM = 1e-2


def approximate_ridge(problem: Problem, penalties: Array) -> Path:
    """Return the solutions at these falling penalties. The problem has one intercept."""
    columns, penalised = problem.columns, problem.penalised
    basis, components = np.zeros((0, columns.width)), []
    direction = problem.null_score * penalised
    for _ in range(_DIRECTIONS):
        length = np.linalg.norm(direction)
        direction = direction - basis @ direction @ basis
        if not np.linalg.norm(direction) > 1e-8 * length:
            break
        basis = np.vstack([basis, direction / np.linalg.norm(direction)])
        components.append(columns.times(basis[-1]))
        direction = columns.score(components[-1][None])[0] * penalised

    free = problem.on(problem.free)
    factors = np.append(free.factors, np.ones(len(basis)))
    design = np.column_stack([free.design, *components])
    reduced = replace(free, design=design, alpha=0, factors=factors, sizes=factors)
    descent = Descent(reduced, np.append(problem.null_fit, np.zeros(len(basis))))
    penalties = penalties / problem.unit
    solutions = np.array([descent.penalised(penalty, _AIM) for penalty in penalties])

    unpenalised, coordinates = np.hsplit(solutions, [len(free.factors)])
    thetas = np.column_stack([unpenalised[:, 0], coordinates @ basis])
    thetas[:, 1 + problem.free] = unpenalised[:, 1:]
    return problem.path(penalties, np.arange(columns.width), thetas)
