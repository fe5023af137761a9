"""Partial pooling (`borrow`): fit source-specific deviations, with the pooled model as offset."""

from collections.abc import Sequence
from dataclasses import replace

from drol_stats._families import Family
from drol_stats._learners.linear import LinearModel
from drol_stats._learners.mixed_model import shared_deviations
from drol_stats._learners.models import Models, added, linear_predictor, moved, simplest
from drol_stats._learners.outcome import OutcomeLearner, Training, pooled_observed
from drol_stats._learners.separation import constant_model
from drol_stats._solver.problem import Problem
from drol_stats._types import Model


def with_own_deviations(
    learner: OutcomeLearner, pairs: Sequence[tuple[Model, Training]]
) -> list[Model]:
    """Return, for each pair, the pooled model plus a deviation fitted to those rows alone."""
    family = learner.family
    trainings = [_beyond(pooled, training) for pooled, training in pairs]
    fitted = iter(learner.for_deviations.fit([t for t in trainings if _is_informative(t, family)]))
    models = []
    for (pooled, _), training in zip(pairs, trainings, strict=True):
        if _is_informative(training, family):
            deviation = simplest(next(fitted), training.parts[0].rows.width)
        else:
            deviation = _in_intercept_alone(training.problem(family))
        models.append(added(pooled, deviation, family))
    return models


def with_shared_deviations(
    family: Family, pooled: Model, by_source: Sequence[Training]
) -> list[Model]:
    """Return, for each source, the pooled model plus a deviation predicted by a mixed model.

    The deviations have one variance, which is estimated from all the sources.
    """
    if not by_source[0].parts[0].rows.width:
        return [with_own_intercept(family, pooled, training) for training in by_source]
    trainings = [_beyond(pooled, training) for training in by_source]
    problems = [t.problem(family) for t in trainings if _is_informative(t, family)]
    fitted = iter(shared_deviations(problems, pooled_observed(by_source)) if problems else ())
    models = []
    for training in trainings:
        if _is_informative(training, family):
            deviation = next(fitted)
        else:
            deviation = _in_intercept_alone(training.problem(family))
        # A column that the pooled model could not estimate has no estimate in any source.
        deviation = replace(deviation, aliased=getattr(pooled, "aliased", ()))
        models.append(added(pooled, deviation, family))
    return models


def with_own_intercept(family: Family, pooled: Model, training: Training) -> Model:
    """Return the pooled model, with its intercept refitted to one source's rows."""
    (x,) = training.parts
    links = Models([pooled], ["the pooled model"]).links(x, family)[:, 0]
    problem = replace(training, parts=[replace(x, offset=links)]).problem(family)
    if not _is_informative(training, family):
        return moved(pooled, _in_intercept_alone(problem).intercept, family)
    return moved(pooled, family.shifts_to(x.sampling.mean(training.y), links, x.sampling), family)


def _beyond(pooled: Model, training: Training) -> Training:
    (x,) = training.parts
    offset = linear_predictor(pooled, x, "the pooled model")
    return replace(training, parts=[replace(x, offset=offset)])


def _is_informative(training: Training, family: Family) -> bool:
    return not family.is_degenerate(training.y)


def _in_intercept_alone(problem: Problem) -> LinearModel:
    """Return an intercept-only deviation, for a source whose outcomes all lie at one extreme.

    A source without events may lower the pooled mean but not raise it, and conversely.
    """
    model = constant_model(problem)
    towards_outcomes = min if problem.response[0] <= problem.family.lower else max
    return replace(model, intercept=towards_outcomes(model.intercept, 0.0))
