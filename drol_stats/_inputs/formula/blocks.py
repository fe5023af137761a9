"""Decide how each term's factors are coded, so that the design spans what R's does."""

import itertools
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence

from drol_stats._errors import DrolValueError
from drol_stats._inputs.formula.terms import Expression, Term
from drol_stats._inputs.formula.variables import Coding, Variable

Block = tuple[tuple[Expression, bool], ...]
"""A block is a product of variables, each with a flag that says if its coding is the reduced one.

A factor's full coding has an indicator for each level, and its reduced coding has contrasts.
"""


def codings_of_r(terms: Sequence[Term], variables: Mapping[Expression, Variable]) -> list[Block]:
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


def without_repeats(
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
