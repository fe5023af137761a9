"""Run independent tasks through joblib, with a progress bar on long work."""

import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import joblib
from threadpoolctl import threadpool_limits

from drol_stats._errors import DrolError

Result = TypeVar("Result")

_QUIET_SECONDS = 2.0


@dataclass(frozen=True)
class Runner:
    """How many workers to use, as in joblib, and whether to show progress."""

    n_jobs: int | None = None
    progress: bool | str = False

    def map(
        self, function: Callable[..., Result], tasks: Sequence[tuple[Any, ...]], title: str
    ) -> list[Result]:
        """`function(*task)` for each task, in order."""
        parallel = joblib.Parallel(n_jobs=self.n_jobs)
        workers = joblib.effective_n_jobs(parallel.n_jobs)
        if workers == 1:
            return self._collect((function(*task) for task in tasks), len(tasks), title)
        if joblib.parallel.get_active_backend()[0].supports_return_generator:
            parallel = joblib.Parallel(n_jobs=self.n_jobs, return_as="generator")
        # Worker processes get their share of BLAS threads from joblib or Dask. This limit does
        # the same for back ends whose workers are threads of this process.
        with threadpool_limits(max(1, joblib.cpu_count() // workers)):
            outcomes = parallel(joblib.delayed(_attempt)(function, *task) for task in tasks)
            results = self._collect(outcomes, len(tasks), title)
        for result in results:
            if isinstance(result, DrolError):
                raise result
        return results

    def _collect(self, results: Any, total: int, title: str) -> list[Any]:
        watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        if self.progress is False or (self.progress == "auto" and not watched):
            return list(results)
        from tqdm import tqdm

        delay = _QUIET_SECONDS if self.progress == "auto" else 0
        return list(tqdm(results, desc=title, total=total, delay=delay, leave=False))


def _attempt(function: Callable[..., Result], *task: Any) -> Result | DrolError:
    """Hand our own errors back as values, so that they arrive without a worker's traceback."""
    try:
        return function(*task)
    except DrolError as error:
        return error
