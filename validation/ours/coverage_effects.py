"""Do the intervals and q-values of `effects` hold, for models that have no coefficients?

Ten kinds of fit meet seven kinds of shift. There are three sources, whose signal is on the first
four columns. Every fit has `demean`. In six kinds the slopes differ, and the weights are estimated.
In four only the intercepts differ, and the weights are fixed, so that no margin hides an error. One
of those has overdispersed counts, with exposures that differ between the sources. Each replication
scores the joint effects of the first six columns, and the marginal effects of the first twelve. The
truth is the projection of the population's robust model, on 200,000 rows of the target.

Unless all the columns are correlated, those after the sixth have no marginal effect. The false
discovery proportion of `q_value` ≤ 0.1 is then found among all the marginal effects.

Acceptance ranges, for the joint effects and again for the marginal ones:

- the mean coverage is at least 93%;
- no design covers under 88%, beyond Monte Carlo error, counting a miss as covered if `effects`
  warns of a lack of overlap;
- with no shift, at most 10% of fits warn;
- the mean false discovery rate is at most 12%.
"""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.optimize import brentq
from scipy.special import expit, logit
from sklearn.ensemble import HistGradientBoostingRegressor

import drol_stats as ds
from validation.figures import caption, panels
from validation.hard.simulated import Covariates
from validation.ours.least_coverage import LEAST, least_coverage
from validation.study import Claim, Records, Report, Study, grid

LEAST_MEAN, MOST_FDR, MOST_WARNED = 0.93, 0.12, 0.1
_SLOPES = np.array([[0.8, 0.8, 0.7], [0.7, -0.2, 0.3], [-0.2, 0.7, 0.3], [0.0, 0.0, 0.6]])
_JOINT, _MARGINAL, _TRUTH_ROWS = 6, 12, 200_000


class Kind(NamedTuple):
    means: Callable[[np.ndarray], np.ndarray]
    noise: Any
    p: int
    n: int
    options: dict[str, Any]
    exposures: tuple[float, ...] = ()
    """Each source's median exposure. The counts' means then also have gamma factors."""


def _linear(x: np.ndarray) -> np.ndarray:
    return x[:, :4] @ _SLOPES


def _curved(x: np.ndarray) -> np.ndarray:
    return _linear(x) + (np.sin(2 * x[:, 1]) + x[:, 0] * np.tanh(x[:, 3]))[:, None]


def _risks(x: np.ndarray) -> np.ndarray:
    return expit(_linear(x) - [0.5, 0, 1])


def _rates(x: np.ndarray) -> np.ndarray:
    return np.exp(_linear(x) / 2)


def _alike(x: np.ndarray) -> np.ndarray:
    return _linear(x)[:, 2:] + [0.5, -1, -2.5]


def _alike_risks(x: np.ndarray) -> np.ndarray:
    return expit(_alike(x))


def _alike_rates(x: np.ndarray) -> np.ndarray:
    return np.exp(_alike(x) / 2)


_FIXED: dict[str, Any] = {"prior": ds.Ball([1 / 3] * 3, 0)}
_GAMMA_VARIANCES = (0.5, 0.01, 0.2)
_BOOSTING = HistGradientBoostingRegressor(max_iter=30, learning_rate=0.2, max_depth=4, max_bins=32)
KINDS = {
    "logistic": Kind(_risks, "binomial", 12, 400, {"family": "binomial"}),
    "logistic Lasso": Kind(
        _risks, "binomial", 200, 150, {"family": "binomial", "learner": "lasso"}
    ),
    "Poisson": Kind(_rates, "poisson", 12, 400, {"family": "poisson"}),
    "boosted": Kind(_curved, 1.0, 12, 400, {"learner": _BOOSTING}),
    "Lasso": Kind(_linear, 1.0, 200, 150, {"learner": "lasso"}),
    "ridge, shared": Kind(_curved, 1.0, 60, 150, {"learner": "ridge", "borrow": "shared"}),
    "linear, own intercepts": Kind(_alike, 1.0, 12, 400, _FIXED),
    "logistic, own intercepts": Kind(
        _alike_risks, "binomial", 12, 400, _FIXED | {"family": "binomial"}
    ),
    "Poisson, own intercepts": Kind(
        _alike_rates, "poisson", 12, 400, _FIXED | {"family": "poisson"}
    ),
    "Poisson, own exposures": Kind(_alike_rates, "poisson", 12, 400, _FIXED, (1, 3, 10)),
}
_SHIFTS = ("none", "mean", "narrower", "sources differ", "correlation")
SHIFTS = (*_SHIFTS, "to equicorrelated", "from equicorrelated")


