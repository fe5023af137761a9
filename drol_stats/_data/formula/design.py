"""Build the design matrix and the outcome in the same way for the sources and for new rows."""

import ast
import itertools
import math
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
import pandas as pd

from drol_stats._data import tables
from drol_stats._data.alignment import LabelledRows
from drol_stats._data.arrays import LARGEST
from drol_stats._data.decoder import Decoder, Factor
from drol_stats._data.formula.syntax import function_name
from drol_stats._data.formula.terms import Expression, Formula, Term
from drol_stats._data.formula.values import holds_labels
from drol_stats._data.formula.variables import (
    Coding,
    Column,
    Locate,
    Unseen,
    Use,
    Variable,
    affected,
    evaluate,
    infinite,
    learn_column,
    learn_variable,
    outcome_values,
    telling_subsets,
)
from drol_stats._data.outcomes import TwoLevels, two_levels
from drol_stats._messages import DrolError, DrolValueError
from drol_stats._types import Array

# Decide how each term's factors are coded, so that the design spans what R's does.

Block = tuple[tuple[Expression, bool], ...]
"""A block is a product of variables, each with a flag that says if its coding is the reduced one.

A factor's full coding has an indicator for each level, and its reduced coding has contrasts.
"""


def _codings_of_r(terms: Sequence[Term], variables: Mapping[Expression, Variable]) -> list[Block]:
    """Return a block for each term, with its factors coded by R's rule.

    R reduces a factor to contrasts if the rest of its term lies within an earlier term.
    """
    containing: dict[Expression, set[int]] = defaultdict(set)
    blocks = []
    for position, term in enumerate(terms):
        block = []
        for part in term:
            reduced = bool(variables[part].levels and variables[part].reduced)
            if reduced and (rest := [containing[other] for other in term if other != part]):
                reduced = bool(set.intersection(*rest))
            block.append((part, reduced))
        blocks.append(tuple(block))
        for part in term:
            containing[part].add(position)
    return blocks


def _without_repeats(
    blocks: Sequence[Block], variables: Mapping[Expression, Variable]
) -> list[list[Block]]:
    """Return each term's blocks, with the same span but without R's structurally aliased columns.

    A full coding is the reduced one plus a constant. So split each block into such pieces, drop
    those that are there already, and join what is left.
    """
    spanned: set[frozenset[tuple[Expression, bool]]] = {frozenset()}
    kept = []
    for block in blocks:
        choices = [
            [(part, True), None] if variables[part].reduced and not reduced else [(part, reduced)]
            for part, reduced in block
        ]
        pieces = [tuple(filter(None, chosen)) for chosen in itertools.product(*choices)]
        pieces = [piece for piece in pieces if frozenset(piece) not in spanned]
        spanned.update(map(frozenset, pieces))
        for part, reduced in block:
            margins = [frozenset(piece) - {(part, True)} for piece in pieces]
            if reduced and variables[part].ordered and not spanned.issuperset(margins):
                rest = ":".join(other.name for other, _ in block if other != part)
                raise DrolValueError(
                    f"`formula` crosses the ordered factor {part.name!r} with {rest!r} but lacks "
                    "that term, so the model would depend on the contrasts. Add it."
                )
        kept.append(_joined(pieces))
    return kept


def codings(block: Block, variables: Mapping[Expression, Variable]) -> list[Coding]:
    return [
        (reduced and variables[part].reduced) or variables[part].full for part, reduced in block
    ]


def width(block: Block, variables: Mapping[Expression, Variable]) -> int:
    return math.prod(len(coding.names) for coding in codings(block, variables))


def _joined(pieces: list[Block]) -> list[Block]:
    """Join a piece with one that lacks only a reduced factor, in the order that formulaic does."""
    done: list[Block] = []
    for piece in sorted(pieces, key=len):
        for other in done:
            extra = set(piece) - set(other)
            if len(piece) == len(other) + 1 and len(extra) == 1 and next(iter(extra))[1]:
                whole = tuple((part, flag and (part, flag) not in extra) for part, flag in piece)
                done = _joined([*(block for block in done if block is not other), whole])
                break
        else:
            done.append(piece)
    return done


