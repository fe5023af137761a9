"""The robust model's coefficients, beside each source's."""

from typing import Any

import numpy as np
import pandas as pd

from drol_stats._inputs import options
from drol_stats._results import intervals
from drol_stats._results.fitted import COEFFICIENT_INTERVALS, Fitted
from drol_stats._results.leading import MOST_PLOTTED
from drol_stats._results.plots.style import legend_outside, name_rows, shade_rows, source_styles

_MOST_TERMS = 15


def draw(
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
            ends = intervals.confint(fit, terms, level).mul(unit, axis=0)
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
