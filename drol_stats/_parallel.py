"""Run independent tasks through joblib, with a progress bar on long work."""

import copy
import mmap
import os
import sys
import threading
import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, is_dataclass
from functools import lru_cache
from math import inf
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from drol_stats._messages import DrolError
from drol_stats._types import Array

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
        """Return `function(*task)` for each task, in order."""
        if (workers := self._workers()) == 1:
            return [function(*task) for task in self.showing(tasks, title)]
        import joblib
        from joblib.parallel import LokyBackend, MultiprocessingBackend

        parallel = joblib.Parallel(n_jobs=self.n_jobs)
        backend = joblib.parallel.get_active_backend()[0]
        if backend.supports_return_generator:
            parallel = joblib.Parallel(n_jobs=self.n_jobs, return_as="generator")
        if isinstance(backend, LokyBackend | MultiprocessingBackend):
            tasks = for_processes(tasks)
        caller = _Caller.here(workers)
        # Estimators call `catch_warnings`, and threads that do so at once leave each other's
        # filters behind. Ours is the outermost, and so puts the user's back.
        with warnings.catch_warnings(), caller.thread_limits():
            outcomes = parallel(joblib.delayed(_attempt)(caller, function, *task) for task in tasks)
            results = list(self.showing(outcomes, title, len(tasks)))
        for result in results:
            if isinstance(result, DrolError):
                raise result
        return results

    def _workers(self) -> int:
        """A user who has not imported joblib has not configured it, and need not wait for it."""
        if self.n_jobs == 1 or (self.n_jobs is None and "joblib" not in sys.modules):
            return 1
        import joblib

        return joblib.effective_n_jobs(joblib.Parallel(n_jobs=self.n_jobs).n_jobs)

    def showing(
        self, items: Iterable[Result], title: str, total: int | None = None
    ) -> Iterable[Result]:
        """Return the items, with a progress bar if the loop over them turns out to be long."""
        watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        if self.progress is False or (self.progress == "auto" and not watched):
            return items
        from tqdm import tqdm

        delay = _QUIET_SECONDS if self.progress == "auto" else 0
        return tqdm(items, desc=title, total=total, delay=delay, leave=False)


