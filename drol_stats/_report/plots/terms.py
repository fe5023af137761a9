"""Plots with a row for each term: its coefficients, its effects and its balance."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from drol_stats._data import options
from drol_stats._estimator.estimate import Estimate
from drol_stats._estimator.overlap import SHARES
from drol_stats._messages import DrolValueError, listing
from drol_stats._report.plots.style import (
    SPREADS,
    draw_spreads,
    labels,
    legend_outside,
    name_rows,
    shade_rows,
    source_styles,
)
from drol_stats._results.balance import STATISTICS
from drol_stats._results.confint import confint
from drol_stats._results.effects import effects
from drol_stats._results.fitted import COEFFICIENT_INTERVALS, Fitted
from drol_stats._results.rendering import MOST_PLOTTED
from drol_stats._types import Array

# The robust model's coefficients, beside each source's.

_MOST_TERMS = 15


def draw_coefficients(
    by_source: pd.DataFrame,
    robust: pd.Series | None,
    fit: Fitted,
    ax: Any,
    terms: Any = None,
    standardize: bool = True,
    level: float = 0.95,
) -> None:
    """Draw the sources' coefficients, and the `robust` ones, which only the Gaussian family has.

    A fit from `aggregate` has no rows, and so neither standard deviations nor these intervals.
    """
    scales = fit.data.column_scales
    per_sd = pd.Series(1.0 if scales is None else np.append(1.0, scales), by_source.index)
    terms, remark = _chosen_terms(by_source.mul(per_sd, axis=0), terms)
    is_standardised = options.flag(standardize, "standardize") and scales is not None
    unit = per_sd[terms].to_numpy() if is_standardised else np.ones(len(terms))

    rows, count = np.arange(len(terms)), by_source.shape[1]
    ax.axvline(0, color="0.7", lw=1)
    styles = source_styles(list(by_source.columns), fit.estimate.optimum.weights)
    for k, style in enumerate(styles):
        offset = 0.5 * ((k + 0.5) / count - 0.5)
        values = by_source.loc[terms].iloc[:, k] * unit
        ax.plot(values, rows + offset, ls="", ms=4, alpha=0.8, **style)
    if robust is not None:
        ax.plot(robust[terms] * unit, rows, "k|", ms=15, mew=2.5, label="robust")
        # The intervals of very many sources would take minutes.
        if fit.is_ready(COEFFICIENT_INTERVALS) and count <= MOST_PLOTTED:
            ends = confint(fit, terms, level).mul(unit, axis=0)
            label = f"{100 * level:g}% interval"
            ax.hlines(rows, ends["lower"], ends["upper"], color="black", lw=1.2, label=label)
    shade_rows(ax, len(rows))
    name_rows(ax, terms, by_source.index)
    own = f"The sources' {fit.estimate.family.coefficients}"
    title = own if robust is None else "Robust and source coefficients"
    per = "standard deviation" if is_standardised else "unit"
    ax.set(xlabel=f"coefficient, per {per} of its column", title=title + remark)
    legend_outside(ax)


def _chosen_terms(standardised: pd.DataFrame, given: Any) -> tuple[list[str], str]:
    """Return the user's terms or else the largest, and a remark if some are left out."""
    if given is not None:
        terms = [given] if isinstance(given, str) else list(given)
        return [options.choice(term, "terms", list(standardised.index)) for term in terms], ""
    size = standardised.iloc[1:].abs().max(axis=1)
    chosen, remark = size.index, ""
    if len(size) > _MOST_TERMS:
        chosen = chosen[chosen.isin(size[size > 0].nlargest(_MOST_TERMS).index)]
        remark = f" (the {len(chosen)} largest of {len(size)})"
    return list(chosen if len(chosen) else standardised.index[:1]), remark


# The forest plot of the effects: each source's, and their mixture's.

MOST_TERMS = 20
_WIDEST = 4  # times the median interval
_MOST_WITH_INTERVALS = 6  # sources


def draw_effects(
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
    if estimate.family.is_count and estimate.nuisance.has_offset:
        return "rate difference"
    return "risk difference" if estimate.is_binary else "effect"


# The love plot: each column's imbalance, before and after weighting.

_MARKERS = "os^Dv"
_WHEN = {"before": ("C1", -0.17), "after": ("C0", 0.17)}
_AXES = {
    "smd": ("standardised mean difference, target − source", 0.0, (-0.1, 0.1)),
    "variance_ratio": ("variance ratio, target / source", 1.0, (0.5, 2.0)),
    "ks": ("Kolmogorov–Smirnov distance", 0.0, (0.1,)),
}


def draw_balance(
    table: pd.DataFrame, ax: Any, statistic: str = "smd", source: Hashable | None = None
) -> None:
    """Draw a point for each source, or their spread if there are many."""
    label, ideal, guides = _AXES[options.choice(statistic, "statistic", STATISTICS)]
    sources, terms = (table.index.unique(level) for level in ("source", "term"))
    shape = len(sources), len(terms)
    values = {when: table[f"{statistic}_{when}"].to_numpy().reshape(shape) for when in _WHEN}
    if source is not None:
        if source not in list(sources):
            raise DrolValueError(f"`source` must be one of {listing(sources)}, not {source!r}.")
        own = [list(sources).index(source)]
        values, sources = {when: each[own] for when, each in values.items()}, sources[own]
    with np.errstate(divide="ignore"):
        both = np.vstack(list(values.values()))
        sizes = np.abs(np.log(both) if statistic == "variance_ratio" else both)
    is_drawn = np.isfinite(sizes)
    shown = np.argsort(-np.where(is_drawn, sizes, 0).max(axis=0), kind="stable")[:MOST_TERMS]
    drawn = np.split(np.where(is_drawn, both, np.nan)[:, shown], 2)

    ax.axvline(ideal, color="0.5", lw=1)
    for guide in guides:
        ax.axvline(guide, color="0.7", lw=1, ls="--")
    shade_rows(ax, len(shown))
    if len(sources) > len(_MARKERS):
        _spreads(ax, drawn)
        label += f"\nover {len(sources)} sources: {SPREADS}"
    else:
        _points(ax, drawn, sources)
    name_rows(ax, terms[shown], terms[shown])
    if statistic == "variance_ratio":
        ax.set_xscale("log", base=2)
        ax.xaxis.set_major_formatter("{x:g}")
    title = "Balance with the target"
    if len(shown) < len(terms):
        title += f" (the {len(shown)} worst columns of {len(terms)})"
    if infinite := np.isinf(sizes).any(axis=0).sum():
        title += f"\nColumns that one side holds constant, and so cannot be drawn: {infinite}"
    ax.set(title=title, xlabel=label)
    legend_outside(ax)


def _points(ax: Any, drawn: list[Any], sources: pd.Index) -> None:
    rows = np.arange(drawn[0].shape[1])
    for values, (when, (colour, offset)) in zip(drawn, _WHEN.items(), strict=True):
        face = "none" if when == "before" else colour
        for own, marker, name in zip(values, _MARKERS, labels(sources).values(), strict=False):
            style = {"color": colour, "mfc": face, "ms": 5, "label": f"{name}, {when}"}
            ax.plot(own, rows + offset, marker, **style)


def _spreads(ax: Any, drawn: list[Any]) -> None:
    rows = np.arange(drawn[0].shape[1])
    for values, (when, (colour, offset)) in zip(drawn, _WHEN.items(), strict=True):
        quantiles = pd.DataFrame(values).quantile(SHARES).to_numpy().T
        draw_spreads(ax, rows + offset, quantiles, colour, f"{when} weighting")
