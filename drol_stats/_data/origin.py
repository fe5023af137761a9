"""Record how a fit was called, and in what form its data were given."""

import json
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from numbers import Real
from typing import Any

import numpy as np

from drol_stats._crossfit.settings import Settings
from drol_stats._errors import Finding
from drol_stats._inputs.formula.outcome import Outcome
from drol_stats._inputs.frames import Placement
from drol_stats._inputs.imputation import Filled
from drol_stats._inputs.new_rows import Reader
from drol_stats._inputs.remarks import Gap
from drol_stats._learners.plugins import name_of
from drol_stats._numbers import figure
from drol_stats._types import Array


@dataclass(frozen=True, eq=False)
class Origin:
    start: str
    """This is the text of the call, up to where its options begin."""
    reader: Reader
    placement: Placement
    fitted_here: bool = True
    """This is False after `aggregate`, which is given models and no rows."""
    pooled: bool = False
    """This says whether the pooled sources stand in for the target."""
    labelled: Placement | None = None
    """This is the placement of the sources' rows. It is None after `aggregate`."""
    order: Array | slice = field(default_factory=lambda: slice(None))
    """This index puts the stacked sources' rows back in the order of the data."""
    dropped: dict[Hashable, int] = field(default_factory=dict)
    """This counts each source's rows that were dropped for missing values."""
    weightless: dict[Hashable, int] = field(default_factory=dict)
    dropped_unlabelled: int = 0
    findings: Sequence[Finding] = ()
    gaps: Sequence[Gap] = ()
    filled: Filled = Filled()
    outcome: Outcome | None = None
    group_column: str | None = None
    weight_column: str | None = None
    data_options: dict[str, str] = field(default_factory=dict)
    """These are the options for clusters and weights that were given, as text for the call."""

    def call(self, settings: Settings) -> str:
        """Return the call as text, with the non-default options that affect the result."""
        texts = {f.name: shown(getattr(settings, f.name)) for f in fields(settings)}
        if texts.get("unpenalized") == "<by source>":
            texts["unpenalized"] = "<columns>"
        hidden = {"n_jobs", "progress", "automatic", *settings.automatic}
        changed = {
            f.name: texts[f.name]
            for f in fields(settings)
            if texts[f.name] != shown(f.default) and f.name not in hidden
        }
        if (design := self.reader.design) is not None and design.unseen != "raise":
            changed["unseen"] = shown(design.unseen)
        if design is not None and design.imputes:
            changed["na_action"] = shown("impute")
        listed = (f"{name}={text}" for name, text in (changed | self.data_options).items())
        return ", ".join([self.start, *listed]) + ")"


def shown(value: Any) -> str:
    """Format an option's value for the call: in full if it is short, and otherwise by name."""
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
