"""The key `latex`: how a model's parameters and states are spelt in a closed form.

A spelling goes into LaTeX as it is. So it may only be letters with accents and scripts, which can
neither run a command nor stop a document from compiling.
"""

import re
from collections.abc import Mapping
from typing import Any

from symslds.support.errors import SymsldsError, dotted, quoted

_LETTERS = (
    "alpha|beta|[Gg]amma|[Dd]elta|(var)?epsilon|zeta|eta|(vart|[Tt])heta|iota|kappa|[Ll]ambda|mu|nu|"
    "[Xx]i|(varp|[Pp])i|(var)?rho|(vars|[Ss])igma|tau|[Uu]psilon|(varp|[Pp])hi|chi|[Pp]si|[Oo]mega|"
    "ell|infty|star|ast|circ|dagger|prime|top|perp|parallel"
)
# A spelling is rewritten by these rules until none applies. In what is left, x is a letter or a
# group, y has a font, z has an accent, and s is a sign. F and A are a font and an accent.
_TOKENS = {
    "x": rf"[A-Za-z0-9]|\\({_LETTERS})(?![A-Za-z])",
    "F": r"\\math(rm|bf|it|cal|sf)(?![A-Za-z])",
    "A": r"\\(hat|bar|tilde|d?dot|check|vec|widehat|widetilde|overline|boldsymbol)(?![A-Za-z])",
    "s": r"[-+*,|()]",
}
_SCRIPTS = r"(_[xys](\^[xys]|'+)?|(\^[xys]|'+)(_[xys])?)?"
_RULES = {rf"\{{([xyzs]{_SCRIPTS})+\}}": "x", "Fx": "y", "Ax": "z"}


def read_spellings(value: Any) -> dict[str, str]:
    if not isinstance(value, Mapping):
        raise SymsldsError(f"expected names with their LaTeX, got {quoted(value)}", "latex")
    for name, spelling in value.items():
        if not (isinstance(spelling, str) and len(spelling) <= 100 and _is_a_name(spelling)):
            problem = r"expected letters with accents and scripts, such as '\hat{q}_1^d', got "
            raise SymsldsError(problem + quoted(spelling), dotted("latex", str(name)))
    return {str(name): spelling for name, spelling in value.items()}


def _is_a_name(spelling: str) -> bool:
    tokens = "|".join(f"(?P<{kind}>{pattern})" for kind, pattern in _TOKENS.items())
    shape = re.sub(tokens, lambda token: str(token.lastgroup), spelling).replace(" ", "")
    for _ in spelling:
        for pattern, result in _RULES.items():
            shape = re.sub(pattern, result, shape)
    return bool(re.fullmatch(f"([xyz]{_SCRIPTS})+", shape))
