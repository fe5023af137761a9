"""Do 90% prediction intervals cover in every source, and how wide are they?

**Real data.** Each replication splits the clusters into four folds, and holds each out in turn. The
fit is the plug-in with `demean` and `borrow`, and no target: ridge, or the logistic Lasso for
outcomes of 0 and 1. The baseline is the same learner on the pooled rows, with the conformal
quantile of its errors out of five folds. Coverage is weighted by any sampling weights.

**Simulations.** Three sources of 300 rows have noise of standard deviation ½, 1 and 2, which grows
in the direction of the target's shift. The Lasso fits 5 or 100 columns. Each replication has 34
samples, each scored on 4000 fresh rows of the target with every source's outcomes. Coverage is
linear in the mixture, so the worst source is the worst mixture.

Acceptance range: no source is more than z standard errors under 90%, where z is the normal's upper
0.025 / L quantile for L sources. On real data the standard error is the binomial's for that
source's rows, or the cluster-robust one if that is larger; replications reuse the rows, so they do
not shrink it.
"""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.stats import norm

import drol_stats as ds
from validation.figures import caption, panels
from validation.ours.real_sources import FILES, RealSources, common_folds, load
from validation.study import Claim, Records, Report, Study, grid

LEVEL, SAMPLES = 0.9, 34
OURS, BASELINE = "DRoL", "pooled conformal"
SIMULATIONS = {
    "shift 0.5, p = 5": (0.5, 5, 1),
    "shift 1, p = 5": (1.0, 5, 1),
    "shift 1 in one column of 100": (1.0, 100, 1),
    "shift 1 over 25 columns of 100": (1.0, 100, 25),
}


def one_round(seed: int, data: str, sources: str, beijing: str) -> Records:
    if data in SIMULATIONS:
        return [r for k in range(SAMPLES) for r in _simulated([seed, k], *SIMULATIONS[data])]
    real = load(data, sources, beijing)
    is_binary = all(np.isin(y, (0, 1)).all() for y in real.ys.values())
    model: dict[str, Any] = (
        {"learner": "lasso", "family": "binomial"} if is_binary else {"learner": "ridge"}
    )
    folds = common_folds(real.clusters, 4, seed)
    ends = {
        method: {s: np.empty((len(y), 2)) for s, y in real.ys.items()}
        for method in (OURS, BASELINE)
    }
    for a in range(4):
        training = real.of_rows({s: labels != a for s, labels in folds.items()})
        fit = ds.drol_fit(
            training.xs, training.ys, **model, demean=True, borrow=True, correction="none",
            cluster=training.clusters, sample_weight=training.weights, seed=seed,
        )  # fmt: skip
        pooled, half = _pooled_conformal(training, model, seed)
        for s, x in real.xs.items():
            held = folds[s] == a
            ours = fit.predict(x[held], interval="prediction", level=LEVEL)
            ends[OURS][s][held] = ours[["lower", "upper"]]
            theirs = pooled.predict(x[held])[:, None] + [-half, half]
            ends[BASELINE][s][held] = theirs.clip(0, 1) if is_binary else theirs
    return [
        {"method": method, "source": s}
        | _scored(table, real.ys[s], real.clusters[s], real.weights[s])
        for method, by_source in ends.items()
        for s, table in by_source.items()
    ]


def _pooled_conformal(real: RealSources, model: dict[str, Any], seed: int) -> tuple[Any, float]:
    def fitted(part: RealSources) -> Any:
        return ds.baselines.pooled(
            part.xs,
            part.ys,
            **model,
            cluster=part.clusters,
            sample_weight=part.weights,
            seed=seed,
        )

    folds, errors, weights = common_folds(real.clusters, 5, seed), [], []
    for a in range(5):
        pooled = fitted(real.of_rows({s: labels != a for s, labels in folds.items()}))
        for s, x in real.xs.items():
            if (held := folds[s] == a).any():
                errors.append(np.abs(real.ys[s][held] - pooled.predict(x[held])))
                weights.append(real.weights[s][held] / real.weights[s].mean())
    sizes = np.concatenate(errors)
    needed = LEVEL * (1 + 1 / len(sizes))
    half = np.quantile(sizes, needed, weights=np.concatenate(weights), method="inverted_cdf")
    return fitted(real), float(half)


def _scored(ends: Any, y: Any, cluster: Any, weights: Any) -> dict[str, float]:
    shares, covers = weights / weights.sum(), (ends[:, 0] <= y) & (y <= ends[:, 1])
    by_cluster = pd.Series(shares * (covers - shares @ covers)).groupby(cluster).sum()
    variance = max(LEVEL * (1 - LEVEL) * shares @ shares, by_cluster @ by_cluster)
    width = shares @ (ends[:, 1] - ends[:, 0])
    return {"coverage": shares @ covers, "se": np.sqrt(variance), "width": width}


