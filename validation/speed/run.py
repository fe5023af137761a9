"""Run the benchmarks and print a table."""

import os
import platform
from collections.abc import Callable, Iterator, Sequence

from threadpoolctl import threadpool_limits

from validation.speed import weights
from validation.speed.measure import Measurement

BENCHMARKS: dict[str, Callable[[], Iterator[Measurement]]] = {
    "weights": weights.closed_forms,
}


def run_benchmarks(names: Sequence[str], threads: int) -> None:
    print(
        f"{platform.system()} {platform.machine()}, {os.cpu_count()} cores, {threads} BLAS "
        f"thread(s), Python {platform.python_version()}\n\n"
        "| benchmark | work | measured | target | met |\n| --- | --- | --- | --- | --- |"
    )
    with threadpool_limits(threads):
        for name in names or BENCHMARKS:
            for row in BENCHMARKS[name]():
                met = {True: "yes", False: "**no**", None: ""}[row.met]
                print(
                    f"| `{name}` | {row.work} | {row.result} | {row.target} | {met} |", flush=True
                )