@dataclass(frozen=True)
class _Caller:
    """The settings of the calling thread, which workers do not inherit.

    `sklearn.utils.parallel` carries the configuration too, but it resets the process's warning
    filters in every worker thread, has no thread limits, and imports scikit-learn for any fit.
    """

    process: int
    token: str
    threads: dict[str, int]
    sklearn_config: dict[str, Any] | None

    @classmethod
    def here(cls, workers: int) -> "_Caller":
        """Record the calling thread's settings.

        Each worker gets its share of the cores, but no more threads than the caller has.
        """
        import joblib

        token, share = uuid.uuid4().hex, max(1, joblib.cpu_count() // workers)
        threads: dict[str, int] = {}
        for pool in _thread_pools(token).lib_controllers:
            least = threads.get(pool.user_api, share)
            threads[pool.user_api] = min(least, pool.num_threads or least)
        sklearn = sys.modules.get("sklearn")
        return cls(os.getpid(), token, threads, sklearn.get_config() if sklearn else None)

    @contextmanager
    def thread_limits(self) -> Iterator[None]:
        """Lower the thread limits. BLAS's limit holds for a process, and OpenMP's for a thread."""
        # Threads of another process, such as Dask's, keep the limits of their cluster.
        ours = os.getpid() == self.process or threading.current_thread() is threading.main_thread()
        pools = _thread_pools(self.token)
        with ExitStack() as stack:
            for pool in pools.lib_controllers if ours else ():
                if (pool.num_threads or 1) > (most := self.threads.get(pool.user_api, inf)):
                    stack.enter_context(pools.select(filepath=pool.filepath).limit(limits=most))
            yield


@lru_cache(maxsize=16)
def _thread_pools(token: str) -> ThreadpoolController:
    """The loaded BLAS and OpenMP libraries, looked up once for each map and process."""
    return ThreadpoolController()


def _attempt(caller: _Caller, function: Callable[..., Result], *task: Any) -> Result | DrolError:
    """Hand our own errors back as values, so that they arrive without a worker's traceback."""
    with ExitStack() as stack:
        if caller.sklearn_config is not None:
            from sklearn import config_context

            stack.enter_context(config_context(**caller.sklearn_config))
        stack.enter_context(caller.thread_limits())
        try:
            return function(*task)
        except DrolError as error:
            return error


# Send memory-mapped arrays to worker processes with the values that the caller sees.
#
# joblib opens the file again with the layout of the first map, which is wrong for a transposed or
# reshaped view, and loses copy-on-write edits.

_CHUNK_BYTES = 2**20


def for_processes(tasks: Sequence[tuple[Any, ...]]) -> list[tuple[Any, ...]]:
    """Return the tasks, with each mapped array replaced by a stand-in that unpickles as it."""
    done: dict[int, Any] = {}  # tasks share their matrices

    def convert(value: Any) -> Any:
        if id(value) not in done:
            converted = value
            if isinstance(value, np.ndarray):
                converted = _stand_in(value)
            elif type(value) in (list, tuple):
                converted = type(value)(map(convert, value))
            elif type(value) is dict:
                converted = {key: convert(item) for key, item in value.items()}
            elif isinstance(value, tuple) and hasattr(value, "_make"):
                converted = value._make(map(convert, value))
            elif is_dataclass(value) and type(value).__module__.startswith("drol_stats."):
                converted = copy.copy(value)
                vars(converted).update({name: convert(v) for name, v in vars(value).items()})
            done[id(value)] = converted
        return done[id(value)]

    return [tuple(map(convert, task)) for task in tasks]


@dataclass(frozen=True)
class _FileView:
    """An array that is pickled as its position and layout in a file, and not as its values."""

    place: tuple[Any, ...]

    def __reduce__(self) -> tuple[Any, ...]:
        return _open, self.place


class _Memory:
    """An array's memory without the `base` by which joblib would find its file."""

    def __init__(self, array: Array) -> None:
        self.__array_interface__, self._owner = array.__array_interface__, array


def _stand_in(array: Array) -> Any:
    root: Any = array
    while root is not None and not isinstance(getattr(root, "base", None), mmap.mmap):
        root = getattr(root, "base", None)
    if not isinstance(root, np.memmap):
        return array
    extents = [(length - 1) * step for length, step in zip(array.shape, array.strides, strict=True)]
    lead = -sum(extent for extent in extents if extent < 0)
    size = sum(map(abs, extents)) + array.itemsize
    start = array.ctypes.data - lead - root.ctypes.data
    if array.size and _matches_file(root, start, size):
        layout = (array.shape, array.dtype, lead, array.strides)
        return _FileView((root.filename, root.offset + start, size, *layout))
    return np.asarray(_Memory(array))  # joblib streams it to a file of its own


def _matches_file(root: Any, start: int, size: int) -> bool:
    """Whether the file holds these bytes of the map. It may have been replaced or removed."""
    if root.filename is None:
        return False
    seen = np.asarray(root).ravel(order="K").view(np.uint8)[start : start + size]
    try:
        with open(root.filename, "rb") as file:
            file.seek(root.offset + start)
            chunks = (seen[at : at + _CHUNK_BYTES] for at in range(0, size, _CHUNK_BYTES))
            return all(file.read(len(chunk)) == chunk.tobytes() for chunk in chunks)
    except OSError:
        return False


def _open(
    filename: str, offset: int, size: int, shape: Any, dtype: Any, lead: int, strides: Any
) -> Array:
    return np.ndarray(shape, dtype, np.memmap(filename, np.uint8, "r", offset, size), lead, strides)
