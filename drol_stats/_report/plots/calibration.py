"""The calibration plot: the observed outcome against the prediction, in bins of the prediction."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.special import ndtri

from drol_stats._data import options
from drol_stats._data.reading import Origin
from drol_stats._estimator.estimate import Estimate
from drol_stats._messages import DrolTypeError
from drol_stats._report.plots.style import labels, legend_outside
from drol_stats._results.scores import Predicted, predicted
from drol_stats._sampling import stacked_sampling

_MOST_SOURCES = 6
_ROWS_PER_BIN, _MOST_BINS = 30, 10
_Z = ndtri(0.975)


def draw_calibration(
    estimate: Estimate,
    origin: Origin,
    ax: Any,
    data: Any = None,
    y: Any = None,
    sample_weight: Any = None,
    bins: int | None = None,
) -> None:
    """Draw a line for each source, or one for all their rows if they are many."""
    if data is None:
        raise DrolTypeError(
            'The calibration plot needs labelled rows: plot("calibration", data=…).'
        )
    sources, binary = predicted(estimate, origin, data, y, sample_weight), estimate.is_binary
    if len(sources) > _MOST_SOURCES:
        y, predictions, h = (np.concatenate([source[k] for source in sources]) for k in (1, 2, 3))
        sampling = stacked_sampling([source.sampling for source in sources])
        sources = [Predicted(f"{len(sources)} sources together", y, predictions, h, sampling)]
    names = labels(source.name for source in sources)
    for source, marker in zip(sources, "os^DvP", strict=False):
        count = int(np.clip(len(source.y) // _ROWS_PER_BIN, 2, _MOST_BINS))
        count = count if bins is None else options.whole_number(bins, "bins")
        centres, observed, lower, upper = np.transpose(list(_binned(source, count, binary)))
        errors = np.array([observed - lower, upper - observed]).clip(0)
        style = {"marker": marker, "ms": 5, "lw": 1.2, "elinewidth": 0.8}
        ax.errorbar(centres, observed, errors, label=names[source.name], **style)
    ends = (
        (0, 1)
        if binary
        else (min(*ax.get_xlim(), *ax.get_ylim()), max(*ax.get_xlim(), *ax.get_ylim()))
    )
    ax.plot(ends, ends, color="0.5", ls="--", lw=1, zorder=0, label="perfect")
    is_guessed = bool(estimate.settings.demean) and estimate.settings.target_mean is None
    ax.set(
        xlabel="predicted probability" if binary else "prediction",
        ylabel=f"observed {'share' if binary else 'mean'}, with its 95% interval",
        title="Calibration" + "\n(the model's mean is a guess, under demean)" * is_guessed,
        aspect="equal",
    )
    legend_outside(ax)


def _binned(source: Predicted, count: int, binary: bool) -> Iterator[tuple[float, ...]]:
    """Yield each bin's mean prediction and outcome, and its interval: Wilson's for a share."""
    shares = np.arange(1, count) / count
    weights = source.sampling.shares
    cuts = np.quantile(source.predictions, shares, weights=weights, method="inverted_cdf")
    bins = np.searchsorted(cuts, source.predictions)
    for number in np.unique(bins):
        rows = np.flatnonzero(bins == number)
        sampling = source.sampling.subset(rows)
        n, mean = sampling.effective_rows, sampling.mean(source.y[rows])
        centre, half = mean, _Z * np.sqrt(sampling.variance(source.y[rows]) / max(n - 1, 1))
        if binary:
            centre = (n * mean + _Z**2 / 2) / (n + _Z**2)
            half = _Z * np.sqrt(n * abs(mean * (1 - mean)) + _Z**2 / 4) / (n + _Z**2)
        yield sampling.mean(source.predictions[rows]), mean, centre - half, centre + half
