"""Simulation designs whose true robust model is known, and real data from several sources."""

from drol_stats.datasets._beijing import BEIJING_SOURCES, BEIJING_TARGETS, load_beijing
from drol_stats.datasets._built_in import (
    LinearDesign,
    appendix_b2,
    dense_linear,
    section5,
    sparse_linear,
)
from drol_stats.datasets._custom import custom_design
from drol_stats.datasets._design import Design, Sample, Truth
from drol_stats.datasets._heart import load_heart

__all__ = [
    "BEIJING_SOURCES",
    "BEIJING_TARGETS",
    "Design",
    "LinearDesign",
    "Sample",
    "Truth",
    "appendix_b2",
    "custom_design",
    "dense_linear",
    "load_beijing",
    "load_heart",
    "section5",
    "sparse_linear",
]
