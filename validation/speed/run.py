"""Run the benchmarks and print a table."""

import os
import platform
import warnings
from collections.abc import Callable, Iterator, Sequence

from threadpoolctl import threadpool_limits

import drol_stats as ds
from validation.speed import fits, scale, weights
from validation.speed.measure import Measurement

BENCHMARKS: dict[str, Callable[[], Iterator[Measurement]]] = {
    "wide": fits.wide,
    "narrow": fits.narrow,
    "cv": fits.cross_validated,
    "formula": fits.formula,
    "weights": weights.closed_forms,
    "intervals": fits.intervals,
    "growth": scale.growth,
    "million": scale.million,
    "workers": scale.workers,
}


def run_benchmarks(names: Sequence[str], threads: int) -> None:
    print(
        f"{platform.system()} {platform.machine()}, {os.cpu_count()} cores, {threads} BLAS "
        f"thread(s), Python {platform.python_version()}\n\n"
        "| benchmark | work | measured | target | met |\n| --- | --- | --- | --- | --- |"
    )
    with threadpool_limits(threads), warnings.catch_warnings():
        warnings.simplefilter("ignore", ds.DrolWarning)
        for name in names or BENCHMARKS:
            for row in BENCHMARKS[name]():
                met = {True: "yes", False: "**no**", None: ""}[row.met]
                print(
                    f"| `{name}` | {row.work} | {row.result} | {row.target} | {met} |", flush=True
                )
