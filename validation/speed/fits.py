"""Whole fits against their baselines."""

import io
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import expit

import drol_stats as ds
from validation.estimators import drol
from validation.speed import direct
from validation.speed.measure import (
    Measurement,
    duration,
    peak_bytes,
    read_time,
    require_agreement,
    speed_up,
    timed,
)


def wide_sample(sources: int = 5, n: int = 1000, n_target: int = 10_000, p: int = 2000) -> Any:
    return ds.datasets.sparse_linear(sources, p, 10).sample(n, n_target)


def input_bytes(data: Any) -> int:
    return sum(a.nbytes for a in (data.x_target, *data.xs.values(), *data.ys.values()))


def wide() -> Iterator[Measurement]:
    data = wide_sample()
    work = (
        "L = 5, n = 1000, N = 10,000, p = 2000, learner='lasso', against a glmnet call for each fit"
    )
    if direct.HAS_GLMNET:
        yield _against(
            work, data, direct.glmnet_lasso, direct.glmnet_logistic, 30, repeats=3, learner="lasso"
        )
    else:
        yield Measurement(work, "skipped: it needs glmstar")
    peers = direct.warm_skglm(False), direct.warm_skglm(True)
    small = wide_sample(2, 100, 300, 200)
    direct.direct_weights(small, drol(small), *peers)  # compiles skglm
    peers = direct.warm_skglm(False), direct.warm_skglm(True)
    yield _against(
        "The same, against warm-started skglm", data, *peers, 20, repeats=3, learner="lasso"
    )
    share = peak_bytes(lambda: drol(data)) / input_bytes(data)
    yield Measurement("Its peak memory", f"{share:.3f} times the inputs", "at most 1", share <= 1)


def narrow() -> Iterator[Measurement]:
    data = ds.datasets.dense_linear(5, 10).sample(2000, 20_000)
    work = "L = 5, n = 2000, N = 20,000, p = 10, against statsmodels and CVXPY"
    yield _against(work, data, direct.statsmodels_ols, direct.statsmodels_logit, 5, repeats=7)


def formula() -> Iterator[Measurement]:
    data = wide_sample()
    labelled, target = data.frames()
    (slow, theirs), (fast, ours) = timed(
        lambda: ds.drol("y ~ .", data=labelled, group="source", target=target), lambda: drol(data)
    )
    require_agreement(np.abs(theirs.weights - ours.weights).max(), 1e-6)
    yield Measurement(
        '`drol("y ~ .")` with 2000 columns, against `drol_fit`',
        f"{duration(slow - fast)} more",
        "at most 2 s more",
        slow - fast <= 2,
    )
    yield _gene_expression()


def _gene_expression() -> Measurement:
    """The frames hold each column apart, as those from `pd.read_csv` do, which is slower."""
    data = wide_sample(3, n=19, n_target=19, p=22_000)
    labelled, target = (
        pd.read_csv(io.StringIO(frame.to_csv(index=False)), float_precision="round_trip")
        for frame in data.frames()
    )
    (slow, theirs), (fast, ours) = timed(
        lambda: ds.drol("y ~ .", data=labelled, group="source", target=target), lambda: drol(data)
    )
    require_agreement(np.abs(theirs.weights - ours.weights).max(), 1e-6)
    # The Lasso selects no column from 19 rows. Ridge uses them all, so it would show a misread one.
    from_frames, from_arrays = (fit.update(learner="ridge").coef for fit in (theirs, ours))
    require_agreement(np.abs(from_frames.to_numpy() - from_arrays.to_numpy()).max(), 1e-10)
    return Measurement(
        '`drol("y ~ .")` with 57 rows of 22,000 columns, from `pd.read_csv`',
        f"{duration(slow)} (against {duration(fast)} from arrays)",
        "under 3 s",
        slow < 3,
    )


