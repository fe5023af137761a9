"""A fit's results from held-out rows: its reward, its prediction intervals and its balance."""

from dataclasses import dataclass, field

import pandas as pd

from drol_stats._assessment.held_out import held_out
from drol_stats._assessment.reweighted import Reweighted
from drol_stats._crossfit.estimate import Estimate
from drol_stats._data.held_data import HeldData
from drol_stats._data.origin import Origin
from drol_stats._errors import warn
from drol_stats._inputs import options
from drol_stats._results.assessment import Assessment
from drol_stats._results.balance import balance_table
from drol_stats._results.bounds import assess
from drol_stats._results.capabilities import (
    BALANCE,
    BOUNDS,
    PREDICTION_INTERVALS,
    Capabilities,
    Result,
)
from drol_stats._results.half_width import HalfWidth, half_width
from drol_stats._results.labelled import residuals_by_source


@dataclass(frozen=True, eq=False)
class OutOfSample:
    """The out-of-sample results of one fit.

    The held-out predictions are cached, because making them may take a new fit.
    """

    capabilities: Capabilities
    origin: Origin
    scored: dict[bool, Reweighted] = field(default_factory=dict)
    """The held-out predictions, keyed by whether they use the fit's ratios or ratios of 1."""
    half_widths: dict[float, HalfWidth] = field(default_factory=dict)
    """These are by confidence level."""

    @property
    def estimate(self) -> Estimate:
        return self.capabilities.estimate

    @property
    def kept(self) -> HeldData:
        return self.capabilities.kept

    def assessment(self, level: float) -> Assessment:
        level = options.level(level)
        reweighted = self.reweighted(BOUNDS)
        return assess(self.estimate, reweighted, residuals_by_source(self.capabilities), level)

    def half_width(self, level: float) -> HalfWidth:
        level, has_target = options.level(level), not self.origin.pooled
        if level not in self.half_widths:
            reweighted = self.reweighted(PREDICTION_INTERVALS, with_ratios=has_target)
            in_sample = residuals_by_source(self.capabilities)
            found = half_width(self.estimate, reweighted, in_sample, level, has_target)
            self.half_widths[level] = found
        for message in self.half_widths[level].warnings:
            warn(message)
        return self.half_widths[level]

    def balance(self) -> pd.DataFrame:
        return balance_table(self.reweighted(BALANCE), self.kept.target_rows)

    def reweighted(self, result: Result, with_ratios: bool = True) -> Reweighted:
        self.capabilities.require(result)
        self.kept.unchanged(self.estimate.nuisance.benchmark)
        with_ratios = with_ratios or bool(self.estimate.nuisance.corrections) or True in self.scored
        if with_ratios not in self.scored:
            changes = {} if with_ratios else {"ratio": "none"}
            nuisance = self.capabilities.corrected(result, **changes)
            parts, terms = held_out(self.estimate, nuisance, self.kept), self.capabilities.terms
            self.scored[with_ratios] = Reweighted(nuisance, *parts, self.kept, terms)
        return self.scored[with_ratios]
