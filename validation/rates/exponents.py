"""Theorems 4.1 and 4.2: the correction turns δ into δ² + δη.

**Fixed models.** The fit is handed models whose errors are of size δ = n^−a, and ratios whose
errors are of size η = n^−b. At b = 0 the ratio is 1 for ever. Γ̂'s error then falls as n^−a for the
plug-in, and in the limit as n^−min(½, 2a, a + b) for the one-step. At any n that can be run those
terms mix, so each measured exponent is compared with that of the exact error over the same n, from
256 to 65,536. The sources' errors differ in size and direction, so that they move the weights. The
target has exact moments.

**Real learners.** The slice a = ¼ again, with a Lasso whose penalty is n^−¼. Its error is then
about −λ sign β, and the three sources have 1, 2 and 4 slopes of one norm, so it shrinks them
unequally. The target shifts along the third's slopes. The ratio is the true one, a logistic fit, or
1, which is wrong. The exact exponents are those of fixed models with that error.

An exponent is minus the slope of the log root mean squared error on log n.
"""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.stats import norm

import drol_stats as ds
from validation.figures import Axes, caption, draw_curves, panels
from validation.rates.exact_error import FixedModels, with_exact_moments
from validation.study import Claim, Records, Report, Study, grid

FIXED_TOLERANCE, LASSO_TOLERANCE = 0.05, 0.1  # of a measured exponent about the exact one
LIMIT_TOLERANCE = 0.02  # of the exact exponent between n = 2⁴⁰ and 2⁵⁰ about the theorems' own
BIAS_LEVEL = 0.01  # of the test of the bias formula, over all cells and entries
A, B = (0.125, 0.25, 0.375, 0.5), (0.0, 0.125, 0.25, 0.5)
SIZES = [2**8, 2**10, 2**12, 2**14, 2**16]
NOISE = 0.25
MEASURES = {"gamma": "Γ̂", "weights": "the weights"}
RATIOS = {"true ratio": 0.5, "estimated ratio": 0.5, "wrong ratio": 0.0}  # and the b of each
LASSO_A = 0.25

TRUTH = np.array([[0, 0, 0], [2, 0, 0], [0, 2.5, 0], [0, 0, 2]])
ERRORS = np.array([[-1.5, 0, 0.25], [-0.75, 0.25, 0], [0, -0.25, 0], [0, 0, 0.25]])
TARGET_MEAN = np.array([0.5, 0.25, 0])
SLOPES = np.eye(4, 3)[np.repeat([0, 1, 2, 3], [1, 2, 4, 5])] * 2 / np.sqrt([1, 2, 4])
LASSO_TARGET_MEAN = 0.35 * SLOPES[:, 2]
UPPER = np.triu_indices(3)


def fixed_models(a: float, b: float, n: float) -> FixedModels:
    return FixedModels(TRUTH, ERRORS * n**-a, TARGET_MEAN, TARGET_MEAN * (1 - n**-b), NOISE)


def shrunken_models(ratio: str, n: float) -> FixedModels:
    truth, mean = np.vstack([np.zeros(3), SLOPES]), LASSO_TARGET_MEAN
    errors = -np.sign(truth) * n**-LASSO_A
    return FixedModels(truth, errors, mean, mean * (ratio != "wrong ratio"), NOISE)


def one_round(seed: int, learners: str, n: int) -> Records:
    slopes, mean = (TRUTH[1:], TARGET_MEAN) if learners == "fixed" else (SLOPES, LASSO_TARGET_MEAN)
    design = ds.datasets.LinearDesign.from_coef(slopes, mean, NOISE)
    n_target = 20 if learners == "fixed" else n
    data = design.sample(n, n_target, seed=np.random.default_rng([seed, n, n_target]))
    target = with_exact_moments(data.x_target, mean)
    fit = partial(ds.drol_fit, data.xs, data.ys, target, normalize_ratio=False, progress=False)
    records = []
    if learners == "fixed":
        for a, b in ((a, b) for a in A for b in B):
            models = fixed_models(a, b, n)
            given = [partial(_returning, coef) for coef in models.fitted.T]
            found = fit(learner=given, ratio=ds.known_ratio(models.ratio), folds=1)
            records += _errors(design, found, {"a": a, "b": b, "ratio": ""})
        return records
    found = fit(learner=partial(ds.fit_lasso, penalty=n**-LASSO_A), ratio="none", folds=2)
    specs: list[Any] = [ds.known_ratio(design.ratio), "logistic", "none"]
    for (ratio, b), spec in zip(RATIOS.items(), specs, strict=True):
        records += _errors(design, found.update(ratio=spec), {"a": LASSO_A, "b": b, "ratio": ratio})
    return records