@lru_cache(maxsize=2)
def _design(kind: str, shift: str) -> tuple[ds.datasets.Design, np.ndarray]:
    """Return the design, and its joint and then marginal effects."""
    means, noise, p, *_ = KINDS[kind]
    plain, correlated = Covariates("independent", p), Covariates("equicorrelated", p)
    sources, target = [plain] * 3, Covariates("independent", p, shift)
    if shift == "sources differ":
        sources, target = [Covariates("independent", p, shift, k) for k in range(3)], plain
    elif shift == "to equicorrelated":
        target = correlated
    elif shift == "from equicorrelated":
        sources = [correlated] * 3
    x = replace(target, p=_MARGINAL)(np.random.default_rng(0), _TRUTH_ROWS)
    moved = _moved(means(x), noise, KINDS[kind].exposures)
    weights = np.asarray(ds.reward_weights(np.cov(moved.T)).weights)
    covariance = np.cov(np.column_stack([x, moved @ weights]).T)
    joint = np.linalg.solve(covariance[:_JOINT, :_JOINT], covariance[:_JOINT, -1])
    marginal = (covariance[-1] / covariance.diagonal())[:-1]
    return ds.datasets.custom_design(means, sources, target, noise=noise), np.append(
        joint, marginal
    )


def _moved(means: np.ndarray, noise: Any, exposures: tuple[float, ...]) -> np.ndarray:
    """Give each source the average of their means, by a shift on the scale of the link."""
    goal = np.average(means.mean(axis=0), weights=exposures or None)
    if noise != "binomial":
        return means * goal / means.mean(axis=0) if noise == "poisson" else means

    def shifted(link: np.ndarray) -> np.ndarray:
        return expit(link + brentq(lambda c: expit(link + c).mean() - goal, -20, 20))

    return np.column_stack([shifted(link) for link in logit(means).T])


def _fit(kind: Kind, data: Any) -> ds.DrolFit:
    options = {"demean": True, "seed": data.seed, **kind.options}
    if not kind.exposures:
        return ds.drol_fit(data.xs, data.ys, data.x_target, **options)
    rng, (labelled, target) = np.random.default_rng(data.seed), data.frames()
    source, rows = np.repeat(range(3), kind.n), np.arange(3 * kind.n)
    rates = kind.means(np.vstack(list(data.xs.values())))[rows, source]
    exposure = np.take(kind.exposures, source) * rng.lognormal(0, 0.5, len(rows))
    variances = np.take(_GAMMA_VARIANCES, source)
    y = rng.poisson(exposure * rates * rng.gamma(1 / variances, variances))
    frames = labelled.assign(y=y, e=exposure), target.assign(e=rng.lognormal(0, 0.5, len(target)))
    return ds.drol("y ~ . - e + offset(log(e))", frames[0], "source", frames[1], **options)


def one_round(seed: int, kind: str, shift: str, batch: int) -> Records:
    design, truth = _design(kind, shift)
    study = ds.theory.coverage_study(
        design, partial(_intervals, kind, shift, truth), None, KINDS[kind].n, n_target=600,
        rounds=batch, seed=seed, progress=False,
    )  # fmt: skip
    rows = study.intervals
    rows["covers"] = (rows["lower"] <= rows["truth"]) & (rows["truth"] <= rows["upper"])
    rows["or warns"] = rows["covers"] | rows["warns"].astype(bool)
    measures = ["covers", "or warns", "warns", "false discoveries", "power", "length"]
    return rows.groupby("effects")[measures].mean().reset_index().to_dict("records")


