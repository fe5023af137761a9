"""One design matrix for the sources, the target and new rows."""

import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, ModelSpec
from formulaic.errors import DataMismatchWarning

from drol_stats._errors import DrolError, DrolValueError
from drol_stats._inputs.arrays import LARGEST
from drol_stats._inputs.formula_text import ParsedFormula
from drol_stats._inputs.variables import Locate, Variable, infinite, learn_variable
from drol_stats._types import Array


@dataclass(frozen=True, eq=False)
class Design:
    """Terms, with the factor levels, spline knots and centring learned from the pooled sources."""

    parsed: ParsedFormula
    scope: Mapping[str, Any]
    variables: tuple[Variable, ...]
    spec: ModelSpec | None
    columns: tuple[str, ...]
    plain: dict[str, int]
    """Where each column that bypasses formulaic goes."""
    expanded: Array
    """Where formulaic's columns go, its intercept aside."""

    def matrix(self, frame: pd.DataFrame, locate: Locate, allow_nan: bool = False) -> Array:
        """The design of rows that have no missing values."""
        matrix = np.empty((len(frame), len(self.columns)))
        if self.plain:
            where = list(self.plain.values())
            whole = where == list(range(len(self.columns)))
            matrix[:, slice(None) if whole else where] = _plain(frame[list(self.plain)], locate)
        if self.spec is not None:
            data = _aliased_frame(self.parsed, self.variables, frame, locate)
            matrix[:, self.expanded] = _evaluate(self.parsed, self.spec, data, self.scope)[0][:, 1:]
        with np.errstate(all="ignore"):
            suspect = np.flatnonzero(~(np.einsum("ij,ij->j", matrix, matrix) < LARGEST**2))
        for j in suspect:
            bad = ~(np.abs(matrix[:, j]) < LARGEST)
            if bad.any() and (not allow_nan or self.columns[j] in self.plain):
                raise infinite(f"Term {self.columns[j]!r}", matrix[:, j], locate)
            matrix[bad, j] = np.nan
        return matrix


def learn_design(
    parsed: ParsedFormula, scope: Mapping[str, Any], frame: pd.DataFrame, locate: Locate
) -> Design:
    terms = [term for term in parsed.terms if not isinstance(term, str)]
    variables = _learn_variables(parsed, terms, frame, locate)
    spec, by_term = None, {}
    if terms:
        data = _aliased_frame(parsed, variables, frame, locate)
        unfitted = ModelSpec(Formula(["1", *terms], _ordering="none"), na_action="ignore")
        values, spec = _evaluate(parsed, unfitted, data, scope)
        _require_rowwise(parsed, spec, data, scope, values)
        by_term = {str(part.term): part.columns for part in spec.structure or ()}
    columns: list[str] = []
    plain, expanded = {}, []
    for term in parsed.terms:
        if isinstance(term, str):
            plain[term] = len(columns)
            columns.append(term)
        for name in () if isinstance(term, str) else by_term[str(term)]:
            expanded.append(len(columns))
            columns.append(parsed.restore(re.sub(r"(\[(?:T\.)?-?\d+)\.0\]", r"\1]", name)))
    if not columns:
        raise DrolValueError("`formula` gives no covariates: it needs a term that can vary.")
    return Design(parsed, scope, variables, spec, tuple(columns), plain, np.array(expanded, int))


def read_outcome(
    parsed: ParsedFormula, scope: Mapping[str, Any], frame: pd.DataFrame, locate: Locate
) -> Array:
    name = parsed.restore(parsed.outcome)
    variables = _learn_variables(parsed, [parsed.outcome], frame, locate, outcome=name)
    data = _aliased_frame(parsed, variables, frame, locate)
    spec = ModelSpec(Formula([parsed.outcome]), na_action="ignore")
    values = _evaluate(parsed, spec, data, scope)[0]
    if values.shape[1] != 1 or not variables:
        raise DrolValueError(f"The outcome {name!r} must be one numeric column of `data`.")
    if not np.all(np.abs(values) < LARGEST):
        raise infinite(f"The outcome {name!r}", values[:, 0], locate)
    return values[:, 0]


def _learn_variables(
    parsed: ParsedFormula,
    terms: Sequence[Any],
    frame: pd.DataFrame,
    locate: Locate,
    outcome: str | None = None,
) -> tuple[Variable, ...]:
    forced = set(re.findall(r"\b(?:C|factor)\((\w+)[,)]", " ".join(map(str, terms))))
    return tuple(
        learn_variable(name, frame[name], locate, alias in forced, name == outcome)
        for name, alias in parsed.variables(terms).items()
    )


def _aliased_frame(
    parsed: ParsedFormula, variables: Sequence[Variable], frame: pd.DataFrame, locate: Locate
) -> pd.DataFrame:
    alias = parsed.variables([*parsed.terms, parsed.outcome])
    columns = {alias[v.name]: v.read(frame[v.name], locate) for v in variables}
    return pd.DataFrame(columns, index=pd.RangeIndex(len(frame)))


def _plain(frame: pd.DataFrame, locate: Locate) -> Array:
    if all(isinstance(dtype, np.dtype) and dtype.kind in "fiub" for dtype in frame.dtypes):
        return frame.to_numpy(dtype=float)
    return np.column_stack([Variable(name, "number").read(frame[name], locate) for name in frame])


def _evaluate(
    parsed: ParsedFormula, spec: ModelSpec, data: pd.DataFrame, scope: Mapping[str, Any]
) -> tuple[Array, ModelSpec]:
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            result: Any = spec.get_model_matrix(data, context=scope, output="numpy")
            return np.asarray(result, dtype=float), result.model_spec
    except DrolError:
        raise
    except DataMismatchWarning as error:
        raise DrolValueError(
            f"A factor in `formula` has a level that no source has: {error}"
        ) from None
    except Exception as error:
        raise DrolValueError(f"`formula` cannot be evaluated: {parsed.restore(error)}") from None


def _require_rowwise(
    parsed: ParsedFormula,
    spec: ModelSpec,
    data: pd.DataFrame,
    scope: Mapping[str, Any],
    full: Array,
) -> None:
    """A term such as I(x - x.mean()) would mean something else on the target, so refuse it."""
    some = np.unique(np.linspace(0, len(data) - 1, 5).astype(int))[1:]
    if not len(some):
        return
    try:
        alone = _evaluate(parsed, spec, data.iloc[some].reset_index(drop=True), scope)[0]
    except DrolValueError as error:
        raise DrolValueError(
            f"{error} That happened on a subset of the rows: every covariate must be a column of "
            "`data`, and every term must be computable row by row."
        ) from None
    size = np.abs(np.where(np.isfinite(full), full, 0)).max(axis=0)
    same = np.isclose(alone, full[some], rtol=1e-9, atol=1e-9 * size, equal_nan=True).all(axis=0)
    if not same.all():
        raise DrolValueError(
            f"Term {parsed.restore(spec.column_names[int(np.argmin(same))])!r} depends on other "
            "rows, so it would mean something else on the target. Use `center`, `scale`, `poly` or "
            "`bs`, which remember the sources, or compute the column beforehand."
        )
