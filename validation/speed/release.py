"""The same calls in this checkout and in the last release, each in a process of its own."""

import statistics
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from validation.ours.real_sources import CLUSTERS, FILES
from validation.speed.measure import Measurement, duration

RELEASE = "da70f84"
_ROOT = Path(__file__).parents[2]
_NOISE = 1.1  # two runs of the same code differ by about this factor
_SCRIPT = """
import time, warnings
import pandas, threadpoolctl
import drol_stats as ds

warnings.simplefilter("ignore", ds.DrolWarning)
{setup}
with threadpoolctl.threadpool_limits(1):
    seconds = []
    for _ in range({repeats}):
        start = time.perf_counter()
        {call}
        seconds.append(time.perf_counter() - start)
print(min(seconds))
"""
_SMALL = "d = ds.datasets.dense_linear().sample(300, 1000)"
_NARROW = "d = ds.datasets.dense_linear(5, 10).sample(2000, 20_000)"
_WIDE = "d = ds.datasets.sparse_linear(p=1000).sample(500, 5000)"
_BINARY = f"{_NARROW}; d.ys.update({{s: y > 0 for s, y in d.ys.items()}})"
_FITS = {
    "A small fit": (_SMALL, ""),
    "Least squares, n = 2000, p = 10": (_NARROW, ""),
    "The Lasso, n = 500, p = 1000": (_WIDE, ""),
    "Ridge with `borrow` and `demean`, the same": (
        _WIDE,
        "learner='ridge', borrow=True, demean=True",
    ),
    "Logistic with `borrow`, n = 2000, p = 10": (
        _BINARY,
        "family='binomial', borrow=True, demean=False",
    ),
}
_TABLE = """
table = pandas.read_csv({path!r}).drop(columns="stratum", errors="ignore")
table = table.fillna(table.mean(numeric_only=True)).fillna(table.mode().iloc[0])
"""


@contextmanager
def _the_release() -> Iterator[str]:
    """Unpack the release into a folder. That needs a clone with its history."""
    with tempfile.TemporaryDirectory() as folder:
        archive = Path(folder, "release.zip")
        subprocess.run(["git", "archive", "-o", archive, RELEASE], cwd=_ROOT, check=True)
        with zipfile.ZipFile(archive) as content:
            content.extractall(folder)
        yield folder


def against_the_release() -> Iterator[Measurement]:
    with _the_release() as folder:
        for work, (setup, options) in _FITS.items():
            call = f"ds.drol_fit(d.xs, d.ys, d.x_target, {options})"
            yield _compared(work, _SCRIPT.format(setup=setup, call=call, repeats=5), folder, 3)


def search(sources: Path | None = None) -> Iterator[Measurement]:
    """The default search of `cv_drol`, on each real data set."""
    if sources is None:
        yield Measurement("`cv_drol` on real data", "skipped: it needs --sources PATH")
        return
    ratios = []
    with _the_release() as folder:
        for name in FILES:
            setup = _TABLE.format(path=str((sources / f"{name}.csv.gz").resolve()))
            roles = f"cluster={CLUSTERS.get(name)!r}" + ", sample_weight='weight'" * (
                name == "nhanes"
            )
            call = f"ds.cv_drol('y ~ .', table, 'source', {roles}, demean=True)"
            script = _SCRIPT.format(setup=setup, call=call, repeats=1)
            before, now = _seconds(script, Path(folder)), _seconds(script, _ROOT)
            ratios.append(now / before)
            yield Measurement(f"`cv_drol` on {name}", duration(now))
    mean = statistics.geometric_mean(ratios)
    yield Measurement(
        "Their geometric mean, against the last release",
        f"{mean:.2f} times the time (from {min(ratios):.2f} to {max(ratios):.2f})",
        "at most a third",
        mean <= 1 / 3,
    )


def _compared(work: str, script: str, release: str, turns: int) -> Measurement:
    pairs = [(_seconds(script, Path(release)), _seconds(script, _ROOT)) for _ in range(turns)]
    before, now = map(statistics.median, zip(*pairs, strict=True))
    return Measurement(
        f"{work}, against the last release",
        f"{now / before:.2f} times the time ({duration(now)} against {duration(before)})",
        f"at most {_NOISE} times",
        now <= _NOISE * before,
    )


def _seconds(script: str, package_root: Path) -> float:
    """Python looks for the package in its working directory first."""
    command = [sys.executable, "-c", script]
    return float(subprocess.check_output(command, cwd=package_root, text=True))