def factors() -> Iterator[Measurement]:
    """Each source has 8 of 25 towns, so it is separable from the target."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(5000, 8)), columns=list("abcdefgh"))
    source = rng.integers(6, size=5000)
    frame = frame.assign(
        source=source,
        town=[f"town {k}" for k in (4 * source + rng.integers(8, size=5000)) % 25],
        kind=rng.choice(list("pqrstuvwxyz"), 5000, p=[0.12] * 8 + [0.03, 0.008, 0.002]),
        y=frame["a"] + frame["b"] * source / 3 + rng.normal(size=5000),
    )
    ((seconds, _),) = timed(lambda: ds.drol("y ~ .", frame[:4000], "source", frame[4000:]))
    yield Measurement("4000 rows, 42 columns, 6 sources that lack levels", duration(seconds))


def rare_level() -> Iterator[Measurement]:
    """A level without events separates the pooled rows, so their likelihood has no maximum."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(3000, 8)), columns=list("abcdefgh"))
    frame["source"] = rng.integers(10, size=3000)
    frame["y"] = rng.random(3000) < expit(frame["a"] - frame["b"] + frame["source"] / 10 - 1.5)
    frame["kind"] = np.where(np.arange(3000) < 12, "rare", rng.choice(["p", "q"], 3000))
    is_rare = frame["kind"] == "rare"
    ordinary = frame.assign(y=frame["y"].mask(is_rare, frame.index % 2 == 0))
    separable = frame.assign(y=frame["y"] & ~is_rare)
    for borrow in (True, "shared"):
        fit = partial(ds.drol, "y ~ .", group="source", family="binomial", borrow=borrow)
        (base, _), (seconds, _) = timed(partial(fit, data=ordinary), partial(fit, data=separable))
        yield Measurement(
            f"Logistic, borrow={borrow!r}: a rare level without events, against one with them",
            f"{seconds / base:.1f} times the time ({duration(seconds)} against {duration(base)})",
            "under 3 times",
            seconds < 3 * base,
        )


def sparse_input() -> Iterator[Measurement]:
    dense, binary = wide_sample(3, n_target=3000), _binary(20_000)
    for learner in ("lasso", "ridge"):
        (base, _), (seconds, _) = timed(
            partial(drol, dense, learner=learner), partial(ds.drol_fit, *binary, learner=learner)
        )
        yield Measurement(
            f"{learner.title()}, L = 3, n = 1000, N = 3000: 20,000 binary columns of density "
            "0.002, against 2000 dense",
            f"{seconds / base:.1f} times the time ({duration(seconds)} against {duration(base)})",
            "at most 2 times",
            seconds <= 2 * base,
            read_time(*binary[0], binary[2]),
        )
    wider = _binary(50_000)
    ((seconds, _),) = timed(lambda: ds.drol_fit(*wider))
    peak = peak_bytes(lambda: ds.drol_fit(*wider)) / 1e6
    result, read = f"{duration(seconds)} and {peak:.0f} MB", read_time(*wider[0], wider[2])
    work = "The default fit, with 50,000 such columns"
    yield Measurement(work, result, "under 300 MB", peak < 300, read)


def _binary(p: int) -> tuple[Any, Any, Any]:
    rng = np.random.default_rng(0)
    *xs, target = (
        (sparse.random(n, p, 0.002, "csr", random_state=rng) > 0).astype(float)
        for n in (1000, 1000, 1000, 3000)
    )
    coef = np.append(rng.normal(0, 2, 200), np.zeros(p - 200))
    return xs, [x @ coef + rng.normal(size=1000) for x in xs], target


def intervals() -> Iterator[Measurement]:
    data = ds.datasets.dense_linear(5, 10).sample(2000, 20_000)
    fit = drol(data)
    fresh = [drol(data) for _ in range(3)]  # a fit keeps its draws
    ((seconds, _),) = timed(lambda: fresh.pop().confint())
    yield Measurement("`confint()`, L = 5, p = 10", duration(seconds), "under 1 s", seconds < 1)
    ((seconds, _),) = timed(lambda: fit.update(prior=ds.Ball([0.2] * 5, 0.1)).confint())
    yield Measurement("The same with a ball as the prior", duration(seconds))


def assess() -> Iterator[Measurement]:
    samples = {
        "L = 3, n = 500, p = 5": ds.datasets.dense_linear().sample(500, 2000),
        "L = 50, n = 60, p = 5": ds.datasets.dense_linear(50, 5).sample(60, 2000),
        "L = 3, n = 1000, p = 200": wide_sample(3, 1000, 2000, 200),
        "the sizes of `wide`": wide_sample(),
    }
    for sizes, data in samples.items():
        yield _assess_against_fit(sizes, data)


