"""Do 95% intervals cover under very uneven sampling weights?

Three linear sources of 200 rows, with three columns and a shift, and a target of 1000. Every source
has log-normal weights, or one weight that is huge. The weights are independent of the data, so the
truth is that of the design. In the clustered cells, a cluster of four rows shares a weight and half
of its noise.

Pass band: for each of the weights, the value and the coefficients, an interval covers or is refused
in at least 90% of rounds. The coverage of those that are given is reported beside it, and must
reach 90% too, within two standard errors.
"""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import drol_stats as ds
from validation.figures import caption, panels
from validation.study import Claim, Records, Report, Study, grid

LEAST_COVERAGE = 0.9
ROWS = 200


def one_round(seed: int, weights: str, size: float, cluster_size: int) -> Records:
    design = ds.datasets.dense_linear(p=3, heterogeneity=2, noise=0)
    data, rng = design.sample(ROWS, 1000, seed=seed), np.random.default_rng([seed, 7])
    cluster = np.arange(ROWS) // cluster_size
    units = ROWS // cluster_size
    if weights == "log-normal":
        by_unit = rng.lognormal(0, size, (3, units))
    else:
        by_unit = np.tile(np.append(size, np.ones(units - 1)), (3, 1))
    noise = (rng.normal(size=(3, units))[:, cluster] + rng.normal(size=(3, ROWS))) / np.sqrt(2)
    fit = ds.drol_fit(
        data.xs,
        list(np.array([*data.ys.values()]) + noise),
        data.x_target,
        learner="ols",
        sample_weight=list(by_unit[:, cluster]),
        cluster=[cluster + k * ROWS for k in range(3)] if cluster_size > 1 else None,
    )
    truths = {
        "weights": design.weights,
        "value": np.array([design.weights @ design.gamma @ design.weights]),
        "coefficients": np.append(0, design.coef),
    }
    records = []
    for kind, truth in truths.items():
        try:
            lower, upper = fit.confint(None if kind == "coefficients" else kind).to_numpy().T
        except ds.DrolError:
            lower = upper = np.full(len(truth), np.nan)
        covers = np.where(
            np.isnan(lower), np.nan, (lower - 1e-7 <= truth) & (truth <= upper + 1e-7)
        )
        records += [{"kind": kind, "entry": j, "covers": float(c)} for j, c in enumerate(covers)]
    return records


def analyse(records: pd.DataFrame) -> Report:
    cell = ["weights", "size", "cluster_size"]
    entries = records.assign(missed=records["covers"] == 0).groupby(
        [*cell, "kind", "entry"], sort=False
    )
    found = entries.agg(
        coverage=("covers", "mean"), given=("covers", "count"), missed=("missed", "mean")
    )
    table = found.groupby(cell, sort=False).agg(
        {"given": "min", "coverage": "min", "missed": "max"}
    )
    least = LEAST_COVERAGE - 2 * np.sqrt(
        LEAST_COVERAGE * (1 - LEAST_COVERAGE) / table["given"].clip(1)
    )
    claims = [
        Claim(
            f"Every interval covers, or is refused, in at least {LEAST_COVERAGE:.0%} of rounds",
            f"at least {1 - table['missed'].max():.1%}",
            bool(table["missed"].max() <= 1 - LEAST_COVERAGE),
        ),
        Claim(
            f"Those that are given cover {LEAST_COVERAGE:.0%}, within two standard errors",
            f"at least {table['coverage'].min():.1%}",
            not (table["coverage"] < least).any(),
        ),
    ]
    names = {"given": "rounds with intervals", "coverage": "least coverage"}
    table = table.drop(columns="missed").rename(columns=names).reset_index()
    return Report(table, claims, table)


def draw(points: pd.DataFrame) -> Figure:
    figure, (ax,) = panels(1)
    for weights, own in points.groupby("weights"):
        ax.plot(own["rounds with intervals"], own["least coverage"], "o", label=weights)
    ax.axhline(LEAST_COVERAGE, color="k", ls="--", lw=1, label="the band")
    ax.set(xlabel="rounds whose intervals were not refused", ylabel="least coverage")
    ax.legend(fontsize=8)
    caption(figure, "95% intervals under uneven sampling weights. Each point is one design.")
    return figure


STUDY = Study(
    "coverage-weighted",
    "Intervals under very uneven sampling weights",
    one_round,
    analyse,
    draw,
    grid(weights=["log-normal"], size=[1.0, 1.5, 2.0], cluster_size=[1])
    + grid(weights=["one huge"], size=[30.0, 80.0, 9999.0], cluster_size=[1])
    + grid(weights=["log-normal"], size=[1.0], cluster_size=[4])
    + grid(weights=["one huge"], size=[15.0], cluster_size=[4]),
    grid(weights=["log-normal"], size=[1.0], cluster_size=[4]),
    rounds=300,
)
