"""Keep a fit's rows, and check later that they are still available and unchanged."""

import copy
import weakref
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import zip_longest
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from drol_stats._crossfit.benchmark import Benchmark
from drol_stats._crossfit.settings import Settings, each_of
from drol_stats._data.duplicates import Duplicates, codes_of, find_duplicates, key_coefficients
from drol_stats._data.from_frames import Frames
from drol_stats._data.origin import Origin
from drol_stats._data.reading import Arrays, Data, shallow
from drol_stats._data.target_sample import TargetSample
from drol_stats._errors import DrolValueError, listing
from drol_stats._inputs.formula.updating import names_in
from drol_stats._inputs.sources import Covariates, Source
from drol_stats._rows import Moments, Rows, pool, stack
from drol_stats._sampling import Sampling
from drol_stats._types import Array

_COPIED_BYTES = 2**25  # larger dense sources stay the user's own arrays
_HELD_TARGET_BYTES = 2**25  # a larger target stays only while the user keeps it
_COLUMN_OPTIONS = {
    "data": ("sample_weight", "cluster", "folds"),
    "target": ("target_weight", "sample_weight", "cluster"),
}
_PROBED_ROWS = 100


@dataclass(frozen=True, eq=False)
class _Signature:
    """This checksum of some rows shows whether a value, a weight or their order has changed."""

    sums: Array
    """These are the weighted column sums Σ_i sin(i) x_ij, of shape (p,)."""
    rounding: Array
    sampling: Sampling

    @classmethod
    def of(cls, x: Covariates) -> "_Signature":
        moments = x.rows.moments
        sums = x.rows.cross(np.sin(np.arange(1.0, len(x) + 1))[None])[0]
        return cls(sums, 1e-12 * len(x) * (np.abs(moments.mean) + moments.scale), x.sampling)

    def matches(self, x: Covariates | None) -> bool:
        if x is None or x.rows.width != len(self.sums) or not x.sampling.same_as(self.sampling):
            return False
        return bool(np.all(np.abs(_Signature.of(x).sums - self.sums) <= self.rounding))


