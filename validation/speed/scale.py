"""How time and memory grow with the data, and shrink with workers."""

import tempfile
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import drol_stats as ds
from validation.estimators import boosting, drol
from validation.speed.fits import wide_sample
from validation.speed.measure import (
    Measurement,
    duration,
    peak_bytes,
    read_time,
    require_agreement,
    timed,
)

MOST_GROWTH = 12


def growth() -> Iterator[Measurement]:
    """Ten times one size of the wide benchmark."""
    base = wide_sample()
    for work, sizes in (
        ("n = 10,000", {"n": 10_000}),
        ("N = 100,000", {"n_target": 100_000}),
        ("p = 20,000", {"p": 20_000}),
        ("L = 50", {"sources": 50}),
    ):
        yield _tenfold(
            f"Ten times one size of `wide`: {work}", base, wide_sample(**sizes), repeats=3
        )


def intervals() -> Iterator[Measurement]:
    """`confint("weights")` as the target and the number of sources grow. The fit is not timed."""
    for sources, n_target in ((6, 20_000), (6, 200_000), (60, 20_000), (60, 200_000)):
        data = ds.datasets.dense_linear(sources, 5).sample(200, n_target)
        fit = drol(data, ratio="none")
        ((seconds, _),) = timed(partial(fit.confint, "weights"), repeats=1)
        # A fit remembers its draws, and an update does not.
        peak = peak_bytes(partial(fit.update(loss="reward").confint, "weights")) / 1e6
        with_fit = peak_bytes(partial(_fit_and_intervals, data)) / 1e6
        yield Measurement(
            f"Intervals, L = {sources}, N = {n_target:,}",
            f"{duration(seconds)} and {peak:.0f} MB; {with_fit:.0f} MB with the fit",
            "under 1 GB",
            with_fit < 1000,
        )


def _fit_and_intervals(data: Any) -> Any:
    return drol(data, ratio="none").confint()


def million() -> Iterator[Measurement]:
    """A target of 8 GB in a temporary file, against its first tenth."""
    data, step = wide_sample(n_target=1), 10_000
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "target.npy")
        x = np.lib.format.open_memmap(path, "w+", np.float32, (100 * step, data.design.p))
        rng = np.random.default_rng(1)
        for block in np.split(x, 100):
            rng.standard_normal(dtype=np.float32, out=block)
            block += data.design.target_mean.astype(np.float32)
        x.flush()
        small, large = (replace(data, x_target=rows) for rows in (x[: 10 * step], x))
        yield _tenfold("N = 1,000,000 against 100,000, memory-mapped float32", small, large, 1)


def workers() -> Iterator[Measurement]:
    data = ds.datasets.section5(5).sample(5000, 5000)
    learner = boosting().set_params(n_estimators=400)
    jobs = [partial(drol, data, learner=learner, n_jobs=count) for count in (1, 2)]
    (slow, serial), (fast, parallel) = timed(*jobs)
    require_agreement(np.abs(serial.weights - parallel.weights).max(), 1e-12)
    yield Measurement(
        "XGBoost, L = 5, n = N = 5000, two workers against one",
        f"{slow / fast:.2f} times faster ({duration(fast)} against {duration(slow)})",
    )


def _tenfold(work: str, small: Any, large: Any, repeats: int) -> Measurement:
    drol(small)
    (before, _), (after, fit) = timed(lambda: drol(small), lambda: drol(large), repeats=repeats)
    least, most = (peak_bytes(partial(drol, data)) for data in (small, large))
    return Measurement(
        work,
        f"time × {after / before:.1f} ({duration(after)}), memory × {most / least:.1f} "
        f"({most / 1e6:.0f} MB); ‖f̂ − f*‖ {large.design.error(fit):.2f}",
        f"at most × {MOST_GROWTH}",
        max(after / before, most / least) <= MOST_GROWTH,
        read_time(large.x_target, *large.xs.values()),
    )


def many_sources() -> Iterator[Measurement]:
    rng = np.random.default_rng(0)
    xs, target = rng.normal(size=(500, 30, 3)), rng.normal(size=(1000, 3))
    ys = xs[..., 0] * rng.normal(1, 0.3, (500, 1)) + rng.normal(size=(500, 30))
    peak = peak_bytes(lambda: ds.drol_fit(list(xs), list(ys), target)) / 1e6
    work = "500 sources of 30 rows, N = 1000"
    yield Measurement(work, f"{peak:.0f} MB", "under 300 MB", peak < 300)
