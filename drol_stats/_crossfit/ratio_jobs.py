"""Run the fits of density ratios in batches, which share their passes over the target."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import groupby
from typing import Any, NamedTuple, TypeVar

from drol_stats._errors import DrolError
from drol_stats._inputs.sources import Covariates
from drol_stats._learners import plugins
from drol_stats._learners.ratio import HeldOutRatio, Ranking, Ratio, RatioTask, fit_ratios
from drol_stats._parallel import Runner

_Result = TypeVar("_Result")
_TOGETHER = 25  # built-in ratios in one batch


class RatioJob(NamedTuple):
    spec: Ratio
    task: RatioTask
    owner: str
    """The start of an error about it."""


def fit_jobs(jobs: Sequence[RatioJob], runner: Runner) -> list[HeldOutRatio]:
    return _run(_fit, jobs, runner, "Density ratios")


def rank_jobs(jobs: Sequence[RatioJob], runner: Runner) -> list[Ranking | None]:
    """The rankings alone. A fit that fails, as a classifier can on fewer rows, gives none."""
    return _run(_rank, jobs, runner, "Overlap")


def _run(
    function: Callable[[Any, Sequence[RatioJob]], list[_Result]],
    jobs: Sequence[RatioJob],
    runner: Runner,
    title: str,
) -> list[_Result]:
    # Dask sends an array to each worker once if it is an argument by itself. So the target's matrix
    # is taken out of the jobs, and the worker puts it back.
    matrix = jobs[0].task.target.rows.matrix
    tasks = [(matrix, [_with_target(job, None) for job in batch]) for batch in _batches(jobs)]
    return [result for batch in runner.map(function, tasks, title) for result in batch]


def _batches(jobs: Sequence[RatioJob]) -> list[list[RatioJob]]:
    """The jobs alone decide these, so results are the same for any number of workers.

    A source joins a batch whole, so that it is solved as it would be alone.
    """
    batches: list[list[RatioJob]] = []
    for (_, name), run in groupby(jobs, _source_and_name):
        alike = list(run)
        if name is None:
            batches += [[job] for job in alike]
        elif batches and batches[-1][0].spec == name and len(batches[-1] + alike) <= _TOGETHER:
            batches[-1] += alike
        else:
            batches += [alike[k : k + _TOGETHER] for k in range(0, len(alike), _TOGETHER)]
    return batches


def _source_and_name(job: RatioJob) -> tuple[int, str | None]:
    return id(job.task.training.rows.matrix), job.spec if isinstance(job.spec, str) else None


def _with_target(job: RatioJob, matrix: Any) -> RatioJob:
    def on_matrix(x: Covariates, **known: Any) -> Covariates:
        return replace(x, rows=replace(x.rows, matrix=matrix, **known))

    task = job.task
    target = on_matrix(task.target, known_moments=task.target.rows.moments)
    return job._replace(task=task._replace(target=target, ranked=on_matrix(task.ranked)))


def _fit(matrix: Any, jobs: Sequence[RatioJob]) -> list[HeldOutRatio]:
    tasks = [_with_target(job, matrix).task for job in jobs]
    return plugins.together(partial(fit_ratios, jobs[0].spec), tasks, [job.owner for job in jobs])


def _rank(matrix: Any, jobs: Sequence[RatioJob]) -> list[Ranking | None]:
    try:
        return [ratio.ranking for ratio in _fit(matrix, jobs)]
    except DrolError:
        return [None] * len(jobs)
