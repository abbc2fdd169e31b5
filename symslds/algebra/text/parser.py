"""Tokens to trees. Plain formulas and LaTeX have their own tokenisers, and share this grammar."""

from dataclasses import dataclass
from itertools import count
from typing import NoReturn

from symslds.algebra import limits
from symslds.algebra.text.tree import FUNCTIONS, RELATIONS, Chain, Tree
from symslds.support.errors import CHAINED_POWERS, SymsldsError, quoted, warn
from symslds.support.limits import NUMBER_DIGITS

_CLOSING = {"(": ")", "[": "]"}
TRANSPOSES = ("'", "^T", "prime")


@dataclass(frozen=True)
class Token:
    """`kind` is number, name, function, operator, power, tree or sign. `place` starts any message.

    A function has its arguments in brackets. An operator, such as LaTeX's sum sign, acts on the
    product after it. `operands` are the indices of a name or a sum, or a derivative's variable.
    A power is a superscript, with its exponent for its text. A tree is a factor that has been
    parsed already, and is its own one operand.
    """

    kind: str
    text: str
    place: str
    operands: tuple[Tree, ...] = ()
    after_space: bool = False


def parse(tokens: list[Token], end: str) -> Chain:
    """`end` is the place of the formula's end."""
    return _Parser([*tokens, Token("end", "", end)]).chain()