def _returning(coef: np.ndarray, x: Any, y: Any) -> ds.LinearModel:
    return ds.LinearModel(coef[0], coef[1:])


def _errors(design: Any, fit: ds.DrolFit, cell: dict[str, Any]) -> Records:
    """Squared errors, and for the test of the bias, the entries of Γ̂ − Γ."""
    records = []
    for method, own in {"plug-in": fit.update(correction="none"), "one-step": fit}.items():
        error = own.gamma_raw.to_numpy() - design.gamma
        weights = np.sum((own.weights.to_numpy() - design.weights) ** 2)
        measures = {"gamma": np.sum(error**2), "weights": weights, "model": design.error(own) ** 2}
        records.append(cell | {"method": method, "entries": error[UPPER].tolist()} | measures)
    return records


def analyse(records: pd.DataFrame) -> Report:
    points = _points(records)
    table = points.drop(columns=["x", "mean", "se", "exact_error"]).drop_duplicates()
    is_fixed = table["ratio"] == ""
    claims = []
    for part, tolerance, own in (
        ("Known errors", FIXED_TOLERANCE, table[is_fixed]),
        ("The Lasso", LASSO_TOLERANCE, table[~is_fixed]),
    ):
        for measure, name in MEASURES.items():
            gaps = (own["exponent"] - own["exact"])[own["measure"] == measure].abs()
            says = f"{part}: the exponent for {name} is within {tolerance} of the exact one"
            measured = f"at most {gaps.max():.3f} apart, in {len(gaps)} cases"
            claims.append(Claim(says, measured, bool(gaps.max() <= tolerance)))
    models = table[table["measure"] == "model"]
    gaps = models["exponent"] - models["a"]
    measured = f"{gaps.min():+.2f} to {gaps.max():+.2f}"
    claims += [
        _limit_claim(),
        *_bias_claims(records[(records["ratio"] == "") & (records["method"] == "one-step")]),
        Claim("The exponent for the model, less a, under both estimators", measured, None),
    ]
    return Report(table, claims, points)


def _points(records: pd.DataFrame) -> pd.DataFrame:
    """Root mean squared errors by n, with the measured, exact and limiting exponents."""
    cases = []
    for (ratio, a, b, method), own in records.groupby(["ratio", "a", "b", "method"], sort=False):
        if method == "plug-in" and b != 0:
            continue  # it uses no ratio
        sizes = np.sort(own["n"].unique())
        models = [shrunken_models(ratio, n) if ratio else fixed_models(a, b, n) for n in sizes]
        exact = pd.DataFrame(
            [m.squared_errors(method, n) for m, n in zip(models, sizes, strict=True)]
        )
        for measure in (*MEASURES, "model"):
            squares = own.pivot(index="round", columns="n", values=measure)
            line, rms = ds.theory.loglog_slope(sizes, squares.to_numpy()), np.sqrt(squares.mean())
            case = {"ratio": ratio, "a": a, "b": b, "method": method, "measure": measure}
            case |= {"exponent": -line.slope / 2, "exponent_se": line.standard_error / 2}
            if measure in exact:
                case |= {"exact": _exponent(sizes, exact[measure]), "limit": _limit(method, a, b)}
                case["exact_error"] = np.sqrt(exact[measure]).to_numpy()
            curve = {"x": sizes, "mean": rms.to_numpy(), "se": (squares.sem() / rms / 2).to_numpy()}
            cases.append(pd.DataFrame(case | curve))
    return pd.concat(cases, ignore_index=True)


def _exponent(sizes: Any, squared_errors: Any) -> float:
    return float(-np.polyfit(np.log(sizes), np.log(squared_errors), 1)[0] / 2)


def _limit(method: str, a: float, b: float) -> float:
    return a if method == "plug-in" else min(0.5, 2 * a, a + b)


def _limit_claim() -> Claim:
    sizes, gaps = [2.0**40, 2.0**50], []
    for a, b, method in ((a, b, m) for a in A for b in B for m in ("plug-in", "one-step")):
        squares = [fixed_models(a, b, n).squared_errors(method, n)["gamma"] for n in sizes]
        gaps.append(abs(_exponent(sizes, squares) - _limit(method, a, b)))
    says = (
        "For huge n, the exact exponent is a for the plug-in and min(½, 2a, a + b) for the "
        f"one-step, to {LIMIT_TOLERANCE}"
    )
    return Claim(says, f"at most {max(gaps):.3f} apart", max(gaps) <= LIMIT_TOLERANCE)


