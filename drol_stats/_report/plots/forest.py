"""The forest plot of `meta`: each source, their average, and the range for a new source."""

from typing import Any

import numpy as np
import pandas as pd

from drol_stats._data import options
from drol_stats._inference.meta import meta_table
from drol_stats._report.plots.style import labels
from drol_stats._report.plots.terms import effect_name, per_deviation
from drol_stats._results.fitted import EFFECTS, Fitted
from drol_stats._results.loadings import loadings_of
from drol_stats._results.meta import RATIOS, has_logarithms, require_logarithms, side_by_side
from drol_stats._types import Array

_MOST_TERMS = 6
_MOST_NAMED = 48  # rows of sources, over all the terms
_WIDEST = 2.5  # times the median interval
_BESIDES_SOURCES = 3.5  # the rows of a term's heading, average and range, and a gap


def height(fit: Fitted, terms: Any, of: str) -> int:
    """Return the figure's height, in the rows of the other plots."""
    count = min(len(fit.terms) - 1, _MOST_TERMS)
    if terms is not None and of == "coefficients":
        count = len(loadings_of(fit, terms, "terms")[1])
    elif terms is not None:
        fit.require(EFFECTS)
        count = len(set(fit.data.sources[0].x.positions(terms, "terms")))
    sources, count = len(fit.estimate.nuisance.fits), max(count, 1)
    return round(0.55 * count * (_rows(sources, count) + _BESIDES_SOURCES))


def draw_forest(
    fit: Fitted,
    ax: Any,
    terms: Any = None,
    of: str = "coefficients",
    level: float = 0.95,
    exponentiate: bool | None = None,
    standardize: bool | None = None,
) -> None:
    """By default, draw ratios if there are any, and standardise if there are several terms.

    Of many terms, draw those with the least p-values. Many sources are sorted, and not named.
    """
    level = options.level(level)
    if exponentiate is None:
        exponentiate = has_logarithms(fit, of)
    elif options.flag(exponentiate, "exponentiate"):
        require_logarithms(fit, of)
    index, batches = side_by_side(fit, terms, of)
    table = meta_table(batches, 1, level).set_index(index)
    own = np.vstack([np.dstack([batch.values, batch.own_ends(level)]) for batch in batches])
    shares, title = np.vstack([batch.shares for batch in batches]), "Meta-analysis of the sources"
    if terms is None and len(table) > _MOST_TERMS:
        shown = np.argsort(table["p_value"].to_numpy(), kind="stable")[:_MOST_TERMS]
        title += f" (the {_MOST_TERMS} least p-values of {len(table)})"
        table, own, shares = table.iloc[shown], own[shown], shares[shown]
    if standardize is None:
        standardize = len(table) > 1 and bool(table.index.isin(fit.terms[1:]).all())
    unit, per = per_deviation(fit, table.index, standardize)
    ends, own = table[RATIOS].to_numpy() * unit[:, None], own * unit[:, None, None]

    limits = _limits(own, ends)

    def shown_at(values: Any) -> Array:
        """An interval that leaves the axes ends at their edge."""
        return np.exp(np.clip(values, *limits)) if exponentiate else np.clip(values, *limits)

    names = np.array(list(labels(fit.estimate.nuisance.names).values()))[batches[0].sources]
    rows, ticks = _rows(len(names), len(table)), {}
    for k, term in enumerate(labels(table.index).values()):
        top = k * (rows + _BESIDES_SOURCES)
        ax.axhspan(top - 0.5, top + 0.5, color="0.93", lw=0, zorder=0)
        ticks[top] = term, _heterogeneity(table.iloc[k], unit[k])
        ticks |= _draw_sources(ax, top, rows, names, own[k], shares[k], shown_at, exponentiate)
        average, lower, upper, new_lower, new_upper = shown_at(ends[k])
        y = top + rows + 1
        ax.fill([lower, average, upper, average], [y, y - 0.4, y, y + 0.4], "k", lw=0.5)
        ax.hlines(y + 1, new_lower, new_upper, color="C3", lw=3)
        _arrows(ax, y + 1, new_lower, new_upper, shown_at, color="C3", ms=7)
        ticks[y] = "average", _figures(ends[k, :3], exponentiate)
        ticks[y + 1] = "a new source", _figures(ends[k, 3:], exponentiate)

    ax.axvline(shown_at(0), color="0.5", lw=0.8, zorder=1)
    if exponentiate:
        _log_axis(ax, limits)
    ax.set(xlim=shown_at(limits), ylim=(max(ticks) + 1, -0.5))
    left, right = zip(*ticks.values(), strict=True)
    ax.set_yticks(list(ticks), left, fontsize="small")
    figures = ax.secondary_yaxis("right")
    figures.set_yticks(list(ticks), right, fontsize="small")
    for axes in (ax, figures):
        axes.tick_params(axis="y", length=0)
    for place, label in zip(ticks, ax.get_yticklabels(), strict=True):
        label.set_fontweight("normal" if place % (rows + _BESIDES_SOURCES) else "bold")
    what = effect_name(fit.estimate)
    if of == "coefficients":
        family = fit.estimate.family
        what = (
            "coefficient"
            if family.is_linear
            else "odds ratio"
            if family.has_event
            else "rate ratio"
        )
        what = "log " * (not family.is_linear and not exponentiate) + what
    what = "marginal " * (of == "marginal") + what
    ax.set(title=title, xlabel=f"{what} per {per}\nwith {100 * level:g}% intervals")


