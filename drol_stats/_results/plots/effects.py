"""The forest plot of the effects: each source's, and their mixture's."""

from typing import Any

import numpy as np
import pandas as pd

from drol_stats._crossfit.estimate import Estimate
from drol_stats._errors import DrolValueError
from drol_stats._families import POISSON
from drol_stats._inputs import options
from drol_stats._results.checks.outcome import is_binary
from drol_stats._results.effects import effects
from drol_stats._results.fitted import Fitted
from drol_stats._results.plots.style import legend_outside, name_rows, shade_rows, source_styles
from drol_stats._types import Array

MOST_TERMS = 20
_WIDEST = 4  # times the median interval
_MOST_WITH_INTERVALS = 6  # sources


def draw(
    fit: Fitted,
    ax: Any,
    terms: Any = None,
    marginal: bool = False,
    level: float = 0.95,
    standardize: bool = True,
) -> None:
    """Of many terms, draw those with the least p-values."""
    mixture, by_source = (effects(fit, terms, marginal, level, each) for each in (False, True))
    names, count = fit.estimate.nuisance.names, len(mixture)
    shown = np.arange(count)
    if count > MOST_TERMS:
        shown = np.argsort(mixture["p_value"].to_numpy(), kind="stable")[:MOST_TERMS]
    unit, per = per_deviation(fit, mixture.index[shown], standardize)

    rows, ends = np.arange(len(shown)), ["estimate", "lower", "upper"]
    ax.axvline(0, color="0.6", lw=1)
    shade_rows(ax, len(rows))
    values = by_source[ends].to_numpy().reshape(len(names), count, 3)[:, shown] * unit[:, None]
    styles = source_styles(names, fit.estimate.optimum.weights)
    for k, (own, style) in enumerate(zip(values, styles, strict=True)):
        places = rows - 0.4 + 0.55 * (k + 0.5) / len(names)
        if len(names) <= _MOST_WITH_INTERVALS:
            style["marker"] = "os^v<>"[k]
            ax.hlines(places, own[:, 1], own[:, 2], color=style["color"], lw=0.9)
        ax.plot(own[:, 0], places, ls="", ms=3.5, **style)
    estimates, lower, upper = mixture[ends].to_numpy()[shown].T * unit
    ax.hlines(rows + 0.3, lower, upper, color="black", lw=1.8)
    ax.plot(estimates, rows + 0.3, "kD", ms=5, label="robust mixture")
    # The intervals of a term that the target hardly varies run off the axes, and hide no others.
    if np.any(is_typical := upper - lower <= _WIDEST * np.nanmedian(upper - lower)):
        drawn = values[:, is_typical, : 3 if len(names) <= _MOST_WITH_INTERVALS else 1]
        span = np.append(drawn, [0, *lower[is_typical], *upper[is_typical]])
        span = span[~np.isnan(span)]  # a source without events has no effects of its own
        ax.set_xlim(span.min() - np.ptp(span) / 20, span.max() + np.ptp(span) / 20)
    name_rows(ax, mixture.index[shown], mixture.index[shown])
    what = effect_name(fit.estimate)
    whose = "" if len(names) <= _MOST_WITH_INTERVALS else " for the mixture"
    title = "Marginal effects" if marginal else "Effects"
    if count > MOST_TERMS:
        title += f" (the {MOST_TERMS} least p-values of {count})"
    ax.set(title=title, xlabel=f"{what} per {per}\nwith {100 * level:g}% intervals{whose}")
    legend_outside(ax)


def per_deviation(fit: Fitted, terms: pd.Index, standardize: bool) -> tuple[Array, str]:
    """Return the factors that standardise these terms' effects, and what an effect is then per."""
    if not options.flag(standardize, "standardize"):
        return np.ones(len(terms)), "unit"
    positions, moments = fit.terms.get_indexer(terms) - 1, fit.data.moments
    assert moments is not None
    if positions.min() < 0:
        raise DrolValueError("`standardize` is for slopes, and not the intercept or combinations.")
    is_indicator = moments.is_indicator[positions]
    per = "standard deviation in the sources" + ", or per indicator" * is_indicator.any().item()
    return np.where(is_indicator, 1.0, moments.scale[positions]), per


def effect_name(estimate: Estimate) -> str:
    if estimate.family is POISSON and estimate.nuisance.has_offset:
        return "rate difference"
    return "risk difference" if is_binary(estimate) else "effect"