MOST_CELLS = 500_000_000
"""The computed columns may have this many cells (4 GB) over the sources and the target."""
_NUMBER_MAKERS = {"as.numeric", "as.double", "as.integer"}
_FACTOR_MAKERS = {
    "C",
    "factor",
    "as.factor",
    "ordered",
    "as.ordered",
    "as.character",
    "interaction",
}


@dataclass(frozen=True, eq=False)
class FormulaDesign:
    """This holds a formula's terms and what is needed to turn any rows into their design matrix.

    The factor levels, spline knots and centring are learned from the pooled sources.
    """

    formula: Formula
    scope: Mapping[str, Any]
    inputs: tuple[Column, ...]
    variables: Mapping[Expression, Variable]
    blocks: tuple[tuple[int, Block], ...]
    """Each computed product of variables is paired here with the position of its first column."""
    plain: dict[str, int]
    """This maps each numeric column that is only a main effect to its position in the matrix.

    There may be thousands of such columns.
    """
    columns: tuple[str, ...]
    starts: tuple[int, ...]
    """These are the positions of each term's first column."""
    unseen: str = "raise"
    """This is the rule for a factor level that no source has: "raise", "missing" or "average"."""
    means: Mapping[tuple[Expression, bool], Array] = field(default_factory=dict)
    """These are the pooled sources' means of each variable's columns, in each coding in use.

    The mapping is empty if `unseen` is "raise".
    """
    fills: Mapping[str, Any] = field(default_factory=dict)
    """These are the values with which imputation fills new rows. They are the target's."""
    level_columns: frozenset[str] = frozenset()
    """These are the columns that imputation fills with a level, and not with a mean."""
    has_exposure: bool = False
    """This says whether the offset is the logarithm of a count's exposure."""
    imputes: bool = False
    """This says whether new rows are filled unless the user asks otherwise."""

    def admitting(
        self, unseen: str, values: Mapping[Expression, Array], weights: Array | None
    ) -> "FormulaDesign":
        """Give the design a rule for unseen levels, with the means of the sources' `values`."""
        if unseen == "raise":
            return self
        used = {
            key: coding
            for _, block in self.blocks
            for key, coding in zip(block, codings(block, self.variables), strict=True)
        }
        means = {
            key: np.average(coding.columns(values[key[0]]), 0, weights)
            for key, coding in used.items()
        }
        return replace(self, unseen=unseen, means=means)

    @property
    def terms(self) -> dict[str, range]:
        """A mapping from each term's name to the positions of its columns."""
        names = (":".join(part.name for part in term) for term in self.formula.terms)
        spans = map(range, self.starts, (*self.starts[1:], len(self.columns)))
        return dict(zip(names, spans, strict=True))

    def offset(self, values: Mapping[Expression, Array], locate: Locate | None) -> Array | None:
        """Add up the offsets. If `locate` is given, an offset that is not finite is an error.

        An exposure may be zero, and its offset is then −∞.
        """
        if not self.formula.offsets or not values:
            return None

        def is_valid(offset: Array) -> Array:
            return (np.abs(offset) < LARGEST) | (self.has_exposure & (offset == -np.inf))

        for part in self.formula.offsets:
            if values[part].shape[1] != 1:
                raise DrolValueError(f"Term {part.name!r} must be one number per row.")
            own = values[part][:, 0]
            if locate is not None and not is_valid(own).all():
                raise infinite(f"Term {part.name!r}", np.where(is_valid(own), 0, own), locate)
        with np.errstate(invalid="ignore"):
            total = np.sum([values[part][:, 0] for part in self.formula.offsets], axis=0)
        return np.where(is_valid(total), total, np.nan)

    def columns_from(self, names: Collection[str]) -> list[int]:
        """Return the positions of the design's columns that depend on these columns of the data."""
        return sorted({j for name in names for j in self._positions.get(name, ())})

    @cached_property
    def _positions(self) -> dict[str, list[int]]:
        found: dict[str, list[int]] = {}
        for term, span in zip(self.formula.terms, self.terms.values(), strict=True):
            for name in (name for part in term for name in part.columns):
                found.setdefault(name, []).extend(span)
        return found

    def decoder(self, frame: pd.DataFrame, values: Mapping[Expression, Array]) -> Decoder:
        """Build the decoder from the sources' rows. It reads `factor(k)` as a category named k."""
        factors = []
        for term, columns in zip(self.formula.terms, self.terms.values(), strict=True):
            variable = self.variables.get(term[0])
            if len(term) > 1 or variable is None or not variable.levels:
                continue
            codes, first = np.unique(values[term[0]][:, 0].astype(int), return_index=True)
            name, node, coding = term[0].name, term[0].node, variable.reduced or variable.full
            if term[0].is_column:
                labels = frame[name].array.take(first)
            else:
                labels = pd.Categorical.from_codes(codes, variable.levels, variable.ordered)
                if node in _calls(term[0], _FACTOR_MAKERS) and len(term[0].columns) == 1:
                    (column,) = term[0].columns
                    uses = sum(column in part.columns for part in self.formula.expressions)
                    bare = any(getattr(a, "id", "") == column for a in getattr(node, "args", ()))
                    name = column if bare and uses == 1 else name
            factors.append(Factor(name, columns, coding.columns(codes[:, None] * 1.0), labels))
        types = {
            name: getattr(dtype, "numpy_dtype", dtype)
            for name, dtype in zip(frame.columns.tolist(), frame.dtypes, strict=True)
            if dtype.kind in "iub"
        }
        return Decoder(self.columns, factors, types)

    def values(
        self, frame: pd.DataFrame, locate: Locate
    ) -> tuple[dict[Expression, Array], list[Unseen]]:
        """Evaluate each variable as numbers or factor codes, on rows with no missing values.

        A variable is NaN where it depends on a level that no source has. The second result lists
        those levels.
        """
        data = {column.name: column.read(frame[column.name], locate) for column in self.inputs}
        unseen = []

        def admit(found: Unseen) -> None:
            if self.unseen == "raise" and found.levels:
                raise found.refusal(locate)
            unseen.append(found)

        for column in self.inputs:
            name, known = column.name, column.levels
            if known and (new := list(data[name].cat.categories[len(known) :])):
                rows = data[name].cat.codes.to_numpy() >= len(known)
                parts = [part for part in self.variables if name in part.columns]
                admit(Unseen(name, new, rows, parts, known))
                stand_in = frame[name].astype(object).mask(rows, known[0])
                data[name] = column.read(stand_in, locate)
        values = {}
        for part, variable in self.variables.items():
            found, new = variable.values(data, self.scope, len(frame))
            told = _rows_of(part, unseen, len(frame))
            rows = np.isnan(found).any(axis=1) & bool(_calls(part, _FACTOR_MAKERS | {"cut"}))
            if new:
                rows |= found[:, 0] >= len(variable.levels)
                codes = np.unique(found[~told & (found[:, 0] >= len(variable.levels)), 0])
                new = [new[int(code) - len(variable.levels)] for code in codes]
            if (rows & ~told).any():
                admit(Unseen(part.name, new, rows & ~told, [part], variable.levels))
            values[part] = np.where((rows | told)[:, None], np.nan, found) if unseen else found
        return values, unseen

    def matrix(
        self,
        frame: pd.DataFrame,
        values: Mapping[Expression, Array],
        locate: Locate,
        allow_nan: bool = False,
        averaged: Sequence[Unseen] = (),
    ) -> Array:
        """Build the design matrix. A variable with an `averaged` level takes the sources' mean."""
        matrix = np.empty((len(frame), len(self.columns)))
        if self.plain:
            where = slice(None) if not self.blocks else list(self.plain.values())
            matrix[:, where] = _plain(frame, list(self.plain), locate)
        with np.errstate(all="ignore"):
            for start, block in self.blocks:
                factors = []
                for key, coding in zip(block, codings(block, self.variables), strict=True):
                    coded = coding.columns(values[key[0]])
                    if averaged:
                        rows = _rows_of(key[0], averaged, len(frame))
                        coded = np.where(rows[:, None], self.means[key], coded)
                    factors.append(coded)
                product = reduce(_products, factors)
                matrix[:, start : start + product.shape[1]] = product
            suspect = np.flatnonzero(~(np.einsum("ij,ij->j", matrix, matrix) < LARGEST**2))
        for j in suspect:
            bad = ~(np.abs(matrix[:, j]) < LARGEST)
            if bad.any() and (not allow_nan or self.columns[j] in self.plain):
                raise infinite(f"Term {self.columns[j]!r}", matrix[:, j], locate)
            matrix[bad, j] = np.nan
        return matrix


