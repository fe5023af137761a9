"""Each study of `theory.reproduce`, from 20 seeds. Its checks are judged on all their rounds.

The claims and their acceptance ranges are the package's own. Besides those, a study must hold at
its default size for at least 19 of the 20 seeds.
"""

from typing import Any

import pandas as pd
from matplotlib.figure import Figure

import drol_stats as ds
from validation.figures import panels
from validation.study import Claim, Records, Report, Study
from validation.verdicts import mean_and_error

LEAST_SHARE = 0.95
_TEXTS = ("claim", "axis", "error")


def one_round(seed: int, name: str, size: int | None) -> Records:
    result = ds.theory.reproduce(name, rounds=size, seed=seed)
    records = result.table.reset_index().assign(holds=result.holds).to_dict("records")
    for label, study in result.curves.items():
        texts = dict(
            zip(_TEXTS, (result.claim, study.errors.columns.name, result.error), strict=True)
        )
        shared = {"curve": label, "x": study.errors.columns.tolist(), "count": len(study.errors)}
        records.append(texts | shared | {"means": study.errors.mean().tolist()})
    return [dict(record) for record in records]


def analyse(records: pd.DataFrame) -> Report:
    checks, curves = records.dropna(subset="check"), records.dropna(subset="curve")
    claims = []
    for check, own in checks.groupby("check", sort=False):
        lowest, highest, is_control = own.iloc[0][["lowest", "highest", "is_control"]]
        in_range = lowest - 1e-9 <= own["measured"].mean() <= highest + 1e-9
        accepted = f"{lowest:g}" if lowest == highest else f"from {lowest:g} to {highest:g}"
        says = f"Control: {check}, is not {accepted}" if is_control else f"{check} is {accepted}"
        claims.append(Claim(says, mean_and_error(own["measured"]), bool(in_range != is_control)))
    holds = checks.groupby("round")["holds"].first().astype(bool)
    says = (
        f"`holds` is true for {LEAST_SHARE:.0%} of seeds, at {curves['count'].iloc[0]:.0f} rounds"
    )
    claims.append(Claim(says, f"{holds.sum()} of {len(holds)}", bool(holds.mean() >= LEAST_SHARE)))
    points = curves[["round", "curve", "x", "means", *_TEXTS]].explode(["x", "means"])
    return Report(checks.groupby("check")[["measured"]].mean().reset_index(), claims, points)


def draw(points: pd.DataFrame) -> Figure:
    curves: dict[Any, Any] = {}
    claim, axis, error = points.iloc[0][list(_TEXTS)]
    for label, own in points.groupby("curve", sort=False):
        means = own.pivot(index="round", columns="x", values="means").rename_axis(columns=axis)
        curves[label] = ds.theory.RateStudy(means, ds.theory.loglog_slope(means.columns, means))
    figure, (ax,) = panels(1)
    figure.set_size_inches(8, 5.5)
    ds.theory.Reproduction(claim, {}, {}, curves, error).plot(ax)
    return figure


STUDIES = [
    Study(
        name,
        says.rstrip("."),
        one_round,
        analyse,
        draw,
        [{"name": name, "size": None}],
        [{"name": name, "size": 2}],
        rounds=20,
    )
    for name, says in ds.theory.reproduce().items()
]
