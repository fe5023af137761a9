"""Penalties that may not do their job: one at the end of its grid, or none on pooled deviations."""

from collections.abc import Iterator, Sequence

import numpy as np

from drol_stats._crossfit.estimate import Estimate
from drol_stats._crossfit.source_fit import learner_properties
from drol_stats._errors import Finding, listing
from drol_stats._families import GAUSSIAN
from drol_stats._learners.linear import LinearModel


def check(estimate: Estimate) -> Iterator[Finding]:
    yield from _unpenalised_deviations(estimate)
    yield from _ends_of_grids(estimate)


def _unpenalised_deviations(estimate: Estimate) -> Iterator[Finding]:
    if estimate.settings.borrow is not True or estimate.family is not GAUSSIAN:
        return
    if all(learner_properties(fit).is_unpenalised for fit in estimate.nuisance.fits):
        yield Finding(
            "no-pooling",
            "Least squares does not shrink the sources' deviations, so borrow=True leaves their "
            'models as they were. To pool them, use borrow="shared" or a penalised learner.',
            False,
        )


def _ends_of_grids(estimate: Estimate) -> Iterator[Finding]:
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
        yield Finding(
            "end-of-grid", f"{_at_grid_end('penalty', names)} {advice}", not all_but_unpenalised
        )
    names = [
        part.name
        for part in nuisance.corrections
        if any(model.at_grid_end for model in part.ratio_models)
    ]
    if names:
        yield Finding("end-of-grid", _at_grid_end("penalty of the ratio", names), False)


def _at_grid_end(what: str, names: Sequence[object]) -> str:
    return f"In source {listing(names)}, the best {what} is the last of the cross-validation grid."
