"""Update a formula as R's `update` does: a dot stands for the same side of the old formula."""

from collections.abc import Collection
from itertools import pairwise

from drol_stats._errors import DrolTypeError, DrolValueError
from drol_stats._inputs.formula.terms import Formula, read_formula
from drol_stats._inputs.formula.tokens import Token, tokens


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