def _bias_claims(records: pd.DataFrame) -> list[Claim]:
    """The mean of each entry of Γ̂ − Γ against the formula, and against each of its parts alone."""
    scores: dict[str, list[float]] = {"whole": [], "δ²": [], "δη": []}
    for (a, b, n), own in records.groupby(["a", "b", "n"]):
        entries, models = pd.DataFrame(own["entries"].tolist()), fixed_models(a, b, n)
        biases = (models.model_bias + models.ratio_bias, models.model_bias, models.ratio_bias)
        for found, bias in zip(scores.values(), biases, strict=True):
            found += list(np.abs(entries.mean() - bias[UPPER]) / entries.sem())
    count = len(scores["whole"])
    limit = norm.isf(BIAS_LEVEL / 2 / count)
    largest = {part: max(found) for part, found in scores.items()}
    return [
        Claim(
            f"The one-step's mean error is its exact bias: no entry is over {limit:.1f} standard "
            "errors off",
            f"at most {largest['whole']:.1f}, in {count} entries",
            bool(largest["whole"] < limit),
        ),
        Claim(
            "Control: its δ² part alone fails that test, and so does its δη part",
            f"{largest['δ²']:.0f} and {largest['δη']:.0f} standard errors",
            bool(min(largest["δ²"], largest["δη"]) > limit),
        ),
    ]


def draw(points: pd.DataFrame) -> Figure:
    figure, axes = panels(4)
    figure.set_size_inches(11, 9)
    for k, (measure, name) in enumerate(MEASURES.items()):
        own = points[points["measure"] == measure]
        _draw_map(axes[k], own[own["ratio"] == ""])
        axes[k].set_title(f"Known errors: the exponent for {name}")
        _draw_lasso(axes[2 + k], own[own["ratio"] != ""], name)
    caption(
        figure,
        "Theorems 4.1 and 4.2. With models that err by n^−a and ratios that err by n^−b, the error "
        "falls as n^−a for the plug-in, and in the limit as n^−min(½, 2a, a + b) for the one-step. "
        "A cell shows the measured exponent ± two standard errors, the exact one for the same n, "
        "and that limit.",
    )
    return figure


def _draw_map(ax: Any, points: pd.DataFrame) -> None:
    cells = points.drop_duplicates(["a", "b", "method"])
    exponents = np.empty((len(A), 1 + len(B)))
    for cell in cells.itertuples():
        row, column = A.index(cell.a), 0 if cell.method == "plug-in" else 1 + B.index(cell.b)
        exponents[row, column] = cell.exponent
        text = (
            f"{cell.exponent:.2f} ± {2 * cell.exponent_se:.2f}\n"
            f"exact {cell.exact:.2f}\nlimit {cell.limit:.2f}"
        )
        ax.text(column, row, text, ha="center", va="center", fontsize=8)
    ax.imshow(exponents, cmap="YlGn", vmin=0.1, vmax=0.9, origin="lower", aspect="auto")
    ax.axvline(0.5, color="white", lw=4)
    ax.set_xticks(range(1 + len(B)), ["plug-in", *(f"one-step\nb = {b:g}" for b in B)])
    ax.set_yticks(range(len(A)), [f"a = {a:g}" for a in A])


def _draw_lasso(ax: Any, points: pd.DataFrame, name: str) -> None:
    is_plugin = points["method"] == "plug-in"
    labels = points["method"].where(is_plugin, "one-step, " + points["ratio"])
    points = points.assign(method=labels, slope=-points["exponent"], slope_se=points["exponent_se"])
    axes = Axes("rows per source, n", f"root mean squared error of {name}", log=True)
    draw_curves(ax, points, axes, list(labels.unique()))
    for k, (_, curve) in enumerate(points.groupby("method")):
        label = "exact, for an error of −λ sign β" if k == 0 else None
        ax.plot(curve["x"], curve["exact_error"], "k--", lw=0.8, label=label)
    ax.set_title("A Lasso with λ = n^−¼")
    ax.legend(fontsize=7)


STUDY = Study(
    "exponents",
    "The exponents of Theorems 4.1 and 4.2",
    one_round,
    analyse,
    draw,
    grid(learners=["fixed", "lasso"], n=SIZES),
    grid(learners=["fixed", "lasso"], n=SIZES[:2]),
    rounds=200,
)
