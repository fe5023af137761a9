"""The named designs on which the intervals' constants were set: coverage, and length.

Acceptance ranges: 95% intervals cover at least 93%, and in the regular designs those of the
coefficients are at most 1.2 times an ideal normal one's length. `coverage_random` is the
independent test.

Each scenario has one fixed population. The naive interval treats the weights as known. The ideal
length is 2·1.96 standard deviations, over replications, of the estimate: for a coefficient that is
Σ q̂_l θ̂_l with the unbiased θ̂_l, since the Lasso's shrunken one has no valid interval.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import drol_stats as ds
from validation import estimators
from validation.figures import panels
from validation.study import Claim, Records, Report, Study, grid

LEAST_COVERAGE, MOST_LENGTH = 0.93, 1.2
REGULAR = ("regular", "shift, ball", "unequal noise, squared error", "clustered")
_SLOPES = np.array([[1, 0.2, 0.3], [0.2, 1, 0.3], [0.3, 0.2, 1], [0.5, 0.5, 0.5], [0, 0.3, -0.3]])
_SHIFT = [0.4, -0.4, 0.3, 0, 0]


def scenario(name: str) -> tuple[Any, int, int, dict[str, Any]]:
    """The design, n, N and the options."""
    linear, same = ds.datasets.LinearDesign.from_coef, _SLOPES[:, :1] + 0.02 * _SLOPES

    def edge(slack: float) -> Any:
        """With no slack β₃ − β* is orthogonal to β*, so the third weight is only just zero."""
        return linear([[1, 0, 0.5 + slack], [0, 1, 0.5 + slack], [0, 0, 1], [0, 0, 0], [0, 0, 0]])

    low: dict[str, tuple[Any, dict[str, Any]]] = {
        "regular": (linear(_SLOPES), {}),
        "boundary": (edge(0), {}),
        "just inside": (edge(-0.12), {}),
        "just outside": (edge(0.12), {}),
        "nearly alike": (linear(_SLOPES[:, :1] + 0.15 * _SLOPES), {}),
        "half alike": (linear(_SLOPES[:, :1] + 0.4 * _SLOPES), {}),
        "alike": (linear(same), {}),
        "shift, ball": (linear(_SLOPES, _SHIFT), {"prior": ds.Ball([0.6, 0.2, 0.2], 0.15)}),
        "unequal noise, squared error": (
            linear(_SLOPES, None, [0.8, 1, 1.2]),
            {"loss": "squared_error"},
        ),
        "shift, regret, box": (
            linear(_SLOPES, _SHIFT),
            {"loss": "regret", "prior": ds.Box(0.1, 0.9)},
        ),
        "clustered": (linear(_SLOPES), {}),
    }
    if name in low:
        return low[name][0], 500, 2000, low[name][1]
    if name == "mean as benchmark":
        return linear(_SLOPES, [0.6, 0.6, 0, 0, 0], 0.3), 300, 2000, {"benchmark": "mean"}
    if name == "Lasso, dense":
        coef = np.zeros((150, 3))
        coef[:30] = np.random.default_rng(0).normal(0.2, 0.05, (30, 3))
        return linear(coef), 200, 1000, {}
    if name == "boosting":
        return ds.datasets.section5(3), 1000, 5000, {"learner": estimators.boosting()}
    correlation = 0.5 if name == "Lasso, correlated" else 0
    return ds.datasets.sparse_linear(3, 220, 5, correlation=correlation), 200, 1000, {}


def one_round(seed: int, case: str, batch: int) -> Records:
    design, n, n_target, options = scenario(case)
    study = ds.theory.coverage_study(
        design, partial(_intervals, case, options), None, n, n_target=n_target, rounds=batch,
        seed=seed, progress=False,
    )  # fmt: skip
    if study.overall["refused"]:
        raise RuntimeError(f"Intervals were refused in {case!r}: {study.messages}")
    return study.intervals.reset_index("quantity").to_dict("records")


def _intervals(case: str, options: dict[str, Any], data: Any) -> pd.DataFrame:
    if case == "clustered":
        data, options = _in_clusters(data)
    design, fit = data.design, estimators.drol(data, seed=data.seed, **options)
    truth = design.truth(loss=fit.loss, prior=fit.prior, benchmark=options.get("benchmark"))
    tables = [
        fit.confint("weights").assign(kind="weights", truth=truth.weights, estimate=fit.weights),
        fit.confint("value").assign(kind="value", truth=truth.value, estimate=fit.value),
    ]
    if case == "boosting":
        return pd.concat(tables, ignore_index=True)
    loadings = np.eye(design.p + 1)[[1, 2, 3, 4, 5, 6] if design.p > 5 else slice(1, None)]
    kinds = ["coefficients"] * len(loadings)
    if case not in ("Lasso, correlated", "Lasso, dense"):  # a prediction needs all p nodewise fits
        loadings = np.vstack([loadings, np.append(1, design.sample_target(1))])
        kinds.append("prediction")
    values = loadings @ truth.coef
    known = fit.update(loss="reward", prior=ds.Hull([fit.weights.to_numpy()]))
    lower, upper = known.confint(loadings).to_numpy().T
    naive = {"naive covers": (lower <= values) & (values <= upper), "naive length": upper - lower}
    own = fit.confint(loadings).assign(kind=kinds, truth=values, estimate=(lower + upper) / 2)
    return pd.concat([*tables, own.assign(**naive)], ignore_index=True)


def _in_clusters(data: Any) -> tuple[Any, dict[str, Any]]:
    """Days of ten rows. Half the variance of x and of the noise is the day's, in all sources."""
    rng, design = np.random.default_rng(data.seed), data.design
    days, later = np.arange(500) // 10, np.arange(len(data.x_target)) // 10
    weather, shock = rng.normal(size=(50, design.p))[days], rng.normal(size=50)[days]
    xs = {s: (x + weather) / np.sqrt(2) for s, x in data.xs.items()}
    ys = {
        s: design.f(x)[:, k] + (shock + rng.normal(size=500)) / np.sqrt(2)
        for k, (s, x) in enumerate(xs.items())
    }
    target = (data.x_target + rng.normal(size=(later[-1] + 1, design.p))[later]) / np.sqrt(2)
    options = {"cluster": dict.fromkeys(xs, days), "target_cluster": later}
    return replace(data, xs=xs, ys=ys, x_target=target), options


