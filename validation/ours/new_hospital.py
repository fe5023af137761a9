"""Does the bare search predict as well as pooling in a hospital that it has not seen?

Each of heart's four hospitals is the target in turn, and `cv_drol` gets no option but
na_action="impute". The score is the share of that hospital's variance that is explained, once the
intercept is refitted there. The replications differ only in the seed of the folds.

Acceptance range: over the hospitals, the advised fit is on average no worse than `pooled_fit`.
"""

import pandas as pd
from matplotlib.figure import Figure

import drol_stats as ds
from validation.figures import caption, legend_below, panels
from validation.study import Claim, Records, Report, Study, grid
from validation.verdicts import mean_and_error, means

HOSPITALS = ("Cleveland", "Hungary", "Switzerland", "VA Long Beach")


def one_round(seed: int, hospital: str) -> Records:
    heart = ds.datasets.load_heart()
    known, new = heart[heart["source"] != hospital], heart[heart["source"] == hospital]
    cv = ds.cv_drol("y ~ .", known, "source", new, na_action="impute", seed=seed)
    return [
        {"method": name, "explained": fit.score(new)["reward"].item() / new["y"].var(ddof=0)}
        for name, fit in {"advised": cv.advised, "pooled": cv.pooled_fit}.items()
    ]


def analyse(records: pd.DataFrame) -> Report:
    by_round = records.groupby(["round", "method"])["explained"].mean().unstack()
    gain = by_round["advised"] - by_round["pooled"]
    claim = Claim(
        "In a new hospital, the advised fit is on average no worse than pooling",
        f"{by_round['advised'].mean():.3f} against {by_round['pooled'].mean():.3f}; difference "
        f"{mean_and_error(gain)}",
        bool(gain.mean() >= 0),
    )
    return Report(means(records, "explained", ["hospital"], "method"), [claim], records)


def draw(points: pd.DataFrame) -> Figure:
    figure, (ax,) = panels(1)
    for offset, marker, (method, own) in zip(
        (-0.1, 0.1), "os", points.groupby("method"), strict=True
    ):
        places = own["hospital"].map(HOSPITALS.index) + offset
        ax.plot(own["explained"], places, marker, alpha=0.5, label=method)
    ax.set_yticks(range(len(HOSPITALS)), HOSPITALS)
    ax.set(xlabel="share of the variance explained")
    legend_below(ax)
    caption(figure, "Each hospital is held out. A point for each seed.")
    return figure


STUDY = Study(
    "new-hospital",
    "The bare search on heart, in a hospital that it has not seen",
    one_round,
    analyse,
    draw,
    grid(hospital=HOSPITALS),
    grid(hospital=["Hungary"]),
    rounds=10,
)
