"""The command line: python -m validation list | all | speed | manual | NAME"""

import argparse
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import joblib

from validation import manual
from validation.catalogue import STUDIES
from validation.reporting import Results, write_report
from validation.runner import UNCOMMITTED, commits_of, current_commit, run_study
from validation.study import Study, replications


def main(argv: Sequence[str] | None = None) -> None:
    parser = _parser()
    given = parser.parse_args(argv)
    if given.names == ["list"]:
        for study in STUDIES.values():
            print(f"{study.name:18}{study.title}")
        print(f"{'speed':18}The benchmarks; add their names to run only some")
        print(f"{'manual':18}Rebuild the manual's tables and figures from the stored results")
    elif given.names == ["manual"]:
        manual.rebuild()
    elif given.names[0] == "speed":
        from validation.speed.run import BENCHMARKS, run_benchmarks, store

        if unknown := [name for name in given.names[1:] if name not in BENCHMARKS]:
            parser.error(f"no benchmark {unknown[0]!r}; choose from {', '.join(BENCHMARKS)}")
        if given.store and current_commit() == UNCOMMITTED:
            parser.error("--store needs a clean checkout: commit first")
        measured = run_benchmarks(given.names[1:], given.sources)
        if given.store:
            store(measured, current_commit(), manual.STORE / "speed.json")
    else:
        chosen = _chosen(parser, given)
        with _cluster(given.scheduler):
            for study in chosen:
                _run(study, given)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m validation")
    add = parser.add_argument
    add(
        "names", nargs="+", metavar="NAME", help="list, all, speed, manual, or the names of studies"
    )
    add(
        "--profile",
        choices=["standard", "quick"],
        default="standard",
        help="quick only shows that the studies run, and gives no verdicts",
    )
    add("--rounds", type=int, help="rounds a cell; the paper has 200")
    add("--jobs", type=int, default=-1, help="workers, as in joblib (default: all cores)")
    add("--scheduler", metavar="ADDRESS", help="run on the workers of this Dask scheduler")
    add("--output", type=Path, default=Path("validation-output"), help="default: %(default)s")
    add("--beijing", type=Path, metavar="PATH", help="the folder or zip of UCI data set 501")
    add("--sources", type=Path, metavar="PATH", help="the folder of wheat.csv.gz and its like")
    add("--fresh", action="store_true", help="discard the saved rounds of these studies")
    add("--store", action="store_true", help="keep the results of a full run, for the manual")
    return parser


def _chosen(parser: argparse.ArgumentParser, given: argparse.Namespace) -> list[Study]:
    if given.rounds is not None and given.rounds < 2:
        parser.error("--rounds must be at least 2")
    if given.store and (given.rounds or given.profile == "quick"):
        parser.error("--store is for full runs: leave out --rounds and --profile")
    for data in ("beijing", "sources"):
        if (path := getattr(given, data)) is not None and not path.exists():
            parser.error(f"--{data}: {path} does not exist")
    everything = given.names == ["all"]
    studies = []
    for name in STUDIES if everything else given.names:
        if name not in STUDIES:
            parser.error(f"no study {name!r}; `python -m validation list` names them")
        lacking = " and ".join(f"--{d} PATH" for d in STUDIES[name].data if not getattr(given, d))
        if not lacking:
            studies.append(STUDIES[name])
        elif everything:
            print(f"Skipping {name}: it needs {lacking}.")
        else:
            parser.error(f"{name} needs {lacking}")
    return studies


@contextmanager
def _cluster(address: str | None) -> Iterator[None]:
    if address is None:
        yield
        return
    from distributed import Client

    with Client(address), joblib.parallel_config(backend="dask"):
        yield


def _run(study: Study, given: argparse.Namespace) -> None:
    quick = given.profile == "quick"
    rounds = given.rounds or (study.quick_rounds if quick else study.rounds)
    rounds = 1 if study.rounds == 1 else rounds  # one pass over real data has nothing to repeat
    folder = given.output / given.profile / study.name
    if given.fresh and folder.exists():
        shutil.rmtree(folder)
    extra = {data: str(getattr(given, data).resolve()) for data in study.data}
    cells = study.quick_cells if quick else study.cells
    report = study.analyse(run_study(study, cells, rounds, folder, given.jobs, **extra))
    is_full = not quick and given.rounds is None
    if is_full and study.most_rounds and not all(claim.decided for claim in report.claims):
        rounds = study.most_rounds
        report = study.analyse(run_study(study, cells, rounds, folder, given.jobs, **extra))
    commits = commits_of(study, folder)
    results = Results.of(report, commits, replications(cells, rounds), judged=not quick)
    print(write_report(study, results, folder), flush=True)
    if given.store:
        if UNCOMMITTED in results.commits:
            raise SystemExit(
                f"Rounds of {study.name} ran on uncommitted code. Commit, then --fresh."
            )
        results.save(manual.STORE / f"{study.name}.json")
