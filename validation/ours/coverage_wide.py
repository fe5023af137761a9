"""Do intervals, q-values and group tests hold with p > n, on correlated and real columns?

It takes every hard design but Beijing's, whose p is small. A design's name decides its fit, which
is one of `FITS`, and whether its rows come in clusters of three that share half of their noise. The
weights are always estimated.

Each replication scores these 95% intervals:

- the five largest slopes, and ten slopes that are zero (under a dense signal, the ten smallest);
- the sums of all the slopes, of every second one, and of the first 50;
- the predictions at five of the target's rows;
- the weights and the value.

An interval that is NaN is counted apart. Where the signal is not dense, it also finds the false
discovery proportion of `q_value` ≤ 0.1, and tests the group of all the zero slopes at 5%.

Acceptance ranges, for the designs that tuned the constants and again for those set aside:

- for each kind of coefficient, the mean coverage is at least 93%;
- no design covers under 88% of any kind, beyond Monte Carlo error. A miss of the weights or the
  value counts as covered if a warning names a lack of overlap or of sparsity;
- the mean false discovery rate is at most 12%, and the group test's mean size at most 7%.
"""

import warnings
import zlib
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import drol_stats as ds
from validation.hard.designs import DESIGNS, SET_ASIDE, Planted
from validation.ours.least_coverage import LEAST, draw_by_kind, least_coverage
from validation.study import Claim, Records, Report, Study, grid

LEAST_MEAN, MOST_FDR, MOST_SIZE = 0.93, 0.12, 0.07
FITS: dict[str, dict[str, Any]] = {
    "Lasso": {},
    "Lasso, demean": {"demean": True},
    "Lasso, calibrated": {"correction": "calibrated"},
    "refitted Lasso, borrow, plug-in": {
        "learner": "lasso_post",
        "borrow": True,
        "correction": "none",
    },
    "ridge, plug-in": {"learner": "ridge", "correction": "none"},
    "ridge, shared, demean": {"learner": "ridge", "borrow": "shared", "demean": True},
    "cross-validated Lasso": {"learner": "lasso_cv"},
}
COEFFICIENTS = ("large slopes", "zero slopes", "sums", "predictions")
KINDS = (*COEFFICIENTS, "weights", "value")
_CAUSES = dict.fromkeys(
    ("weights", "value"), ("does not look sparse", "Poor overlap", "may be too short")
)
_TESTS = ["false discoveries", "discovery power", "size", "test power"]
_CLUSTER_SIZE = 3


def fit_of(name: str) -> tuple[str, bool]:
    """Return the name of the design's fit, and whether its rows are clustered."""
    code = zlib.crc32(name.encode())
    return list(FITS)[code % len(FITS)], code // len(FITS) % 4 == 0


def one_round(seed: int, name: str, batch: int, sources: str) -> Records:
    planted, truth = _planted(name, sources)
    study = ds.theory.coverage_study(
        planted.design, partial(_intervals, name, planted, truth), None, planted.n,
        n_target=planted.n_target, rounds=batch, seed=seed, progress=False,
    )  # fmt: skip
    rows = study.intervals.reset_index()
    rows["kind"] = rows["kind"].fillna("refused")
    rows["is_given"] = rows["lower"].notna()
    rows["covers"] = (rows["lower"] - 1e-7 <= rows["truth"]) & (
        rows["truth"] <= rows["upper"] + 1e-7
    )
    rows["is_silent_miss"] = rows["is_given"] & ~rows["covers"] & ~rows["is_warned"].astype(bool)
    rows["length"] = rows["upper"] - rows["lower"]
    by_kind = rows.groupby("kind").agg(
        asked=("covers", "size"),
        given=("is_given", "sum"),
        covers=("covers", "sum"),
        silent=("is_silent_miss", "sum"),
        length=("length", "median"),
    )
    return by_kind.assign(**rows[_TESTS].mean()).reset_index().to_dict("records")


@lru_cache(maxsize=4)
def _planted(name: str, sources: str) -> tuple[Planted, Any]:
    planted = DESIGNS[name].planted(sources)
    return planted, planted.design.truth(demean=FITS[fit_of(name)[0]].get("demean", False))


def _intervals(name: str, planted: Planted, truth: Any, data: Any) -> pd.DataFrame:
    fit_name, is_clustered = fit_of(name)
    options = dict(FITS[fit_name])
    if is_clustered:
        data, options["cluster"] = _in_clusters(data, planted.slopes)
    slopes = planted.slopes @ truth.weights
    by_size = np.argsort(-np.abs(slopes), kind="stable")
    sums = np.zeros((3, 1 + len(slopes)))
    sums[0, 1:], sums[1, 1::2], sums[2, 1:51] = 1, 1, 1
    rows = data.x_target[:5]

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = ds.drol_fit(data.xs, data.ys, data.x_target, seed=data.seed, **options)
        table = fit.tidy().iloc[1:]
        tests = _tests(fit, table, np.all(planted.slopes == 0, axis=1))
        found = {
            "sums": (fit.confint(sums), sums[:, 1:] @ slopes),
            "predictions": (fit.predict(rows, interval="confidence"), truth.predict(rows)),
            "weights": (fit.confint("weights"), truth.weights),
            "value": (fit.confint("value"), [truth.value]),
        }
    said = [str(warning.message) for warning in caught]
    for kind, chosen in {"large slopes": by_size[:5], "zero slopes": by_size[-10:]}.items():
        found[kind] = table.iloc[chosen], slopes[chosen]
    parts = [
        ends[["lower", "upper"]].assign(
            truth=values,
            kind=kind,
            is_warned=any(cause in text for cause in _CAUSES.get(kind, ()) for text in said),
        )
        for kind, (ends, values) in found.items()
    ]
    return pd.concat(parts, ignore_index=True).assign(**tests)


