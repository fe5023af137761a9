"""Run the benchmarks and print a table."""

import os
import platform
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import pandas as pd
from threadpoolctl import threadpool_limits

import drol_stats as ds
from validation.reporting import Results
from validation.speed import against_r, fits, release, scale, tuning, weights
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
    "rare-level": fits.rare_level,
    "formula": fits.formula,
    "weights": weights.closed_forms,
    "intervals": fits.intervals,
    "tidy": fits.gene_list,
    "effects": fits.effects,
    "assess": fits.assess,
    "release": release.against_the_release,
    "search": release.search,
    "regret": release.regret,
    "import": release.start,
    "growth": scale.growth,
    "growth-intervals": scale.intervals,
    "many-sources": scale.many_sources,
    "million": scale.million,
    "workers": scale.workers,
}
COLUMNS = ["benchmark", "work", "measured", "one read", "goal", "met"]
_READ_SOURCES = ("ridge", "cv-glmnet", "tidy", "effects", "search")


def run_benchmarks(names: Sequence[str], sources: Path | None = None) -> pd.DataFrame:
    """Print each row as it is measured, and return them all."""
    print(f"{machine()}\n\n| {' | '.join(COLUMNS)} |\n" + "| --- " * len(COLUMNS) + "|")
    rows = []
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore", ds.DrolWarning)
        for name in names or BENCHMARKS:
            arguments = [sources] if name in _READ_SOURCES else []
            for row in BENCHMARKS[name](*arguments):
                met = {True: "yes", False: "**no**", None: ""}[row.met]
                read = "" if row.read is None else duration(row.read)
                rows.append([f"`{name}`", row.work, row.result, read, row.goal, met])
                print(f"| {' | '.join(rows[-1])} |", flush=True)
    return pd.DataFrame(rows, columns=COLUMNS)


def store(measured: pd.DataFrame, commit: str, path: Path) -> None:
    """Replace the stored rows of the benchmarks that were run. Each row keeps its own commit."""
    rows = measured.assign(commit=commit, machine=machine())
    if path.exists():
        old = Results.load(path).points
        rows = pd.concat([old[~old["benchmark"].isin(rows["benchmark"])], rows])
    order = {f"`{name}`": k for k, name in enumerate(BENCHMARKS)}
    rows = rows.sort_values("benchmark", key=lambda names: names.map(order), kind="stable")
    table = rows[["benchmark", "work", "measured", "goal", "met"]]
    Results(list(rows["commit"].unique()), 1, pd.DataFrame(), table, rows).save(path)


def machine() -> str:
    return (
        f"{platform.system()} {platform.machine()}, {os.cpu_count()} cores, one BLAS thread, "
        f"Python {platform.python_version()}"
    )
