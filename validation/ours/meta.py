"""Do the intervals, q-values and radius of `meta` hold, in every family and with p > n?

It takes the columns and the signal of each hard design whose target plays no part. The families and
the `LAYOUTS` go round those designs. Every source's slopes are the design's first source's, but for
these changes, which are drawn anew in each replication:

- the second and fourth largest slopes vary between the sources, normally, by half their size;
- the smallest slope is as large as the third largest in the first source, and zero in the others.

A further cell has three identical sources, for the power of `q_value`.

Acceptance ranges, for the designs that tuned the method and again for those set aside:

- the average's interval covers at least 93% on average, both for the five largest slopes and for
  the ten smallest, and so does each source's own. No design is silently under 85%;
- with ten or more sources, the range for a new source covers at least 90% of the slopes that vary;
- at a nominal 10%, the mean false discovery rate is at most 12%, for both q-values;
- take each source, the shares q̄, and the midpoints between those as mixtures. For each kind of
  slope, a mixture lies within `radius` and lacks the reported sign in at most 5% of replications,
  beyond Monte Carlo error;
- of the ten slopes of the identical sources, `q_value` finds at least 7.3.
"""

import warnings
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats
from scipy.special import expit

import drol_stats as ds
from validation.hard.designs import DESIGNS, SET_ASIDE
from validation.ours.least_coverage import draw_by_kind
from validation.study import Claim, Records, Report, Study, grid
from validation.verdicts import mean_and_error

LEAST_MEAN, LEAST, LEAST_NEW, MOST_FDR, MOST_WRONG, FEWEST_FOUND = 0.93, 0.85, 0.9, 0.12, 0.05, 7.3
IDENTICAL = "three identical sources"
KINDS = ("large slopes", "small slopes", "each source", "a new source")


class Layout(NamedTuple):
    sources: int
    rows: int
    columns: int
    """At most so many are kept, which are those of the largest slopes."""
    is_shared: bool = False
    """Whether all sources have the same individuals, whose errors have a correlation of 0.5."""
    is_weighted: bool = False


LAYOUTS = {
    "3 wide": Layout(3, 150, 250),
    "30 small": Layout(30, 60, 8),
    "3 wide, shared": Layout(3, 150, 250, is_shared=True),
    "5 weighted": Layout(5, 300, 8, is_weighted=True),
    "10 wide": Layout(10, 60, 80),
    "4 wide": Layout(4, 100, 250),
    "12 shared": Layout(12, 200, 8, is_shared=True),
}
_SIGNAL_VARIANCES = {"gaussian": None, "binomial": 2.0, "poisson": 0.5}
_LARGEST = 4.5  # a column is clipped here, as a count's mean would otherwise have no variance
NAMES = [
    name
    for name, hard in DESIGNS.items()
    if hard.shift in ("no shift", "cohorts", "sources differ")
]


