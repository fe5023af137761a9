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

RELEASE = "0d4ce82"
_ROOT = Path(__file__).parents[2]
_NOISE = 1.1  # two runs of the same code differ by about this factor
_SCRIPT = """
import time, warnings
import pandas, threadpoolctl
import drol_stats as ds

warnings.simplefilter("ignore", ds.DrolWarning)
from drol_stats import *
import scipy.optimize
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
            setup += "family = 'binomial' if table.y.nunique() == 2 else None"
            call = f"ds.cv_drol('y ~ .', table, 'source', {roles}, demean=True, family=family)"
            before, now = _both(_SCRIPT.format(setup=setup, call=call, repeats=1), folder, 3)
            ratios.append(now / before)
            goal = ("at most 0.2", ratios[-1] <= 0.2) if name == "stroke" else ("", None)
            yield Measurement(f"`cv_drol` on {name}", _against(before, now), *goal)
    mean = statistics.geometric_mean(ratios)
    yield Measurement(
        "Their geometric mean, against the last release",
        f"{mean:.2f} times the time (from {min(ratios):.2f} to {max(ratios):.2f})",
        "at most 0.4",
        mean <= 0.4,
    )


def regret() -> Iterator[Measurement]:
    setup = """
import numpy
f = numpy.random.default_rng(0).normal(0.5, size=(48, 16))
gamma, ball = f.T @ f / 48, ds.Ball([0.5, 0.5] + [0] * 14, 0.6)
"""
    script = _SCRIPT.format(setup=setup, call="ds.regret_weights(gamma, ball)", repeats=1)
    with _the_release() as folder:
        yield _compared("Regret, L = 16, a ball that the simplex cuts", script, folder, 3, 0.25)


def start() -> Iterator[Measurement]:
    """Names are imported on first use, so the first fit is timed too."""
    timing = "import time\nstart = time.perf_counter()\n{}\nprint(time.perf_counter() - start)"
    first_fit = (
        "import drol_stats as ds\nds.drol_fit([[1, 2, 4]], [[1, 3, 4]], correction='none', folds=1)"
    )
    of_pandas, ours = (
        min(_seconds(timing.format(f"import {name}"), _ROOT) for _ in range(5))
        for name in ("pandas", "drol_stats")
    )
    result = (
        f"{ours / of_pandas:.2f} times the time ({duration(ours)} against {duration(of_pandas)})"
    )
    work = "`import drol_stats`, against `import pandas`"
    yield Measurement(work, result, "at most 1.6", ours <= 1.6 * of_pandas)
    with _the_release() as folder:
        yield _compared("The import and a first fit", timing.format(first_fit), folder, 5)


def _compared(
    work: str, script: str, release: str, turns: int, most: float = _NOISE
) -> Measurement:
    before, now = _both(script, release, turns)
    goal = f"at most {most} times"
    work = f"{work}, against the last release"
    return Measurement(work, _against(before, now), goal, now <= most * before)


def _both(script: str, release: str, turns: int) -> tuple[float, float]:
    """The least seconds of the release and of this checkout, which take turns."""
    pairs = [(_seconds(script, Path(release)), _seconds(script, _ROOT)) for _ in range(turns)]
    before, now = map(min, zip(*pairs, strict=True))
    return before, now


def _against(before: float, now: float) -> str:
    return f"{now / before:.2f} times the time ({duration(now)} against {duration(before)})"


def _seconds(script: str, package_root: Path) -> float:
    """Python looks for the package in its working directory first."""
    command = [sys.executable, "-c", script]
    return float(subprocess.check_output(command, cwd=package_root, text=True))
