"""Source models that take a part of their slopes from the other sources."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from drol_stats._data.sources import Lacking, Source, source_shares
from drol_stats._families import Family
from drol_stats._models.learners import OutcomeLearner, Training, pooled_observed
from drol_stats._models.linear import LinearModel
from drol_stats._models.mixed_model import shared_deviations
from drol_stats._models.penalised import constant_model
from drol_stats._models.predicting import Models, added, linear_predictor, moved, simplest
from drol_stats._solver.problem import Problem
from drol_stats._types import Array, Model

# Partial pooling (`borrow`): fit source-specific deviations, with the pooled model as offset.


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


# The slopes of the columns that a source wholly lacks, which it takes from the other sources.
#
# Its rows hold the regression x̂ = a + π'z of such columns on the remaining ones. A model that is
# fitted to them has absorbed a part of their effect. So it takes the others' slopes b for x, and
# gives up πb of its slopes for z. Its fitted values stay as they were.


def others_slopes(
    sources: Sequence[Source], models: Sequence[Model | None], learners: Sequence[OutcomeLearner]
) -> Array:
    """Return b: for each column that some source lacks, its mean slope in those that have it.

    Those may lack other columns, and give up a part of their slopes for these. So b = c − Ab, where
    c is the mean slope without those columns, and A is the mean of the sources' π.
    """
    width = sources[0].x.rows.width
    which = np.unique(np.concatenate([s.lacking.which for s in sources if s.lacking is not None]))
    sums, totals = np.zeros((2, len(which)))
    absorbed = np.zeros((len(which), len(which)))
    for source, model, learner, share in zip(
        sources, models, learners, source_shares(sources), strict=True
    ):
        if not isinstance(model, LinearModel) or learner.family.is_degenerate(source.y):
            continue
        is_lacking, pi = np.zeros(len(which), dtype=bool), np.zeros_like(absorbed)
        if source.lacking is not None:
            is_lacking = np.isin(which, source.lacking.which)
            pi[:, is_lacking] = source.lacking.slopes[which]
        sums += share * ~is_lacking * (model.coef[which] + pi @ model.coef[which])
        totals += share * ~is_lacking
        absorbed += share * pi
    slopes = np.zeros(width)
    slopes[which] = np.linalg.solve(np.diag(np.where(totals > 0, totals, 1)) + absorbed, sums)
    return slopes


def with_others_slopes(model: Model, lacking: Lacking, slopes: Array) -> Model:
    """Give a model these `slopes` for its source's lacking columns, keeping its fitted values."""
    if not isinstance(model, LinearModel):
        return model
    excess = model.coef[lacking.which] - slopes
    coef = model.coef + lacking.slopes @ excess
    coef[lacking.which] = slopes
    return replace(
        model,
        intercept=model.intercept + lacking.intercepts @ excess,
        coef=coef,
        aliased=tuple(j for j in model.aliased if j not in lacking.which),
    )
