"""The default search of `cv_drol`, against that of an earlier release."""

import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Iterator
from pathlib import Path

from validation.speed.measure import Measurement, duration

RELEASE = "a5e0097"
_ROOT = Path(__file__).parents[2]
_CASES = {"wheat": ("line", 2), "stroke": ("", 4)}  # the cluster, and the least speed-up
_SCRIPT = """
import sys, time, warnings
import pandas, threadpoolctl
import drol_stats

warnings.simplefilter("ignore", drol_stats.DrolWarning)
table, cluster = pandas.read_csv(sys.argv[1]), sys.argv[2] or None
with threadpoolctl.threadpool_limits(1):
    start = time.perf_counter()
    cv = drol_stats.cv_drol("y ~ .", table, "source", cluster=cluster, demean=True)
    print(time.perf_counter() - start, len(cv.table))
"""


def against_the_release(sources: Path | None = None) -> Iterator[Measurement]:
    """Each search runs once, in a process of its own. It needs a clone with its history."""
    if sources is None:
        yield Measurement("`cv_drol` on wheat and stroke", "skipped: it needs --sources PATH")
        return
    with tempfile.TemporaryDirectory() as folder:
        archive = Path(folder, "release.zip")
        subprocess.run(["git", "archive", "-o", archive, RELEASE], cwd=_ROOT, check=True)
        with zipfile.ZipFile(archive) as content:
            content.extractall(folder)
        for name, (cluster, least) in _CASES.items():
            data = (sources / f"{name}.csv.gz").resolve()
            before, tried_before = _search(Path(folder), data, cluster)
            now, tried_now = _search(_ROOT, data, cluster)
            yield Measurement(
                f"`cv_drol` on {name}, against {RELEASE}",
                f"{before / now:.1f} times faster ({duration(now)} for {tried_now} models, "
                f"against {duration(before)} for {tried_before})",
                f"at least {least} times",
                before / now >= least,
            )


def _search(checkout: Path, data: Path, cluster: str) -> tuple[float, int]:
    """Its seconds, and how many models it compared. Python imports first from where it runs."""
    command = [sys.executable, "-c", _SCRIPT, str(data), cluster]
    printed = subprocess.run(command, cwd=checkout, check=True, stdout=subprocess.PIPE, text=True)
    seconds, count = printed.stdout.split()
    return float(seconds), int(count)
