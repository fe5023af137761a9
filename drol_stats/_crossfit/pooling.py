"""The rival that DRoL is compared with: one model of all the sources' rows."""

from collections.abc import Sequence

import numpy as np

from drol_stats._crossfit.settings import Settings
from drol_stats._inputs.sources import Source, stacked
from drol_stats._learners import plugins
from drol_stats._learners.models import simplest
from drol_stats._learners.outcome import Training, fit_outcome, require_suited, settle_learner
from drol_stats._seeds import task_seed
from drol_stats._types import Learner, Model


def fit_pooled(sources: Sequence[Source], learner: Learner, settings: Settings) -> Model:
    """Under `demean`, each source has an intercept of its own, and the model has their mean."""
    parts = [source.x.for_models() for source in sources]
    if not settings.demean:
        parts = [stacked(parts)]
    y = np.concatenate([source.y for source in sources])
    seed, factors = task_seed(settings.seed), settings.factors(parts[0])
    width = parts[0].rows.width
    learner = settle_learner(learner, sum(part.units.effective_rows for part in parts), width)
    for source in sources:
        require_suited(learner, source)
    with plugins.blame("`learner` failed for the pooled model"):
        model = fit_outcome(learner, Training(parts, y, seed, factors, settings.demean))
    # A weighted estimator stays as its learner returned it, for `Baseline.model`.
    return model if parts[0].units.is_weighted else simplest(model, width)