def learn_design(
    formula: Formula, scope: Mapping[str, Any], frame: pd.DataFrame, locate: Locate, rows: int
) -> FormulaDesign:
    """Learn the design of a formula from the sources' rows in `frame`.

    `rows` counts the target's rows too, so that a design matrix that would be too large is refused
    before it is built.
    """
    kinds = dict(zip(frame.columns.tolist(), frame.dtypes, strict=True))
    interacting = {part for term in formula.terms if len(term) > 1 for part in term}
    computed = [
        part
        for part in formula.expressions
        if part in interacting or not part.is_column or kinds[part.name].kind not in "fiub"
    ]
    inputs = _learn_columns(computed, frame, locate)
    data = {column.name: column.read(frame[column.name], locate) for column in inputs}
    variables = {part: learn_variable(part, data, scope, len(frame)) for part in computed}
    coded = _codings_of_r([term for term in formula.terms if term[0] in variables], variables)
    _require_room(coded, variables, rows)

    columns: list[str] = []
    blocks, plain, starts = [], {}, []
    by_term = iter(_without_repeats(coded, variables))
    for term in formula.terms:
        starts.append(len(columns))
        if term[0] not in variables:
            plain[term[0].name] = len(columns)
            columns.append(term[0].name)
            continue
        for block in next(by_term):
            blocks.append((len(columns), block))
            names = [coding.names for coding in reversed(codings(block, variables))]
            columns += [":".join(reversed(parts)) for parts in itertools.product(*names)]
    if not columns and formula.terms:
        raise DrolValueError("`formula` gives no covariates: it needs a term that can vary.")
    return FormulaDesign(
        formula, scope, inputs, variables, tuple(blocks), plain, tuple(columns), tuple(starts)
    )


