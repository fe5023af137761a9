"""What Assumption 1 buys: a fixed number of sources, and a Γ that stays positive definite.

**Sources that draw together.** Three sources share a slope of 3 on one column, and differ on two
more by the corners of a triangle of radius ε = (n / 64)^−κ. So Γ's least eigenvalue is 1.5 ε². An
error of n^−½ in Γ̂ moves the weights by n^−½ / ε², or across the simplex if that is less, and so
the model by min(n^−½ / ε, ε). The exponent of ‖f̂ − f*‖ is thus ½ − κ up to κ = ¼, and κ after it.
Least squares, no shift, N = n. The range is for κ ≤ ¼. Beyond that, the weights take many more rows
than these to spread over the simplex, so those exponents are only reported.

**Many sources.** L grows to 100, which the paper leaves open, so there is no acceptance range. In
one design each source has a column of its own beside the shared one, so Γ's least eigenvalue is 1
at every L; the learner is the scaled Lasso, on 101 columns. In the other the sources are points on
a sphere in four columns beside the shared one, so Γ is singular from L = 6; the learner is least
squares.
"""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import drol_stats as ds
from validation import estimators
from validation.figures import Axes, caption, curve_points, draw_curves, legend_below, panels
from validation.study import Claim, Records, Report, Study, grid
from validation.verdicts import slope_range, slopes

TOLERANCE = 0.05  # of each exponent about ½ − κ
KAPPAS = [0.0, 0.0625, 0.125, 0.1875, 0.25, 0.375, 0.5]
SIZES = [2**8, 2**10, 2**12, 2**14, 2**16]
COUNTS, MANY_SIZES = [3, 6, 12, 25, 50, 100], [250, 1000, 4000]
SHARED = 3.0
CLOSE, APART, CROWDED = "drawing together", "with a column each", "on a sphere in four columns"


def one_round(seed: int, design: str, n: int, kappa: float, sources: int) -> Records:
    own = _departures(design, n, kappa, sources, np.random.default_rng([seed, sources]))
    truth = ds.datasets.LinearDesign.from_coef(np.vstack([np.full(sources, SHARED), own]))
    data = truth.sample(n, n, seed=np.random.default_rng([seed, n, sources]))
    fit = estimators.drol(data, learner="lasso" if design == APART else "ols", ratio="none")
    fits = {"plug-in": fit.update(correction="none"), "one-step": fit}
    return [{"method": method, "error": truth.error(own)} for method, own in fits.items()]


def _departures(design: str, n: int, kappa: float, sources: int, rng: Any) -> np.ndarray:
    if design == CLOSE:
        angles = 2 * np.pi * np.arange(3) / 3
        return (n / 64) ** -kappa * np.array([np.cos(angles), np.sin(angles)])
    if design == APART:
        return np.eye(max(COUNTS), sources)
    directions = rng.normal(size=(4, sources))
    return directions / np.linalg.norm(directions, axis=0)


def analyse(records: pd.DataFrame) -> Report:
    close, many = records[records["design"] == CLOSE], records[records["design"] != CLOSE]
    in_n = slopes(close, "n", "error", ["kappa", "method"])
    in_n["theory"] = -np.maximum(0.5 - in_n["kappa"], in_n["kappa"])
    claims = []
    for kappa, own in in_n.groupby("kappa"):
        theory = own["theory"].iloc[0]
        apart = f"n^−{kappa:g}" if kappa else "a fixed distance"
        accepted = f"from {theory - TOLERANCE:g} to {theory + TOLERANCE:g}"
        says = f"Sources {apart} apart: slope {accepted if kappa <= 0.25 else f'{theory:g}'}"
        holds = bool(((own["slope"] - theory).abs() <= TOLERANCE).all()) if kappa <= 0.25 else None
        claims.append(Claim(says, slope_range(own), holds))
    in_sources = slopes(many, "sources", "error", ["design", "method", "n"])
    most = slopes(
        many[many["sources"] == many["sources"].max()], "n", "error", ["design", "method"]
    )
    for (design, method), own in in_sources.groupby(["design", "method"], sort=False):
        claims.append(Claim(f"Sources {design}: the {method}'s slope in L", slope_range(own), None))
    for design, own in most.groupby("design", sort=False):
        says = f"Sources {design}: the slope in n at L = {many['sources'].max()}"
        claims.append(Claim(says, slope_range(own), None))

    shown = close[(close["method"] == "one-step") & close["kappa"].isin([0, 0.125, 0.25])]
    shown = shown.assign(method=[f"κ = {kappa:g}" for kappa in shown["kappa"]])
    exponents = in_n.assign(panel="exponents", x=in_n["kappa"], mean=-in_n["slope"])
    many = many.assign(method=many["method"] + ", n = " + many["n"].astype(str))
    points = [
        curve_points(shown, "n", "error", "design", fit=True),
        exponents[["panel", "method", "x", "mean", "se"]],
        curve_points(many, "sources", "error", "design", fit=True),
    ]
    table = pd.concat([in_n.assign(design=CLOSE, against="n"), in_sources.assign(against="L")])
    return Report(table, claims, pd.concat(points))


def draw(points: pd.DataFrame) -> Figure:
    figure, axes = panels(4)
    figure.set_size_inches(10, 8.5)
    error = "mean ‖f̂ − f*‖"
    shown = {
        CLOSE: ("Three sources n^−κ apart: the one-step", Axes("n", error, True, -0.5)),
        "exponents": ("The exponent of n, by κ", Axes("κ", "the error falls as n to minus this")),
        APART: (f"Sources with {APART}", Axes("sources, L", error, True)),
        CROWDED: (f"Sources {CROWDED}", Axes("sources, L", error, True)),
    }
    for ax, (panel, (title, labels)) in zip(axes, shown.items(), strict=True):
        own = points[points["panel"] == panel]
        draw_curves(ax, own, labels, list(own["method"].unique()))
        ax.set_title(title)
    axes[1].plot([0, 0.25, 0.5], [0.5, 0.25, 0.5], "k--", lw=1, label="theory: max(½ − κ, κ)")
    for ax in axes:
        legend_below(ax)
    caption(
        figure,
        "Without Assumption 1. Above: as Γ nears singularity, the rate falls from n^−½ to n^−¼. "
        "Below: the number of sources grows, for which the paper has no rate. Bars are two "
        "standard errors.",
    )
    return figure


STUDY = Study(
    "sharpness",
    "The rate without Assumption 1, and with many sources",
    one_round,
    analyse,
    draw,
    grid(design=[CLOSE], n=SIZES, kappa=KAPPAS, sources=[3])
    + grid(design=[APART, CROWDED], n=MANY_SIZES, kappa=[0.0], sources=COUNTS),
    grid(design=[CLOSE], n=SIZES[:2], kappa=[0.0, 0.25], sources=[3])
    + grid(design=[APART, CROWDED], n=MANY_SIZES[:2], kappa=[0.0], sources=COUNTS[:2]),
    rounds=100,
)
