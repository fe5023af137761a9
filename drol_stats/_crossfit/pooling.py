"""One model of all the sources' rows: the rival that pools them, and what `borrow` starts from."""

from collections.abc import Sequence

import numpy as np

from drol_stats._crossfit.settings import Settings, task_seed
from drol_stats._inputs.sources import Source, pooled
from drol_stats._learners import plugins
from drol_stats._learners.outcome import Training, fit_outcome, settle_learner, simplest
from drol_stats._types import Learner, Model


def fit_pooled(sources: Sequence[Source], learner: Learner, settings: Settings) -> Model:
    """Under `demean`, each source has an intercept of its own, and the model has their mean."""
    parts = [source.x.for_models() for source in sources]
    parts = parts if settings.demean else [pooled(parts)]
    y = np.concatenate([source.y for source in sources])
    training = Training(
        parts, y, task_seed(settings.seed), settings.factors(parts[0]), settings.demean
    )
    rows = sum(part.rows.effective_size for part in parts)
    with plugins.blame("`learner` failed for the pooled model"):
        model = fit_outcome(settle_learner(learner, rows, parts[0].rows.width), training)
    # A weighted estimator stays as its learner returned it, for `Baseline.model`.
    return model if parts[0].rows.weights is not None else simplest(model, parts[0].rows.width)