def factor_columns(formula: Formula) -> set[str]:
    """Name the columns that the formula makes into factors, whatever their type."""
    computed = [part for part in formula.expressions if not part.is_column]
    return {name for name, use in _uses(computed, "term").items() if use == "factor"}


def _learn_columns(
    parts: Sequence[Expression], frame: pd.DataFrame, locate: Locate, plain_use: Use = "term"
) -> tuple[Column, ...]:
    uses = _uses(parts, plain_use)
    return tuple(learn_column(name, frame[name], locate, use) for name, use in uses.items())


def _uses(parts: Sequence[Expression], plain_use: Use) -> dict[str, Use]:
    uses = {name: plain_use for part in parts for name in part.columns}
    for part in parts:
        for call in _calls(part, _NUMBER_MAKERS):
            within = {node.id for node in ast.walk(call) if isinstance(node, ast.Name)}
            uses |= dict.fromkeys(within.intersection(uses), "number")
        attributes = (node for node in ast.walk(part.node) if isinstance(node, ast.Attribute))
        timed = (node.value for node in attributes if node.attr == "dt")
        uses |= dict.fromkeys(
            {getattr(node, "id", "") for node in timed}.intersection(uses), "number"
        )
    for call in (call for part in parts for call in _calls(part, _FACTOR_MAKERS)):
        arguments = {getattr(argument, "id", "") for argument in call.args}
        uses |= dict.fromkeys(arguments.intersection(uses), "factor")
    return uses


def _require_room(blocks: list[Block], variables: Mapping[Expression, Variable], rows: int) -> None:
    widths = [width(block, variables) for block in blocks]
    if sum(widths) * rows > MOST_CELLS:
        widest = ":".join(part.name for part, _ in blocks[int(np.argmax(widths))])
        raise DrolValueError(
            f"`formula` expands to {sum(widths):,} columns of {rows:,} rows, and the limit is "
            f"{MOST_CELLS:,} cells. Of its {len(blocks):,} terms, {widest!r} is the widest, with "
            f"{max(widths):,}. Use fewer interactions or levels."
        )


def _calls(part: Expression, names: set[str]) -> list[ast.Call]:
    calls = [node for node in ast.walk(part.node) if isinstance(node, ast.Call)]
    return [call for call in calls if function_name(call) in names]


def _rows_of(part: Expression, unseen: Sequence[Unseen], count: int) -> Array:
    """Mark the rows in which this variable depends on a factor level that no source has."""
    return affected([found for found in unseen if part in found.parts], count)


