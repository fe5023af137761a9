"""Read arrays as checked sources, and record the form in which they were given."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from drol_stats._data.origin import Origin, shown
from drol_stats._errors import DrolValueError
from drol_stats._folds.assignment import are_labels
from drol_stats._inputs.frames import Placement, pooled_placement
from drol_stats._inputs.new_rows import Reader, target_placement
from drol_stats._inputs.sources import Covariates, Source, as_sources, as_target, by_source
from drol_stats._types import Names


class Data(NamedTuple):
    """These are the checked sources and target of a fit.

    `folds` is the option of that name. If it gives fold labels, they are those of the kept rows.
    """

    sources: Sequence[Source]
    target: Covariates | None
    folds: Any

    @property
    def names(self) -> Names:
        return tuple(source.name for source in self.sources)


@dataclass(frozen=True, eq=False)
class Arrays:
    """These are the arguments of `drol_fit` that define the data."""

    xs: Any
    ys: Any
    x_target: Any
    cluster: Any
    target_cluster: Any
    sample_weight: Any
    target_weight: Any

    TARGET: ClassVar = "x_target"
    OF_TARGET: ClassVar = ("x_target", "target_weight", "target_cluster")

    def read(self, folds: Any) -> tuple[Data, Origin]:
        sources = as_sources(self.xs, self.ys, self.cluster, self.sample_weight)
        columns, width = sources[0].x.columns, sources[0].x.rows.width
        target = as_target(self.x_target, columns, width, self.target_cluster, self.target_weight)
        names = tuple(source.name for source in sources)
        if are_labels(folds):
            given = by_source(folds, names, "folds")
            folds = [s.x.of_given(labels) for s, labels in zip(sources, given, strict=True)]
        kept = np.concatenate([source.x.mask for source in sources])
        matrices = self.xs.values() if isinstance(self.xs, Mapping) else self.xs
        rows = [
            x.index.to_flat_index()
            if isinstance(x, pd.DataFrame | pd.Series)
            else range(len(s.x.mask))
            for s, x in zip(sources, matrices, strict=True)
        ]
        owner = pd.Index(names, tupleize_cols=False).repeat([*map(len, rows)])
        index = pd.MultiIndex.from_arrays(
            [owner, pd.Index(rows[0]).append([*map(pd.Index, rows[1:])])], names=["source", "row"]
        )
        origin = Origin(
            "drol_fit(xs, ys" + ("" if target is None else ", x_target"),
            Reader(columns, width),
            pooled_placement(Placement(kept), sources)
            if target is None
            else target_placement(self.x_target, target),
            pooled=target is None,
            labelled=Placement(kept, index),
            weightless={source.name: source.x.weightless for source in sources},
            data_options=options_given(self),
        )
        return Data(sources, target, folds), origin

    def detached(self, origin: Origin) -> "Arrays":
        """Return a copy with its own outcomes, cluster labels and weights.

        The covariate matrices are not copied, and are still the user's.
        """
        vectors = ("ys", "cluster", "target_cluster", "sample_weight", "target_weight")
        copies = {name: copy.deepcopy(getattr(self, name)) for name in vectors}
        return replace(self, xs=shallow(self.xs), x_target=shallow(self.x_target), **copies)

    def changed(self, changes: Mapping[str, Any]) -> "Arrays":
        """Apply the changes of `update`."""
        for name in ("target_weight", "target_cluster") if self.TARGET in changes else ():
            if getattr(self, name) is not None and name not in changes:
                raise DrolValueError(
                    f"`{name}` is for the old target. Pass the new one's, or None."
                )
        return replace(self, **{name: value for name, value in changes.items() if name != "folds"})


def shallow(value: Any) -> Any:
    """Return a shallow copy of a frame, list or dict, which later additions do not affect."""
    if isinstance(value, pd.DataFrame):
        return value.copy(deep=False)
    return copy.copy(value) if isinstance(value, list | dict) else value


def options_given(inputs: Any) -> dict[str, str]:
    """Return the options for clusters and weights that were given, as text for the call."""
    values = {name: getattr(inputs, name) for name in ("cluster", "sample_weight", "target_weight")}
    return {
        name: "<weights>" if "weight" in name and not isinstance(value, str) else shown(value)
        for name, value in values.items()
        if value is not None
    }