def _in_clusters(data: Any, slopes: np.ndarray) -> tuple[Any, dict[str, np.ndarray]]:
    """Give each cluster an effect that makes up half of the noise's variance."""
    rng = np.random.default_rng(data.seed)
    ys, clusters = {}, {}
    for s, (source, x) in enumerate(data.xs.items()):
        cluster, means = np.arange(len(x)) // _CLUSTER_SIZE, x @ slopes[:, s]
        effects = rng.normal(size=cluster.max() + 1)[cluster]
        ys[source] = means + (data.ys[source] - means + effects) / np.sqrt(2)
        clusters[source] = cluster + s * len(x)
    return replace(data, ys=ys), clusters


def _tests(fit: ds.DrolFit, table: pd.DataFrame, is_zero: np.ndarray) -> dict[str, float]:
    if not is_zero.any():
        return dict.fromkeys(_TESTS, np.nan)
    is_found = (table["q_value"] <= 0.1).to_numpy()
    values = [
        np.sum(is_found & is_zero) / max(is_found.sum(), 1),
        np.mean(is_found[~is_zero]),
        fit.test(table.index[is_zero])["p_value"] <= 0.05,
        fit.test(table.index)["p_value"] <= 0.05,
    ]
    return dict(zip(_TESTS, map(float, values), strict=True))


def analyse(records: pd.DataFrame) -> Report:
    groups = records.groupby(["name", "kind"], sort=False)
    totals = groups[["asked", "given", "covers", "silent"]].sum()
    table = pd.DataFrame(
        {
            "coverage": totals["covers"] / totals["given"],
            "or warns": 1 - totals["silent"] / totals["given"],
            "no interval": 1 - totals["given"] / totals["asked"],
            "length": groups["length"].median(),
        }
    ).reset_index()
    table["part"] = np.where(table["name"].isin(SET_ASIDE), "set aside", "tuning")
    table["fit"] = [fit_of(name)[0] for name in table["name"]]
    tests = records.groupby("name")[_TESTS].mean().dropna()
    claims, replications = [], records["round"].nunique() * records["batch"].iloc[0]
    for part, own in table.groupby("part"):
        for kind, rows in ((kind, own[own["kind"] == kind]) for kind in KINDS):
            subject, excused = (
                f"{part.capitalize()}, {kind}",
                rows["or warns"] if kind in _CAUSES else None,
            )
            claims.append(least_coverage(subject, rows["coverage"], replications, excused))
        claims.append(_mean_claim(part, own[own["kind"].isin(COEFFICIENTS)]))
        claims += _test_claims(part, tests[tests.index.isin(own["name"])])
    below = table[table["coverage"] < LEAST]
    return Report(below, claims, table[["part", "name", "kind", "coverage", "or warns", "length"]])


def _mean_claim(part: str, own: pd.DataFrame) -> Claim:
    least = own.groupby("kind")["coverage"].mean().min()
    says = (
        f"{part.capitalize()}: each kind of coefficient covers at least {LEAST_MEAN:.0%} on average"
    )
    measured = f"at least {least:.3f}; {own['no interval'].mean():.1%} of intervals are missing"
    return Claim(says, measured, bool(least >= LEAST_MEAN))


def _test_claims(part: str, tests: pd.DataFrame) -> list[Claim]:
    claims = []
    for rate, power, says, most in (
        ("false discoveries", "discovery power", "the false discovery rate", MOST_FDR),
        ("size", "test power", "the group test's size", MOST_SIZE),
    ):
        measured = (
            f"mean {tests[rate].mean():.3f}, maximum {tests[rate].max():.2f}; power "
            f"{tests[power].mean():.2f}; {len(tests)} designs"
        )
        says = f"{part.capitalize()}: {says} is at most {most:.0%}"
        claims.append(Claim(says, measured, bool(tests[rate].mean() <= most)))
    return claims


def draw(points: pd.DataFrame) -> Figure:
    return draw_by_kind(points, KINDS, "Coverage of 95% intervals with p > n.")


STUDY = Study(
    "coverage-wide",
    "Coverage with p > n on the hard designs; the table names those under 88%",
    one_round,
    analyse,
    draw,
    grid(name=[name for name, hard in DESIGNS.items() if hard.data != "beijing"], batch=[10]),
    grid(name=["equicorrelated, no shift, sparse"], batch=[2]),
    rounds=10,
    quick_rounds=1,
    data=("sources",),
)
