"""What a text prints beside an equation, and whether it matters that this is not read.

An aside is harmless only if it is of a known form, such as a reason, a title or a range. Any other
is named as a guess, or makes the formula unreadable.
"""

import re
from collections.abc import Collection
from itertools import groupby, pairwise

from symslds.claims.latex.atoms import Atom, Doubt, printed, source
from symslds.claims.latex.rows import has_relation, split

_JOINING = (
    r"(?i)^(\W*\b(and|or|so|that|thus|w?hence|then|therefore|equivalently|respectively|i\.e)\b)*"
    r"([\s,;.:]|\\(dots|qed|(black)?square|Box)\b)*"
)
_REASON = r"(?i)\W*(by|from|since|because|using|see|cf|where|which|as \w+ed|eq)\b|\( [\d.*]+ \)$"
_OPERATION = r"plus|minus|times|twice|mod(ulo)?|up to|(divided|multiplied|scaled) by"
_ALTERATION = rf"(?i)(?<!\\)(?<!all )\b({_OPERATION}|negated|squared|transposed|inverted|h\.o\.t)\b"
_IF = r"if|when|whenever|provided|unless|otherwise|only|as long as"
_RELATION = r"[=<>]|\\([lg]eq?|neq?|in|to|rightarrow)\b"
_CIRCUMSTANCE = r"(?i)\b(at|for|else|case|steady|limit|order|probability|symmetric|[swa]\.[tps])\b"
# A range, or the meaning of a name, sets no limit to the equation.
_GENERAL = (
    r"(=|\\in).*\\dots|\b[knt] ?(\\geq?|>) ?\d|\\in ?\\mathbb|\\sim"
    r"|^\W*(where|with) (?![knt] ?=).*="
    rf"|^\W*(for (all|each|every|any)|\\forall)(?!.*({_RELATION}|odd|even|large|small|such))"
)


def note_asides(atoms: list[Atom], read: Collection[Atom]) -> None:
    """Put the doubts raised by what no equation has `read` on the atoms that stand next to it."""
    runs = [[], *(list(run) for _, run in groupby(atoms, read.__contains__)), []]
    for before, run, after in zip(runs, runs[1:], runs[2:], strict=False):
        rows = [] if run[0] in read else split(run, r"\\")
        for number, row in enumerate(rows, start=1):
            # A row of words goes on from the row above if it is indented, and else is a heading.
            leads = bool(after) and number == len(rows)
            is_indented = not (leads or printed(row[:1]))
            trails = bool(before) and (number == 1 or is_indented or not after)
            if doubt := _of_aside(row, trails, stands_alone=not (trails or leads)):
                for atom in before[-1:] * trails + after[:1] * (leads or not trails):
                    atom.doubts.append(doubt)


def _of_aside(atoms: list[Atom], trails: bool, stands_alone: bool) -> Doubt | None:
    shown = printed(atoms)
    text = " ".join(a.text if a.kind in ("prose", "text") else source([a]) for a in shown)
    text = re.sub(_JOINING, "", text.replace("$", "")).rstrip(" ,;.")
    is_reason, relates = re.match(_REASON, text), re.search(_RELATION, text)
    adds = any(b.is_sign("+", "×") and not (a.is_symbol or a.nesting) for a, b in pairwise(atoms))
    adds |= bool(re.match(r"\(?[-+]", text))
    problem = Doubt("problem", f'"{text}" may be part of the formula, and cannot be read')
    if (adds and not relates) or (re.search(_ALTERATION, text) and not is_reason):
        return problem
    is_general = re.search(_GENERAL, text)
    if re.search(rf"(?i)\b({_IF})\b", text) or (relates and not is_general):
        return Doubt("condition")
    if not text or is_general or is_reason:
        return None
    are_words = [atom.kind in ("prose", "text") for atom in shown if atom.kind != "sign"]
    has_symbols = not all(are_words)
    describes = any(are_words) and not are_words[0]  # as in "A symmetric"
    if describes or re.search(_CIRCUMSTANCE, text):
        return Doubt("condition")
    is_set_off = any(a.is_sign("&") or (a.text == r"\quad" and not trails) for a in atoms)
    if not has_symbols and (is_set_off or stands_alone or text.endswith((":", ")", "]"))):
        return None
    is_list = has_symbols and trails and not any(are_words)
    return problem if is_list else Doubt("guess", f'"{text}" is only a remark')


def of_sequel(prose: str, following: list[Atom]) -> Doubt | None:
    """That raised by the prose after a formula, or by the next formula if there is no prose."""
    signs = ("+", "×") if has_relation(following) else ("+", "×", "-")
    goes_on = not prose.strip() and any(atom.is_sign(*signs) for atom in printed(following)[:1])
    if goes_on or re.match(rf"[\s,]*({_OPERATION})\b", prose):
        return Doubt("problem", "the formula seems to go on in what follows it")
    return Doubt("condition") if re.match(rf"[\s,]*({_IF})\b", prose) else None
