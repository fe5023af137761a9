"""The same calls in this checkout and in the last release, each in a process of its own."""

import statistics
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Iterator
from pathlib import Path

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
    "Logistic with `borrow`, n = 2000, p = 10": (_BINARY, "learner='logistic', borrow=True"),
}
_SEARCHES = {"wheat": "line", "stroke": None}  # each with its cluster


def against_the_release(sources: Path | None = None) -> Iterator[Measurement]:
    """It needs a clone with its history."""
    with tempfile.TemporaryDirectory() as folder:
        archive = Path(folder, "release.zip")
        subprocess.run(["git", "archive", "-o", archive, RELEASE], cwd=_ROOT, check=True)
        with zipfile.ZipFile(archive) as content:
            content.extractall(folder)
        for work, (setup, options) in _FITS.items():
            call = f"ds.drol_fit(d.xs, d.ys, d.x_target, {options})"
            yield _compared(work, _SCRIPT.format(setup=setup, call=call, repeats=5), folder, 3)
        if sources is None:
            yield Measurement("`cv_drol` on wheat and stroke", "skipped: it needs --sources PATH")
            return
        for name, cluster in _SEARCHES.items():
            setup = f"table = pandas.read_csv({str((sources / f'{name}.csv.gz').resolve())!r})"
            call = f"ds.cv_drol('y ~ .', table, 'source', cluster={cluster!r}, demean=True)"
            script = _SCRIPT.format(setup=setup, call=call, repeats=1)
            yield _compared(f"`cv_drol` on {name}", script, folder, 1)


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
