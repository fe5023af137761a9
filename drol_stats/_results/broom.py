"""The tables of R's broom package: a row per term, and one row for the fit."""

import numpy as np
import pandas as pd

from drol_stats._crossfit.estimate import Estimate
from drol_stats._data.origin import Origin
from drol_stats._errors import DrolValueError, warn
from drol_stats._inputs import options
from drol_stats._results.intervals import ENDS, Intervals
from drol_stats._types import Array


def tidy(coef: pd.Series, intervals: Intervals, level: float) -> pd.DataFrame:
    level, values = options.level(level), np.full((len(coef), 5), np.nan)
    try:
        found = intervals.named(*intervals.loadings(None, "parm"))
        ends = found.ends(level)
        values = np.column_stack([found.standard_error, ends, found.p_values, found.centre])
    except DrolValueError as error:
        warn(f"The table has estimates alone. {error}")
    table = pd.DataFrame(values, coef.index, ["std_error", *ENDS, "p_value", "debiased"])
    table.insert(0, "estimate", coef)
    table["q_value"] = np.append(np.nan, q_values(table["p_value"].to_numpy()[1:]))
    return table


def q_values(p_values: Array) -> Array:
    """Return Benjamini and Hochberg's adjusted p-values. A missing one is no test."""
    from scipy.stats import false_discovery_control

    adjusted, is_tested = np.full(len(p_values), np.nan), np.isfinite(p_values)
    if is_tested.any():
        adjusted[is_tested] = false_discovery_control(p_values[is_tested])
    return adjusted


def glance(estimate: Estimate, origin: Origin, warnings: int) -> pd.DataFrame:
    nuisance, settings = estimate.nuisance, estimate.settings
    row = {
        "loss": settings.loss,
        "correction": settings.correction,
        "learner": ", ".join(dict.fromkeys(fit.learner for fit in nuisance.fits)),
        "value": estimate.optimum.value,
        "n_sources": len(nuisance.fits),
        "effective_sources": 1 / np.sum(estimate.optimum.weights**2),
        "n_rows": sum(fit.n_rows for fit in nuisance.fits),
        "n_dropped": sum(
            [*origin.dropped.values(), *origin.weightless.values(), origin.dropped_unlabelled]
        ),
        "n_target": len(nuisance.u),
        "n_columns": nuisance.fits[0].n_columns,
        "least_ess": min((part.effective_rows for part in nuisance.corrections), default=np.nan),
        "n_warnings": warnings,
    }
    return pd.DataFrame([row])
