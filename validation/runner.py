"""Run a study's rounds in parallel, and keep each as it ends so that a killed run resumes."""

import hashlib
import inspect
import json
import subprocess
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import joblib
import pandas as pd
from threadpoolctl import threadpool_limits
from tqdm import tqdm

import drol_stats as ds
from validation.study import Records, Study

UNCOMMITTED = "uncommitted"
_TASKS_PER_WORKER = 8  # between saves, on back ends that cannot hand results over one by one


def run_study(
    study: Study,
    cells: Records,
    rounds: int,
    folder: Path,
    n_jobs: int | None = None,
    **extra: Any,
) -> pd.DataFrame:
    """All the records. Round r of every cell has the seed r.

    A cell's rounds run one after another, so that a worker computes its design's truth once.
    """
    folder.mkdir(parents=True, exist_ok=True)
    log = _log(study, folder)
    tasks = {json.dumps([r, cell]): (r, cell) for cell in cells for r in range(rounds)}
    done = _read(log)
    left = [(key, study.one_round, *task, extra) for key, task in tasks.items() if key not in done]
    if left:
        with log.with_suffix(".commits").open("a") as file:
            print(current_commit(), file=file)
    bar = tqdm(desc=study.name, total=len(tasks), initial=len(tasks) - len(left), mininterval=1)
    with log.open("a", encoding="utf-8") as file, bar:
        for key, text in _results(left, n_jobs):
            file.write(f"{key}\t{text}\n")
            file.flush()
            done[key] = text
            bar.update()
    return pd.DataFrame(
        {"round": r} | cell | record
        for key, (r, cell) in sorted(tasks.items(), key=lambda task: task[1][0])
        for record in json.loads(done[key])
    )


def commits_of(study: Study, folder: Path) -> list[str]:
    """The commits whose code ran the saved rounds."""
    return list(dict.fromkeys(_log(study, folder).with_suffix(".commits").read_text().split()))


def _log(study: Study, folder: Path) -> Path:
    version = ds.__version__ + inspect.getsource(study.one_round)
    return folder / f"rounds-{hashlib.sha256(version.encode()).hexdigest()[:8]}.jsonl"


def current_commit() -> str:
    """The commit of the package that was imported; `UNCOMMITTED` if that is no clean checkout."""
    command = ["git", "describe", "--always", "--abbrev=7", "--exclude=*", "--dirty"]
    try:
        folder = Path(ds.__file__).parent
        commit = subprocess.run(command, cwd=folder, capture_output=True, text=True).stdout.strip()
    except FileNotFoundError:
        commit = ""
    return commit if commit and not commit.endswith("dirty") else UNCOMMITTED


def _read(log: Path) -> dict[str, str]:
    """The finished rounds. A last line that a kill cut short is removed."""
    if not log.exists():
        return {}
    whole = log.read_bytes().rpartition(b"\n")
    with log.open("r+b") as file:
        file.truncate(len(whole[0] + whole[1]))
    return dict(line.split("\t") for line in whole[0].decode().splitlines())


def _results(tasks: list[Any], n_jobs: int | None) -> Iterator[tuple[str, str]]:
    jobs = [joblib.delayed(_one)(*task) for task in tasks]
    if joblib.parallel.get_active_backend()[0].supports_return_generator:
        yield from joblib.Parallel(n_jobs, return_as="generator_unordered")(jobs)
        return
    step = _TASKS_PER_WORKER * joblib.effective_n_jobs(n_jobs)
    for start in range(0, len(jobs), step):
        yield from joblib.Parallel(n_jobs)(jobs[start : start + step])


def _one(key: str, one_round: Any, seed: int, cell: Any, extra: Any) -> tuple[str, str]:
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore", ds.DrolWarning)  # studies provoke trouble on purpose
        return key, json.dumps(one_round(seed, **cell, **extra), default=lambda v: v.item())
