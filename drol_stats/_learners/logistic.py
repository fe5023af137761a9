"""Logistic outcome models, with or without the Lasso's penalty."""

from dataclasses import replace
from typing import Literal

import numpy as np
from scipy.special import logit

from drol_stats._equations import lasso_penalty
from drol_stats._errors import SolverError
from drol_stats._learners.cross_validation import Choice, cross_validate
from drol_stats._learners.linear import LogisticModel
from drol_stats._learners.penalised import SCALED_CONSTANT, Tuning
from drol_stats._solver.likelihood import maximum_likelihood
from drol_stats._solver.losses import LOGISTIC
from drol_stats._solver.paths import solve_each
from drol_stats._solver.penalty import Penalty
from drol_stats._solver.problem import NO_SIGNAL, Path, Problem, SeparationError
from drol_stats._types import Array

_MOST_SWEEPS = 500
_SETTLED = 1e-8  # a change in a block's log-odds


Rule = Literal["none", "theory", "post"] | Tuning
"""The penalty: none, the theory's, that and then none on its support, or a cross-validated one."""


def logistic(problem: Problem, rule: Rule) -> LogisticModel:
    """Each block of rows has an intercept of its own, and the model has their mean.

    Where the outcomes are separable the likelihood has no maximum, so every column is penalised.
    """
    informative = _without_constant_blocks(problem)
    if informative is None:
        return constant_model(problem)
    try:
        if rule == "post":
            return _refitted(informative)
        return _fitted(informative, rule)
    except SeparationError:
        return replace(_fitted(replace(informative, penalty=Penalty()), "theory"), separable=True)


def departed(pooled: LogisticModel, problem: Problem) -> LogisticModel:
    """What `borrow` makes of one source: the pooled log-odds, plus a penalised fit beyond them."""
    (rows,) = problem.columns.blocks
    offset = pooled.intercept + rows.times(pooled.coef)
    departure = logistic(replace(problem, offset=offset), "theory")
    return replace(
        departure,
        intercept=pooled.intercept + departure.intercept,
        coef=pooled.coef + departure.coef,
        separable=pooled.separable or departure.separable,
    )


def constant_model(problem: Problem) -> LogisticModel:
    """For rows with one outcome alone, whose log-odds are infinite: add half a row of each kind.

    With an offset, it is the shift that takes the offset's mean probability there. Rows that are
    all 0 never raise the log-odds, and rows that are all 1 never lower them.
    """
    columns = problem.columns
    n, mean = columns.effective_rows, columns.shares @ problem.response
    smoothed = (n * mean + 0.5) / (n + 1)
    shift = logit(smoothed)
    if problem.offset is not None:
        aim = replace(problem, response=np.full(len(columns), smoothed))
        (shift,) = _block_levels(aim, problem.offset, np.zeros(1))
        shift = max(shift, 0) if mean > 0.5 else min(shift, 0)
    return LogisticModel(shift, np.zeros(columns.width), method="logistic")


def _without_constant_blocks(problem: Problem) -> Problem | None:
    """A block with one outcome alone is fitted by its intercept, and says nothing of the slopes."""
    columns, y = problem.columns, problem.response
    varied = [k for k, part in enumerate(columns.parts) if np.ptp(y[part]) > 0]
    if len(varied) == len(columns.blocks):
        return problem
    if not varied:
        return None
    blocks = tuple(columns.blocks[k] for k in varied)
    response = np.concatenate([y[columns.parts[k]] for k in varied])
    return replace(problem, columns=replace(columns, blocks=blocks), response=response)


def _refitted(problem: Problem) -> LogisticModel:
    selected = _fitted(problem, "theory")
    factors = np.where(selected.coef != 0, 1.0, np.inf)
    refitted = _fitted(replace(problem, penalty=Penalty(factors=factors)), "none")
    return replace(selected, intercept=refitted.intercept, coef=refitted.coef)


