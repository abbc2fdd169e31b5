"""TeX's tokens, the definitions of macros, and their bounded expansion."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from symslds.support.errors import SymsldsError, quoted

MOST_TOKENS = 50_000  # in one equation, counting all that its macros produce
# TeX gives % no meaning in a web address or in verbatim text, so each of those is one match.
_UNREAD = (
    r"\\(?:url|href)\{[^}\n]*\}|\\(?:verb\*?|lstinline)(?P<mark>[^A-Za-z\s\[{]).{0,200}?(?P=mark)"
    r"|\\begin\{(?P<name>[vV]erbatim\*?|comment|lstlisting|minted)\}.*?(?:\\end\{(?P=name)\}|\Z)"
)
_TOKEN = re.compile(rf"(?P<unread>%[^\n]*\n?[ \t]*|{_UNREAD})|\\[A-Za-z]+|\\.|\s+|.", re.DOTALL)
_NEW_COMMAND = (r"\newcommand", r"\renewcommand", r"\providecommand", r"\DeclareRobustCommand")
_DEF = (r"\def", r"\gdef", r"\edef", r"\xdef")
_ENVIRONMENT = (r"\newenvironment", r"\renewenvironment")
_DECLARE = (r"\DeclareMathOperator", r"\DeclarePairedDelimiter")
DEFINERS = (*_NEW_COMMAND, *_DEF, *_ENVIRONMENT, *_DECLARE, r"\let")


class _Placed(str):
    """A token that knows the line on which it stands."""

    line: int


def _on_line(text: str, line: int) -> str:
    token = _Placed(text)
    token.line = line
    return token


def line_of(token: str) -> int:
    """0 for a token that no source holds."""
    return token.line if isinstance(token, _Placed) else 0


def tokenised(source: str) -> list[str]:
    """Commands and single characters, without comments or verbatim text. White space is one ' '."""
    tokens, line = [], 1
    for match in _TOKEN.finditer(source):
        text = match[0]
        if text.isspace():
            tokens.append(" ")
        elif not match["unread"]:
            tokens.append(_on_line("\\ " if text[1:].isspace() else text, line))
        line += text.count("\n")
    return tokens


def source_of(tokens: Iterable[str]) -> str:
    text = "\0".join(tokens)
    return re.sub(r"(\\[A-Za-z]+)\0(?=[A-Za-z])", r"\1 ", text).replace("\0", "").strip()


class Stream:
    """Tokens, read from the front."""

    def __init__(self, tokens: Iterable[str]) -> None:
        self.stack = list(tokens)[::-1]

    def __bool__(self) -> bool:
        return bool(self.stack)

    def pop(self) -> str:
        return self.stack.pop() if self.stack else ""

    def push(self, tokens: list[str]) -> None:
        self.stack += reversed(tokens)

    def peek(self) -> str:
        """The next token that is not a space; '' at the end."""
        while self.stack and self.stack[-1] == " ":
            self.stack.pop()
        return self.stack[-1] if self.stack else ""

    def take(self, token: str) -> bool:
        return self.peek() == token and bool(self.pop())

    def until(self, closing: str) -> list[str]:
        """The tokens up to `closing`, outside braces; it is dropped."""
        tokens: list[str] = []
        depth = 0
        while (token := self.pop()) != closing or depth:
            if not token:
                self.push(tokens)
                near = quoted(source_of(tokens[:40]))
                missing = "}" if depth > 0 else closing
                raise SymsldsError(f"expected a {missing!r} to close what starts at {near}")
            depth += (token == "{") - (token == "}")
            tokens.append(token)
        return tokens

    def argument(self, of: str) -> list[str]:
        """What is in the next braces, or else the next token."""
        if self.peek() in ("", "}"):
            raise SymsldsError(f"{of} lacks an argument")
        return self.until("}") if self.take("{") else [self.pop()]

    def optional(self) -> list[str] | None:
        return self.until("]") if self.take("[") else None

    def word(self, of: str) -> str:
        return "".join(self.argument(of)).strip()

    def next_word(self) -> str:
        """What is in the next braces, if it is short. It is left in the stream."""
        self.peek()
        return "".join(self.stack[:-40:-1]).partition("}")[0].removeprefix("{").strip()

    def environment(self, name: str) -> list[str]:
        """The tokens up to the matching \\end."""
        tokens: list[str] = []
        depth = 1
        while token := self.pop():
            if token not in (r"\begin", r"\end"):
                tokens.append(token)
                continue
            inner = self.word(token)
            depth += (inner == name) * (1 if token == r"\begin" else -1)
            if not depth:
                return tokens
            tokens += [token, "{", *inner, "}"]
        self.push(tokens)
        raise SymsldsError(rf"\begin{{{name}}} has no \end")


@dataclass(frozen=True)
class Macro:
    """`default` is that of an optional first argument. `body` is None if it cannot be expanded."""

    body: tuple[str, ...] | None
    arguments: int = 0
    default: tuple[str, ...] | None = None
    may_have_star: bool = False


Macros = Mapping[str, Macro]


def read_definition(definer: str, stream: Stream, known: Macros) -> dict[str, Macro]:
    """The macro that a command in DEFINERS defines, read from just after that command."""
    stream.take("*")
    name = stream.word(definer)
    if definer in (*_NEW_COMMAND, *_ENVIRONMENT):
        count, default = "".join(stream.optional() or "0").strip(), stream.optional()
        body = tuple(stream.argument(definer))
        if definer in _ENVIRONMENT:  # its two halves are kept under names without a backslash
            return {name: Macro(body), f"end{name}": Macro(tuple(stream.argument(definer)))}
        if definer == r"\providecommand" and name in known:
            return {}
        if not re.fullmatch("[0-9]", count):
            return {name: Macro(None)}
        return {name: Macro(body, int(count), None if default is None else tuple(default))}
    if definer in _DEF:
        parameters, body = "".join(stream.until("{")).strip(), tuple(stream.until("}"))
        simple = "#1#2#3#4#5#6#7#8#9".startswith(parameters) and len(parameters) % 2 == 0
        return {name: Macro(body if simple else None, len(parameters) // 2)}
    if definer == r"\let":
        stream.take("=")
        other = stream.word(definer)
        return {name: known.get(other, Macro((_FROZEN + other,)))}
    if definer == r"\DeclareMathOperator":
        return {name: Macro((r"\operatorname", "{", *stream.argument(definer), "}"))}
    opening, closing = stream.argument(definer), stream.argument(definer)
    return {name: Macro((*opening, "#", "1", *closing), 1, (), may_have_star=True)}


_FROZEN = "\n"  # marks the built-in meaning that \let has copied; no token holds this character


def expanded(tokens: Iterable[str], macros: Macros) -> list[str]:
    stream, result, produced = Stream(tokens), [], 0
    while token := stream.pop():
        if token not in macros:
            result.append(token[1:] if token.startswith(_FROZEN) else token)
            continue
        replacement = _replacement(token, macros[token], stream)
        produced += 1 + len(replacement)
        if produced > MOST_TOKENS:
            raise _endless(token)
        stream.push(replacement)
    if len(result) > MOST_TOKENS:
        raise SymsldsError(f"the equation is past the limit of {MOST_TOKENS:,} tokens")
    return result


def _endless(name: str) -> SymsldsError:
    return SymsldsError(
        f"expanding {name} is past the limit of {MOST_TOKENS:,} tokens; does a macro call itself?"
    )


def _replacement(name: str, macro: Macro, stream: Stream) -> list[str]:
    if macro.body is None:
        raise SymsldsError(f"the definition of {name} cannot be read; define it again in preamble")
    arguments = []
    if macro.may_have_star:
        stream.take("*")
    if macro.default is not None:
        given = stream.optional()
        if not macro.may_have_star:  # a delimiter's option is only its size
            arguments.append(list(macro.default) if given is None else given)
    arguments += [stream.argument(name) for _ in range(macro.arguments - len(arguments))]
    body, result = iter(macro.body), []
    for token in body:
        if token != "#":
            result.append(_on_line(token, line_of(name)))
        elif (number := next(body, "")) in map(str, range(1, len(arguments) + 1)):
            result += arguments[int(number) - 1]
        else:
            raise SymsldsError(f"the definition of {name} uses an argument that it does not have")
        if len(result) > MOST_TOKENS:
            raise _endless(name)
    return result