def analyse(records: pd.DataFrame) -> Report:
    records = records.reindex(columns=records.columns.union(["naive covers", "naive length"]))
    columns = ["coverage", "length", "naive covers", "naive length"]
    groups = records.astype(dict.fromkeys(columns, float)).groupby(
        ["case", "kind", "quantity"], sort=False
    )
    entries = groups[columns].mean().assign(ideal=2 * 1.96 * groups["estimate"].std())
    by_kind = entries.groupby(["case", "kind"], sort=False)
    totals, least = by_kind.sum(min_count=1), by_kind.min()
    replications = groups.size().min()
    table = pd.DataFrame(
        {
            "least coverage": least["coverage"],
            "se": np.sqrt(least["coverage"] * (1 - least["coverage"]) / replications),
            "length": totals["length"] / totals["ideal"],
            "naive coverage": least["naive covers"],
            "naive length": totals["naive length"] / totals["ideal"],
        }
    )
    worst = table.loc[table["least coverage"].idxmin()]
    regular = table.query("case in @REGULAR and kind == 'coefficients'")["length"]
    claims = [
        Claim(
            f"95% intervals cover at least {LEAST_COVERAGE:.0%}, within two standard errors",
            f"minimum {worst['least coverage']:.3f} ± {worst['se']:.3f}, for the {worst.name[1]}",
            bool((table["least coverage"] + 2 * table["se"] >= LEAST_COVERAGE).all()),
        ),
    ]
    lengths = table.query("kind == 'coefficients'")["length"]
    says = "The length of a coefficient's interval over the oracle's, in all these designs"
    claims.append(Claim(says, f"{lengths.min():.2f} to {lengths.max():.2f}", None))
    if len(regular):
        says = f"In regular designs, that ratio is at most {MOST_LENGTH}"
        measured = f"{regular.min():.2f} to {regular.max():.2f}"
        claims.append(Claim(says, measured, bool(regular.max() <= MOST_LENGTH)))
    return Report(table.reset_index(), claims, table.reset_index())


def draw(points: pd.DataFrame) -> Figure:
    figure, (ax,) = panels(1)
    for kind, own in points.groupby("kind", sort=False):
        ax.plot(own["length"], own["least coverage"], "o", label=kind)
    ax.plot(points["naive length"], points["naive coverage"], "kx", label="naive")
    ax.axhline(LEAST_COVERAGE, color="0.6", lw=1)
    ax.axvline(MOST_LENGTH, color="0.6", lw=1)
    ax.set(xlabel="length over the oracle's", ylabel="least coverage")
    ax.legend(fontsize=8)
    return figure


LOW = [
    "regular",
    "boundary",
    "just inside",
    "just outside",
    "half alike",
    "nearly alike",
    "alike",
    "shift, ball",
    "unequal noise, squared error",
    "shift, regret, box",
    "clustered",
    "mean as benchmark",
]
STUDY = Study(
    "coverage",
    "Coverage and length of the intervals, in low dimensions",
    one_round,
    analyse,
    draw,
    grid(case=LOW, batch=[25]),
    grid(case=["clustered"], batch=[2]),
    rounds=20,
    quick_rounds=1,
)
HARD = replace(
    STUDY,
    name="coverage-hard",
    title="The same with the Lasso at p > n, and with boosting",
    cells=grid(case=["Lasso", "Lasso, correlated", "Lasso, dense", "boosting"], batch=[10]),
    quick_cells=grid(case=["Lasso, correlated"], batch=[2]),
)
