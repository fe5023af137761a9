"""Parse a formula's text, with R's operator precedence.

The tree is made of Python's own nodes, so Python's spellings (`x**2`, `np.log(x)`, lists, lambdas)
stand beside R's, and `ast.unparse` names the terms. A name's `id` is its text, whatever that holds.
"""

import ast
import re
from collections.abc import Callable, Collection, Iterator
from typing import Any, NamedTuple, NoReturn

from drol_stats._messages import DrolValueError

# Cut a formula's text into tokens. The columns' names settle any doubtful cut.

_TOKEN = re.compile(
    r"""(?P<skipped>\s+|\#[^\n]*)
    |(?P<number>(?:\d+(?:_\d+)*\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)L?
    |(?P<text>[rR]?(?:'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"))
    |`(?P<quoted>[^`]*)`
    |(?P<word>(?:(?:base|stats|splines):::?|[^\W\d][\w.]*:::?(?=[\w.]+\())?[^\W\d][\w.]*)
    |(?P<sign>%in%|%/%|%\*%|%%|\*\*|//|[<>=!]=|&&|\|\||\S)""",
    re.VERBOSE,
)
_RUN = re.compile(r"[\w.]+")
_NUMBER_IN_R = re.compile(r"(\d+\.?\d*|\.\d+)([eE]\d+)?L?")
_KEYWORDS = {"and", "or", "not", "in", "if", "else", "for", "lambda"}


class Token(NamedTuple):
    kind: str
    text: str
    start: int
    end: int

    def is_sign(self, *signs: str) -> bool:
        return self.kind == "sign" and self.text in signs


def tokens(formula: str, columns: Collection[str]) -> Iterator[Token]:
    position, follows_operand = 0, False
    while found := _TOKEN.match(formula, position):
        kind = str(found.lastgroup)
        token = Token(kind, found[kind], position, found.end())
        run = _RUN.match(formula, position)
        if kind != "word" and run and not follows_operand and _is_name(run[0], columns):
            token = Token("word", run[0], position, run.end())
        elif kind == "word" and token.text in _KEYWORDS and token.text not in columns:
            token = token._replace(kind="sign")
        position = token.end
        if token.kind != "skipped":
            follows_operand = token.kind != "sign" or token.is_sign(")", "]", "}")
            yield token


def _is_name(run: str, columns: Collection[str]) -> bool:
    """Say whether text that starts with a dot or a digit is a name, as `.z` and `2019_q1` are."""
    if run == "." or _NUMBER_IN_R.fullmatch(run):
        return False
    parts = run.split(".")
    if any(".".join(parts[:end]) in columns for end in range(1, len(parts) + 1)):
        return not parts[0].isdigit() or run in columns
    return re.match(r"\.[^\W\d]", run) is not None


_CONSTANTS = {"True": True, "False": False, "None": None}
_COMPARISONS = {
    "==": ast.Eq, "!=": ast.NotEq, "<": ast.Lt, "<=": ast.LtE, ">": ast.Gt, ">=": ast.GtE,
    "in": ast.In, "%in%": ast.In,
}  # fmt: skip
_OPERATORS = {
    "|": ast.BitOr, "&": ast.BitAnd, "+": ast.Add, "-": ast.Sub, "*": ast.Mult, "/": ast.Div,
    "%": ast.Mod, "%%": ast.Mod, "//": ast.FloorDiv, "%/%": ast.FloorDiv, "@": ast.MatMult,
    "%*%": ast.MatMult, "^": ast.Pow, "**": ast.Pow,
}  # fmt: skip
_INFIX = {
    sign: power
    for power, signs in {
        1: "if", 2: "or", 3: "and", 4: "|", 5: "&", 7: "== != < <= > >= in", 8: "+ -",
        9: "* / % // @", 10: "%% %/% %in% %*%", 11: ":", 13: "^ **", 14: "( [ .",
    }.items()
    for sign in signs.split()
}  # fmt: skip
_PREFIX = {
    "not": (3, ast.Not), "!": (6, ast.Invert), "-": (12, ast.USub), "+": (12, ast.UAdd),
    "~": (12, ast.Invert),
}  # fmt: skip


