"""The words of a printed module: names for values, and titles for the stages of the work."""

import re
import unicodedata
from bisect import bisect_right
from collections.abc import Iterable
from dataclasses import dataclass, field

from symslds.codegen.graph import Node
from symslds.support.text import unused

# The stages of a step, in order. Where a step is cut into functions, they take these names.
STAGES = {
    "matrices": "The model's matrices.",
    "predict": "The filter's covariance before the measurement.",
    "gain": "The filter's gain.",
    "lines": "The filter's own lines.",
    "propagate": "The covariances and the means after the measurement.",
    "moments": "The moments of the state and the error, and the report.",
}


@dataclass
class Naming:
    """A node in `names` always gets a line of its own; one in `hints` only if it needs one.

    The name of a node in `negated` stands for its negative. `sections` and `stages` each have the
    index of the first node that they cover, and a title or a key of STAGES.
    """

    names: dict[Node, str] = field(default_factory=dict)
    hints: dict[Node, str] = field(default_factory=dict)
    negated: set[Node] = field(default_factory=set)
    sections: list[tuple[int, str]] = field(default_factory=lambda: [(0, "")])
    stages: list[tuple[int, str]] = field(default_factory=lambda: [(0, "matrices")])

    def name(self, node: Node) -> str:
        return self.names.get(node) or self.hints.get(node, "")

    def section(self, node: Node) -> str:
        return _covering(self.sections, node)

    def stage(self, node: Node) -> int:
        return [*STAGES].index(_covering(self.stages, node))


def _covering(titles: list[tuple[int, str]], node: Node) -> str:
    return titles[bisect_right(titles, node.index, key=lambda title: title[0]) - 1][1]


def comment(text: str) -> str:
    """Only characters that cannot end a comment or a string in any target."""
    return re.sub(r"[^A-Za-z0-9 _.,:;=+()'-]", lambda match: f"<U+{ord(match[0]):04X}>", text)


def identifiers(names: Iterable[str], prefix: str = "", reserved: Iterable[str] = ()) -> list[str]:
    """Distinct ASCII words that recall the names."""

    def spelt(match: re.Match[str]) -> str:
        greek = re.fullmatch(r"GREEK \w+ LETTER (\w+)", unicodedata.name(match[0], ""))
        return greek[1].lower() if greek else "_"

    taken, words = set(reserved), []
    for name in names:
        words.append(unused(prefix + re.sub(r"[^A-Za-z0-9_]", spelt, name)[:52], taken, "_v"))
        taken.add(words[-1])
    return words


def legal_names(names: Iterable[str], reserved: list[str], prefix: str = "p_") -> list[str]:
    """The names themselves where a language allows them, and else with the prefix."""
    words = identifiers(names)
    return identifiers(w if w[:1].isalpha() and w not in reserved else prefix + w for w in words)