def _rows(sources: int, terms: int) -> int:
    """Return the number of rows that each term has for its sources."""
    return min(sources, max(_MOST_NAMED // terms, 4))


def _draw_sources(
    ax: Any,
    top: float,
    rows: int,
    names: Array,
    own: Array,
    shares: Array,
    shown_at: Any,
    exponentiate: bool,
) -> dict[float, tuple[str, str]]:
    """Draw squares whose areas are the sources' shares, and return the rows' labels."""
    is_named, (used,) = rows == len(names), np.nonzero(np.isfinite(own[:, 0]))
    places = top + 1.0 + used
    if not is_named:
        used = used[np.argsort(own[used, 0])]
        places = top + 0.6 + (rows - 0.2) * (np.arange(len(used)) + 0.5) / max(len(used), 1)
    estimates, lower, upper = shown_at(own[used].T)
    room = min(rows / len(names), 1) ** 0.5
    ax.hlines(places, lower, upper, color="C0" if is_named else "0.65", lw=max(room, 0.5))
    sizes = (4 + 46 * shares[used] / shares[used].max(initial=0.01)) * room**2
    is_inside = (lower < estimates) & (estimates < upper)
    ax.scatter(
        estimates[is_inside], places[is_inside], sizes[is_inside], "C0", marker="s", lw=0, zorder=3
    )
    _arrows(ax, places, lower, upper, shown_at, color="C0" if is_named else "0.65", ms=5 * room)
    if not is_named:
        return {top + (rows + 1) / 2: (f"{len(used)} sources,\nin order", "")}
    return {top + 1 + s: (name, _figures(own[s], exponentiate)) for s, name in enumerate(names)}


def _arrows(ax: Any, places: Any, lower: Any, upper: Any, shown_at: Any, **style: Any) -> None:
    """Mark the intervals that go on beyond the axes."""
    for ends, edge, marker in zip((lower, upper), shown_at([-np.inf, np.inf]), "<>", strict=True):
        is_cut = np.isclose(ends, edge, atol=0)
        ax.plot(
            np.extract(is_cut, ends), np.extract(is_cut, places), marker, clip_on=False, **style
        )


def _limits(own: Array, ends: Array) -> Array:
    """Return limits that hold zero, the averages, and the other intervals unless they are long."""
    span = np.append(0, ends[:, :3])
    if np.isfinite(lengths := own[..., 2] - own[..., 1]).any():
        span = np.append(span, own[lengths <= _WIDEST * np.nanmedian(lengths)])
    span = span[np.isfinite(span)]
    span = np.append(span, ends[ends[:, 4] - ends[:, 3] <= _WIDEST * np.ptp(span), 3:])
    return np.array([span.min(), span.max()]) + np.array([-1, 1]) * (np.ptp(span) / 25 or 1)


def _log_axis(ax: Any, limits: Array) -> None:
    from matplotlib import ticker

    ax.set_xscale("log")
    decades = (limits[1] - limits[0]) / np.log(10)
    steps = ticker.LogLocator(subs=(1, 2, 5) if decades < 3 else (1,))
    ax.xaxis.set_major_locator(steps if decades > 1 else ticker.MaxNLocator(7, steps=[1, 2, 5, 10]))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_locator(ticker.NullLocator())


def _heterogeneity(row: pd.Series, unit: float) -> str:
    if np.isnan(row["tau"]):
        return ""
    p = "p < 0.001" if row["heterogeneity_p"] < 0.001 else f"p = {row['heterogeneity_p']:.2g}"
    return f"τ = {row['tau'] * unit:.2g}, {p}"


def _figures(values: Array, exponentiate: bool) -> str:
    """Write an interval, after any estimate, with the decimals that its length calls for."""
    if np.isnan(values).any():
        return "not estimable"
    values = np.exp(values.clip(max=700)) if exponentiate else values
    decimals = int(np.clip(1 - np.floor(np.log10(values[-1] - values[-2] or 1)), 2, 8))
    is_plain = (np.abs(values) < 1e3) & ((values >= 10.0**-decimals) | (not exponentiate))
    *estimate, lower, upper = (
        (f"{value:z.{decimals}f}" if plain else f"{value:.2e}").replace("-", "−")
        for value, plain in zip(values, is_plain, strict=True)
    )
    return " ".join([*estimate, f"({lower} to {upper})"])
