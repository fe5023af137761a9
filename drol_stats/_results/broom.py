"""The tables of R's broom package: a row per term, and one row for the fit."""

import numpy as np
import pandas as pd

from drol_stats._crossfit.estimate import Estimate
from drol_stats._data.origin import Origin
from drol_stats._errors import DrolValueError, warn
from drol_stats._inference.intervals import COLUMNS, q_values
from drol_stats._inputs import options
from drol_stats._results import intervals
from drol_stats._results.fitted import Fitted


def tidy(coef: pd.Series, fit: Fitted, level: float) -> pd.DataFrame:
    level, table = options.level(level), pd.DataFrame(np.nan, coef.index, COLUMNS)
    try:
        table = intervals.coefficient_table(fit, *intervals.loadings_of(fit, None, "parm"), level)
    except DrolValueError as error:
        warn("no-interval", f"The table has estimates alone. {error}")
    else:
        for pointer in intervals.pointer_to_meta(fit, table, level):
            warn("uncertain-weights", pointer)
    table["debiased"] = table.pop("centre")
    table.insert(0, "estimate", coef)
    table["q_value"] = np.append(np.nan, q_values(table["p_value"].to_numpy()[1:]))
    return table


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
