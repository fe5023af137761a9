"""The table of diagnostics by source."""

import numpy as np
import pandas as pd

from drol_stats._crossfit.gamma import Evidence
from drol_stats._data.origin import Origin
from drol_stats._learners.linear import LinearModel, LogisticModel
from drol_stats._priors.closed_forms import source_index


def diagnostics(evidence: Evidence, origin: Origin) -> pd.DataFrame:
    corrections = {part.name: part for part in evidence.corrections}
    rows = []
    for fit in evidence.fits:
        linear = fit.model if isinstance(fit.model, LinearModel | LogisticModel) else None
        part = corrections.get(fit.name)
        ratio = "none" if part is None else part.ratio
        if part is not None and part.separable_folds:
            every = part.separable_folds == fit.n_folds * len(fit.fold_models)
            ratio = "logistic_l1" if every else "logistic, logistic_l1"
        rows.append(
            {
                "rows": fit.n_rows,
                "dropped": origin.dropped.get(fit.name, 0) + origin.weightless.get(fit.name, 0),
                "learner": fit.learner,
                "penalty": np.nan if linear is None else linear.penalty,
                "nonzero": np.nan if linear is None else np.count_nonzero(linear.coef),
                "r2": 1 - fit.mse / fit.y_variance
                if fit.y_variance and fit.n_folds > 1
                else np.nan,
                "ratio": ratio,
                "ess": np.nan if part is None else part.effective_rows,
                "max_ratio": np.nan if part is None else part.largest_ratio,
                "auc": np.nan if part is None else part.auc,
            }
        )
    table = pd.DataFrame(rows, source_index(evidence.names))
    if any(fit.kish_rows for fit in evidence.fits):
        table.insert(2, "kish", [fit.kish_rows or fit.n_rows for fit in evidence.fits])
    return table
