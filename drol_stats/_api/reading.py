"""From frames or arrays to checked sources, and a record of how they came in."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from drol_stats._errors import DrolValueError
from drol_stats._inputs import options
from drol_stats._inputs.frames import prepare
from drol_stats._inputs.new_rows import Reader, placement_of
from drol_stats._inputs.sources import Covariates, Source, as_covariates, as_sources
from drol_stats._results.origin import Origin, shown


class Data(NamedTuple):
    """`folds` is the `folds` option, with a column's name read into labels."""

    sources: Sequence[Source]
    target: Covariates | None
    folds: Any


def read_frames(
    formula: Any,
    data: Any,
    group: Any,
    target: Any,
    folds: Any,
    caller: Mapping[str, Any],
    *,
    cluster: Any,
    na_action: Any,
    unseen: Any,
) -> tuple[Data, Origin]:
    options.choice(na_action, "na_action", ("drop", "raise"))
    options.choice(unseen, "unseen", ("raise", "missing", "average"))
    prepared = prepare(formula, data, group, target, folds, cluster, na_action, caller, unseen)
    origin = Origin(
        f"drol({shown(formula)}, group={shown(group)}",
        Reader(prepared.design.columns, len(prepared.design.columns), prepared.design),
        prepared.placement,
        pooled=target is None,
        order=prepared.order,
        dropped=prepared.dropped,
        dropped_unlabelled=prepared.dropped_unlabelled,
        notes=tuple(prepared.notes),
        data_options={} if cluster is None else {"cluster": shown(cluster)},
    )
    return Data(prepared.sources, prepared.target, prepared.folds), origin


def read_arrays(
    xs: Any, ys: Any, x_target: Any, folds: Any, *, cluster: Any, target_cluster: Any
) -> tuple[Data, Origin]:
    sources = as_sources(xs, ys, cluster)
    columns, width = sources[0].x.columns, sources[0].x.rows.width
    if x_target is None:
        if target_cluster is not None:
            raise DrolValueError("`target_cluster` needs `x_target`.")
        target, count = None, sum(len(source.y) for source in sources)
    else:
        target = as_covariates(
            x_target, "`x_target`", columns, width, target_cluster, "`target_cluster`"
        )
        count = len(target.rows)
    origin = Origin(
        "drol_fit(xs, ys" + ("" if x_target is None else ", x_target"),
        Reader(columns, width),
        placement_of(x_target, np.ones(count, dtype=bool), target),
        pooled=target is None,
        data_options={} if cluster is None else {"cluster": shown(cluster)},
    )
    return Data(sources, target, folds), origin
