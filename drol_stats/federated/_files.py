"""Write and read the messages that sites send each other."""

from __future__ import annotations

import json
import os
import uuid
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

from drol_stats._estimator.pieces import SourceCorrection, SourceFit
from drol_stats._messages import DrolTypeError, DrolValueError
from drol_stats.federated._messages import (
    Fields,
    decode_correction,
    decode_fit,
    encode_correction,
    encode_fit,
)
from drol_stats.federated._migration import up_to_date

FORMAT_VERSION = 5
"""This release writes messages of this version, and reads all versions up to it."""

_FORMAT = "drol-stats"
_Message = TypeVar("_Message", SourceFit, SourceCorrection)


def write_message(message: SourceFit | SourceCorrection, path: str | os.PathLike[str]) -> None:
    """Write a site's models or correction as JSON that holds only numbers and names.

    The file appears whole or not at all. No row, residual, ratio or fold label is written.

    Parameters
    ----------
    message : SourceFit or SourceCorrection
        A `SourceFit` must have a built-in learner, of any family, or another linear one.
    path : path
        The file to write.

    Examples
    --------
    >>> import pathlib, tempfile, drol_stats as ds
    >>> data = ds.datasets.dense_linear().sample(200, 500)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "s1.json")
    ...     ds.federated.write_message(ds.fit_source(data.xs["s1"], data.ys["s1"], "s1"), path)
    ...     ds.federated.read_message(path)
    SourceFit('s1': ols on 200 rows and 5 columns, 5 folds)
    """
    _require_message(message)
    if isinstance(message, SourceFit):
        body = {"kind": "models", **encode_fit(message)}
    else:
        body = {"kind": "correction", **encode_correction(message)}
    text = json.dumps(
        {"format": _FORMAT, "version": FORMAT_VERSION, **body}, indent=1, allow_nan=False
    )
    final = _as_path(path)
    draft = final.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with open(draft, "x", encoding="ascii", newline="\n") as file:
            file.write(text + "\n")
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, final)
    except OSError as error:
        raise type(error)(error.errno, error.strerror, str(final)) from None
    finally:
        draft.unlink(missing_ok=True)


def read_message(path: str | os.PathLike[str]) -> Any:
    """Read what `write_message` wrote, in this or any earlier release. It runs no code.

    Parameters
    ----------
    path : path
        The file to read.

    Returns
    -------
    SourceFit or SourceCorrection

    Examples
    --------
    >>> import pathlib, tempfile, drol_stats as ds
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "cut.json")
    ...     _ = path.write_text('{"format": "drol-stats", "vers')
    ...     ds.federated.read_message(path)
    Traceback (most recent call last):
    drol_stats._messages.DrolValueError: Message ...cut.json' is truncated or is not JSON...
    """
    title, data = f"Message {str(path)!r}", _as_path(path).read_bytes()
    try:
        content = json.loads(data, object_pairs_hook=_without_repeats)
    except (ValueError, RecursionError) as error:
        raise DrolValueError(
            f"{title} is truncated or is not JSON ({error}). Ask for it again."
        ) from None
    if not isinstance(content, dict) or content.get("format") != _FORMAT:
        raise DrolValueError(f"{title} is not a drol-stats message.")
    version = content.get("version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise DrolValueError(
            f"{title} has format version {version}, which is newer than this release's "
            f"{FORMAT_VERSION}. Upgrade drol-stats."
        )
    fields = Fields(content)
    try:
        fields.count("version", least=1)
        kind = fields.get("kind", str)
        fields.require(kind in ("models", "correction"), "kind")
        fields = Fields(up_to_date(content, kind, fields.count("version")))
        return decode_fit(fields) if kind == "models" else decode_correction(fields)
    except DrolValueError as error:
        raise DrolValueError(f"{title} is damaged: {error}. Ask for it again.") from None


def shareable(message: _Message) -> _Message:
    """Return a copy without fold labels or per-row ratios, for sending by means of your own.

    Use it with learners that `write_message` cannot write. The models themselves are unchanged,
    and some, such as nearest neighbours, hold their training rows.

    Examples
    --------
    >>> import drol_stats as ds
    >>> ds.federated.shareable(ds.fit_source(range(30), range(30))).folds is None
    True
    """
    _require_message(message)
    private: dict[str, Any] = {"ratios": None, "ratio_models": (), "terms": None, "scores": None}
    private = {"folds": None} if isinstance(message, SourceFit) else private
    return replace(message, **private)


def _require_message(message: Any) -> None:
    if not isinstance(message, SourceFit | SourceCorrection):
        raise DrolTypeError(
            "`message` must be a result of `fit_source` or `correct_source`, "
            f"not {type(message).__name__}."
        )


def _as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise DrolTypeError(f"`path` must be a file's path, not {type(path).__name__}.")
    return Path(path).expanduser()


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    content = dict(pairs)
    if len(content) < len(pairs):
        raise ValueError("a field appears twice")
    return content
