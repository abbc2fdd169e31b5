"""What a text prints in or beside an equation and its reading leaves out, and whether that matters.

An aside is harmless only if it is of a known form, such as a reason, a title or a range. Any other
is named as a guess, or makes the formula unreadable.
"""

import re
from collections.abc import Collection, Iterator
from itertools import groupby, pairwise
from typing import Literal, NamedTuple

from symslds.claims.latex.atoms import Atom, printed, source, within
from symslds.claims.latex.commands import OPENING
from symslds.claims.latex.rows import has_relation, split

_JOINING = (
    r"(?i)^(\W*\b(and|or|so|that|thus|w?hence|then|therefore|equivalently|respectively|i\.e)\b)*"
    r"([\s,;.:]|\\(dots|qed|(black)?square|Box)\b)*"
)
_REASON = r"(?i)\W*(by|from|since|because|using|via|see|cf|where|which|eq\w*)\b|\( [\d.*]+ \)$"
_OPERATION = r"plus|minus|times|twice|mod(ulo)?|up to|(divided|multiplied|scaled) by"
_ALTERATION = rf"(?i)(?<!\\)(?<!all )\b({_OPERATION}|negated|squared|transposed|inverted|h\.o\.t)\b"
_IF = r"if|when|whenever|provided|unless|otherwise|only|as long as"
_RELATION = r"[=<>]|\\([lg]eq?|neq?|in|to|rightarrow)\b"
_CIRCUMSTANCE = r"(?i)\b(at|as|for|with|given|else|case|steady|limit|subject|s\.t|w\.p|a\.s)\b"
# A range, or the meaning of a name, sets no limit to the equation.
_GENERAL = (
    r"(=|\\in).*\\dots|\b[knt] ?(\\geq?|>) ?\d|\\in ?\\mathbb|\\sim"
    r"|^\W*(where|with) (?![knt] ?=).*="
    rf"|^\W*(for (all|each|every|any)|\\forall)(?!.*({_RELATION}|odd|even|large|small|such))"
)
_PLAIN_MARK = r".*\(.*\).*|.*\b(def|by|from|(eq|c)?ref|Delta|\w*triangle\w*)\b.*|[\d.!]*"


class Doubt(NamedTuple):
    """A row assumes its own guesses. A condition is assumed only by the rows that use it."""

    kind: Literal["problem", "guess", "condition"]
    text: str = ""


def beside(atoms: list[Atom], read: Collection[Atom]) -> Iterator[tuple[Atom, Doubt]]:
    """Those raised by what no equation has `read`, each with the atom that it bears on."""
    runs = [[], *(list(run) for _, run in groupby(atoms, read.__contains__)), []]
    for before, run, after in zip(runs, runs[1:], runs[2:], strict=False):
        rows = [] if run[0] in read else split(run, r"\\")
        for number, row in enumerate(rows, start=1):
            # A row of words goes on from the row above if it is indented, and else is a heading.
            leads = bool(after) and number == len(rows)
            is_indented = not (leads or printed(row[:1]))
            trails = bool(before) and (number == 1 or is_indented or not after)
            if doubt := _of_aside(row, trails, stands_alone=not (trails or leads)):
                neighbours = before[-1:] * trails + after[:1] * (leads or not trails)
                yield from ((atom, doubt) for atom in neighbours)


def _of_aside(atoms: list[Atom], trails: bool, stands_alone: bool) -> Doubt | None:
    shown = printed(atoms)
    text = " ".join(a.text if a.kind in ("prose", "text") else source([a]) for a in shown)
    text = re.sub(_JOINING, "", text.replace("$", "")).rstrip(" ,;.")
    is_reason, relates = re.match(_REASON, text), re.search(_RELATION, text)
    pairs = pairwise(atoms)
    adds = (
        any(b.is_sign("+", "×") and not (a.is_symbol or a.nesting) for a, b in pairs)
        and not relates
    )
    problem = Doubt("problem", f'"{text}" may be part of the formula, and cannot be read')
    if adds or (re.search(_ALTERATION, text) and not is_reason):
        return problem
    if not text or re.search(_GENERAL, text):
        return None
    if relates or re.search(rf"(?i)\b({_IF})\b", text):
        return Doubt("condition")
    if is_reason:
        return None
    are_words = [atom.kind in ("prose", "text") for atom in shown if atom.kind != "sign"]
    has_symbols = not all(are_words)
    describes = any(are_words) and not are_words[0]  # as in "A symmetric"
    if describes or re.search(_CIRCUMSTANCE, text):
        return Doubt("condition")
    is_set_off = any(a.is_sign("&") or (a.text == r"\quad" and not trails) for a in atoms)
    if not has_symbols and (is_set_off or stands_alone or text.endswith((":", ")", "]"))):
        return None
    return problem if has_symbols and trails else Doubt("guess", f'"{text}" is only a remark')


def after(prose: str, following: list[Atom]) -> Doubt | None:
    """That raised by the prose after a formula, or by the next formula if there is no prose."""
    first = printed(following)[:1] if not prose.strip() else []
    goes_on = any(
        a.is_sign("+", "×") or (a.is_sign("-") and not has_relation(following)) for a in first
    )
    if goes_on or re.match(rf"[\s,]*({_OPERATION})\b", prose):
        return Doubt("problem", "the formula seems to go on in what follows it")
    return Doubt("condition") if re.match(rf"[\s,]*({_IF})\b", prose) else None


def inside(atoms: list[Atom]) -> Iterator[tuple[Atom, Doubt]]:
    """Those raised by a script or a mark whose place is not kept."""
    for atom, following in pairwise(printed(within(atoms))):
        written = source([atom])
        if atom.gap and (
            following.kind != "sign" or following.is_sign(*OPENING, r"\sum", r"\prod")
        ):
            problem = Doubt("problem", f"a prescript cannot be read, and ${written}$ may hold one")
            yield (
                atom,
                problem if atom.gap == "wide" else Doubt("guess", f"{written} has no prescript"),
            )
    for atom in within(atoms):
        if atom.guess:
            yield atom, Doubt("guess", atom.guess)
        # As in a d over =, for equal in distribution. A reference to a reason is harmless.
        mark = atom.mark + source([a for script in (atom.below, *atom.above) for a in script])
        if has_relation([atom]) and not re.fullmatch(_PLAIN_MARK, mark):
            yield atom, Doubt("condition")
