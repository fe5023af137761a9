"""Fit the advised candidate and the winner on all rows."""

from drol_stats._api.fit import DrolFit, as_fit
from drol_stats._api.pipeline import run
from drol_stats._api.updating import SETTINGS, known_under
from drol_stats._data.origin import Origin
from drol_stats._data.reading import Arrays, Data, Frames
from drol_stats._selection.candidates import Candidate, differing
from drol_stats._selection.shared_fits import folds_for


def final_fits(
    advised: Candidate, winner: Candidate, inputs: Frames | Arrays, data: Data, origin: Origin
) -> tuple[DrolFit, DrolFit]:
    """They share what models and ratios they can. Only the advised fit raises its warnings."""
    settings = advised.on(data.sources)
    estimate = run(data.sources, data.target, folds_for(data, settings), settings)
    advised_fit = as_fit(estimate, inputs, data, origin)
    if winner is advised:
        return advised_fit, advised_fit
    other = winner.on(data.sources)
    known = known_under(estimate, other, differing(settings, other, SETTINGS), False)
    estimate = run(data.sources, data.target, folds_for(data, other), other, known)
    return advised_fit, as_fit(estimate, inputs, data, origin, quiet=True)