def _fitted(problem: Problem, rule: Rule) -> LogisticModel:
    penalised = rule != "none"
    if len(problem.columns.blocks) == 1:
        choice = _penalty(problem, rule)
        return _model(_solved(problem, choice.penalty), penalised, choice.at_grid_end)
    # The solver has one intercept. So the blocks' own are an offset, and are fitted in turn with
    # the slopes. Each block's columns are centred, which leaves the two steps all but orthogonal.
    columns = problem.columns
    sizes = [len(block) for block in columns.blocks]
    levels = _block_levels(problem, np.zeros(len(columns)), np.zeros(len(sizes)))
    choice = _penalty(replace(problem, offset=np.repeat(levels, sizes)), rule)
    for _ in range(_MOST_SWEEPS):
        path = _solved(replace(problem, offset=np.repeat(levels, sizes)), choice.penalty)
        starts = zip(columns.blocks, path.block_intercepts[0], strict=True)
        link = np.concatenate([start + path.times(block)[:, 0] for block, start in starts])
        earlier, levels = levels, _block_levels(problem, link, levels)
        if np.abs(levels - earlier).max() < _SETTLED:
            model = _model(path, penalised, choice.at_grid_end)
            return replace(model, intercept=model.intercept + columns.block_shares @ levels)
    if not penalised:
        raise SeparationError  # the slopes and the intercepts grow together without end
    raise SolverError("The sources' intercepts did not settle. Centre and rescale extreme columns.")


def _block_levels(problem: Problem, link: Array, start: Array) -> Array:
    """What to add to the log-odds in each block, so that its mean probability is its outcomes'."""
    columns, levels = problem.columns, start.copy()
    block = np.repeat(np.arange(len(levels)), [len(rows) for rows in columns.blocks])
    for _ in range(_MOST_SWEEPS):
        mean = LOGISTIC.mean(link + levels[block])
        score = np.bincount(block, columns.shares * (problem.response - mean))
        curvature = np.bincount(block, columns.shares * LOGISTIC.curvature(mean))
        step = (score / np.maximum(curvature, 1e-300)).clip(-1, 1)
        levels += step
        if np.abs(step).max() < _SETTLED:
            break
    return levels


def _penalty(problem: Problem, rule: Rule) -> Choice:
    """If one fold has all the events, or all the others, only the theory can choose."""
    if rule == "none" or not problem.penalised.any():
        return Choice(0.0)
    if isinstance(rule, Tuning) and problem.largest_null_score >= NO_SIGNAL:
        labels = rule.folds(problem)
        if all(np.ptp(labels[problem.response == outcome]) for outcome in (0, 1)):
            return cross_validate(problem, labels).choice(one_se=False)
    return Choice(_theory(problem))


def _theory(problem: Problem) -> float:
    """The scaled Lasso's, with the null model's standard deviation √(p (1 − p)) for σ̂."""
    columns = problem.columns
    sigma = np.sqrt(columns.shares @ problem.null_residuals**2)
    rate = lasso_penalty(sigma, columns.effective_rows, columns.width, SCALED_CONSTANT)
    return rate / problem.factors[problem.penalised].mean()


def _solved(problem: Problem, penalty: float) -> Path:
    if not penalty:
        (path,) = maximum_likelihood([problem])
        if path is None:
            raise SeparationError
        return path
    if problem.largest_null_score < NO_SIGNAL:
        return replace(problem.null_path(), penalties=np.array([penalty]))
    return solve_each([problem], [penalty])[0]


def _model(path: Path, penalised: bool, at_grid_end: bool) -> LogisticModel:
    if penalised:
        model = LogisticModel(path.intercepts[0], path.coef(0), path.penalties[0], "logistic_l1")
        return replace(model, at_grid_end=at_grid_end)
    aliased = tuple(np.setdiff1d(np.arange(path.width), path.which).tolist())
    return LogisticModel(path.intercepts[0], path.coef(0), method="logistic", aliased=aliased)
