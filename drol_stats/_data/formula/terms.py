"""Expand a formula's syntax tree into its outcome and its terms, by R's algebra of terms."""

import ast
import math
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import NoReturn

from drol_stats._data.formula.syntax import Token, function_name, parse, tokens
from drol_stats._messages import DrolTypeError, DrolValueError

MOST_TERMS = 100_000
"""One product or power may expand to this many terms. `(.)^2` on 100 columns has 5050."""


@dataclass(frozen=True)
class Expression:
    """This is a variable of a formula: a column, or an expression computed from `columns`."""

    name: str
    columns: tuple[str, ...]
    node: ast.expr = field(compare=False)

    @property
    def is_column(self) -> bool:
        return isinstance(self.node, ast.Name) and bool(self.columns)


Term = tuple[Expression, ...]
_Terms = dict[frozenset[Expression], Term]  # an ordered set, in which a:b and b:a are one term


@dataclass(frozen=True, eq=False)
class Formula:
    """This is a parsed formula. Its terms are in R's order: main effects first, then by degree."""

    text: str
    outcome: Expression
    terms: tuple[Term, ...]
    offsets: tuple[Expression, ...] = ()
    removed: tuple[Expression, ...] = ()
    """These are the variables of the terms that follow a minus."""

    @cached_property
    def expressions(self) -> tuple[Expression, ...]:
        return tuple(dict.fromkeys(part for term in (*self.terms, self.offsets) for part in term))

    @cached_property
    def used(self) -> tuple[str, ...]:
        """The columns that the right side needs."""
        return tuple(dict.fromkeys(name for part in self.expressions for name in part.columns))


def read_formula(text: object, columns: Sequence[str], reserved: Collection[str]) -> Formula:
    """Parse a formula and expand its terms.

    A dot stands for all the `columns` except those of the outcome and the `reserved` ones.
    """
    if not isinstance(text, str):
        raise DrolTypeError(f"`formula` must be text such as 'y ~ x', not {type(text).__name__}.")
    known = dict.fromkeys(columns)
    try:
        left, right = parse(text, known)
        outcome = _expression(left, known)
        dot = [name for name in known if name not in reserved and name not in outcome.columns]
        algebra = _Algebra(known, dot)
        terms = sorted(algebra.terms(right).values(), key=len)
    except RecursionError:
        raise DrolValueError("`formula` nests too deeply. Compute that term beforehand.") from None
    if not algebra.intercept:
        raise DrolValueError(
            "`formula` removes the intercept, but every source model has one. Drop `0` or `- 1`."
        )
    offsets = [term for term in terms if any(_is_offset(part.node) for part in term)]
    for term in offsets:
        if len(term) > 1:
            raise DrolValueError(
                f"`formula` has an offset in {':'.join(part.name for part in term)!r}. It has no "
                "coefficient, so it cannot interact. Add it by itself: y ~ a * b + offset(o)."
            )
    terms = [term for term in terms if term not in offsets]
    formula = Formula(
        text, outcome, tuple(terms), tuple(term[0] for term in offsets), tuple(algebra.removed)
    )
    if len(outcome.columns) == 1 and outcome.columns[0] in formula.used:
        raise DrolValueError(f"`formula` has the outcome {outcome.columns[0]!r} on both sides.")
    return formula


def _expression(node: ast.expr, known: Collection[str]) -> Expression:
    node = node.elts[0] if isinstance(node, ast.Set) and len(node.elts) == 1 else node  # {a + b}
    parts = list(ast.walk(node))
    called = [part.func for part in parts if isinstance(part, ast.Call)]
    names = [part.id for part in parts if isinstance(part, ast.Name) and part not in called]
    return Expression(ast.unparse(node), tuple(n for n in dict.fromkeys(names) if n in known), node)


@dataclass
class _Algebra:
    known: Collection[str]
    dot: list[str]
    intercept: bool = True
    removed: dict[Expression, None] = field(default_factory=dict)

    def terms(self, node: ast.expr, sign: bool = True) -> _Terms:
        """Expand a sum or difference of terms.

        `sign` is False inside a part that is being removed, where 1 and 0 exchange their meanings.
        """
        parts = []
        while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
            parts.append((node.right, isinstance(node.op, ast.Add)))
            node = node.left
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.UAdd | ast.USub):
            parts.append((node.operand, isinstance(node.op, ast.UAdd)))
            total: _Terms = {}
        else:
            total = self.product(node, sign)
        for part, added in reversed(parts):
            if not added and _is_offset(part):
                _refuse(part, "R would add this offset. Put the sign inside: + offset(-o).")
            if not added and (_is_vector(part) or isinstance(part, ast.Tuple)):
                _refuse(part, "Remove each column by itself: y ~ . - a - b.")
            for key, term in self.terms(part, sign == added).items():
                if added:
                    total.setdefault(key, term)
                else:
                    total.pop(key, None)
                    self.removed |= dict.fromkeys(term)
        return total

    def product(self, node: ast.expr, sign: bool) -> _Terms:
        match node:
            case ast.Constant(value=value) if value is ...:
                return _unique((Expression(n, (n,), ast.Name(n, ast.Load())),) for n in self.dot)
            case ast.Constant(value=0 | 1):
                self.intercept = bool(node.value) == sign
                return {}
            case ast.Slice(lower=ast.expr() as left, upper=ast.expr() as right):
                return _cross(self.factors(left), self.factors(right))
            case ast.BinOp(left, ast.Mult(), right):
                first, second = self.factors(left), self.factors(right)
                return _unique([*first.values(), *second.values(), *_cross(first, second).values()])
            case ast.BinOp(left, ast.Div(), right):
                outer = self.factors(left)
                nested = _cross(_merged(outer), self.factors(right))
                return _unique([*outer.values(), *nested.values()])
            case ast.Compare(left, [ast.In()], [right]) if not _is_vector(right):
                return _cross(self.factors(left), _merged(self.factors(right)))
            case ast.BinOp(left, ast.Pow(), ast.Constant(value=int(degree))) if degree > 0:
                return _power(self.factors(left), degree)
            case ast.BinOp(op=ast.BitOr()):
                _refuse(node, "There are no random effects. For a logical 'or', wrap it in I().")
            case ast.Constant(value=value) if str(value) in self.known:
                _refuse(node, "For the column of that name, put it in backticks.")
            case ast.Constant() | ast.BinOp(op=ast.Pow()) | ast.Compare(ops=[ast.In()]):
                _refuse(node, "To compute with numbers, wrap the term in I().")
        return _unique([(_expression(node, self.known),)])

    def factors(self, node: ast.expr) -> _Terms:
        """Expand one side of a product, where a number has no meaning."""
        found = self.terms(node)
        if not found:
            _refuse(node, "It is part of a product; to compute with numbers, wrap that in I().")
        return found


