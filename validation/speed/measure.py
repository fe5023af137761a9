"""Timers, and the record that a benchmark returns."""

import statistics
import time
import tracemalloc
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Measurement:
    work: str
    result: str
    goal: str = ""
    met: bool | None = None
    read: float | None = None
    """The seconds that one read of the data takes."""


def timed(*jobs: Callable[[], Any], repeats: int = 3, calls: int = 1) -> list[tuple[float, Any]]:
    """The median seconds per call, and the result, of each job.

    The jobs take turns, so that a busy moment on the machine slows them alike.
    """
    seconds: list[list[float]] = [[] for _ in jobs]
    results: list[Any] = [None] * len(jobs)
    for _ in range(repeats):
        for j, job in enumerate(jobs):
            start = time.perf_counter()
            for _ in range(calls):
                results[j] = job()
            seconds[j].append((time.perf_counter() - start) / calls)
    return [(statistics.median(own), result) for own, result in zip(seconds, results, strict=True)]


def peak_bytes(job: Callable[[], Any]) -> int:
    """The most memory that Python and NumPy held at once for the job, beyond what they had."""
    tracemalloc.start()
    try:
        job()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def read_time(*matrices: Any) -> float:
    """The seconds for one product of each matrix with a vector."""
    pairs = [(matrix, np.ones(matrix.shape[1], matrix.dtype)) for matrix in matrices]
    return timed(lambda: [matrix @ ones for matrix, ones in pairs], repeats=5)[0][0]


def duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 0.1 else f"{seconds * 1e3:.3g} ms"


def speed_up(
    work: str, baseline: float, ours: float, least: float, apart: float, read: float | None = None
) -> Measurement:
    """`apart` is the largest difference between the two answers."""
    return Measurement(
        work,
        f"{baseline / ours:.1f} times faster ({duration(ours)} against {duration(baseline)}; "
        f"answers {apart:.0e} apart)",
        f"at least {least:g} times",
        baseline / ours >= least,
        read,
    )


def require_agreement(apart: float, tolerance: float) -> float:
    if not apart <= tolerance:
        raise RuntimeError(f"The answers differ by {apart:.3g}, more than {tolerance:g}.")
    return float(apart)
