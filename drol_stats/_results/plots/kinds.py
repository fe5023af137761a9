"""The plots that a fit offers, by name."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from drol_stats._data.origin import Origin
from drol_stats._inputs import options
from drol_stats._results import labelled, tabulated
from drol_stats._results.leading import MOST_PLOTTED
from drol_stats._results.plots import (
    balance,
    by_row,
    calibration,
    coefficients,
    effects,
    forest,
    geometry,
    overlap,
    path,
    plot,
    rewards,
)
from drol_stats._results.source_tables import SourceTables


def plot_fit(
    tables: SourceTables,
    origin: Origin,
    kind: str,
    ax: Any,
    settings: dict[str, Any],
) -> Any:
    intervals, out_of_sample = tables.intervals, tables.intervals.out_of_sample
    fit, estimate = intervals.capabilities, intervals.estimate
    nuisance = estimate.nuisance
    kinds: dict[str, Callable[[], Callable[..., None]]] = {
        "weights": lambda: partial(by_row.weights, tabulated.weights(estimate), intervals),
        "coefficients": lambda: partial(
            coefficients.draw,
            tabulated.source_coef(estimate, origin),
            tabulated.coef_if_linear(fit, origin),
            intervals,
        ),
        "overlap": lambda: partial(
            overlap.draw, nuisance.corrections, tabulated.diagnostics(nuisance, origin)
        ),
        "residuals": lambda: partial(by_row.residuals, labelled.count_residuals(fit)),
        "path": lambda: partial(path.draw, estimate),
        "geometry": lambda: partial(geometry.draw, estimate),
        "rewards": lambda: partial(rewards.draw, out_of_sample),
        "balance": lambda: partial(balance.draw, out_of_sample.balance()),
        "effects": lambda: partial(effects.draw, intervals),
        "meta": lambda: partial(forest.draw, tables),
        "calibration": lambda: partial(calibration.draw, estimate, origin),
    }
    draw = kinds[options.choice(kind, "kind", tuple(kinds))]()
    rows = min(len(nuisance.fits), MOST_PLOTTED)
    if kind == "balance":
        rows = min(len(fit.terms), balance.MOST_TERMS)
    elif kind == "effects":
        asked = settings.get("terms")
        count = len(fit.terms) if asked is None else np.size(asked)
        rows = round(1.4 * min(count, effects.MOST_TERMS))
    elif kind == "meta":
        rows = forest.height(tables, settings.get("terms"))
    elif kind == "calibration":
        rows = 0
    return plot(draw, kind, ax, rows, settings)
