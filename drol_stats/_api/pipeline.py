"""The three steps in a row, for checked sources that are all in one place."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from drol_stats._crossfit.agreement import require_same_splits
from drol_stats._crossfit.benchmark import as_benchmark
from drol_stats._crossfit.correcting import correct, fit_ratios
from drol_stats._crossfit.fitting import fewest_training_rows, fit_sources, pooled_mean
from drol_stats._crossfit.gamma import CORRECTIONS, gather
from drol_stats._folds import are_labels, assign_folds
from drol_stats._inputs import options
from drol_stats._inputs.sources import Covariates, Source, by_source, shared_or_by_source
from drol_stats._learners.outcome import resolve_learner
from drol_stats._learners.ratio import resolve_ratio
from drol_stats._results.context import Context, Origin, shown
from drol_stats._results.fit import DrolFit, solve_fit
from drol_stats._results.kept_rows import checksums, keep
from drol_stats._rows import stack
from drol_stats._weights.geometry import Geometry
from drol_stats._weights.losses import LOSSES, optimum
from drol_stats._weights.priors import depends_on_gamma, region_of


@dataclass(frozen=True, eq=False)
class Settings:
    """The options that `drol` and `drol_fit` share, as the user gave them."""

    loss: Any = "reward"
    prior: Any = None
    benchmark: Any = None
    learner: Any = "auto"
    ratio: Any = "auto"
    correction: Any = "onestep"
    folds: Any = 5
    repeats: Any = 1
    refit: Any = True
    normalize_ratio: Any = True
    seed: Any = 0
    n_jobs: Any = None
    progress: Any = "auto"

    @classmethod
    def pick(cls, arguments: Mapping[str, Any]) -> "Settings":
        return cls(**{f.name: arguments[f.name] for f in fields(cls)})

    def changed(self) -> dict[str, str]:
        """The options that affect the result and are not at their defaults, as text."""
        texts = {f.name: (shown(getattr(self, f.name)), shown(f.default)) for f in fields(self)}
        return {
            name: text
            for name, (text, default) in texts.items()
            if text != default and name not in ("n_jobs", "progress")
        }


def run(
    sources: Sequence[Source], target: Covariates | None, settings: Settings, origin: Origin
) -> DrolFit:
    names = tuple(source.name for source in sources)
    width = sources[0].x.rows.width
    options.choice(settings.loss, "loss", LOSSES)
    corrected = options.choice(settings.correction, "correction", CORRECTIONS) != "none"
    refit = options.flag(settings.refit, "refit")
    normalize = options.flag(settings.normalize_ratio, "normalize_ratio")
    seed = options.as_seed(settings.seed)
    runner = options.as_runner(settings.n_jobs, settings.progress)
    # Every option is checked before the long work starts.
    as_benchmark(settings.benchmark, 0.0)
    if not depends_on_gamma(settings.prior):
        region = region_of(settings.prior, names, None)
        if not region.is_simplex:
            optimum(settings.loss, Geometry.of(np.eye(len(names))), region, np.ones(len(names)))

    splits = _splits(sources, settings, seed)
    fewest = min(map(fewest_training_rows, splits))
    split = corrected or not refit or settings.loss == "squared_error"
    learners = shared_or_by_source(settings.learner, names, "learner")
    learners = [resolve_learner(spec, fewest, width) for spec in learners]
    pooled = target is None
    target = _pooled(sources) if target is None else target
    ratios = shared_or_by_source(settings.ratio, names, "ratio")
    ratios = [resolve_ratio(spec, min(fewest, len(target.rows)), width) for spec in ratios]

    fits = fit_sources(
        sources, learners, splits if split else [None] * len(names), refit, seed, runner
    )
    benchmark = as_benchmark(settings.benchmark, pooled_mean(fits))
    corrections = []
    if corrected:
        require_same_splits(fits)
        target_splits = np.hstack(splits) if pooled else None
        fitted = fit_ratios(
            sources, ratios, splits, target.rows, target_splits, seed, runner, target.cluster
        )
        corrections = [
            correct(*own, fits, benchmark, None, normalize)
            for own in zip(sources, splits, ratios, fitted, strict=True)
        ]
    automatic = tuple(
        o for o in ("learner", "ratio") if shown(getattr(settings, o)) == shown("auto")
    )
    origin = replace(origin, pooled=pooled, automatic=automatic)
    kept = keep(sources) if corrected else ()
    evidence = gather(fits, corrections, benchmark, target)
    context = Context(evidence, origin, seed, kept, checksums(kept))
    return solve_fit(context, settings.loss, settings.prior, settings.correction)


def _splits(sources: Sequence[Source], settings: Settings, seed: int) -> list[Any]:
    given = [settings.folds] * len(sources)
    if are_labels(settings.folds):
        given = by_source(settings.folds, tuple(source.name for source in sources), "folds")
    counts, clusters = [len(s.y) for s in sources], [s.x.cluster for s in sources]
    owners = [f"source {s.name!r}" for s in sources]
    return assign_folds(given, counts, clusters, settings.repeats, seed, owners)


def _pooled(sources: Sequence[Source]) -> Covariates:
    parts = [source.x for source in sources]
    frames = [part.frame for part in parts if part.frame is not None]
    clusters = [part.cluster for part in parts if part.cluster is not None]
    return Covariates(
        stack([part.rows for part in parts]),
        parts[0].columns,
        np.concatenate(clusters) if len(clusters) == len(parts) else None,
        pd.concat(frames) if len(frames) == len(parts) else None,
    )