@dataclass(frozen=True, eq=False)
class KeptRows:
    """This holds the data that a fit keeps for later calls, such as `update`.

    It is empty after `aggregate`, which never sees any rows. A pickle holds only the first six
    fields.
    """

    sources: tuple[Source, ...] = ()
    signatures: tuple[_Signature, ...] = ()
    target_keys: Array | None = None
    """These keys, one per target row, identify rows that a source has too. See `row_codes`."""
    own_target_sample: TargetSample | None = None
    """This is None if the pooled sources stand in for the target."""
    small_target: Covariates | None = None
    """This is the target as it was read, without its frame, if the sample has all its rows."""
    folds: Any = None
    """This is the option of that name, with any labels read for the kept rows."""
    inputs: Frames | Arrays | None = None
    """These are the arguments that the data were read from. `update` reads them again."""
    large_target: weakref.ref[Any] | None = None
    """This weak reference replaces the target in `inputs` if the target is too large to keep."""
    target: _Signature | None = None
    benchmark_values: Array | None = None
    """These are a non-constant benchmark's values on a few rows, which show if it has changed."""
    users_frames: Mapping[str, weakref.ref[Any]] = field(default_factory=dict)
    """These are weak references to the user's frames, by the name of the argument.

    After the fit, a frame may gain a column of weights or labels that an update names.
    """

    @classmethod
    def of(
        cls, inputs: Frames | Arrays, data: Data, origin: Origin, benchmark: Benchmark
    ) -> "KeptRows":
        """Collect what a fit keeps of its data.

        If `benchmark` is not constant, the sources keep their data frames too, since it reads the
        rows in the form in which they were given.
        """
        frames = benchmark.constant is None
        is_small = sum(source.x.rows.nbytes for source in data.sources) <= _COPIED_BYTES
        sources = tuple(_kept(source, is_small, frames) for source in data.sources)
        target, large_target = getattr(inputs, inputs.TARGET), None
        is_large = data.target is not None and data.target.rows.nbytes > _HELD_TARGET_BYTES
        if is_large and type(target).__weakrefoffset__:
            target, large_target = None, weakref.ref(target)
        arguments = {name: getattr(inputs, name, None) for name in ("data", "target")}
        sample = small_target = None
        if data.target is not None:
            sample = TargetSample.of([data.target.rows])
            if len(sample.rows) == len(data.target):
                small_target = replace(data.target, rows=sample.rows, frame=None)
        return cls(
            sources,
            tuple(_Signature.of(source.x) for source in sources),
            None if data.target is None else data.target.rows.times(key_coefficients(sources)),
            sample,
            small_target,
            copy.deepcopy(data.folds),
            replace(inputs.detached(origin), **{inputs.TARGET: shallow(target)}),
            large_target,
            None if data.target is None else _Signature.of(data.target),
            _probed(benchmark, sources) if frames else None,
            {name: weakref.ref(v) for name, v in arguments.items() if isinstance(v, pd.DataFrame)},
        )

    def __reduce__(self) -> tuple[Any, ...]:
        of_target = self.target_keys, self.own_target_sample, self.small_target
        return KeptRows, (self.sources, self.signatures, *of_target, self.folds)

    @property
    def target_sample(self) -> TargetSample:
        return self.own_target_sample or TargetSample.of([s.x.rows for s in self.sources])

    def target_rows(self, folds: Any, purpose: str) -> Rows:
        """Return all the target's rows, reading them again if only a sample is kept."""
        if self.own_target_sample is None:
            return stack([source.x.rows for source in self.sources])
        if self.small_target is not None:
            return self.small_target.rows
        _, data, _ = self.read_again(folds, {}, purpose)
        assert data.target is not None
        return data.target.rows

    @cached_property
    def duplicates(self) -> Duplicates | None:
        return find_duplicates(self.sources) if self.sources else None

    @property
    def moments(self) -> Moments | None:
        """The moments of the covariates in the pooled sources, or None if no rows are kept."""
        return pool([source.x.rows.moments for source in self.sources]) if self.sources else None

    @property
    def column_scales(self) -> Array | None:
        """The covariates' pooled standard deviations, which put coefficients on a common scale."""
        return None if (moments := self.moments) is None else moments.scale

    def row_codes(self) -> tuple[Array, Array] | None:
        """Return integer codes for the stacked sources' rows and for the target's rows.

        Rows with equal covariates have the same code. The result is None if there is no target.
        """
        if self.target_keys is None:
            return None
        coefficients = key_coefficients(self.sources)
        by_source = [source.x.rows.times(coefficients) for source in self.sources]
        keys = np.concatenate([*by_source, self.target_keys])
        codes = codes_of(keys)
        return codes[: -len(self.target_keys)], codes[-len(self.target_keys) :]

    @property
    def why_not_readable(self) -> str | None:
        """The reason why the data cannot be read again for a new fit, or None if they can."""
        if self.inputs is not None:
            return None
        if self.sources:
            return "a pickle of a fit leaves out what they were read from"
        return "`aggregate` never sees the rows"

    def why_no_new_fit(self, settings: Settings) -> str | None:
        """Say why `same_data` cannot serve a new fit with these settings, if it cannot.

        A pickle has the rows as numbers. A user's function may need the frames that they came from.
        """
        has_target = self.own_target_sample is None or self.small_target is not None
        given = settings.benchmark, *each_of(settings.ratio)
        is_built_in = all(isinstance(option, str | Number | None) for option in given)
        return None if self.sources and has_target and is_built_in else self.why_not_readable

    def same_data(self, folds: Any) -> Data:
        """Return the fit's data, for a new fit that changes only its estimator."""
        if self.inputs is None:
            return Data(self.unchanged_sources(), self.small_target, self.folds)
        return self.read_again(folds, {}, "This result")[1]

    def unchanged_sources(self) -> tuple[Source, ...]:
        self._require_same(self.sources)
        return self.sources

    def differing(self, sources: Sequence[Source]) -> list[Hashable]:
        """Name the sources whose rows, outcomes, offsets, weights or clusters have changed."""
        triples = zip_longest(sources, self.sources, self.signatures)
        return [(old or new).name for new, old, before in triples if not _same(new, old, before)]

    def read_again(
        self, old_folds: Any, changes: Mapping[str, Any], purpose: str
    ) -> tuple[Frames | Arrays, Data, Origin]:
        """Read the data again, with `changes` to their arguments or to `folds`.

        It is an error if the original data have changed since the fit.
        """
        inputs = self._old_inputs(changes, purpose)
        data, origin = inputs.read(old_folds)
        self._require_same(data.sources)
        if inputs.TARGET not in changes and self.target and not self.target.matches(data.target):
            raise DrolValueError("The target's covariates have changed since the fit. Fit again.")
        if changes:
            arguments = {name: value for name, value in changes.items() if name != "folds"}
            if isinstance(inputs, Frames):
                arguments["names"] = {**inputs.names, **changes.get("names", {})}
            inputs = self._with_named_columns(replace(inputs, **arguments), changes)
            data, origin = inputs.read(changes.get("folds", old_folds))
        return inputs, data, origin

    def require_same_benchmark(self, benchmark: Benchmark) -> None:
        """Refuse a benchmark that no longer gives the values that it gave at the fit.

        A function cannot be copied, and it may read something that has changed since.
        """
        before = self.benchmark_values
        if before is not None and not np.allclose(
            _probed(benchmark, self.sources), before, 1e-6, 0
        ):
            raise DrolValueError(
                "`benchmark` no longer gives the values that it gave at the fit. To use it as it "
                "is now, pass it to `update` again."
            )

    def following(self, earlier: "KeptRows", changes: Mapping[str, Any]) -> "KeptRows":
        """Return a copy that inherits the `earlier` fit's references to the user's frames.

        An update reads our copies of those frames, and would otherwise lose track of the originals.
        A frame that `changes` replaces is not inherited.
        """
        inherited = {name: v for name, v in earlier.users_frames.items() if name not in changes}
        return replace(self, users_frames={**self.users_frames, **inherited})

    def _require_same(self, sources: Sequence[Source]) -> None:
        if names := self.differing(sources):
            raise DrolValueError(
                f"The data of source {names[0]!r} have changed since the fit. Fit again."
            )

    def _old_inputs(self, changes: Mapping[str, Any], purpose: str) -> Frames | Arrays:
        """Return the inputs of the fit, with a large target restored from its weak reference.

        If `changes` has a new target, that replaces a large one, which may no longer exist.
        """
        inputs = self.inputs
        if inputs is None:
            raise DrolValueError(
                f"{purpose} needs the data, and {self.why_not_readable}. Fit again."
            )
        if inputs.TARGET in changes:
            for name in inputs.TARGET_VECTORS:
                if getattr(inputs, name) is not None and name not in changes:
                    raise DrolValueError(
                        f"`{name}` is for the old target. Pass the new one's, or None."
                    )
        if self.large_target is None:
            return inputs
        if inputs.TARGET in changes:
            names = (inputs.TARGET, *inputs.TARGET_VECTORS)
            return replace(inputs, **{name: changes[name] for name in names if name in changes})
        if (target := self.large_target()) is None:
            raise DrolValueError(
                f"{purpose} needs the target's rows. A fit does not keep a large target alive, "
                f"and yours is gone. Pass it to `update`, as `{inputs.TARGET}`."
            )
        return replace(inputs, **{inputs.TARGET: target})

    def _with_named_columns(
        self, inputs: Frames | Arrays, changes: Mapping[str, Any]
    ) -> Frames | Arrays:
        """Return `inputs` with some columns read again from the user's frames as they are now.

        These are the columns that a changed option names, or that are new to the formula.
        """
        for argument, reference in self.users_frames.items():
            ours, theirs = getattr(inputs, argument), reference()
            if argument in changes or theirs is None:
                continue
            given = [changes.get(option) for option in _COLUMN_OPTIONS[argument]]
            named = {name for name in given if isinstance(name, str)}
            if "formula" in changes:
                assert isinstance(self.inputs, Frames)
                before = names_in(self.inputs.formula, theirs.columns)
                named |= names_in(changes["formula"], theirs.columns) - before
            columns = [name for name in theirs.columns if name in named]
            if columns:
                inputs = replace(
                    inputs, **{argument: _with_columns(ours, theirs, columns, argument)}
                )
        return inputs


