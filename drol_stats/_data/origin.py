"""How a fit was called, and how its data came in."""

import json
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, fields
from numbers import Real
from typing import Any

import numpy as np

from drol_stats._crossfit.settings import Settings
from drol_stats._inputs.frames import Placement
from drol_stats._inputs.new_rows import Reader
from drol_stats._inputs.remarks import Remark
from drol_stats._learners.plugins import name_of
from drol_stats._numbers import figure
from drol_stats._types import Array


@dataclass(frozen=True, eq=False)
class Origin:
    start: str
    """The call up to its options."""
    reader: Reader
    placement: Placement
    fitted_here: bool = True
    """False after `aggregate`, which is given models and no rows."""
    pooled: bool = False
    """Whether the pooled sources stand in for the target."""
    labelled: Placement | None = None
    """Of the sources' rows; None after `aggregate`."""
    order: Array | slice = field(default_factory=lambda: slice(None))
    """Puts the stacked sources' rows back in the order of the data."""
    dropped: dict[Hashable, int] = field(default_factory=dict)
    """For missing values."""
    weightless: dict[Hashable, int] = field(default_factory=dict)
    dropped_unlabelled: int = 0
    notes: tuple[Remark, ...] = ()
    data_options: dict[str, str] = field(default_factory=dict)
    """The options that say how the data are read, as text, if they are not defaults."""

    def call(self, settings: Settings) -> str:
        """The call, with the options that affect the result and are not at their defaults."""
        texts = {f.name: shown(getattr(settings, f.name)) for f in fields(settings)}
        if texts.get("unpenalized") == "<by source>":
            texts["unpenalized"] = "<columns>"
        changed = {
            f.name: texts[f.name]
            for f in fields(settings)
            if texts[f.name] != shown(f.default) and f.name not in ("n_jobs", "progress")
        }
        if (design := self.reader.design) is not None and design.unseen != "raise":
            changed["unseen"] = shown(design.unseen)
        listed = (f"{name}={text}" for name, text in (changed | self.data_options).items())
        return ", ".join([self.start, *listed]) + ")"


def shown(value: Any) -> str:
    """An option as it appears in the call: in full if it is short, else by name."""
    if isinstance(value, str):
        return json.dumps(value, ensure_ascii=False)
    if isinstance(value, float | np.floating):
        return figure(float(value), 6, scale=1e-3)
    if value is None or isinstance(value, Real | np.bool_):
        return str(value)
    if isinstance(value, list | tuple) and all(isinstance(item, str) for item in value):
        return f"[{', '.join(map(shown, value))}]" if len(value) <= 6 else f"<{len(value)} names>"
    if isinstance(value, Mapping | list | tuple | np.ndarray):
        return "<by source>"
    text = " ".join(repr(value).split())
    return text if len(text) <= 70 and " at 0x" not in text else f"<{name_of(value)}>"
