"""Text to expression trees. The text is only ever matched, never run."""

import re
from collections.abc import Callable
from fractions import Fraction
from typing import NoReturn

from symslds.model.text.discrete import COMPARISONS
from symslds.model.text.expression import FUNCTIONS, Expression, Name, Number, Operation
from symslds.support import limits
from symslds.support.errors import CHAINED_POWERS, SymsldsError, quoted, unknown, warn

_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)"
    r"|(?P<name>[^\W\d]\w*|`[^`]+`)"
    r"|(?P<sign>\*\*|[=<>!~]=|\S)"
)
_SPELLINGS = {"**": "^", "−": "-", "–": "-", "×": "*", "·": "*"}
_SPELLINGS |= {"~=": "!=", "≠": "!=", "≤": "<=", "≥": ">="}
_ARGUMENT_COUNTS = dict.fromkeys([*FUNCTIONS, "floor"], 1) | {"min": 2, "max": 2}

# A tree and its depth.
_Parsed = tuple[Expression, int]


def parse_scalar(text: str) -> Expression:
    """A formula in numbers, names, `+ - * / % ^ **`, comparisons and the functions."""
    return _FormulaParser(text).whole()


class _FormulaParser:
    """Recursive descent: comparison > sum > product > signed > power > atom."""

    def __init__(self, text: str) -> None:
        if len(text) > limits.EXPRESSION_CHARACTERS:
            raise SymsldsError(
                f"an expression of {len(text):,} characters is past the limit of "
                f"{limits.EXPRESSION_CHARACTERS:,}"
            )
        self.text = text
        self.tokens = [
            (match.lastgroup, _SPELLINGS.get(match[0], match[0]), match.start())
            for match in _TOKEN.finditer(text)
        ]
        self.tokens.append(("end", "", len(text)))
        self.position = self.nesting = 0

    def whole(self) -> Expression:
        parsed = self.comparison()
        kind, token, _ = self.tokens[self.position]
        if token == "," and re.search(r"[0-9],[0-9]", self.text):
            self.fail("a decimal comma or a thousands separator? Write numbers like 1234.5")
        if kind in ("number", "name") or token == "(":
            self.fail(f"expected an operator before {quoted(token)}; a product needs '*'")
        if token == "=":
            self.fail("unexpected '='; equality is written with '=='")
        if kind != "end":
            self.fail(f"unexpected {quoted(token)}")
        return parsed[0]

    def comparison(self) -> _Parsed:
        """A chain such as `10 < n <= 20` is 1 where every link holds."""
        parsed = left = self.sum()
        while sign := self.take(*COMPARISONS):
            link = self.operation(sign, left, right := self.sum())
            parsed = link if parsed is left else self.operation("*", parsed, link)
            left = right
        return parsed

    def sum(self) -> _Parsed:
        return self.chain(self.product, "+", "-")

    def product(self) -> _Parsed:
        return self.chain(self.signed, "*", "/", "%")

    def chain(self, operand: Callable[[], _Parsed], *signs: str) -> _Parsed:
        parsed = operand()
        while sign := self.take(*signs):
            parsed = self.operation(sign, parsed, operand())
        return parsed

    def signed(self, in_exponent: bool = False) -> _Parsed:
        self.nesting += 1
        self.check_depth(self.nesting)
        sign = self.take("+", "-")
        parsed = self.signed(in_exponent) if sign else self.power(in_exponent)
        self.nesting -= 1
        return self.operation("negate", parsed) if sign == "-" else parsed

    def power(self, in_exponent: bool) -> _Parsed:
        parsed = self.atom()
        if not self.take("^"):
            return parsed
        if in_exponent:
            warn(f"in {quoted(self.text)}, {CHAINED_POWERS}")
        return self.operation("^", parsed, self.signed(in_exponent=True))

    def atom(self) -> _Parsed:
        kind, token, _ = self.tokens[self.position]
        if self.take("("):
            return self.closed(self.comparison())
        if kind not in ("number", "name"):
            if self.text.rstrip().endswith("%") and not token:
                self.fail("% is the remainder of a division; for 90% write 0.9")
            self.fail(
                f"expected a number, a name or '(', got {quoted(token) if token else 'the end'}"
            )
        if kind == "number":
            return self.number(token), 1
        self.position += 1
        return self.call(token) if self.take("(") else (Name(token.strip("`")), 1)

    def number(self, token: str) -> Number:
        exponent = token.lower().partition("e")[2]
        if len(token) > limits.NUMBER_DIGITS or abs(int(exponent or 0)) > limits.NUMBER_DIGITS:
            self.fail(f"a number is past the limit of {limits.NUMBER_DIGITS:,} digits")
        self.position += 1
        return Number(Fraction(token))

    def call(self, function: str) -> _Parsed:
        if function not in _ARGUMENT_COUNTS:
            self.position -= 2
            self.fail(unknown("function", function, _ARGUMENT_COUNTS))
        operands = [self.comparison()]
        while self.take(","):
            operands.append(self.comparison())
        if len(operands) != (expected := _ARGUMENT_COUNTS[function]):
            self.fail(f"{function} takes {expected} argument(s), got {len(operands)}")
        return self.closed(self.operation(function, *operands))

    def closed(self, parsed: _Parsed) -> _Parsed:
        if not self.take(")"):
            self.fail("expected ')' or an operator")
        return parsed

    def operation(self, sign: str, *operands: _Parsed) -> _Parsed:
        depth = 1 + max(depth for _, depth in operands)
        self.check_depth(depth)
        return Operation(sign, tuple(tree for tree, _ in operands)), depth

    def take(self, *signs: str) -> str:
        kind, token, _ = self.tokens[self.position]
        if kind != "sign" or token not in signs:
            return ""
        self.position += 1
        return token

    def check_depth(self, depth: int) -> None:
        if depth > limits.EXPRESSION_DEPTH:
            self.fail(f"the expression is past the limit of {limits.EXPRESSION_DEPTH} levels")

    def fail(self, problem: str) -> NoReturn:
        column = self.tokens[self.position][2] + 1
        raise SymsldsError(f"in {quoted(self.text)} at character {column}: {problem}")
