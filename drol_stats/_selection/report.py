"""The tables and sentences in which a search's findings are reported."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from drol_stats._data.origin import Origin
from drol_stats._data.reading import Data
from drol_stats._errors import listing
from drol_stats._inputs.exposure import as_counts, in_counts
from drol_stats._priors.closed_forms import source_index
from drol_stats._priors.sets import Simplex
from drol_stats._sampling import stacked_sampling
from drol_stats._selection import defaults
from drol_stats._selection.candidates import Candidate
from drol_stats._selection.holding_out import NEVER
from drol_stats._selection.two_steps import Searched
from drol_stats._selection.validation import Validation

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
    text = defaults.in_words(advice.settings, data.sources) + "."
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
