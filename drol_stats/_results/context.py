"""What a fit knows, whichever loss and prior it is solved for."""

import json
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np

from drol_stats._crossfit.gamma import Evidence
from drol_stats._inputs.frames import Placement
from drol_stats._inputs.new_rows import Reader
from drol_stats._inputs.sources import Source
from drol_stats._learners.plugins import name_of
from drol_stats._types import Array


@dataclass(frozen=True)
class Call:
    """The call as the summary shows it: its start, and the options that are not defaults."""

    start: str
    options: dict[str, str] = field(default_factory=dict)

    def with_options(self, **changed: Any) -> "Call":
        """Add or replace options. None, and the default loss, are left unsaid."""
        merged = self.options | {name: shown(value) for name, value in changed.items()}
        return Call(self.start, {k: v for k, v in merged.items() if v not in ("None", '"reward"')})

    def __str__(self) -> str:
        return ", ".join([self.start, *(f"{k}={v}" for k, v in self.options.items())]) + ")"


@dataclass(frozen=True, eq=False)
class Origin:
    """How the data came in."""

    call: Call
    reader: Reader
    placement: Placement
    pooled: bool = False
    """Whether the pooled sources stand in for the target."""
    order: Array | None = None
    """Puts the pooled rows back in the order of the data."""
    dropped: dict[Hashable, int] = field(default_factory=dict)
    dropped_unlabelled: int = 0
    automatic: tuple[str, ...] = ()
    """The options that were "auto"."""
    notes: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Context:
    evidence: Evidence
    origin: Origin
    seed: int = 0
    sources: tuple[Source, ...] = ()
    """The labelled rows; none after `aggregate`."""
    checksums: tuple[Array, ...] = ()
    debiased: dict[bytes, Any] = field(default_factory=dict)


def shown(value: Any) -> str:
    """An option as it appears in the call: in full if it is short, else by name."""
    if isinstance(value, str):
        return json.dumps(value, ensure_ascii=False)
    if value is None or isinstance(value, Real | np.bool_):
        return str(value)
    if isinstance(value, Mapping | list | tuple | np.ndarray):
        return "<by source>"
    text = " ".join(repr(value).split())
    return text if len(text) <= 70 and " at 0x" not in text else f"<{name_of(value)}>"
