"""The list of the checks that every fit gets."""

from drol_stats._messages import Finding
from drol_stats._report.checks import data, models, overlap, weights
from drol_stats._results.fitted import Fitted

CHECKS = (
    data.check_columns,
    data.check_missing,
    data.check_clusters,
    data.check_duplicates,
    models.check_outcome,
    models.check_separation,
    overlap.check_overlap,
    weights.check_means,
    models.check_sparsity,
    models.check_penalties,
    weights.check_weights,
    weights.check_small_sources,
)


def find_trouble(fitted: Fitted) -> list[Finding]:
    return [finding for check in CHECKS for finding in check(fitted)]
