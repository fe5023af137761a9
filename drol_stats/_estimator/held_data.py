"""A fit holds its data, as `lm` holds its model frame, and checks that they have not changed.

Arrays are not copied, so the user can still write to them. A checksum shows if they have.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import zip_longest
from typing import Any

import numpy as np

from drol_stats._data.duplicates import codes_of, find_duplicates, key_coefficients
from drol_stats._data.reading import Arrays, Data, Frames, Origin
from drol_stats._data.sources import Covariates, Source
from drol_stats._estimator.benchmark import Benchmark
from drol_stats._messages import DrolValueError, Finding
from drol_stats._rows import Moments, Rows, pool, stack
from drol_stats._types import Array

_PROBED_ROWS = 100


@dataclass(frozen=True, eq=False)
class HeldData:
    """The data of a fit. After `aggregate`, which never sees any rows, it is empty."""

    sources: Sequence[Source] = ()
    target: Covariates | None = None
    """This is None if the pooled sources stand in for the target."""
    folds: Any = None
    """This is the option of that name, with any labels read for these rows."""
    checksums: Sequence[Array] = ()
    """There is one for each source, and then the target's."""
    benchmark_values: Array | None = None
    """These are a non-constant benchmark's values on a few rows, which show if it has changed."""
    needs_frames: bool = False
    """This says whether a function of the user's reads the rows as they were given."""
    inputs: Frames | Arrays | None = None
    """These are the arguments that the data were read from. A pickle leaves them out."""

    @classmethod
    def of(
        cls, inputs: Frames | Arrays | None, data: Data, benchmark: Benchmark, needs_frames: bool
    ) -> "HeldData":
        parts = [*(source.x for source in data.sources), data.target]
        checksums = [_checksum(x) for x in parts if x is not None]
        return cls(*data, checksums, _probed(benchmark, data.sources), needs_frames, inputs)

    def __reduce__(self) -> tuple[Any, ...]:
        sources, target = self.sources, self.target
        if not self.needs_frames:
            sources = [replace(source, x=replace(source.x, frame=None)) for source in sources]
            target = None if target is None else replace(target, frame=None)
        checks = self.checksums, self.benchmark_values
        return HeldData, (sources, target, self.folds, *checks, self.needs_frames)

    def unchanged_sources(self) -> Sequence[Source]:
        self._require_same(self.sources)
        return self.sources

    def unchanged(self, benchmark: Benchmark | None = None) -> Data:
        """Return the data, unless they or the fit's `benchmark` have changed since the fit."""
        self._require_same_target(self.target)
        if benchmark is not None:
            self.require_same_benchmark(benchmark)
        return Data(self.unchanged_sources(), self.target, self.folds)

    def require_same_benchmark(self, benchmark: Benchmark) -> None:
        """A function cannot be copied, and it may read something that has changed since."""
        before, now = self.benchmark_values, _probed(benchmark, self.sources)
        if before is not None and now is not None and not np.allclose(now, before, 1e-6, 0):
            raise DrolValueError(
                "`benchmark` no longer gives the values that it gave at the fit. To use it as it "
                "is now, pass it to `update` again."
            )

    def read_again(
        self, old_folds: Any, changes: Mapping[str, Any], purpose: str
    ) -> tuple[Frames | Arrays, Data, Origin]:
        """Read the data with `changes` to their arguments or to `folds`."""
        if self.inputs is None:
            raise DrolValueError(
                f"{purpose} needs the data as you gave them, which a pickle leaves out. Fit again."
            )
        old, _ = self.inputs.read(old_folds)
        self._require_same(old.sources)
        if self.inputs.TARGET not in changes:
            self._require_same_target(old.target)
        inputs = self.inputs.changed(changes)
        return inputs, *inputs.read(changes.get("folds", old_folds))

    def differing(self, sources: Sequence[Source]) -> list[Hashable]:
        """Name the sources whose rows, outcomes, offsets, weights or clusters are not these."""
        triples = zip_longest(sources, self.sources, self.checksums[: len(self.sources)])
        return [
            (old or new).name
            for new, old, checksum in triples
            if not (new and old and np.array_equal(new.y, old.y) and _same(new.x, old.x, checksum))
        ]

    @cached_property
    def target_rows(self) -> Rows:
        """The target's rows, or the pooled sources' if they stand in for it."""
        return stack([s.x.rows for s in self.sources]) if self.target is None else self.target.rows

    @cached_property
    def duplicates(self) -> list[Finding]:
        return find_duplicates(self.sources) if self.sources else []

    @property
    def moments(self) -> Moments | None:
        """The moments of the covariates in the pooled sources, or None without any rows."""
        return pool([source.x.rows.moments for source in self.sources]) if self.sources else None

    @property
    def column_scales(self) -> Array | None:
        """The covariates' pooled standard deviations, which put coefficients on a common scale."""
        return None if (moments := self.moments) is None else moments.scale

    def row_codes(self) -> tuple[Array, Array] | None:
        """Number the stacked sources' rows and the target's, so that equal rows have one code."""
        if self.target is None:
            return None
        coefficients = key_coefficients(self.sources)
        parts = [*(source.x for source in self.sources), self.target]
        codes = codes_of(np.concatenate([x.rows.times(coefficients) for x in parts]))
        return codes[: -len(self.target)], codes[-len(self.target) :]

    def _require_same(self, sources: Sequence[Source]) -> None:
        if names := self.differing(sources):
            raise DrolValueError(
                f"The data of source {names[0]!r} have changed since the fit. Fit again."
            )

    def _require_same_target(self, target: Covariates | None) -> None:
        if target and self.target and not _same(target, self.target, self.checksums[-1]):
            raise DrolValueError("The target's covariates have changed since the fit. Fit again.")


def _checksum(x: Covariates) -> Array:
    """Return the column sums Σ_i sin(i) x_ij, which change with a value or with the rows' order."""
    return x.rows.cross(np.sin(np.arange(1.0, len(x) + 1))[None])[0]


def _same(new: Covariates, old: Covariates, checksum: Array) -> bool:
    if new.rows.width != len(checksum) or not new.sampling.same_as(old.sampling):
        return False
    rounding = 1e-12 * len(old) * (np.abs(old.rows.moments.mean) + old.rows.moments.scale)
    offsets: Any = new.offset, old.offset
    return np.array_equal(*offsets) and bool(np.all(np.abs(_checksum(new) - checksum) <= rounding))


def _probed(benchmark: Benchmark, sources: Sequence[Source]) -> Array | None:
    if benchmark.constant is not None:
        return None
    x = sources[0].x
    return benchmark.at(x, f"source {sources[0].name!r}")[:: 1 + len(x) // _PROBED_ROWS]
