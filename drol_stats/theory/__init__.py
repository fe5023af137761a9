"""The paper's bounds as functions, and tools for measuring rates and coverage."""

from drol_stats.theory._bounds import (
    corrected_bound,
    high_dimensional_bound,
    plugin_bound,
    prior_bound,
    reward_gap_bound,
    weight_error_bound,
)
from drol_stats.theory._coverage import CoverageStudy, coverage_study
from drol_stats.theory._rates import RateStudy, Slope, loglog_slope, rate_study

__all__ = [
    "CoverageStudy",
    "RateStudy",
    "Slope",
    "corrected_bound",
    "coverage_study",
    "high_dimensional_bound",
    "loglog_slope",
    "plugin_bound",
    "prior_bound",
    "rate_study",
    "reward_gap_bound",
    "weight_error_bound",
]
