"""What the worst source's score rests on, and the ways in which the advice could do harm."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from drol_stats._crossfit.estimate import Estimate
from drol_stats._inputs.sources import Source, binary_levels
from drol_stats._numbers import figure

_FEW_ROWS, _FEW_OF_A_CLASS = 30, 20
_LEANING = 0.25  # the weight that a source has beyond its share of the rows
_COST_OVER_GAIN = 2.0


def worst_source(advised: pd.Series, pooled: pd.Series, sources: Sequence[Source]) -> str:
    """Name the worst source, from the two models' scores by source."""
    source, of_pooling = (sources[int(each.argmin())] for each in (advised, pooled))
    text = f"The advised fit's worst source is {source.name!r}, which has {_size(source, sources)}."
    if of_pooling is source:
        return text
    return (
        f"{text} The pooled model's is {of_pooling.name!r}, so the gain in the worst source "
        "compares scores in two different sources."
    )


def cautions(
    row: pd.Series, advised: Estimate, sources: Sequence[Source], negligible: float
) -> list[str]:
    """Return the warnings about the advised candidate, whose `row` of the table is given."""
    found, weights = [], advised.optimum.weights
    instead = "a smaller radius, or " * (advised.region.only_point is None) + "`pooled_fit`"
    sizes = np.array([len(source.y) for source in sources])
    for source, weight, share in zip(sources, weights, sizes / sizes.sum(), strict=True):
        if weight - share > _LEANING and _is_thin(source, sources):
            found.append(
                f"The advised fit puts a weight of {weight:.2f} on source {source.name!r}, which "
                f"has only {_size(source, sources)}. So little cannot show that it differs from "
                f"the others. Consider {instead}."
            )
    cost, gain = -row["mean_gain"], row["shrunken_gain"]
    if cost > max(_COST_OVER_GAIN * gain, 2 * row["mean_se"], negligible):
        text = f"The advised fit gives up {figure(cost, 2)} in the mean source"
        if gain > negligible:
            text += f", to gain {figure(gain, 2)} in the worst. Unless the worst case is what "
            text += f"matters, consider {instead}."
        else:
            text += f", and has no gain to show for it in the worst. Consider {instead}."
        found.append(text)
    # Only its mean score counts for a fit that is advised without being ahead.
    if max(row["worst_gain"], gain) < -max(2 * row["worst_se"], negligible):
        found.append(
            "The advised fit is clearly worse than pooling in the worst source, by "
            f"{figure(-row['worst_gain'], 2)}. It was chosen for its mean score. If the worst case "
            "is what matters, consider `pooled_fit` or `best`."
        )
    return found


def _rarer_class(source: Source) -> int:
    return int(min(source.y.sum(), len(source.y) - source.y.sum()))


def _is_thin(source: Source, sources: Sequence[Source]) -> bool:
    if binary_levels(sources) is not None and _rarer_class(source) < _FEW_OF_A_CLASS:
        return True
    return source.x.sampling.effective_count < _FEW_ROWS


def _size(source: Source, sources: Sequence[Source]) -> str:
    sampling, text = source.x.sampling, f"{len(source.y)} rows"
    if sampling.count < len(source.y):
        text += f" in {sampling.count} clusters"
    if sampling.effective_count < 0.8 * sampling.count:
        text += f" (an effective {sampling.effective_count:.0f})"
    if binary_levels(sources) is None:
        return text
    kind = "with" if 2 * source.y.sum() <= len(source.y) else "without"
    return f"{text}, {_rarer_class(source)} of them {kind} the event"
