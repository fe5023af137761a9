"""The meta-analysis of some terms: their average effect, its heterogeneity and its replication."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from drol_stats._inference.heterogeneity import Heterogeneity
from drol_stats._inference.intervals import q_values
from drol_stats._inference.replication import replicated_q_values
from drol_stats._inference.side_by_side import SideBySide
from drol_stats._types import Array

_OF_AVERAGE = ["average", "std_error", "lower", "upper", "p_value"]
_BETWEEN = ["tau", "heterogeneity_p", "new_lower", "new_upper"]
COLUMNS = [*_OF_AVERAGE, "q_value", *_BETWEEN, "replicated_q", "radius", "sources"]


def meta_table(batches: Sequence[SideBySide], at_least: int, level: float) -> pd.DataFrame:
    """Return the `COLUMNS`. The q-values are over the terms of all the `batches`."""
    table = pd.DataFrame(
        np.vstack([np.c_[own.average.table(level), _between(own, level)] for own in batches]),
        columns=[*_OF_AVERAGE, *_BETWEEN, "radius"],
    )
    values = np.vstack([batch.values for batch in batches])
    p_values = np.concatenate([batch.own.p_values for batch in batches]).reshape(values.shape)
    return table.assign(
        q_value=q_values(table["p_value"].to_numpy()),
        replicated_q=replicated_q_values(values, p_values, at_least, batches[0].is_independent),
        sources=np.isfinite(values).sum(axis=1),
    )[COLUMNS]


def _between(sources: SideBySide, level: float) -> Array:
    """Return the columns `_BETWEEN` and the radius. Terms with the same sources go together."""
    is_used, average = np.isfinite(sources.values), sources.average
    centre, error = average.centres[0], average.errors[0]
    z = stdtrit(average.degrees_of_freedom[0], (1 + level) / 2)
    found = np.full((len(is_used), 1 + len(_BETWEEN)), np.nan)
    patterns, numbers = np.unique(is_used, axis=0, return_inverse=True)
    for number in np.flatnonzero(patterns.sum(axis=1) > 1):
        terms, used = np.flatnonzero(numbers == number), np.flatnonzero(patterns[number])
        cells = np.ix_(terms, used)
        covariance = sources.covariance[np.ix_(terms, used, used)]
        own = Heterogeneity(
            sources.values[cells], covariance, sources.shares[cells], sources.is_noisy[terms]
        )
        radius = own.radius(centre[terms], error[terms], z[terms])
        found[terms] = np.column_stack([own.tau, own.p_values, own.new_source(level), radius])
    has_the_sign = np.all(sources.own_ends(level) * centre[:, None, None] > 0, axis=2)
    found[np.all(has_the_sign | ~is_used, axis=1) & (np.abs(centre) > z * error), -1] = np.inf
    return found
