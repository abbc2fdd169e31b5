r"""TeX's \if ... \else ... \fi: follow the branch that TeX would take, and skip the other."""

import re
from collections.abc import Container

from symslds.claims.latex.macros import Stream, line_of
from symslds.support.errors import SymsldsError

# Commands such as \iff and \ifthenelse have no \fi, so the conditionals must be known by name.
_BUILT_IN = re.compile(
    r"\\if(|x|num|dim|odd|case|cat|defined|csname|[hvm]mode|(?i:pdf|xe|lua)(?i:tex)?|CLASS\w+)"
)


class Conditionals:
    r"""`switches` holds the value of each conditional that \newif has made."""

    def __init__(self) -> None:
        self.switches = {r"\iftrue": True, r"\iffalse": False}

    def concerns(self, token: str) -> bool:
        return token in (r"\newif", r"\else") or self._opens(token) or bool(self._setting(token))

    def follow(self, token: str, stream: Stream, defined: Container[str]) -> str:
        """Act on a token that concerns this class, and say what was skipped, if it may matter."""
        if token == r"\newif":
            self.switches[stream.word(token)] = False
            return ""
        if setting := self._setting(token):
            self.switches |= setting
            return ""
        holds = token != r"\else" and self._holds(token, stream, defined)
        if holds:
            return ""
        depth, skipped = 0, list[str]()
        while (last := stream.pop()) not in (r"\else", r"\fi") or depth:
            if not last:
                stream.push(skipped)
                raise SymsldsError(rf"{token} has no \fi")
            depth += self._opens(last) - (last == r"\fi")
            skipped.append(last)
        if not re.search(r"[^\d\s] ?= ?\D|command|\\def|\\input|\\include\b", "".join(skipped)):
            return ""
        reason = "which was taken to be false" if holds is None else "as TeX skips it"
        return f"the branch of {token} up to line {line_of(last)}, {reason}"

    def _opens(self, token: str) -> bool:
        return token in self.switches or bool(_BUILT_IN.fullmatch(token))

    def _setting(self, token: str) -> dict[str, bool]:
        r"""\drafttrue sets \ifdraft."""
        name = r"\if" + token[1:].removesuffix("true").removesuffix("false")
        is_setting = token.endswith(("true", "false")) and name in self.switches
        return {name: token.endswith("true")} if is_setting else {}

    def _holds(self, token: str, stream: Stream, defined: Container[str]) -> bool | None:
        """None if only TeX could tell."""
        if token == r"\ifdefined":
            return stream.word(token) in defined
        if token == r"\ifnum" and (test := re.match(r"(\d+) ?= ?(\d+)", stream.next_word())):
            return test[1] == test[2]
        if token not in (r"\if", r"\ifx"):
            return self.switches.get(token)
        first, second = stream.word(token), stream.pop()
        if token == r"\ifx" and r"\undefined" in (first, second):
            return first not in defined and second not in defined
        return None if first.startswith("\\") and first != second else first == second
