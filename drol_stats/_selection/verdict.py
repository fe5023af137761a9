"""What a search found, in tables and in plain words."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from drol_stats._data.exposure import as_counts, in_counts
from drol_stats._data.reading import Data, Origin
from drol_stats._estimator.pieces import SourceFit
from drol_stats._messages import Finding, figure, listing
from drol_stats._report.checks.weights import check_small_sources, size_in_words
from drol_stats._results.fitted import Fitted
from drol_stats._sampling import stacked_sampling
from drol_stats._selection.candidates import Candidate, in_words
from drol_stats._selection.comparison import LEVEL, NEGLIGIBLE, Comparison
from drol_stats._selection.holding_out import NEVER
from drol_stats._selection.search import Searched
from drol_stats._selection.validation import Validation
from drol_stats._weights.closed_forms import source_index
from drol_stats._weights.sets import Simplex

# Say in plain words whether DRoL beats pooling, and which fit to use.

_LEAST_SCORE = 0.05  # A score under this share of the variance does not set the decimals.
_SOLVER_TOLERANCE = 1e-7  # This is a share of the variance.
_ROUNDING = 1e-14  # This is a share of the score.


def decimals(table: pd.DataFrame, variance: float) -> int:
    """Return enough decimals for three digits of the best scores, and two of the largest gain.

    Where no model explains much, the best scores may be zero but for rounding. Then the decimals
    follow the `variance` of the outcome, which is also about the mean squared error of each model.
    """
    score = table[["worst", "mean"]].max().abs().max()
    gain = table[["worst_gain", "mean_gain"]].abs().to_numpy().max()
    size = min(score, max(10 * gain, score / 1000))
    if score < _LEAST_SCORE * variance:
        size = _LEAST_SCORE * variance
    return max(0, 2 - math.floor(math.log10(size))) if size else 3


def verdict_in_words(table: pd.DataFrame, found: Comparison) -> str:
    """Say whether DRoL beats pooling, and by how much. `table` is in the order of the scores."""
    advice, pooling = table.index[found.advised], table.index[found.pooling]
    candidates, row = table[~table["pooled"]], table.loc[advice]
    mean_squared_error = found.negligible / NEGLIGIBLE
    digits = decimals(table, mean_squared_error)
    rounding = max(_SOLVER_TOLERANCE * mean_squared_error, _ROUNDING * abs(row["mean"]))

    def moves(change: float, error: float) -> str:
        verb = "gains" if change >= -rounding else "loses"
        return f"{verb} {abs(change):.{digits}f} (standard error {error:.{digits}f})"

    facts = (
        f"Against {pooling}, the advised fit {moves(row['worst_gain'], row['worst_se'])} in the "
        f"worst source, and {moves(row['mean_gain'], row['mean_se'])} in the mean source."
    )
    is_noisy = row["worst_se"] > max(table.loc[pooling, "mean"], found.negligible)
    cannot_tell = is_noisy and not row["ahead"]
    if cannot_tell:
        doubt = "The data cannot tell, as the gain's standard error exceeds pooling's mean score."
        facts = f"{doubt} {facts}"
    baseline_gains = table.loc[table["pooled"], "mean_gain"]
    if baseline_gains.max() > found.negligible:  # the best minimum often belongs to a timid model
        facts += (
            f" For comparison, {baseline_gains.idxmax()} gains {baseline_gains.max():.{digits}f} "
            "in the mean source."
        )
    if not row["ahead"]:
        if abs(candidates["worst_gain"].max()) <= found.negligible:
            return f"Pooling is as good here. {facts}"
        if found.clearly_loses[~table["pooled"]].all():
            return f"Pooling is better here. {facts}"
        hedge = "" if cannot_tell else ", as far as these data can tell"
        return f"Pooling is as good here{hedge}. {facts}"

    if row["mean"] <= found.negligible:
        facts += " But it explains next to nothing: `by_source` shows where the other models fail."
    count = len(candidates)
    allowing = "Allowing for noise" + (
        f" and for the choice among {count} fits" if count > 1 else ""
    )
    whose, bound = "the advised fit's", row["worst_lower"]
    if bound <= rounding:  # the bounds hold together, so another candidate's may settle it
        whose, bound = "the best candidate's", table.loc[table["ahead"], "worst_lower"].max()
    if bound <= rounding:
        return (
            f"DRoL may be better in the worst source, but these data do not settle it. {facts} "
            f"{allowing}, the gain in the worst source could be nothing."
        )
    bound_digits = max(digits, -math.floor(math.log10(bound)))
    return (
        f"DRoL is better in the worst source. {facts} {allowing}, {whose} gain in the worst source "
        f"is at least {bound:.{bound_digits}f}, with {LEVEL:.0%} confidence."
    )


def why_not_the_winner(table: pd.DataFrame, advice: str, winner: str, digits: int) -> str:
    row = table.loc[winner]
    if row["ahead"]:
        reason = "the advised fit is higher there once the noise in a minimum is allowed for"
    else:
        reason = "its gain there may be noise, or is too small to matter"
    cost = table.loc[advice, "mean"] - row["mean"]
    return (
        f"`best` is {winner!r}, which has the highest score in its worst source. It is not "
        f"advised, because {reason}. Its mean score is {abs(cost):.{digits}f} "
        f"{'lower' if cost > 0 else 'higher'}."
    )


# What the worst source's score rests on, and the ways in which the advice could do harm.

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
    advised: Fitted,
    has_path: bool,
) -> list[Finding]:
    """Return the warnings about the advised candidate. `table` is in the order of the scores."""
    row = table.iloc[found.advised]
    smaller_is_better = has_path and any(table["mean"].iloc[: found.advised] > row["mean"])
    instead = "a smaller radius, or `pooled_fit`" if smaller_is_better else "`pooled_fit`"
    costs = [*_loses_in_the_worst(row, found), *_costs_on_average(row, found.negligible, instead)]
    return [*check_small_sources(advised), *(Finding("costly-advice", text) for text in costs[:1])]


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


# The tables and sentences in which a search's findings are reported.

SCORES = ["worst", "worst_gain", "worst_se", "mean", "mean_gain", "mean_se"]


def by_source(searched: Searched, names: Any, index: pd.Index) -> pd.DataFrame:
    values = np.full((len(index), len(names)), np.nan)
    values[:, [labels[0] != NEVER for labels in searched.split.folds]] = searched.scores.reward
    return pd.DataFrame(values, index, source_index(names))


def path(
    candidates: Sequence[Candidate],
    table: pd.DataFrame,
    by_source: pd.DataFrame,
    tried: Mapping[str, Mapping[str, Any]],
) -> pd.DataFrame:
    radii = [np.inf if c.radius is None else float(c.radius) for c in candidates if not c.pooled]
    names = list(tried)
    found = table.loc[names, SCORES].assign(
        worst_source=by_source.loc[names].idxmin(axis=1),
        candidate=names,
        prior=[tried[name].get("prior", Simplex()) for name in names],
    )
    return found.set_axis(pd.Index(radii, name="radius"))


def predictions(
    searched: Searched, advice: str, pooling: str, data: Data, origin: Origin
) -> pd.DataFrame:
    assert origin.labelled is not None
    sources, is_scored = data.sources, np.concatenate(searched.split.folds) != NEVER
    values = np.full((len(is_scored), 4), np.nan)
    values[:, 0] = np.repeat(np.arange(len(sources)), [len(source.y) for source in sources])
    values[is_scored, 2] = searched.predictions[advice]
    values[is_scored, 3] = searched.predictions[pooling]
    values[:, 2:] = in_counts(values[:, 2:], stacked_sampling([s.x.sampling for s in sources]))
    values[:, 1] = np.concatenate([as_counts(source).y for source in sources])
    found = origin.labelled.spread(values[origin.order], ["source", "y", "advised", "pooled"])
    codes = found["source"].fillna(-1).astype(int)
    return found.assign(source=pd.Categorical.from_codes(codes, source_index(data.names)))


def source_models(advice: Candidate, searched: Searched, data: Data) -> str:
    text = in_words(advice.settings, data.sources) + "."
    if searched.n_models > 1:
        text += f" They predicted best of the {searched.n_models} kinds that were tried."
    return text


def notes(validation: Validation) -> list[str]:
    data, found = validation.data, []
    scored = {source.name for source in validation.scored}
    family, unscored = (
        validation.common.family_of(data.names),
        [s for s in data.sources if s.name not in scored],
    )
    if alike := [source.name for source in unscored if family.is_degenerate(source.y)]:
        found.append(f"Every outcome is the same in source {listing(alike)}, so it is not scored.")
    if tiny := [source.name for source in unscored if source.name not in alike]:
        found.append(
            f"Too small to hold rows out, and so not scored: {len(tiny)} of the "
            f"{len(data.names)} sources ({listing(tiny)}). Their rows train every fit. For "
            "intervals, `effects` or `assess`, merge such sources or leave them out."
        )
    if data.target is not None and validation.hold_out == "rows" and len(scored) > 2:
        found.append(
            "These scores are for new rows of the same sources. If the target is a new site, "
            'hold_out="sources" asks how each fit fares on a source that it has not seen.'
        )
    return found


def method(validation: Validation, n_splits: int) -> str:
    data, common = validation.data, validation.common
    clustered = any(source.x.sampling.is_clustered for source in data.sources)
    if validation.hold_out == "rows":
        repeated = f", repeated {n_splits} times" if n_splits > 1 else ""
        rows = "whole clusters" if clustered else "rows"
        held = f"Held out: {validation.cv} folds of {rows}{repeated}."
    else:
        held = "Held out: one source at a time. Standard errors are for these sources, not others."
        if clustered:
            held += " A held-out source's clusters stay in the other sources that have them."
    what = "variance explained" if common.demean else "fall in mean squared error"
    if common.benchmark is not None or not common.demean:
        what += ", against the benchmark"
    weighted = "" if data.target is None else ", weighted towards the target"
    return f"{held} Score: {what}{weighted}; higher is better."
