"""The baselines that the paper compares DRoL with, and a function to compare fitted models."""

from drol_stats.baselines._compare import compare
from drol_stats.baselines._fits import Baseline, group_dro, importance_weighted, pooled, target_only

__all__ = ["Baseline", "compare", "group_dro", "importance_weighted", "pooled", "target_only"]