class _Parser:
    """Recursive descent: chain > sum > Kronecker product > product > signed > power > atom."""

    def __init__(self, tokens: list[Token]) -> None:
        self.tokens, self.position, self.depth = tokens, 0, 0
        self.sum_signs: list[Token] = []  # LaTeX's, in the terms read so far

    @property
    def next(self) -> Token:
        return self.tokens[self.position]

    def take(self, *signs: str) -> str:
        if self.next.kind != "sign" or self.next.text not in signs:
            return ""
        self.position += 1
        return self.tokens[self.position - 1].text

    def fail(self, problem: str, token: Token | None = None) -> NoReturn:
        raise SymsldsError(f"{(token or self.next).place}: {problem}")

    def check_depth(self, more: int = 0) -> None:
        if self.depth + more > limits.LEVELS:
            self.fail(f"the formula is past the limit of {limits.LEVELS} levels")

    def chain(self) -> Chain:
        sides, relations = [self.sum()], []
        while relation := self.take(*RELATIONS):
            relations.append(relation)
            sides.append(self.sum())
        if self.next.text in _CLOSING.values():
            self.fail(f"this {quoted(self.next.text)} closes no bracket")
        if self.next.text == "," and self.tokens[self.position - 1].kind == "number":
            self.fail("a decimal comma or a thousands separator? Write numbers like 1234.5")
        if self.next.kind != "end":
            self.fail(f"unexpected {quoted(self.next.text)}")
        return Chain(tuple(sides), tuple(relations))

    def sum(self) -> Tree:
        earlier = len(self.sum_signs)
        terms = [self.kronecker()]
        while sign := self.take("+", "-"):
            start, ended = self.next, {str(i) for t in self.sum_signs[earlier:] for i in t.operands}
            term = self.kronecker()
            if ended & term.free_indices():
                self.fail("it is not clear whether this term is in the sum; add brackets", start)
            terms.append(Tree("negative", (term,)) if sign == "-" else term)
        del self.sum_signs[earlier:]
        return Tree("sum", tuple(terms)) if len(terms) > 1 else terms[0]

    def kronecker(self) -> Tree:
        node, levels = self.product(), 0
        while self.take("⊗"):
            self.check_depth(levels := levels + 1)
            node = Tree("call", (node, self.product()), "kron")
        return node

    def starts_factor(self) -> bool:
        return self.next.kind not in ("sign", "power", "end") or self.next.text in _CLOSING

    def product(self) -> Tree:
        factors = [self.signed()]
        while True:
            if sign := self.take("*", "/"):
                factor = self.signed()
                factors.append(Tree("divisor", (factor,)) if sign == "/" else factor)
            elif self.starts_factor():
                if self.next.kind == "number" and self.tokens[self.position - 1].kind in (
                    "number",
                    "name",
                ):
                    self.fail(f"expected an operator before {quoted(self.next.text)}")
                factor = self.signed()
                divided = factors[-1].kind == "divisor"
                factors.append(Tree("after_divisor", (factor,)) if divided else factor)
            else:
                return Tree("product", tuple(factors)) if len(factors) > 1 else factors[0]

    def signed(self, in_exponent: bool = False) -> Tree:
        self.depth += 1
        self.check_depth()
        sign = self.take("+", "-")
        node = self.signed(in_exponent) if sign else self.power(in_exponent)
        self.depth -= 1
        return Tree("negative", (node,)) if sign == "-" else node

    def power(self, in_exponent: bool) -> Tree:
        """A transpose after an exponent is of the whole power: A^-1' is (A^-1)'."""
        node = self.atom()
        for levels in count(1):
            self.check_depth(levels - 1)
            place = self.next.place
            if self.take("^"):
                if in_exponent:
                    warn(f"{place}: {CHAINED_POWERS}")
                node = Tree("power", (node, self.signed(in_exponent=True)))
            elif in_exponent:
                break
            elif sign := self.take(*TRANSPOSES):
                node = Tree("transpose", (node,), sign)
            elif self.next.kind == "power":
                node = Tree("power", (node, self.number(self.next)))
                self.position += 1
            else:
                break
        return node

    def number(self, token: Token) -> Tree:
        exponent = token.text.lower().partition("e")[2]
        if len(token.text) > NUMBER_DIGITS or abs(int(exponent or 0)) > NUMBER_DIGITS:
            self.fail(f"a number is past the limit of {NUMBER_DIGITS:,} digits", token)
        return Tree("number", text=token.text)

    def atom(self) -> Tree:
        token = self.next
        if not self.starts_factor():
            got = quoted(token.text) if token.text else "the end"
            self.fail(f"expected a number, a name or '(', got {got}")
        self.position += 1
        match token.kind:
            case "number":
                return self.number(token)
            case "name":
                return Tree("name", token.operands, token.text)
            case "tree":
                return token.operands[0]
            case "function":
                return self.call(token)
            case "operator":
                return self.operator(token)
        return self.blocks(token) if token.text == "[" else self.group(token)

    def close(self, opening: Token) -> None:
        if self.take(_CLOSING[opening.text]):
            return
        if self.next.kind == "end" or self.next.text in (*RELATIONS, *_CLOSING.values()):
            self.fail(f"this bracket is not closed: expected {_CLOSING[opening.text]!r}", opening)
        self.fail(f"expected {_CLOSING[opening.text]!r} or an operator")

    def group(self, opening: Token) -> Tree:
        inner = self.sum()
        self.close(opening)
        return Tree("group", (inner,))

    def call(self, function: Token) -> Tree:
        opening = self.next
        if not self.take(*_CLOSING):
            self.fail(f"expected '(' after {function.text}")
        arguments = [self.sum()]
        while self.take(","):
            arguments.append(self.sum())
        self.close(opening)
        return self.called(function, arguments)

    def called(self, function: Token, arguments: list[Tree]) -> Tree:
        least, most = FUNCTIONS[function.text]
        if not least <= len(arguments) <= most:
            expected = str(least) if least == most else f"{least} to {most}"
            problem = f"{function.text} takes {expected} argument(s), got {len(arguments)}"
            self.fail(problem, function)
        return Tree("call", tuple(arguments), function.text)

    def operator(self, token: Token) -> Tree:
        if token.text == "sum":
            self.sum_signs.append(token)
            return self.called(token, [*token.operands, self.kronecker()])
        if token.text == "diff":
            return self.called(token, [self.product(), *token.operands])
        # In det A det B, the first det ends where the second begins.
        factors = [self.signed()]
        while self.starts_factor() and self.next.kind not in ("function", "operator"):
            factors.append(self.signed())
        if self.next.text in ("/", "⊗"):
            self.fail(f"it is not clear where {token.text} ends; put its argument in brackets")
        argument = Tree("product", tuple(factors)) if len(factors) > 1 else factors[0]
        return self.called(token, [argument])

    def blocks(self, opening: Token) -> Tree:
        rows: list[Tree] = []
        gaps: list[Token | None] = []
        while not rows or self.take(";"):
            start, cells = self.position, [self.sum()]
            while self.take(","):
                cells.append(self.sum())
            rows.append(Tree("row", tuple(cells)))
            gaps.append(self.doubtful_space(start))
        self.close(opening)
        if all(gaps):
            self.fail("write ',' between blocks, or '*' between factors", gaps[0])
        if len(rows) == len(rows[0].operands) == 1:
            return Tree("group", rows[0].operands)
        return Tree("blocks", tuple(rows))

    def doubtful_space(self, start: int) -> Token | None:
        """MATLAB reads [A B] and [A -B] as two blocks, and a mathematician as one.

        A row with a comma, or with a sum such as A x + w, is not taken for MATLAB's.
        """
        depth, doubtful = 0, None
        for at in range(start + 1, self.position):
            before, token, after = self.tokens[at - 1 : at + 2]
            if before.kind == "sign":
                depth += (before.text in _CLOSING) - (before.text in _CLOSING.values())
            ends = before.kind in ("number", "name", "power")
            ends |= before.text in (*_CLOSING.values(), *TRANSPOSES)
            if depth or not ends:
                continue
            is_signed = token.text in ("+", "-")
            if token.text == "," or (is_signed and token.after_space and after.after_space):
                return None
            if token.after_space and (is_signed or token.kind != "sign" or token.text in _CLOSING):
                doubtful = doubtful or token
        return doubtful
