"""Run the benchmarks and print a table."""

import os
import platform
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from threadpoolctl import threadpool_limits

import drol_stats as ds
from validation.speed import against_r, fits, scale, search, tuning, weights
from validation.speed.measure import Measurement, duration

BENCHMARKS: dict[str, Callable[..., Iterator[Measurement]]] = {
    "wide": fits.wide,
    "narrow": fits.narrow,
    "cv": tuning.lasso,
    "cv-glmnet": against_r.cross_validated_lasso,
    "cv-ratio": tuning.ratio,
    "ridge": tuning.ridge,
    "ridge-memory": tuning.ridge_memory,
    "sparse": fits.sparse_input,
    "factors": fits.factors,
    "formula": fits.formula,
    "weights": weights.closed_forms,
    "intervals": fits.intervals,
    "assess": fits.assess,
    "search": search.against_the_release,
    "growth": scale.growth,
    "growth-intervals": scale.intervals,
    "million": scale.million,
    "workers": scale.workers,
}
_READ_SOURCES = ("ridge", "cv-glmnet", "search")


def run_benchmarks(names: Sequence[str], threads: int, sources: Path | None = None) -> None:
    print(
        f"{platform.system()} {platform.machine()}, {os.cpu_count()} cores, {threads} BLAS "
        f"thread(s), Python {platform.python_version()}\n\n"
        "| benchmark | work | measured | one read | target | met |\n" + "| --- " * 6 + "|"
    )
    with threadpool_limits(threads), warnings.catch_warnings():
        warnings.simplefilter("ignore", ds.DrolWarning)
        for name in names or BENCHMARKS:
            arguments = [sources] if name in _READ_SOURCES else []
            for row in BENCHMARKS[name](*arguments):
                met = {True: "yes", False: "**no**", None: ""}[row.met]
                read = "" if row.read is None else duration(row.read)
                cells = [f"`{name}`", row.work, row.result, read, row.target, met]
                print(f"| {' | '.join(cells)} |", flush=True)