def _is_offset(node: ast.expr) -> bool:
    return getattr(getattr(node, "func", None), "id", "") == "offset"


def _is_vector(node: ast.expr) -> bool:
    return isinstance(node, ast.List) or function_name(node) == "c"


def _unique(terms: Iterable[Term]) -> _Terms:
    found: _Terms = {}
    for term in terms:
        found.setdefault(frozenset(term), term)
    return found


def _merged(terms: _Terms) -> _Terms:
    return _unique([tuple(dict.fromkeys(part for term in terms.values() for part in term))])


def _cross(first: _Terms, second: _Terms, checked: bool = False) -> _Terms:
    if not checked:
        shared = len(first.keys() & second.keys())
        _require_few(len(first) * len(second) - math.comb(shared, 2))
    return _unique(tuple(dict.fromkeys(a + b)) for a in first.values() for b in second.values())


def _power(base: _Terms, degree: int) -> _Terms:
    degree, variables = min(degree, len(base), 64), len(frozenset().union(*base))
    _require_few(min(sum(math.comb(len(base), k + 1) for k in range(degree)), 2**variables))
    total = base
    for _ in range(degree - 1):
        total = _cross(total, base, checked=True)
    return total


def _require_few(count: int) -> None:
    if count > MOST_TERMS:
        raise DrolValueError(
            f"An interaction in `formula` expands to {count:,} terms, and the limit is "
            f"{MOST_TERMS:,}. Lower its degree, or name the columns that interact."
        )


def _refuse(node: ast.expr, advice: str) -> NoReturn:
    raise DrolValueError(f"`formula` has {ast.unparse(node)!r}, which is not a term. {advice}")


# Update a formula as R's `update` does: a dot stands for the same side of the old formula.


def updated_formula(old: Formula, new: object, columns: Collection[str]) -> str:
    if not isinstance(new, str):
        raise DrolTypeError(
            f"`formula` must be text such as '. ~ . + x', not {type(new).__name__}."
        )
    old_left, old_right = _sides(old.text, columns)
    new_left, new_right = _sides(new, columns)
    outcome = _text(old.text, old_left)
    left = _filled(new, new_left, outcome, len(old_left) == 1) or outcome
    covariates = _text(old.text, old_right)
    if any(token.is_sign(".") for token in old_right):
        # The old dot left out the old outcome, and must go on doing so.
        still_outcome = read_formula(f"{left} ~ 1", list(columns), ()).outcome.columns
        covariates += "".join(f" - `{c}`" for c in old.outcome.columns if c not in still_outcome)
    return (
        f"{left} ~ {_filled(new, new_right, covariates, len(old_right) == 1 and covariates != '.')}"
    )


def names_in(formula: str, columns: Collection[str]) -> set[str]:
    """Return every word in the formula that could name a column or a variable of the caller's."""
    words = {t.text for t in tokens(formula, columns) if t.kind in ("word", "quoted")}
    return words | {word.partition(".")[0] for word in words}


def _sides(formula: str, columns: Collection[str]) -> tuple[list[Token], list[Token]]:
    found = list(tokens(formula, columns))
    tilde = next((k for k, token in enumerate(found) if token.is_sign("~")), None)
    if tilde is None:
        raise DrolValueError(f"`formula` needs a `~`, as in '. ~ . + x', but it is {formula!r}.")
    return found[:tilde], found[tilde + 1 :]


def _text(formula: str, side: list[Token], replaced: dict[int, str] | None = None) -> str:
    """Return one side of a formula as text, on one line and without comments."""
    gaps = ["", *(" " * (after.start > before.end) for before, after in pairwise(side))]
    words = [(replaced or {}).get(k, formula[t.start : t.end]) for k, t in enumerate(side)]
    return "".join(map(str.__add__, gaps, words))


def _filled(formula: str, side: list[Token], old: str, is_one_name: bool) -> str:
    """Return the side with `old` in place of each dot.

    `old` is put in brackets unless it is a single name or leads a sum.
    """
    replaced = {}
    for k, token in enumerate(side):
        is_attribute = k and (side[k - 1].kind != "sign" or side[k - 1].is_sign(")", "]"))
        if token.is_sign(".") and not is_attribute:
            leads_sum = k == 0 and (len(side) == 1 or side[1].is_sign("+", "-"))
            replaced[k] = old if is_one_name or leads_sum else f"({old})"
    return _text(formula, side, replaced)
