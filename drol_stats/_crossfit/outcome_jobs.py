"""Run the fits of outcome models in batches: each source alone, pooled, or as departures."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from drol_stats._crossfit.settings import Settings
from drol_stats._crossfit.source_fit import failure_of
from drol_stats._folds.plan import ModelKey
from drol_stats._inputs.sources import Source
from drol_stats._learners import plugins
from drol_stats._learners.departures import logistic_departures, shared_departures
from drol_stats._learners.linear import LogisticModel
from drol_stats._learners.logistic import departed
from drol_stats._learners.models import combined, predict_one, simplest
from drol_stats._learners.outcome import (
    Training,
    fit_outcomes,
    in_lockstep,
)
from drol_stats._types import Learner, Model


class _Job(NamedTuple):
    """One model to fit. With a `pooled` model ĝ, it is ĝ plus the learner on ĝ's residuals.

    For a logistic ĝ, the two are added as log-odds.
    """

    training: Training
    owner: str
    pooled: Model | None = None


def fit_separately(
    sources: Sequence[Source],
    learners: Sequence[Learner],
    trainings: Sequence[Mapping[ModelKey, Training]],
    pooled: Mapping[ModelKey, Model],
    settings: Settings,
) -> list[dict[ModelKey, Model]]:
    """A worker gets one model, or all of a source's if they share their passes over its rows."""
    batches = []
    for source, learner, of_source in zip(sources, learners, trainings, strict=True):
        jobs = [
            _Job(training, failure_of(source.name, key), pooled.get(key))
            for key, training in of_source.items()
        ]
        if jobs and in_lockstep(learner):
            batches.append((learner, jobs))
        else:
            batches += [(learner, [job]) for job in jobs]
    results = settings.runner.map(_fit_batch, batches, "Outcome models")
    models = (model for batch in results for model in batch)
    return [{key: next(models) for key in of_source} for of_source in trainings]


def fit_shared(
    trainings: Sequence[Mapping[ModelKey, Training]],
    pooled: Mapping[ModelKey, Model],
    settings: Settings,
) -> list[dict[ModelKey, Model]]:
    """Under borrow="shared", a worker gets one fold of all the sources."""
    keys = list(trainings[0])
    tasks = []
    for key in keys:
        owner = f"borrow='shared' failed for {key}"
        tasks.append(([_Job(of_source[key], owner, pooled[key]) for of_source in trainings],))
    by_key = settings.runner.map(_fit_departures, tasks, "Outcome models")
    return [
        {key: models[s] for key, models in zip(keys, by_key, strict=True)}
        for s in range(len(trainings))
    ]


def fit_together(
    learner: Learner, trainings: Sequence[Mapping[ModelKey, Training]], settings: Settings
) -> dict[ModelKey, Model]:
    """For each key, one model of all the sources' rows, each with a level of its own."""
    keys, tasks = list(trainings[0]), []
    for key in keys:
        by_source = [of_source[key] for of_source in trainings]
        parts = [training.parts[0] for training in by_source]
        y = np.concatenate([training.y for training in by_source])
        owner = f"`learner` failed for the pooled model, {key}"
        tasks.append((learner, [_Job(replace(by_source[0], parts=parts, y=y), owner)]))
    fitted = settings.runner.map(_fit_batch, tasks, "Pooled models")
    return {key: model for key, (model,) in zip(keys, fitted, strict=True)}


def _fit_departures(jobs: Sequence[_Job]) -> list[Model]:
    pooled = jobs[0].pooled
    assert pooled is not None
    if isinstance(pooled, LogisticModel):
        with plugins.blame(jobs[0].owner):
            return [*logistic_departures(pooled, [job.training.logistic_problem for job in jobs])]
    problems = [_less_pooled(job).problem for job in jobs]
    with plugins.blame(jobs[0].owner):
        departures = shared_departures(problems)
    aliased = getattr(pooled, "aliased", ())
    return [combined([pooled, replace(own, aliased=aliased)], [1, 1]) for own in departures]


def _fit_batch(learner: Learner, jobs: Sequence[_Job]) -> list[Model]:
    if isinstance(jobs[0].pooled, LogisticModel):
        return list(map(_logistic_departure, jobs))
    trainings = [_less_pooled(job) for job in jobs]
    fitted = plugins.together(partial(fit_outcomes, learner), trainings, [j.owner for j in jobs])
    models = []
    for job, model in zip(jobs, fitted, strict=True):
        model = simplest(model, job.training.parts[0].rows.width)
        models.append(model if job.pooled is None else combined([job.pooled, model], [1, 1]))
    return models


def _logistic_departure(job: _Job) -> Model:
    assert isinstance(job.pooled, LogisticModel)
    with plugins.blame(job.owner):
        return departed(job.pooled, job.training.logistic_problem)


def _less_pooled(job: _Job) -> Training:
    training = job.training
    if job.pooled is None:
        return training
    return replace(training, y=training.y - predict_one(job.pooled, training.parts[0], job.owner))