def _assess_against_fit(sizes: str, data: Any) -> Measurement:
    fit = drol(data)
    fresh = [fit.update(loss="reward") for _ in range(5)]  # a fit keeps its held-out predictions
    (fitting, _), (assessing, _) = timed(
        lambda: drol(data), lambda: fresh.pop().assess(), repeats=5
    )
    measured = (
        f"{assessing / fitting:.2f} of its time ({duration(assessing)} against {duration(fitting)})"
    )
    return Measurement(
        f"`assess()` against the fit, {sizes}", measured, "at most 2", assessing <= 2 * fitting
    )


def _against(
    work: str,
    data: Any,
    outcome: direct.Fitter,
    classifier: direct.Fitter,
    least: float,
    repeats: int,
    **options: Any,
) -> Measurement:
    plan = drol(data, **options)
    (slow, theirs), (fast, ours) = timed(
        lambda: direct.direct_weights(data, plan, outcome, classifier),
        lambda: drol(data, **options).weights.to_numpy(),
        repeats=repeats,
    )
    return speed_up(
        work,
        slow,
        fast,
        least,
        require_agreement(np.abs(theirs - ours).max(), 1e-3),
        read_time(data.x_target, *data.xs.values()),
    )


def effects(sources: Path | None = None) -> Iterator[Measurement]:
    data = ds.datasets.sparse_linear(3, 20_000, 5).sample(100, 200)
    fresh = [drol(data) for _ in range(3)]  # a fit keeps its draws
    ((seconds, _),) = timed(lambda: fresh.pop().effects(marginal=True))
    work = "`effects(marginal=True)`, L = 3, n = 100, N = 200, p = 20,000"
    yield Measurement(work, duration(seconds), "under 10 s", seconds < 10)
    if sources is None:
        yield Measurement("`effects()` on stroke", "skipped: it needs --sources PATH")
        return
    cv = ds.cv_drol("y ~ .", pd.read_csv(sources / "stroke.csv.gz"), "source")
    path: Any = cv.path
    first, second = (cv.advised.update(prior=path.prior[0.2]) for _ in range(2))
    ((seconds, _),) = timed(first.effects, repeats=1)
    peak = peak_bytes(second.effects) / 1e6
    yield Measurement(
        "`effects()` on stroke's 152 hospitals, for the advised plug-in at radius 0.2",
        f"{duration(seconds)} and {peak:.0f} MB",
        "under 20 s and 500 MB",
        seconds < 20 and peak < 500,
    )


def gene_list(sources: Path | None = None) -> Iterator[Measurement]:
    """`tidy()` on real genes, and its memory as simulated columns grow in number."""
    peaks = []
    for p in (2000, 8000):
        fit = drol(wide_sample(3, n=100, n_target=200, p=p))
        peaks.append(peak_bytes(fit.tidy) / 1e6)
    yield Measurement(
        "The memory of `tidy()`, for 2000 and 8000 columns",
        f"{peaks[0]:.0f} and {peaks[1]:.0f} MB",
        "at most 4 times as much",
        peaks[1] <= 4 * peaks[0],
    )
    if sources is None:
        yield Measurement("`tidy()` on ovarian", "skipped: it needs --sources PATH")
        return
    genes = pd.read_csv(sources / "ovarian.csv.gz")
    genes = genes.fillna(genes.mean(numeric_only=True))
    fresh = [ds.drol("y ~ .", genes, "source") for _ in range(3)]  # a fit keeps its debiasing
    ((seconds, table),) = timed(lambda: fresh.pop().tidy())
    work = f"`tidy()` for the {len(table) - 1:,} genes of ovarian"
    yield Measurement(work, duration(seconds), "under 2 s", seconds < 2)
    fresh = [ds.drol("y ~ .", genes, "source", family="binomial") for _ in range(3)]
    ((seconds, _),) = timed(lambda: fresh.pop().meta())
    yield Measurement("`meta()` for their odds ratios", duration(seconds), "under 3 s", seconds < 3)
