"""The paper's results as studies and as bounds, and tools for measuring rates and coverage."""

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
from drol_stats.theory._reproduce import Reproduction, reproduce

__all__ = [
    "CoverageStudy",
    "RateStudy",
    "Reproduction",
    "Slope",
    "corrected_bound",
    "coverage_study",
    "high_dimensional_bound",
    "loglog_slope",
    "plugin_bound",
    "prior_bound",
    "rate_study",
    "reproduce",
    "reward_gap_bound",
    "weight_error_bound",
]