def parse(formula: str, columns: Collection[str]) -> tuple[ast.expr, ast.expr]:
    """Parse both sides. R's `a:b` is a slice, `a %in% b` is `a in b`, and the dot is `...`."""
    parser = _Parser(formula, columns)
    if parser.at("~") or not any(token.is_sign("~") for token in parser.tokens):
        raise DrolValueError(f"`formula` needs an outcome, as in 'y ~ x', but it is {formula!r}.")
    left = parser.expression()
    parser.expect("~")
    right = parser.expression()
    if parser.tokens[parser.position].kind != "end":
        parser.fail()
    return left, right


class _Parser:
    """This is a Pratt parser: an operator's right operand is all that binds more tightly."""

    def __init__(self, formula: str, columns: Collection[str]) -> None:
        self.formula, self.columns, self.position = formula, columns, 0
        self.tokens = [*tokens(formula, columns), Token("end", "", len(formula), len(formula))]
        binders = re.findall(r"\blambda\b([^:]*):|\bfor\b(.*?)\bin\b", formula)
        self.bound = set(re.findall(r"\w+", str(binders)))

    def at(self, *signs: str, ahead: int = 0) -> bool:
        token = self.tokens[min(self.position + ahead, len(self.tokens) - 1)]
        return token.is_sign(*signs)

    def take(self, sign: str) -> bool:
        found = self.at(sign)
        self.position += found
        return found

    def expect(self, sign: str) -> None:
        if not self.take(sign):
            self.fail()

    def fail(self) -> NoReturn:
        token = self.tokens[self.position]
        before = self.formula[: token.end].strip()[-30:]
        what = "it ends too soon" if token.kind == "end" else f"{token.text!r} is out of place"
        raise DrolValueError(
            f"`formula` cannot be read: {what}, at {before!r}. Put odd names in backticks."
        )

    def expression(self, floor: int = 0, colon: bool = True) -> ast.expr:
        """Parse an expression whose operators bind more tightly than the precedence `floor`.

        `colon` is False where a colon belongs to a dict or a subscript.
        """
        left = self.operand(colon)
        while True:
            kind, sign, *_ = self.tokens[self.position]
            power = _INFIX.get(sign, 0) if kind == "sign" and (colon or sign != ":") else 0
            if power <= floor:
                return left
            self.position += 1
            left = self.infix(left, sign, power, colon)

    def infix(self, left: ast.expr, sign: str, power: int, colon: bool) -> ast.expr:
        if sign == "(":
            return self.call(left)
        if sign == "[":
            index = self.items("]", self.subscript)
            return ast.Subscript(left, index[0] if len(index) == 1 else _tuple(index), ast.Load())
        if sign == ".":
            return _attributes(left, self.word().split("."))
        right = self.expression(power - (sign in ("^", "**")), colon)
        if sign == "if":
            self.expect("else")
            return ast.IfExp(right, left, self.expression(0, colon))
        if sign in ("and", "or"):
            return ast.BoolOp(ast.And() if sign == "and" else ast.Or(), [left, right])
        if sign == ":":
            return ast.Slice(left, right)
        if sign in _OPERATORS:
            return ast.BinOp(left, _OPERATORS[sign](), right)
        chain = ast.Compare(left, [_COMPARISONS[sign]()], [right])
        while sign != "%in%" and self.at("==", "!=", "<", "<=", ">", ">="):
            chain.ops.append(_COMPARISONS[self.tokens[self.position].text]())
            self.position += 1
            chain.comparators.append(self.expression(power, colon))
        return chain

    def operand(self, colon: bool) -> ast.expr:
        kind, text, *_ = self.tokens[self.position]
        if kind == "end" or (kind == "sign" and text not in (*_PREFIX, *"([{.", "lambda")):
            self.fail()
        self.position += 1
        if kind == "number":
            return ast.Constant(float(text) if re.search("[.eE]", text) else int(text))
        if kind == "text":
            return ast.Constant(_string(text))
        if kind == "quoted":
            return ast.Name(text, ast.Load())
        if kind == "word":
            return self.name(text)
        if text in _PREFIX:
            power, operator = _PREFIX[text]
            return ast.UnaryOp(operator(), self.expression(power, colon))
        if text == "lambda":
            names = [ast.arg(name) for name in self.items(":", self.word)]
            return ast.Lambda(ast.arguments([], names, None, [], [], None, []), self.expression())
        return ast.Constant(...) if text == "." else self.bracketed(text)

    def name(self, word: str) -> ast.expr:
        """Parse a dotted name, such as `PM2.5.abs`, as a column followed by attributes.

        The column is the longest dotted prefix that names one.
        """
        if "::" in word:
            return ast.Name(word.replace(":::", "::"), ast.Load())
        parts = word.split(".")
        for end in range(len(parts) - self.at("("), 0, -1):
            if (start := ".".join(parts[:end])) in self.columns or start in self.bound:
                return _attributes(ast.Name(start, ast.Load()), parts[end:])
        return ast.Constant(_CONSTANTS[word]) if word in _CONSTANTS else ast.Name(word, ast.Load())

    def bracketed(self, opening: str) -> ast.expr:
        if opening == "{":
            pairs = self.items("}", self.pair)
            keys, values = [key for key, _ in pairs], [value for _, value in pairs]
            if any(value is None for value in values):
                return ast.Set(keys)
            return ast.Dict(keys, values)
        items = self.items(")" if opening == "(" else "]", self.element)
        alone = len(items) == 1 and not self.at(",", ahead=-2)
        if opening == "(":
            return items[0] if alone else _tuple(items)
        if alone and isinstance(items[0], ast.GeneratorExp):
            return ast.ListComp(items[0].elt, items[0].generators)
        return ast.List(items, ast.Load())

    def call(self, function: ast.expr) -> ast.expr:
        given = self.items(")", self.argument)
        plain = [item for item in given if isinstance(item, ast.expr)]
        if getattr(function, "id", "") == "Q" and [type(item) for item in given] == [ast.Constant]:
            return ast.Name(str(given[0].value), ast.Load())  # patsy's way to quote a name
        return ast.Call(function, plain, [item for item in given if isinstance(item, ast.keyword)])

    def items(self, closing: str, item: Callable[[], Any]) -> list[Any]:
        found = []
        while not self.take(closing):
            found.append(item())
            if not self.at(closing):
                self.expect(",")
        return found

    def argument(self) -> ast.expr | ast.keyword:
        if self.take("**"):
            return ast.keyword(None, self.expression())
        if not self.at("=", ahead=1):
            return self.element()
        name = self.word()
        self.expect("=")
        return ast.keyword(name, self.expression())

    def element(self) -> ast.expr:
        if self.take("*"):
            return ast.Starred(self.expression(), ast.Load())
        value, loops = self.expression(), []
        while self.take("for"):
            names: list[ast.expr] = [ast.Name(n, ast.Store()) for n in self.items("in", self.word)]
            target = names[0] if len(names) == 1 else ast.Tuple(names, ast.Store())
            over = self.expression(1)
            loops.append(
                ast.comprehension(target, over, [self.expression(1)] if self.take("if") else [], 0)
            )
        return ast.GeneratorExp(value, loops) if loops else value

    def pair(self) -> tuple[ast.expr, ast.expr | None]:
        return self.expression(colon=False), self.expression() if self.take(":") else None

    def subscript(self) -> ast.expr:
        if self.at(","):
            raise DrolValueError(
                "`formula` has R's indexing of a matrix, such as [, 1]. A term with one column, as "
                "scale(x), needs none; otherwise compute that column beforehand."
            )
        parts: list[Any] = []
        while not parts or (len(parts) < 3 and self.take(":")):
            blank = self.at(":") or (parts and self.at(",", "]"))
            parts.append(None if blank else self.expression(colon=False))
        return parts[0] if len(parts) == 1 else ast.Slice(*parts)

    def word(self) -> str:
        if self.tokens[self.position].kind != "word":
            self.fail()
        self.position += 1
        return self.tokens[self.position - 1].text


def function_name(node: ast.AST) -> str:
    """Name the function called, without R's package. Any other node gives an empty name."""
    return getattr(getattr(node, "func", None), "id", "").rpartition("::")[2]


def _string(text: str) -> str:
    try:
        return str(ast.literal_eval(text))
    except (SyntaxError, ValueError):
        raise DrolValueError(
            f"`formula` has the text {text}, with a backslash or a line break that cannot be read. "
            "Write a backslash twice."
        ) from None


def _attributes(value: ast.expr, names: list[str]) -> ast.expr:
    for name in names:
        value = ast.Attribute(value, name, ast.Load())
    return value


def _tuple(items: list[ast.expr]) -> ast.expr:
    return ast.Tuple(items, ast.Load())
