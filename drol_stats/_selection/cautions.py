"""What the worst source's score rests on, and the ways in which the advice could do harm."""

from collections.abc import Iterator, Sequence

import pandas as pd

from drol_stats._crossfit.estimate import Estimate
from drol_stats._inputs.sources import Source, binary_levels
from drol_stats._numbers import figure
from drol_stats._selection.comparison import Comparison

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
    table: pd.DataFrame,
    found: Comparison,
    advised: Estimate,
    sources: Sequence[Source],
    has_path: bool,
) -> list[str]:
    """Return the warnings about the advised candidate. `table` is in the order of the scores."""
    has_smaller_radius = has_path and advised.region.only_point is None
    instead = "a smaller radius, or `pooled_fit`" if has_smaller_radius else "`pooled_fit`"
    row = table.iloc[found.advised]
    return [
        *_leans_on_little(advised, sources, instead),
        *_costs_on_average(row, found.negligible, instead),
        *_loses_in_the_worst(row, found),
    ]


def _leans_on_little(advised: Estimate, sources: Sequence[Source], instead: str) -> Iterator[str]:
    weights, shares = advised.optimum.weights, advised.nuisance.row_shares
    for source, weight, share in zip(sources, weights, shares, strict=True):
        if weight - share > _LEANING and _is_thin(source, sources):
            yield (
                f"The advised fit puts a weight of {weight:.2f} on source {source.name!r}, which "
                f"has only {_size(source, sources)}. So little data may give it a poor model. "
                f"Consider {instead}."
            )


def _costs_on_average(row: pd.Series, negligible: float, instead: str) -> Iterator[str]:
    cost, gain = -row["mean_gain"], max(row["shrunken_gain"], row["worst_lower"])
    if cost <= max(_COST_OVER_GAIN * gain, 2 * row["mean_se"], negligible):
        return
    start = f"The advised fit gives up {figure(cost, 2)} in the mean source"
    if gain > negligible or row["ahead"]:
        yield (
            f"{start}, to gain {figure(gain, 2)} in the worst once noise is allowed for. Unless "
            f"the worst case is what matters, consider {instead}."
        )
    else:
        yield f"{start}, and has no gain to show for it in the worst. Consider {instead}."


def _loses_in_the_worst(row: pd.Series, found: Comparison) -> Iterator[str]:
    """A fit that is not ahead is advised for its mean score, whatever its worst source's."""
    beyond_noise = row["shrunken_gain"] < -max(2 * row["worst_se"], found.negligible)
    if found.clearly_loses[found.advised] and beyond_noise:
        instead = "`pooled_fit`" if found.clearly_loses[found.winner] else "`pooled_fit` or `best`"
        yield (
            "The advised fit is clearly worse than pooling in the worst source, by "
            f"{figure(-row['worst_gain'], 2)}. If the worst case is what matters, consider "
            f"{instead}."
        )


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
