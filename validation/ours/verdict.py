"""Is the verdict of `cv_drol` right, and is the fit that it advises any good?

Each replication runs the default search on one design with 3 to 100 sources. A model's true
worst-case reward is the least variance that it explains in any source's population, once that has
been moved to the sources' average mean. It is given as a share of var(y). Pooling is the baseline
with the best mean held-out score, fitted on all rows. The gain that is `possible` is that of the
population's robust model over the mixture by shares.

Acceptance ranges. In each design whose sources have the same slopes: "better" in at most 5% of
replications, "better" or "may be better" in at most 10%, and the advised fit on average at most
0.02 below pooling. On the manual's example: "better" in at least 90% of replications, and the
advised fit keeps at least 80% of the gain of each replication's best candidate. Over the five
Gaussian designs in conflict, the mean power is at least 38.4% for "better", and 85.2% for either
verdict. The power in the other designs has no acceptance range.

The rule for the advice and the constants of the bound were chosen on other designs, on barley, and
on other samples of the manual's example.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import drol_stats as ds
from validation.figures import caption, legend_below, panels
from validation.ours.verdict_designs import DESIGNS, EXAMPLE, Design, as_frame
from validation.study import Claim, Records, Report, Study, grid
from validation.verdicts import mean_and_error, ratio_of_means

MOST_BETTER, MOST_EITHER, MOST_LOSS = 0.05, 0.10, 0.02
LEAST_POWER, LEAST_KEPT = 0.9, 0.8
LEAST_MEAN_POWER = {"better": 0.384, "either": 0.852}
_FRESH_ROWS = 10_000


def one_round(seed: int, design: str) -> Records:
    population = DESIGNS[design]
    rng = np.random.default_rng([seed, list(DESIGNS).index(design)])
    cv = population.search(rng, seed)
    fresh = rng.standard_normal((_FRESH_ROWS, len(population.slopes)))
    means, variance = population.moved_means(fresh), population.outcome_variance(fresh)
    rows = as_frame(fresh).assign(exposure=1.0)

    def worst(model: ds.DrolFit) -> float:
        errors = means - model.predict(rows).to_numpy()[:, None]
        return float(np.min(means.var(axis=0) - errors.var(axis=0)) / variance)

    baseline = cv.table.loc[cv.table["pooled"], "mean"].idxmax().removeprefix("pooled ")
    pooling = worst(cv.pooled_fit.update(learner=baseline))
    record = {
        "better": cv.verdict.startswith("DRoL is better"),
        "either": cv.verdict.startswith("DRoL"),
        "advised": worst(cv.advised) - pooling,
        "best": worst(cv.best) - pooling,
    }
    if design == EXAMPLE:
        record["of any candidate"] = max(map(worst, _every_candidate(cv))) - pooling
    return [record]


def _every_candidate(cv: ds.DrolCV) -> Iterator[ds.DrolFit]:
    fit = cv.advised
    for options in cv.candidates.values():
        fit = fit.update(**{"prior": None} | options)
        yield fit


def _possible_gain(design: Design) -> float:
    if design.is_identical:
        return 0.0
    x = np.random.default_rng(0).standard_normal((10 * _FRESH_ROWS, len(design.slopes)))
    gamma, sizes = np.cov(design.moved_means(x).T), np.multiply(design.sizes, design.exposures or 1)
    shares = sizes / sizes.sum()
    pooled = np.min(2 * gamma @ shares - shares @ gamma @ shares)
    return float((ds.reward_weights(gamma).value - pooled) / design.outcome_variance(x))


def analyse(records: pd.DataFrame) -> Report:
    by_design = records.groupby("design", sort=False)
    points = by_design[["better", "either", "advised", "best"]].mean()
    points["advised se"], points["best se"] = by_design["advised"].sem(), by_design["best"].sem()
    points["possible"] = [_possible_gain(DESIGNS[name]) for name in points.index]
    points["rounds"] = by_design.size()
    table = pd.DataFrame(
        {
            "possible gain": points["possible"].map("{:.3f}".format),
            '"better"': points["better"].map("{:.0%}".format),
            'or "may be"': points["either"].map("{:.0%}".format),
            "gain of `advised`": by_design["advised"].agg(mean_and_error),
            "of `best`": by_design["best"].agg(mean_and_error),
        }
    )
    claims = [
        *_claims_on_identical(points[points["possible"] == 0]),
        *_claims_on_power(points[points["possible"] > 0]),
        *_claims_on_the_example(records[records["design"] == EXAMPLE]),
    ]
    return Report(table.reset_index(), claims, points.reset_index())


def _claims_on_identical(points: pd.DataFrame) -> Iterator[Claim]:
    for says, column, most in (
        ('"better"', "better", MOST_BETTER),
        ('"better" or "may be better"', "either", MOST_EITHER),
    ):
        shares = points[column]
        yield Claim(
            f"The same slopes: {says} in at most {most:.0%} of replications",
            f"{shares.min():.0%} to {shares.max():.0%}, in {len(shares)} designs",
            bool(shares.max() <= most),
        )
    yield Claim(
        f"The same slopes: the advised fit is at most {MOST_LOSS} var(y) below pooling",
        f"at most {-points['advised'].min():.3f}; `best` is up to {-points['best'].min():.3f}",
        bool(points["advised"].min() >= -MOST_LOSS),
    )


def _claims_on_power(points: pd.DataFrame) -> Iterator[Claim]:
    gaussian = points[[DESIGNS[name].noise == "normal" for name in points.index]]
    for says, column in (('"better"', "better"), ('"better" or "may be better"', "either")):
        shares, least = gaussian[column], LEAST_MEAN_POWER[column]
        error = np.sqrt((shares * (1 - shares) / gaussian["rounds"]).sum()) / len(shares)
        yield Claim(
            f"Gaussian sources in conflict: {says} in at least {least:.1%} of replications",
            f"{shares.mean():.1%} ± {error:.1%}, over {len(shares)} designs",
            bool(shares.mean() >= least),
        )


def _claims_on_the_example(rounds: pd.DataFrame) -> Iterator[Claim]:
    better = rounds["better"].astype(float)
    yield Claim(
        f'The manual\'s example: "better" in at least {LEAST_POWER:.0%} of replications',
        f"{better.mean():.0%} ± {better.sem():.0%}",
        bool(better.mean() >= LEAST_POWER),
    )
    kept, error = ratio_of_means(rounds["advised"], rounds["of any candidate"])
    yield Claim(
        f"There the advised fit keeps at least {LEAST_KEPT:.0%} of the best candidate's gain",
        f"{kept:.0%} ± {error:.0%}",
        kept >= LEAST_KEPT,
    )


def draw(points: pd.DataFrame) -> Figure:
    figure, (power, gain) = panels(2)
    possible = points["possible"]
    for column, label, marker in (("better", '"better"', "o"), ("either", 'or "may be"', "s")):
        share = points[column]
        error = 2 * np.sqrt(share * (1 - share) / points["rounds"])
        power.errorbar(possible, share, error, ls="", marker=marker, ms=4, label=label)
    for column, marker in (("advised", "o"), ("best", "s")):
        error = 2 * points[f"{column} se"]
        gain.errorbar(possible, points[column], error, ls="", marker=marker, ms=4, label=column)
    gain.axline((0, 0), slope=1, color="black", ls="--", lw=1, label="all that is possible")
    power.set(ylabel="share of replications with the verdict")
    gain.set(ylabel="true gain over pooling, in var(y)")
    for ax in (power, gain):
        ax.set_xlabel("possible gain in the worst source, in var(y)")
        legend_below(ax)
    caption(
        figure, "A point for each design; those with the same slopes are at 0. Bars are two s.e."
    )
    return figure


STUDY = Study(
    "verdict",
    "The verdict of cv_drol, and the true reward of the fit that it advises",
    one_round,
    analyse,
    draw,
    grid(design=list(DESIGNS)),
    grid(design=["3 × 400", EXAMPLE]),
    rounds=100,
)