def plan_of(name: str) -> tuple[str, str]:
    """Return the design's family and layout. Each signal meets every family."""
    k = NAMES.index(name)
    return list(_SIGNAL_VARIANCES)[(k + k // 3) % 3], list(LAYOUTS)[k % len(LAYOUTS)]


def one_round(seed: int, name: str, batch: int, sources: str) -> Records:
    rng = np.random.default_rng(seed)
    if name == IDENTICAL:
        return [_identical(rng) for _ in range(batch)]
    found = (_replication(name, sources, rng) for _ in range(batch))
    return [{key: float(np.ma.filled(v, np.nan)) for key, v in own.items()} for own in found]


def _identical(rng: np.random.Generator) -> dict[str, float]:
    slopes = np.zeros(400)
    slopes[:200:20] = np.linspace(0.2, 0.6, 10)
    design = ds.datasets.LinearDesign.from_coef(np.tile(slopes, (3, 1)).T, correlation=0.5)
    data = design.sample(100, 100, int(rng.integers(2**31)))
    with warnings.catch_warnings(action="ignore"):
        is_found = ds.drol_fit(data.xs, data.ys, data.x_target).meta()["q_value"] <= 0.1
    return {"found": is_found[slopes > 0].sum(), "false": _false_share(is_found, slopes == 0)}


@lru_cache(maxsize=4)
def _population(name: str, sources: str) -> tuple[Any, np.ndarray, np.ndarray, int]:
    """Return the design, the columns that are kept, their slopes by falling size, and n."""
    (family, layout), planted = plan_of(name), DESIGNS[name].planted(sources)
    columns = np.argsort(-np.abs(planted.slopes[:, 0]), kind="stable")[: LAYOUTS[layout].columns]
    slopes, n = planted.slopes[columns, 0], min(LAYOUTS[layout].rows, 2 * planted.n)
    if DESIGNS[name].data is not None:
        n = min(n, planted.n)
    if (variance := _SIGNAL_VARIANCES[family]) is not None:
        x = np.vstack(list(planted.design.sample(n, 1).xs.values()))[:, columns]
        slopes = slopes * np.sqrt(variance / np.var(x.clip(-_LARGEST, _LARGEST) @ slopes))
    return planted.design, columns, slopes, n


def _sample(name: str, sources: str, rng: np.random.Generator) -> tuple[dict[str, Any], np.ndarray]:
    """Return the arguments of the fit, and the slopes of the sources and then of a new one."""
    family, layout = plan_of(name)[0], LAYOUTS[plan_of(name)[1]]
    design, columns, common, n = _population(name, sources)
    count = layout.sources
    xs: list[np.ndarray] = []
    while len(xs) < count:
        drawn = design.sample(n, 1, int(rng.integers(2**31))).xs.values()
        xs += [x[:, columns].clip(-_LARGEST, _LARGEST) for x in drawn]
    xs = [xs[0]] * count if layout.is_shared else xs[:count]
    slopes = np.tile(common, (count + 1, 1))
    slopes[:, [1, 3]] *= 1 + rng.normal(size=(count + 1, 2)) / 2
    slopes[:, -1] = np.append(common[2], np.zeros(count))

    errors = rng.normal(size=(count, n))
    if layout.is_shared:
        errors = (errors + rng.normal(size=n)) / np.sqrt(2)
    links = np.array([(x - x.mean(axis=0)) @ own for x, own in zip(xs, slopes, strict=False)])
    links += rng.uniform(-1, 0.5, (count, 1))
    ys = {
        "gaussian": lambda: links + errors,
        "binomial": lambda: 1.0 * (stats.norm.cdf(errors) < expit(links)),
        "poisson": lambda: stats.poisson.ppf(stats.norm.cdf(errors), 2 * np.exp(links)),
    }[family]()
    arguments = {"xs": xs, "ys": list(ys), "family": family}
    if layout.is_shared:
        arguments["cluster"] = [np.arange(n)] * count
    if layout.is_weighted:
        arguments["sample_weight"] = list(rng.lognormal(0, 0.7, (count, n)))
    return arguments, slopes


def _replication(name: str, sources: str, rng: np.random.Generator) -> dict[str, float]:
    arguments, slopes = _sample(name, sources, rng)
    with warnings.catch_warnings(action="ignore"):
        # The meta-analysis fits models of its own, so the fit may be the quickest one.
        fit = ds.drol_fit(**arguments, learner="lasso", correction="none")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        table, own = fit.meta(), fit.tidy(by_source=True).drop("(Intercept)", level="term")
    theta, new = slopes[:-1], slopes[-1]
    lower, upper = (own[end].to_numpy().reshape(theta.shape) for end in ("lower", "upper"))
    is_used = np.isfinite(lower)
    shares = is_used / is_used.sum(axis=0).clip(1)
    average = np.sum(shares * theta, axis=0)

    large, small = np.arange(5), np.arange(5, len(new))[-10:]
    covers = _covers(table["lower"], table["upper"], average)
    signs = np.maximum(np.sum(is_used & (theta > 0), axis=0), np.sum(is_used & (theta < 0), axis=0))
    wrong = _wrong_signs(table, theta, shares)
    is_equal = np.ptp(theta, axis=0) == 0
    return {
        "large slopes": covers[large].mean(),
        "small slopes": covers[small].mean(),
        "each source": _covers(lower, upper, theta)[:, [*large, *small]].mean(),
        "a new source": _covers(table["new_lower"], table["new_upper"], new)[[1, 3]].mean(),
        "warns": any("may be wrong" in str(warning.message) for warning in caught),
        "false": _false_share(table["q_value"] <= 0.1, average == 0),
        "falsely replicated": _false_share(table["replicated_q"] <= 0.1, signs < 2),
        "power": (table["q_value"].iloc[large] <= 0.1).mean(),
        "replicated": (table["replicated_q"].iloc[large] <= 0.1).mean(),
        "heterogeneous": (table["heterogeneity_p"][is_equal].dropna() <= 0.05).mean(),
        "wrong: varying": wrong[:, [1, 3]].mean(),
        "wrong: in one source": wrong[1:, -1].mean(),
        "wrong: small": wrong[:, small[:-1]].mean(),
    }


def _covers(lower: Any, upper: Any, truth: np.ndarray) -> np.ma.MaskedArray:
    lower, upper = np.asarray(lower), np.asarray(upper)
    return np.ma.masked_array((lower <= truth) & (truth <= upper), np.isnan(lower))


def _false_share(is_found: pd.Series, is_null: np.ndarray) -> float:
    return float(np.sum(is_found & is_null) / max(is_found.sum(), 1))


def _wrong_signs(table: pd.DataFrame, theta: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Flag, for each source and term, a wrong sign at that source, or halfway to it, or at q̄."""
    found = np.zeros(theta.shape, dtype=bool)
    sign, radius = np.sign(table["average"].to_numpy()), table["radius"].to_numpy()
    distances = np.sqrt(np.sum(shares**2, axis=0) - 2 * shares + 1)
    for step in (0, 0.5, 1):
        mixed = (1 - step) * np.sum(shares * theta, axis=0) + step * theta
        found |= (step * distances <= radius) & (sign * mixed <= 0) & (shares > 0)
    return found


def analyse(records: pd.DataFrame) -> Report:
    is_identical = records["name"] == IDENTICAL
    identical, records = records[is_identical], records[~is_identical].drop(columns="found")
    for kind in KINDS[:3]:
        records[f"{kind}, or warns"] = np.maximum(records[kind], records["warns"])
    table = records.drop(columns=["round", "batch"]).groupby("name", sort=False).mean()
    table["part"] = np.where(table.index.isin(SET_ASIDE), "set aside", "tuning")
    table["family"], table["layout"] = zip(*map(plan_of, table.index), strict=True)
    table["sources"] = [LAYOUTS[layout].sources for layout in table["layout"]]
    claims = []
    for part, own in table.groupby("part"):
        of_part = records[records["name"].isin(own.index)]
        claims += _claims(part.capitalize(), own, of_part)
    few, is_wide = (
        table["a new source"][table["sources"] < 10],
        table["layout"].str.contains("wide"),
    )
    sizes = table.groupby(table["layout"].mask(is_wide, "all wide"))["heterogeneous"].mean()
    claims += [
        Claim("The range for a new source, from three to five sources", _spread(few), None),
        Claim(
            "The size of Cochran's test at 5%, by layout",
            ", ".join(f"{layout}: {size:.2f}" for layout, size in sizes.items()),
            None,
        ),
        Claim(
            f"Identical sources: `q_value` finds at least {FEWEST_FOUND} of ten slopes",
            f"{mean_and_error(identical['found'], 2)}, at a false discovery rate of "
            f"{identical['false'].mean():.3f}",
            bool(identical["found"].mean() >= FEWEST_FOUND),
        ),
    ]
    keys = ["name", "part", "family", "layout"]
    points = table.reset_index().melt(keys, KINDS, "kind", "coverage")
    return Report(points[points["coverage"] < 0.9], claims, points)


def _spread(coverage: pd.Series) -> str:
    return f"mean {coverage.mean():.3f}, minimum {coverage.min():.2f}"


def _claims(part: str, table: pd.DataFrame, records: pd.DataFrame) -> list[Claim]:
    claims = []
    for kind in KINDS[:3]:
        under = table[f"{kind}, or warns"] < LEAST
        claims.append(
            Claim(
                f"{part}, {kind}: mean at least {LEAST_MEAN:.0%}, none silently under {LEAST:.0%}",
                _spread(table[kind]) + f"; {under.sum()} silently under" * bool(under.any()),
                bool(table[kind].mean() >= LEAST_MEAN and not under.any()),
            )
        )
    many = table["a new source"][table["sources"] >= 10]
    says = f"{part}: from ten or more sources, the range covers at least {LEAST_NEW:.0%}"
    claims.append(Claim(says, _spread(many), bool(many.mean() >= LEAST_NEW)))
    for column, rate, power in (
        ("q_value", "false", "power"),
        ("replicated_q", "falsely replicated", "replicated"),
    ):
        says = f"{part}: the false discovery rate of `{column}` is at most {MOST_FDR:.0%}"
        measured = (
            f"mean {table[rate].mean():.3f}, maximum {table[rate].max():.2f}; "
            f"power {table[power].mean():.2f}"
        )
        claims.append(Claim(says, measured, bool(table[rate].mean() <= MOST_FDR)))
    wrong = records.filter(like="wrong: ").rename(columns=lambda name: name.removeprefix("wrong: "))
    says = f"{part}: within `radius`, the sign is wrong in at most {MOST_WRONG:.0%}"
    measured = ", ".join(f"{kind} {mean_and_error(own)}" for kind, own in wrong.items())
    holds = bool((wrong.mean() <= MOST_WRONG + 2 * wrong.sem()).all())
    return [*claims, Claim(says, measured, holds)]


def draw(points: pd.DataFrame) -> Figure:
    return draw_by_kind(points, KINDS, "Coverage of the 95% intervals of `meta`.", LEAST)


STUDY = Study(
    "meta",
    "The meta-analysis on the hard designs; the table names those that cover under 90%",
    one_round,
    analyse,
    draw,
    grid(name=[*NAMES, IDENTICAL], batch=[10]),
    grid(
        name=["equicorrelated, no shift, sparse", "factor, sources differ, weak", IDENTICAL],
        batch=[2],
    ),
    rounds=10,
    quick_rounds=1,
    data=("sources",),
)
