"""What the worst source's score rests on, and the ways in which the advice could do harm."""

from collections.abc import Iterator, Sequence

import pandas as pd

from drol_stats._crossfit.estimate import Estimate
from drol_stats._crossfit.source_fit import SourceFit
from drol_stats._errors import Finding
from drol_stats._numbers import figure
from drol_stats._results.checks import small_sources
from drol_stats._results.checks.small_sources import size_in_words
from drol_stats._selection.comparison import Comparison

_COST_OVER_GAIN = 2.0


def worst_source(advised: pd.Series, pooled: pd.Series, sources: Sequence[SourceFit]) -> str:
    """Name the worst source, from the two models' scores by source."""
    source, of_pooling = (sources[int(each.argmin())] for each in (advised, pooled))
    text = f"The advised fit's worst source is {source.name!r}, which has {size_in_words(source)}."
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
    has_path: bool,
) -> list[Finding]:
    """Return the warnings about the advised candidate. `table` is in the order of the scores."""
    row = table.iloc[found.advised]
    smaller_is_better = has_path and any(table["mean"].iloc[: found.advised] > row["mean"])
    instead = "a smaller radius, or `pooled_fit`" if smaller_is_better else "`pooled_fit`"
    return [
        *small_sources.check(advised),
        *(
            Finding("costly-advice", text)
            for text in _costs_on_average(row, found.negligible, instead)
        ),
        *(Finding("costly-advice", text) for text in _loses_in_the_worst(row, found)),
    ]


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
