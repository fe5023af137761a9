"""Fit the chosen candidates on all the rows."""

from dataclasses import replace

from drol_stats._api.fit import DrolFit
from drol_stats._api.pipeline import run
from drol_stats._api.updating import holding
from drol_stats._data.from_frames import Frames
from drol_stats._data.origin import Origin
from drol_stats._data.reading import Arrays, Data
from drol_stats._selection.candidates import Candidate
from drol_stats._selection.inner_fits import SharedFits, with_folds_of


def fitted(
    candidate: Candidate, inputs: Frames | Arrays, data: Data, origin: Origin, shared: SharedFits
) -> DrolFit:
    """The search's `demean` and `family` become the fit's own, so that `update` keeps them."""
    settings = replace(candidate.on(data.sources), automatic=frozenset())
    estimate = run(with_folds_of(data, settings), settings, shared.fits(data, settings))
    return DrolFit(holding(estimate, inputs, data, origin))
