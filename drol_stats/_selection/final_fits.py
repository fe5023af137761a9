"""Fit the chosen candidates on all the rows."""

from collections.abc import Mapping
from typing import Any

from drol_stats._api.baseline import Baseline
from drol_stats._api.fit import DrolFit, as_fit
from drol_stats._api.pipeline import run
from drol_stats._crossfit.cache import Cache
from drol_stats._crossfit.outcome_models import pooled_model
from drol_stats._data.origin import Origin
from drol_stats._data.reading import Arrays, Data, Frames
from drol_stats._inputs.sources import binary_levels
from drol_stats._results.checks.outcome import outside_probabilities
from drol_stats._selection.candidates import Candidate
from drol_stats._selection.inner_fits import folds_for


def fitted(
    candidate: Candidate, inputs: Frames | Arrays, data: Data, origin: Origin, cache: Cache
) -> DrolFit:
    settings = candidate.on(data.sources)
    estimate = run(data.sources, data.target, folds_for(data, settings), settings, cache)
    return as_fit(estimate, inputs, data, origin, quiet=True)


def pooled_fit(pooling: Candidate, data: Data, origin: Origin, cache: Cache) -> Baseline:
    learner = pooling.settings.learners(data.names)[0]
    model = pooled_model(data.sources, learner, pooling.settings, cache)
    return Baseline(pooling.name, model, data.sources, origin.reader)


def is_linear_for_events(advice: Candidate, fixed: Mapping[str, Any], data: Data) -> bool:
    """Whether the search itself chose linear models for an outcome of 0 and 1."""
    is_ours = "learner" not in fixed and fixed.get("family") is None
    is_linear = advice.settings.family_of(data.names).is_linear
    return is_ours and is_linear and binary_levels(data.sources) is not None


def warnings_of(advised: DrolFit, is_linear_for_events: bool) -> list[str]:
    """Return the fit's warnings, less the one against linear models if the search chose those."""
    if not is_linear_for_events:
        return list(advised.warnings)
    estimate = advised._estimate
    noted = [
        finding.text for finding in outside_probabilities(estimate.mixed(estimate.on_target()))
    ]
    return [message for message in advised.warnings if message not in noted]
