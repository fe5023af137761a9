"""The plots that a fit offers, by name."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from drol_stats._data import options
from drol_stats._report.plots import calibration, forest
from drol_stats._report.plots.sources import (
    draw_overlap,
    draw_residuals,
    draw_rewards,
    draw_weights,
)
from drol_stats._report.plots.style import plot
from drol_stats._report.plots.terms import MOST_TERMS, draw_balance, draw_coefficients, draw_effects
from drol_stats._report.plots.weights import draw_geometry, draw_path
from drol_stats._results.balance import balance_table
from drol_stats._results.fitted import Fitted
from drol_stats._results.rendering import MOST_PLOTTED
from drol_stats._results.tables import (
    coef_if_linear,
    count_residuals,
    diagnostics,
    source_coef,
    weights,
)


def plot_fit(fit: Fitted, kind: str, ax: Any, settings: dict[str, Any]) -> Any:
    estimate, origin, nuisance = fit.estimate, fit.origin, fit.nuisance
    kinds: dict[str, Callable[[], Callable[..., None]]] = {
        "weights": lambda: partial(draw_weights, weights(estimate), fit),
        "coefficients": lambda: partial(
            draw_coefficients,
            source_coef(estimate, origin),
            coef_if_linear(fit),
            fit,
        ),
        "overlap": lambda: partial(
            draw_overlap, nuisance.corrections, diagnostics(nuisance, origin)
        ),
        "residuals": lambda: partial(draw_residuals, count_residuals(fit)),
        "path": lambda: partial(draw_path, estimate),
        "geometry": lambda: partial(draw_geometry, estimate),
        "rewards": lambda: partial(draw_rewards, fit),
        "balance": lambda: partial(draw_balance, balance_table(fit)),
        "effects": lambda: partial(draw_effects, fit),
        "meta": lambda: partial(forest.draw_forest, fit),
        "calibration": lambda: partial(calibration.draw_calibration, estimate, origin),
    }
    draw = kinds[options.choice(kind, "kind", tuple(kinds))]()
    rows = min(len(nuisance.fits), MOST_PLOTTED)
    if kind == "balance":
        rows = min(origin.reader.width, MOST_TERMS)
    elif kind == "effects":
        asked = settings.get("terms")
        count = origin.reader.width if asked is None else np.size(asked)
        rows = round(1.4 * min(count, MOST_TERMS))
    elif kind == "meta":
        rows = forest.height(fit, settings.get("terms"), settings.get("of", "coefficients"))
    elif kind == "calibration":
        rows = 0
    return plot(draw, kind, ax, rows, settings)
