"""Fit the chosen candidates on all the rows."""

from dataclasses import replace

from drol_stats._api.fit import DrolFit, as_fit
from drol_stats._api.pipeline import run
from drol_stats._crossfit.cache import Cache
from drol_stats._data.from_frames import Frames
from drol_stats._data.origin import Origin
from drol_stats._data.reading import Arrays, Data
from drol_stats._selection.candidates import Candidate
from drol_stats._selection.inner_fits import folds_for


def fitted(
    candidate: Candidate, inputs: Frames | Arrays, data: Data, origin: Origin, cache: Cache
) -> DrolFit:
    """The search's `demean` and `family` become the fit's own, so that `update` keeps them."""
    settings = replace(candidate.on(data.sources), automatic=frozenset())
    estimate = run(data.sources, data.target, folds_for(data, settings), settings, cache)
    return as_fit(estimate, inputs, data, origin, quiet=True)