def _intervals(kind: str, shift: str, truth: np.ndarray, data: Any) -> pd.DataFrame:
    fit, tables = _fit(KINDS[kind], data), []
    for name, terms in (("joint", list(range(_JOINT))), ("marginal", None)):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            table = fit.effects(terms, marginal=name == "marginal")
        tables.append(table.assign(effects=name, warns=bool(caught)))
    is_found = (tables[1]["q_value"] <= 0.1).to_numpy()
    false = is_found[_JOINT:].sum() / max(is_found.sum(), 1)
    tests = {"false discoveries": np.nan if shift == "to equicorrelated" else false}
    both = pd.concat([tables[0], tables[1].iloc[:_MARGINAL]], ignore_index=True)
    columns = ["lower", "upper", "effects", "warns"]
    return both[columns].assign(truth=truth, power=is_found[:3].mean(), **tests)


def analyse(records: pd.DataFrame) -> Report:
    keys = ["effects", "kind", "shift"]
    table = records.drop(columns=["round", "batch"]).groupby(keys, sort=False).mean().reset_index()
    claims, replications = [], records["round"].nunique() * records["batch"].iloc[0]
    for effects, own in table.groupby("effects"):
        subject = f"{effects.capitalize()} effects"
        mean, needless = own["covers"].mean(), own["warns"][own["shift"] == "none"].mean()
        claims += [
            least_coverage(subject, own["covers"], replications, own["or warns"]),
            Claim(
                f"{subject}: mean coverage at least {LEAST_MEAN:.0%}, and with no shift at most "
                f"{MOST_WARNED:.0%} of fits warn",
                f"{mean:.3f}, and {needless:.0%}",
                bool(mean >= LEAST_MEAN and needless <= MOST_WARNED),
            ),
        ]
        fixed = own[own["kind"].str.contains("own")]
        measured = f"mean {fixed['covers'].mean():.3f}, minimum {fixed['covers'].min():.2f}"
        claims.append(Claim("Of those, where only the intercepts differ", measured, None))
    marginal = table[table["effects"] == "marginal"]
    rates = marginal["false discoveries"].dropna()
    claims.append(
        Claim(
            f"The false discovery rate is at most {MOST_FDR:.0%}",
            f"mean {rates.mean():.3f}, maximum {rates.max():.2f}; "
            f"power {marginal['power'].mean():.2f}",
            bool(rates.mean() <= MOST_FDR),
        )
    )
    points = table[[*keys, "covers", "or warns", "warns"]]
    return Report(points[points["covers"] < LEAST], claims, points)


def draw(points: pd.DataFrame) -> Figure:
    figure, axes = panels(2)
    for ax, (effects, own) in zip(axes, points.groupby("effects"), strict=True):
        for marker, (kind, rows) in zip(
            "os^vDP<>Xh", own.groupby("kind", sort=False), strict=False
        ):
            ax.plot(rows["covers"], rows["shift"].map(SHIFTS.index), marker, mfc="none", label=kind)
        ax.axvline(0.95, color="0.5", lw=1)
        ax.axvline(LEAST, color="C3", ls="--", lw=1)
        ax.set_yticks(range(len(SHIFTS)), SHIFTS)
        ax.set(title=f"{effects} effects", xlabel="coverage", ylim=(len(SHIFTS) - 0.5, -0.5))
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    caption(figure, "Coverage of the 95% intervals of effects, whether or not they warn.")
    return figure


STUDY = Study(
    "coverage-effects",
    "Coverage of the effects; the table names the designs under 88%",
    one_round,
    analyse,
    draw,
    grid(kind=list(KINDS), shift=SHIFTS, batch=[20]),
    grid(kind=["logistic"], shift=["mean"], batch=[2]),
    rounds=5,
    quick_rounds=1,
)