def _with_columns(
    ours: pd.DataFrame, theirs: pd.DataFrame, columns: Sequence[str], argument: str
) -> pd.DataFrame:
    """Return our copy of a frame, with these `columns` taken from the user's frame.

    If the user's rows are no longer in our order, our copy is returned unchanged provided that each
    of its rows has the same values in those columns. Otherwise it is an error.
    """
    shared = [name for name in ours.columns if name in theirs and name not in columns]
    reordered = [
        name
        for name in shared
        if not ours[name].equals(theirs[name]) and _has_same_rows(ours, theirs, [name])
    ]
    if theirs.index.equals(ours.index) and not reordered:
        return ours.assign(**{name: theirs[name].array.copy() for name in columns})
    if all(name in ours for name in columns):
        stayed = all(ours[name].equals(theirs[name]) for name in columns)
        if stayed or _has_same_rows(ours, theirs, [*columns, *reordered]):
            return ours
    raise DrolValueError(
        f"The rows of `{argument}` have changed since the fit, so its column {listing(columns)} "
        "cannot be paired with them. Fit again."
    )


def _has_same_rows(one: pd.DataFrame, other: pd.DataFrame, columns: Sequence[str]) -> bool:
    """Say whether two frames have the same rows in these columns, in any order."""

    def sorted_rows(frame: pd.DataFrame) -> list[tuple[str, ...]]:
        return sorted(zip(*(map(str, frame[name]) for name in columns), strict=True))

    return sorted_rows(one) == sorted_rows(other)


def _kept(source: Source, is_copied: bool, frames: bool) -> Source:
    rows = source.x.rows
    if is_copied and not sparse.issparse(rows.matrix):  # sparse input was copied on the way in
        rows = Rows(rows.copy(), None, rows.moments, rows.sampling)
    return replace(source, x=replace(source.x, rows=rows, frame=source.x.frame if frames else None))


def _same(new: Source | None, old: Source | None, signature: _Signature) -> bool:
    if new is None or old is None:
        return False
    pairs: list[tuple[Any, Any]] = [(new.y, old.y), (new.x.offset, old.x.offset)]
    return all(np.array_equal(*pair) for pair in pairs) and signature.matches(new.x)


def _probed(benchmark: Benchmark, sources: Sequence[Source]) -> Array:
    x = sources[0].x
    return benchmark.at(x, f"source {sources[0].name!r}")[:: 1 + len(x) // _PROBED_ROWS]
