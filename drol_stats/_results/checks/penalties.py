"""A cross-validated penalty at the end of its grid, where a smaller one may have been better."""

from collections.abc import Iterator, Sequence

import numpy as np

from drol_stats._crossfit.estimate import Estimate
from drol_stats._errors import listing
from drol_stats._learners.linear import LinearModel
from drol_stats._results.checks.finding import Finding


def check(estimate: Estimate) -> Iterator[Finding]:
    nuisance = estimate.nuisance
    names, all_but_unpenalised = [], True
    for fit in nuisance.fits:
        if isinstance(fit.model, LinearModel) and fit.model.at_grid_end:
            names.append(fit.name)
            all_but_unpenalised &= fit.model.method == "ridge" or bool(np.all(fit.model.coef))
    if names:
        advice = "So the models are all but unpenalised."
        if not all_but_unpenalised:
            advice = (
                "A smaller one may predict better: try learner='ridge', whose grid is longer, or "
                "learner=functools.partial(fit_lasso, penalty=...)."
            )
        yield Finding(f"{_at_grid_end('penalty', names)} {advice}", not all_but_unpenalised)
    names = [
        part.name
        for part in nuisance.corrections
        if any(model.at_grid_end for model in part.ratio_models)
    ]
    if names:
        yield Finding(_at_grid_end("penalty of the ratio", names), False)


def _at_grid_end(what: str, names: Sequence[object]) -> str:
    return f"In source {listing(names)}, the best {what} is the last of the cross-validation grid."
