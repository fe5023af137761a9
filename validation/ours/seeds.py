"""Does the seed decide the verdict of `cv_drol`?

The default search runs with `demean` and ten seeds on each real data set, and on `heart` with each
hospital in turn as the target.

Acceptance range: no data set gets both "DRoL is better" and a verdict for pooling.

`heart` helped to shape the bound behind "better", and the weights towards the target, so it is no
independent test.
"""

import pandas as pd
from matplotlib.figure import Figure

import drol_stats as ds
from validation.figures import caption, panels
from validation.ours.real_sources import FILES, load
from validation.study import Claim, Records, Report, Study, grid

VERDICTS = ("DRoL is better", "DRoL may be better", "Pooling")
_HOSPITALS = ("Cleveland", "Hungary", "Switzerland", "VA Long Beach")


def one_round(seed: int, data: str, sources: str) -> Records:
    name, _, new = data.partition(", for ")
    real = load(name, sources)
    xs, ys, clusters, weights = ({s: v for s, v in part.items() if s != new} for part in real)
    cv = ds.cv_drol_fit(
        xs, ys, real.xs.get(new), cluster=clusters, sample_weight=weights, demean=True, seed=seed
    )
    return [{verdict: cv.verdict.startswith(verdict) for verdict in VERDICTS}]


def analyse(records: pd.DataFrame) -> Report:
    table = records.groupby("data", sort=False)[list(VERDICTS)].sum().reset_index()
    both = table.loc[(table[VERDICTS[0]] > 0) & (table[VERDICTS[2]] > 0), "data"]
    claim = Claim(
        'No data set gets both "DRoL is better" and a verdict for pooling',
        f"{len(both)} of {len(table)} do" + "".join(f"; {name}" for name in both),
        both.empty,
    )
    return Report(table, [claim], table)


def draw(points: pd.DataFrame) -> Figure:
    figure, (ax,) = panels(1)
    figure.set_size_inches(8, 5.5)
    points.set_index("data").plot.barh(stacked=True, ax=ax, legend=False)
    ax.invert_yaxis()
    ax.set(xlabel="seeds", ylabel="")
    figure.legend(loc="outside lower center", ncols=3)
    caption(figure, "The verdicts of the default search under different seeds.")
    return figure


STUDY = Study(
    "seeds",
    "The verdicts of cv_drol on real data, under ten seeds",
    one_round,
    analyse,
    draw,
    grid(data=[*FILES, *(f"heart, for {name}" for name in _HOSPITALS)]),
    grid(data=["corn", "heart"]),
    rounds=10,
    data=("sources",),
)
