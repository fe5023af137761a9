"""A fit's out-of-sample reward, and the width of its prediction intervals."""

from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from drol_stats._assessment.balance import FEWEST_EFFECTIVE, Balance, balance
from drol_stats._assessment.conformal import width
from drol_stats._assessment.held_out import HeldOutSource, HeldOutTarget, held_out
from drol_stats._assessment.rewards import reward, worst_over
from drol_stats._crossfit.estimate import Estimate
from drol_stats._crossfit.nuisance import NuisanceEstimates
from drol_stats._data.kept_rows import KeptRows
from drol_stats._data.origin import Origin
from drol_stats._errors import listing, warn
from drol_stats._inputs import options
from drol_stats._numbers import figure
from drol_stats._priors.closed_forms import source_index
from drol_stats._results.assessment import Assessment
from drol_stats._results.capabilities import BOUNDS, PREDICTION_INTERVALS, Capabilities, Result
from drol_stats._results.checks.outcome import is_binary
from drol_stats._results.checks.overlap import doubtful_ratios
from drol_stats._results.labelled import residuals_by_source


@dataclass(frozen=True, eq=False)
class _Scored:
    nuisance: NuisanceEstimates
    sources: list[HeldOutSource]
    target: HeldOutTarget


@dataclass(frozen=True, eq=False)
class OutOfSample:
    """The out-of-sample results of one fit.

    The held-out predictions are cached, because making them may take a new fit.
    """

    capabilities: Capabilities
    origin: Origin
    scored: dict[bool, _Scored] = field(default_factory=dict)
    """The held-out predictions, keyed by whether they use the fit's ratios or ratios of 1."""

    @property
    def estimate(self) -> Estimate:
        return self.capabilities.estimate

    @property
    def kept(self) -> KeptRows:
        return self.capabilities.kept

    def assessment(self, level: float) -> Assessment:
        level = options.level(level)
        scored = self._scored(BOUNDS, with_ratios=True)
        target, balances = scored.target, self._balances(scored)
        centring, binary = self.estimate.settings.centring, is_binary(self.estimate)
        rewards = [
            reward(source, balances[s], target, target.rewards[:, s], centring, binary)
            for s, source in enumerate(scored.sources)
        ]
        table = pd.DataFrame(
            [(found.estimate, found.standard_error, found.lower(level)) for found in rewards],
            source_index(scored.nuisance.names),
            ["reward", "std_error", "lower"],
        )
        unbounded = list(table.index[np.isinf(table["lower"])])
        return Assessment(
            table,
            worst_over(self.estimate.region, table["reward"].to_numpy()),
            worst_over(self.estimate.region, table["lower"].to_numpy()),
            level,
            _measure(self.estimate),
            _doubts(scored.nuisance, unbounded, _unlike_the_target(scored.nuisance, balances)),
        )

    def half_width(self, level: float) -> float:
        """Return the half-width of the prediction intervals, the largest of the sources'.

        An interval that covers in each source covers in every mixture.
        """
        level, has_target = options.level(level), not self.origin.pooled
        scored = self._scored(PREDICTION_INTERVALS, with_ratios=has_target)
        sampling = [[source.x.sampling] * len(source.errors) for source in scored.sources]
        if has_target:
            balances = self._balances(scored)
            sampling = [[split.sampling for split in splits] for splits in balances]
            if names := _unlike_the_target(scored.nuisance, balances):
                warn(
                    f"Source {listing(names)} has few rows like the target's, so the intervals may "
                    "not cover if the target's outcomes follow that source."
                )
        in_sample = residuals_by_source(self.capabilities)
        widths = {
            source.name: width(source.errors, in_sample[source.name], weighted, level)
            for source, weighted in zip(scored.sources, sampling, strict=True)
        }
        if small := [name for name, found in widths.items() if np.isinf(found.half)]:
            n = min(found.effective_size for found in widths.values())
            warn(
                f"Source {listing(small)} is too small for {100 * level:g}% prediction intervals, "
                f"so they hold every outcome. They need {figure(level / (1 - level))} effective "
                f"rows, and the smallest has {figure(n)}, which allows a `level` of "
                f"{np.floor(100 * n / (n + 1)) / 100:g}. Lower it, or merge the small sources."
            )
        return max(found.half for found in widths.values())

    def _balances(self, scored: _Scored) -> list[list[Balance]]:
        """Return the entropy-balanced weights, indexed by source and then by split."""
        scales = np.asarray(self.kept.column_scales)
        return [
            [balance(source, scored.target, split, scales) for split in range(len(source.w))]
            for source in scored.sources
        ]

    def _scored(self, result: Result, with_ratios: bool) -> _Scored:
        self.capabilities.require(result)
        self.kept.unchanged_sources()
        self.kept.require_same_benchmark(self.estimate.nuisance.benchmark)
        with_ratios = with_ratios or bool(self.estimate.nuisance.corrections) or True in self.scored
        if with_ratios not in self.scored:
            changes = {} if with_ratios else {"ratio": "none"}
            nuisance = self.capabilities.corrected(result, **changes)
            means = np.asarray(self.origin.placement.means)
            parts = held_out(self.estimate, nuisance, self.kept, means)
            self.scored[with_ratios] = _Scored(nuisance, *parts)
        return self.scored[with_ratios]


def _measure(estimate: Estimate) -> str:
    constant = estimate.nuisance.benchmark.constant
    if estimate.settings.demean:
        return "variance explained" + " beyond the benchmark" * (constant is None)
    start = "the benchmark's" if constant is None else f"predicting {figure(constant, 4)}"
    return f"fall in {estimate.family.squared_error} from {start}"


def _unlike_the_target(
    nuisance: NuisanceEstimates, balances: list[list[Balance]]
) -> list[Hashable]:
    doubtful = doubtful_ratios(nuisance)
    return [
        name
        for name, splits in zip(nuisance.names, balances, strict=True)
        if name in doubtful or not all(split.is_complete for split in splits)
    ]


def _doubts(
    nuisance: NuisanceEstimates, unbounded: list[Hashable], unlike: list[Hashable]
) -> tuple[str, ...]:
    found = []
    if round(nuisance.target.effective_count, 6) <= 1:
        found.append("There is no bound: the target's variance needs two rows or clusters.")
    elif unbounded:
        found.append(
            f"Source {listing(unbounded)} gives no bound: under {FEWEST_EFFECTIVE} of its rows or "
            "clusters can stand for the target. It is too small, or too unlike the target. Merge "
            "it with another, or use a `prior` that leaves it out."
        )
    if names := [name for name in unlike if name not in unbounded]:
        found.append(
            f"The bound may not hold: in source {listing(names)}, the overlap with the target is "
            "too poor to trust the density ratios."
        )
    return tuple(found)