def _simulated(seed: list[int], distance: float, p: int, shifted: int) -> Records:
    rng = np.random.default_rng(seed)
    direction = np.pad(np.ones(shifted) / np.sqrt(shifted), (0, p - shifted))
    slopes = np.pad(1 + 0.5 * rng.normal(size=(3, 3)), ((0, 0), (0, p - 3)))

    def outcomes(x: Any, k: int) -> Any:
        scale = (0.5, 1.0, 2.0)[k] * np.exp(0.3 * x @ direction)
        return x @ slopes[k] + scale * rng.normal(size=len(x))

    xs = {k: rng.normal(size=(300, p)) for k in range(3)}
    ys = {k: outcomes(x, k) for k, x in xs.items()}
    target, fresh = (distance * direction + rng.normal(size=(n, p)) for n in (1000, 4000))
    fit = ds.drol_fit(xs, ys, target, learner="lasso")
    clusters = {k: np.arange(300) + 300 * k for k in xs}
    rows = RealSources(xs, ys, clusters, {k: np.ones(300) for k in xs})
    pooled, half = _pooled_conformal(rows, {"learner": "lasso"}, 0)
    ends = {
        OURS: fit.predict(fresh, interval="prediction", level=LEVEL).to_numpy()[:, 1:],
        BASELINE: pooled.predict(fresh)[:, None] + [-half, half],
    }
    records = []
    for k in xs:
        y = outcomes(fresh, k)
        for method, (lower, upper) in ((method, table.T) for method, table in ends.items()):
            scores = {
                "coverage": np.mean((lower <= y) & (y <= upper)),
                "width": np.mean(upper - lower),
            }
            records.append({"method": method, "source": str(k), "se": np.nan} | scores)
    return records


def analyse(records: pd.DataFrame) -> Report:
    points = records.groupby(["data", "method", "source"], sort=False).agg(
        coverage=("coverage", "mean"),
        se=("se", "mean"),
        monte_carlo=("coverage", "sem"),
        width=("width", "mean"),
    )
    points["se"] = points["se"].fillna(points.pop("monte_carlo"))
    count = points.groupby(["data", "method"])["se"].transform("size")
    points["below"] = points["coverage"] + norm.isf(0.025 / count) * points["se"] < LEVEL
    rows = []
    for data, both in points.groupby("data", sort=False):
        ours, baseline = (both.xs(method, level="method") for method in (OURS, BASELINE))
        rows.append(
            {
                "data": data,
                "sources": len(ours),
                "least coverage": f"{ours['coverage'].min():.1%}",
                "clearly under": int(ours["below"].sum()),
                "pooled: least": f"{baseline['coverage'].min():.1%}",
                "pooled: clearly under": int(baseline["below"].sum()),
                "width over pooled": f"{ours['width'].mean() / baseline['width'].mean():.2f}",
            }
        )
    table, claims = pd.DataFrame(rows), []
    for is_simulated, own in table.groupby(table["data"].isin(SIMULATIONS)):
        says = f"{'Simulations' if is_simulated else 'Real data'}: no source is clearly under 90%"
        under = int(own["clearly under"].sum())
        claims.append(Claim(says, f"{under} of {own['sources'].sum()} are", under == 0))
    return Report(table, claims, points.reset_index()[["data", "method", "coverage"]].round(3))


def draw(points: pd.DataFrame) -> Figure:
    figure, (ax,) = panels(1)
    figure.set_size_inches(8, 5.5)
    names = list(points["data"].unique())
    for offset, (method, own) in zip(
        (-0.15, 0.15), points.groupby("method", sort=False), strict=True
    ):
        ax.plot(
            own["coverage"], own["data"].map(names.index) + offset, ".", alpha=0.7, label=method
        )
    ax.axvline(LEVEL, color="k", ls="--", lw=1, label="the level")
    ax.set_yticks(range(len(names)), names)
    ax.invert_yaxis()
    ax.set(xlabel="coverage in held-out rows")
    figure.legend(loc="outside lower center", ncols=3)
    caption(figure, "90% prediction intervals. Each point is one source.")
    return figure


STUDY = Study(
    "prediction",
    "Coverage and width of 90% prediction intervals, beside pooled conformal ones",
    one_round,
    analyse,
    draw,
    grid(data=[*FILES, "beijing", *SIMULATIONS]),
    grid(data=["stemcells"]),
    rounds=3,
    quick_rounds=1,
    data=("sources", "beijing"),
)