def _products(first: Array, second: Array) -> Array:
    """Multiply each column of `first` by each of `second`, with the first varying fastest."""
    return (first[:, None, :] * second[:, :, None]).reshape(len(first), -1)


def _plain(frame: pd.DataFrame, names: Sequence[str], locate: Locate) -> Array:
    """Read columns of numbers together. Only those that may be refused are read one by one."""
    positions = tables.positions_of(frame, names)
    dtypes = frame.dtypes.to_numpy()[positions]
    if all(isinstance(dtype, np.dtype) and dtype.kind in "fiub" for dtype in dtypes):
        return tables.float_matrix(frame, positions)
    is_number = np.array([dtype.kind in "fiub" for dtype in dtypes])
    matrix = np.full((len(frame), len(names)), np.nan, order="F")
    matrix[:, is_number] = tables.float_matrix(frame, positions[is_number])
    is_sound = (np.abs(matrix) < LARGEST).all(axis=0)
    for j in np.flatnonzero(~is_sound).tolist():
        matrix[:, j] = Column(names[j], "number").numbers(frame[names[j]], locate)
    return matrix


# A formula's outcome, which is computed on new rows just as it was on the sources.


@dataclass(frozen=True, eq=False)
class Outcome:
    """Unlike a term, it may use the caller's vectors, and summaries such as a median."""

    expression: Expression
    scope: Mapping[str, Any]
    inputs: tuple[Column, ...]
    memory: dict[Any, Any]
    """The summaries, levels and centring that the expression found in the sources."""
    levels: TwoLevels | None = None

    @classmethod
    def learn(
        cls,
        expression: Expression,
        scope: Mapping[str, Any],
        frame: pd.DataFrame,
        kept: Array,
        locate: Locate,
    ) -> tuple["Outcome", Array]:
        """Return the outcome, and its values on the rows of `frame` at the positions `kept`."""
        rows = frame[list(expression.columns)].iloc[kept]
        if expression.is_column and (levels := two_levels([rows.iloc[:, 0]])):
            return cls(expression, scope, (), {}, levels), levels.coded(rows.iloc[:, 0])
        use: Use = "outcome" if expression.is_column else "term"
        outcome = cls(expression, scope, _learn_columns([expression], rows, locate, use), {})
        raw, _ = outcome._evaluated(frame, kept, locate)
        outcome = replace(outcome, levels=two_levels([raw]))
        return outcome, outcome._numbers(raw, len(kept), locate)

    def on_new_rows(self, frame: pd.DataFrame, kept: Array, locate: Locate) -> Array:
        """Refuse an outcome that depends on the other rows in a way that cannot be remembered."""
        outcome = replace(self, memory=dict(self.memory))
        raw, is_foreign = outcome._evaluated(frame, kept, locate)
        values = self._numbers(raw, len(kept), locate)
        for rows in telling_subsets([values]) if is_foreign else ():
            rows = np.unique(rows)
            try:
                alone = self._numbers(
                    outcome._evaluated(frame, kept[rows], locate)[0], len(rows), locate
                )
            except DrolError:
                alone = np.full(len(rows), np.nan)
            if not np.allclose(alone, values[rows], 1e-9, 1e-9 * np.abs(values).max()):
                raise DrolValueError(
                    f"The outcome {self.expression.name!r} depends on other rows, so it would mean "
                    "something else here than in the fit. Compute it yourself, and pass it as `y`."
                )
        return values

    def _evaluated(self, frame: pd.DataFrame, kept: Array, locate: Locate) -> tuple[Any, bool]:
        data = {own.name: own.read(frame[own.name].iloc[kept], locate) for own in self.inputs}
        rows = LabelledRows(frame.index, kept)
        return evaluate(self.expression, data, self.scope, self.memory, len(kept), rows)

    def _numbers(self, raw: Any, count: int, locate: Locate) -> Array:
        if self.levels is not None and holds_labels(raw) and len(raw) == count:
            raw = self.levels.coded(raw)
        values = outcome_values(self.expression, raw, count)
        if not np.all(np.abs(values) < LARGEST):
            raise infinite(f"The outcome {self.expression.name!r}", values, locate)
        return values
