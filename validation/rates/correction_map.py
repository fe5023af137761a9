"""Where does a correction beat the plug-in? A map over the signal's norm M and n.

Three sources, the scaled Lasso, p = 300, s = 5, unit noise, a shift of 0.5 and N = 2000. The line
is where the bounds of Theorems 4.1 and 4.2 are equal, with δ = √(s log p / n),
η = √(3 log p / (n + N)) and all constants 1. The correction's bound is the lower one above it.

The paper's claim passes if, above that line, the one-step is never worse by two standard errors.
"""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.optimize import brentq

import drol_stats as ds
from validation import estimators
from validation.figures import caption, panels
from validation.study import Claim, Records, Report, Study, grid

P, S, N = 300, 5, 2000
PANELS = (
    ("gamma", "one-step", "Γ̂: one-step"),
    ("model", "one-step", "‖f̂ − f*‖: one-step"),
    ("model", "calibrated", "‖f̂ − f*‖: calibrated"),
)


def one_round(seed: int, norm: float, n: int) -> Records:
    design = ds.datasets.sparse_linear(3, P, S, norm=norm, seed=seed)
    data = design.sample(n, N, seed=seed + 1000 * n)
    truth = design.f(data.x_target).T @ design.f(data.x_target) / N
    fits = estimators.corrections(estimators.drol(data, learner="lasso", ratio="logistic_l1"))
    return [
        {
            "method": m,
            "model": design.error(f),
            "gamma": np.abs(f.gamma_raw.to_numpy() - truth).max(),
        }
        for m, f in fits.items()
    ]


def boundary(n: float) -> float:
    delta, eta = np.sqrt(S * np.log(P) / n), np.sqrt(3 * np.log(P) / (n + N))

    def apart(norm: float) -> float:
        plugin = ds.theory.plugin_bound(delta, norm, N, diameter=1e9)
        return plugin - ds.theory.corrected_bound(delta, norm, n, N, eta=eta, diameter=1e9)

    return float(brentq(apart, 1e-4, 100))


def analyse(records: pd.DataFrame) -> Report:
    claims, maps = [], []
    for measure, method, title in PANELS:
        errors = records.pivot(index=["norm", "n", "round"], columns="method", values=measure)
        cells = errors.assign(gain=errors["plug-in"] - errors[method]).groupby(["norm", "n"])
        ratio = cells[method].mean() / cells["plug-in"].mean()
        score = cells["gain"].mean() / cells["gain"].sem()
        maps.append(pd.DataFrame({"panel": title, "ratio": ratio, "score": score}).reset_index())
        above = score[[norm > boundary(n) for norm, n in score.index]]
        better, worse = int((above > 2).sum()), int((above < -2).sum())
        measured = f"of {len(above)} cells, better in {better} and worse in {worse}"
        says = f"Above the line, never worse than the plug-in ({title})"
        claims.append(Claim(says, measured, worse == 0 if method == "one-step" else None))
    points = pd.concat(maps)
    table = points.pivot(index=["panel", "norm"], columns="n", values="ratio").reset_index()
    return Report(table, claims, points)


def draw(points: pd.DataFrame) -> Figure:
    figure, axes = panels(len(PANELS))
    figure.set_size_inches(13, 4.4)
    for ax, (title, cells) in zip(axes, points.groupby("panel", sort=False), strict=True):
        ratio = cells.pivot(index="norm", columns="n", values="ratio")
        x, y = np.log10(ratio.columns.to_numpy(float)), np.log10(ratio.index.to_numpy(float))
        ax.pcolormesh(x, y, np.log2(ratio), cmap="RdBu_r", vmin=-2, vmax=2, shading="nearest")
        for cell in cells.itertuples():
            colour = "white" if abs(np.log2(cell.ratio)) > 1.2 else "black"
            text = f"{cell.ratio:.2f}" if abs(cell.score) > 2 else f"({cell.ratio:.2f})"
            place = np.log10([cell.n, cell.norm])
            ax.text(*place, text, ha="center", va="center", fontsize=8, color=colour)
        limits, line = ax.get_ylim(), np.linspace(ax.get_xlim()[0], ax.get_xlim()[1], 30)
        ax.plot(line, np.log10([boundary(10**at) for at in line]), "k--", lw=1.5)
        ax.set_xticks(x, ratio.columns)
        ax.set_yticks(y, [f"{norm:g}" for norm in ratio.index])
        ax.set(title=title, xlabel="rows per source, n", ylabel="signal norm, M", ylim=limits)
    caption(
        figure,
        "Error over the plug-in's: blue favours correcting, and brackets are within noise. "
        "Above the dashed line, the paper's bounds favour the one-step.",
    )
    return figure


STUDY = Study(
    "correction-map",
    "Where a correction beats the plug-in, over the signal's norm and n",
    one_round,
    analyse,
    draw,
    grid(norm=[0.03, 0.1, 0.3, 1, 3, 10], n=[100, 200, 400, 800, 1600]),
    grid(norm=[0.3, 3], n=[100, 200]),
    rounds=40,
)
