"""The paper draws its functions once for a figure. We draw them five times, and report by draw.

Replication r uses draw r mod 5. A study has 100 replications, and goes on to the paper's 200 if any
of its claims is undecided in any draw.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import norm

from validation.study import Claim
from validation.verdicts import mean_and_error

DRAWS = 5
ROUNDS, MOST_ROUNDS = 100, 200


def draw_of(seed: Any) -> Any:
    return seed % DRAWS


def with_draws(records: pd.DataFrame) -> pd.DataFrame:
    """The draws are numbered from 1."""
    return records.assign(draw=draw_of(records["round"]) + 1)


def gains(records: pd.DataFrame, value: str, larger: str, smaller: str) -> pd.Series:
    """By round, the paired difference of two methods, averaged over the cells."""
    by_round = records.groupby(["round", "method"])[value].mean().unstack()
    return by_round[larger] - by_round[smaller]


def by_draw(says: str, values: pd.Series | pd.DataFrame, judged: bool = True) -> Claim:
    """In each draw, the mean of `values`, which are by round, is above zero in every column.

    That holds if each is above zero by two standard errors. It fails if one is below zero by as
    much, or by Bonferroni's multiple if there are several. The column least in favour is shown.
    """
    table = pd.DataFrame(values)
    against = norm.ppf(norm.cdf(-2) / table.shape[1])
    draws, means, variances = [], [], []
    for _, rounds in table.groupby(draw_of(table.index)):
        scores = (rounds.mean() / rounds.sem()).fillna(0).to_numpy()
        weakest = rounds.iloc[:, int(np.argmin(scores))]
        holds = bool(scores.min() > 2)
        decided = holds or bool(scores.min() < against) or not judged
        draws.append(Claim(says, mean_and_error(weakest, 2), holds if judged else None, decided))
        means.append(weakest.mean())
        variances.append(weakest.sem() ** 2)
    measured = f"{np.mean(means):.2f} ± {np.sqrt(np.sum(variances)) / len(draws):.2f}"
    everywhere = all(draw.holds for draw in draws) if judged else None
    return Claim(says, measured, everywhere, all(draw.decided for draw in draws), tuple(draws))
