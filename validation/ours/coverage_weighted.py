"""Do 95% intervals cover under very uneven sampling weights?

Three linear sources of 200 rows, with three columns and a shift, and a target of 1000. Every source
has log-normal weights, or one weight that is huge. The weights are independent of the data, so the
truth is that of the design. In the clustered cells, a cluster of four rows shares a weight and half
of its noise.

Acceptance range: for each of the weights, the value and the coefficients, an interval covers or is
refused in at least 90% of replications. The coverage of those that are given is reported beside it,
and must reach 90% too, within two standard errors.
"""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import drol_stats as ds
from validation.figures import caption, panels
from validation.study import Claim, Records, Report, Study, grid

LEAST_COVERAGE = 0.9
ROWS = 200


def one_round(seed: int, weights: str, size: float, cluster_size: int, batch: int) -> Records:
    design = ds.datasets.dense_linear(p=3, heterogeneity=2, noise=0)
    truth = design.truth()
    study = ds.theory.coverage_study(
        design,
        partial(_intervals, weights, size, cluster_size),
        [*truth.weights, truth.value, *truth.coef],
        ROWS,
        n_target=1000,
        rounds=batch,
        seed=seed,
        progress=False,
    )
    return study.intervals[["coverage"]].reset_index("quantity").to_dict("records")


def _intervals(weights: str, size: float, cluster_size: int, data: Any) -> pd.DataFrame:
    rng = np.random.default_rng(data.seed)
    cluster = np.arange(ROWS) // cluster_size
    count = ROWS // cluster_size
    if weights == "log-normal":
        by_cluster = rng.lognormal(0, size, (3, count))
    else:
        by_cluster = np.tile(np.append(size, np.ones(count - 1)), (3, 1))
    noise = (rng.normal(size=(3, count))[:, cluster] + rng.normal(size=(3, ROWS))) / np.sqrt(2)
    fit = ds.drol_fit(
        data.xs,
        list(np.array([*data.ys.values()]) + noise),
        data.x_target,
        learner="ols",
        sample_weight=list(by_cluster[:, cluster]),
        cluster=[cluster + k * ROWS for k in range(3)] if cluster_size > 1 else None,
    )
    return pd.concat([fit.confint(parm) for parm in ("weights", "value", None)], ignore_index=True)


def analyse(records: pd.DataFrame) -> Report:
    cell = ["weights", "size", "cluster_size"]
    cells = records.assign(missed=records["coverage"] == 0).groupby([*cell, "quantity"], sort=False)
    found = cells.agg(
        coverage=("coverage", "mean"), given=("coverage", "count"), missed=("missed", "mean")
    )
    table = found.groupby(cell, sort=False).agg(
        {"given": "min", "coverage": "min", "missed": "max"}
    )
    least = LEAST_COVERAGE - 2 * np.sqrt(
        LEAST_COVERAGE * (1 - LEAST_COVERAGE) / table["given"].clip(1)
    )
    claims = [
        Claim(
            f"Every interval covers, or is refused, at least {LEAST_COVERAGE:.0%} of the time",
            f"at least {1 - table['missed'].max():.1%}",
            bool(table["missed"].max() <= 1 - LEAST_COVERAGE),
        ),
        Claim(
            f"Those that are given cover {LEAST_COVERAGE:.0%}, within two standard errors",
            f"at least {table['coverage'].min():.1%}",
            not (table["coverage"] < least).any(),
        ),
    ]
    names = {"given": "replications with intervals", "coverage": "least coverage"}
    table = table.drop(columns="missed").rename(columns=names).reset_index()
    return Report(table, claims, table)


def draw(points: pd.DataFrame) -> Figure:
    figure, (ax,) = panels(1)
    for weights, own in points.groupby("weights"):
        ax.plot(own["replications with intervals"], own["least coverage"], "o", label=weights)
    ax.axhline(LEAST_COVERAGE, color="k", ls="--", lw=1, label="the least accepted")
    ax.set(xlabel="replications whose intervals were not refused", ylabel="least coverage")
    ax.legend(fontsize=8)
    caption(figure, "95% intervals under uneven sampling weights. Each point is one design.")
    return figure


STUDY = Study(
    "coverage-weighted",
    "Intervals under very uneven sampling weights",
    one_round,
    analyse,
    draw,
    grid(weights=["log-normal"], size=[1.0, 1.5, 2.0], cluster_size=[1], batch=[100])
    + grid(weights=["one huge"], size=[30.0, 80.0, 9999.0], cluster_size=[1], batch=[100])
    + grid(weights=["log-normal"], size=[1.0], cluster_size=[4], batch=[100])
    + grid(weights=["one huge"], size=[15.0], cluster_size=[4], batch=[100]),
    grid(weights=["log-normal"], size=[1.0], cluster_size=[4], batch=[2]),
    rounds=3,
    quick_rounds=1,
)
