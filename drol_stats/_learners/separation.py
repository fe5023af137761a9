"""A finite fit where the likelihood has no maximum.

That happens if all the outcomes lie at one end of their range, or if the columns predict some
of them perfectly. It never happens in the Gaussian family.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from drol_stats._errors import warn
from drol_stats._families import FAMILIES
from drol_stats._inputs.sources import Source
from drol_stats._learners.linear import LinearModel, warn_of_grid_end
from drol_stats._learners.penalised import lasso
from drol_stats._solver.penalty import Penalty
from drol_stats._solver.problem import Problem, SeparationError


def finite_fit(fit: Callable[[Problem], LinearModel], problem: Problem) -> LinearModel:
    """Apply `fit` to the blocks whose outcomes are not degenerate, and return a finite model.

    Each block of rows has an intercept of its own, and the model has their mean. Where the outcomes
    are separable, the scaled Lasso penalises every column instead.
    """
    informative = without_degenerate_blocks(problem)
    if informative is None:
        return constant_model(problem)
    try:
        return fit(informative)
    except SeparationError:
        return replace(lasso(replace(informative, penalty=Penalty())), separable=True)


def constant_model(problem: Problem) -> LinearModel:
    """Return an intercept-only model for degenerate outcomes, whose own intercept is infinite.

    It is fitted to the mean (n ȳ + 1/2) / (n + 1), as if one more row had the outcome 1/2.
    """
    columns, family = problem.columns, problem.family
    n, mean = columns.effective_rows, columns.shares @ problem.response
    smoothed = replace(problem, response=np.full(len(columns), (n * mean + 0.5) / (n + 1)))
    method = family.method_names.get("glm", "glm")
    slopes = np.zeros(columns.width)
    return LinearModel(smoothed.constant_fit, slopes, method=method, family=family.name)


def warn_of_trouble(model: object, sources: Sequence[Source]) -> None:
    """Give as warnings the notes that a summary would show, for a model that has no summary."""
    warn_of_grid_end(model)
    if (levels := sources[0].levels) is not None and levels.doubt:
        warn("event", levels.doubt)
    if not isinstance(model, LinearModel):
        return
    if model.separable:
        warn(
            "separation",
            "Separation: the columns tell some outcomes with certainty, so the likelihood has no "
            "maximum. The scaled Lasso was fitted instead, with a penalty on every column.",
        )
    if all(FAMILIES[model.family].is_degenerate(source.y) for source in sources):
        warn(
            "one-outcome",
            "Every outcome is the same, so the model is a constant just inside their range.",
        )


def without_degenerate_blocks(problem: Problem) -> Problem | None:
    """Drop the blocks whose outcomes are degenerate, and return None if no block is left.

    Such a block is fitted by its intercept alone, and says nothing of the slopes.
    """
    columns, y, family = problem.columns, problem.response, problem.family
    kept = [k for k, part in enumerate(columns.parts) if not family.is_degenerate(y[part])]
    if len(kept) == len(columns.blocks):
        return problem
    if not kept:
        return None
    rows = np.r_[tuple(columns.parts[k] for k in kept)]
    offset = None if problem.offset is None else problem.offset[rows]
    blocks = [columns.blocks[k] for k in kept]
    return Problem.regression(blocks, y[rows], problem.penalty.factors, family, offset)
