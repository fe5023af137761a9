"""The plots that a fit offers, by name."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from drol_stats._inputs import options
from drol_stats._results import labelled, tabulated
from drol_stats._results.balance import balance_table
from drol_stats._results.fitted import Fitted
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


def plot_fit(fit: Fitted, kind: str, ax: Any, settings: dict[str, Any]) -> Any:
    estimate, origin, nuisance = fit.estimate, fit.origin, fit.nuisance
    kinds: dict[str, Callable[[], Callable[..., None]]] = {
        "weights": lambda: partial(by_row.weights, tabulated.weights(estimate), fit),
        "coefficients": lambda: partial(
            coefficients.draw,
            tabulated.source_coef(estimate, origin),
            tabulated.coef_if_linear(fit),
            fit,
        ),
        "overlap": lambda: partial(
            overlap.draw, nuisance.corrections, tabulated.diagnostics(nuisance, origin)
        ),
        "residuals": lambda: partial(by_row.residuals, labelled.count_residuals(fit)),
        "path": lambda: partial(path.draw, estimate),
        "geometry": lambda: partial(geometry.draw, estimate),
        "rewards": lambda: partial(rewards.draw, fit),
        "balance": lambda: partial(balance.draw, balance_table(fit)),
        "effects": lambda: partial(effects.draw, fit),
        "meta": lambda: partial(forest.draw, fit),
        "calibration": lambda: partial(calibration.draw, estimate, origin),
    }
    draw = kinds[options.choice(kind, "kind", tuple(kinds))]()
    rows = min(len(nuisance.fits), MOST_PLOTTED)
    if kind == "balance":
        rows = min(origin.reader.width, balance.MOST_TERMS)
    elif kind == "effects":
        asked = settings.get("terms")
        count = origin.reader.width if asked is None else np.size(asked)
        rows = round(1.4 * min(count, effects.MOST_TERMS))
    elif kind == "meta":
        rows = forest.height(fit, settings.get("terms"))
    elif kind == "calibration":
        rows = 0
    return plot(draw, kind, ax, rows, settings)
