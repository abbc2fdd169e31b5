"""Cut a display into its chains of equations, and set remarks and side conditions apart."""

from dataclasses import dataclass, field

from symslds.algebra.text.tree import RELATIONS
from symslds.claims.latex.atoms import Atom, closing_of, printed, source

_OPERATORS = ("+", "-", "×", "*", "/", "⊗")
_CONJUNCTIONS = ("and", "so", "thus", "hence", "then", "or")
_CONDITIONS = ("if", "for", "when", "whenever", "provided", "given", "since", "subject", "s.t.")
_LINKING_WORDS = (*_CONJUNCTIONS, *_CONDITIONS, "where", "with", "by", "from")


@dataclass
class Printed:
    """One chain a = b = c, which may take several rows. `remarks` are what was passed over."""

    atoms: list[Atom]
    column: int = 0
    labels: list[str] = field(default_factory=list)
    remarks: list[list[Atom]] = field(default_factory=list)
    is_finished: bool = False  # by a comma or a full stop

    @property
    def left(self) -> str:
        end = next((at for at, atom in enumerate(self.atoms) if atom.is_sign(*RELATIONS)), 0)
        return source(self.atoms[:end])


def split(atoms: list[Atom], *signs: str) -> list[list[Atom]]:
    parts: list[list[Atom]] = [[]]
    for atom in atoms:
        if atom.is_sign(*signs):
            parts.append([])
        else:
            parts[-1].append(atom)
    return parts


def chains(atoms: list[Atom]) -> list[Printed]:
    rows = split(atoms, r"\\")
    result: list[Printed] = []
    touched: list[Printed] = []
    for number, row in enumerate(rows):
        for atom in row:
            atom.row = number
        labels = [atom.text for atom in row if atom.kind == "label"]
        row = [atom for atom in row if atom.kind != "label"]
        pieces, remark = _pieces(row, _open_brackets(result[-1].atoms) if result else 0)
        following = printed([atom for later in rows[number + 1 : number + 3] for atom in later])
        touched = [] if pieces else touched
        for place, piece in enumerate(pieces):
            above = next((c for c in reversed(result) if c.column == piece.column), None)
            above = above or (result[-1] if result else None)
            may_continue = place == 0 or piece.atoms[0].is_sign(*RELATIONS)
            if above and may_continue and _continues(piece, above, row, following):
                above.atoms += piece.atoms
                above.is_finished = piece.is_finished
                piece = above
            else:
                result.append(piece)
            touched.append(piece)
        for chain in touched:
            chain.labels += labels
            chain.remarks += [remark] if remark else []
    # A derivation that repeats its left side on each row is one chain.
    shared: dict[str, dict[str, None]] = {}
    for chain in result:
        shared.setdefault(chain.left, {}).update(dict.fromkeys(chain.labels))
    for chain in result:
        chain.labels = list(shared[chain.left]) if chain.left else chain.labels
    return result


def has_relation(atoms: list[Atom]) -> bool:
    return any(atom.is_sign(*RELATIONS) for atom in atoms)


def _open_brackets(atoms: list[Atom]) -> int:
    return max(sum(atom.nesting for atom in split(atoms, *RELATIONS)[-1]), 0)


def _is_complete(atoms: list[Atom]) -> bool:
    last = printed(atoms)[-1:]
    return bool(last) and not last[0].is_sign(*_OPERATORS, *RELATIONS) and last[0].nesting <= 0


def _continues(piece: Printed, above: Printed, row: list[Atom], following: list[Atom]) -> bool:
    first = piece.atoms[0]
    if first.is_sign(*RELATIONS) or not _is_complete(above.atoms):
        return True
    is_indented = row[0].is_sign("&") or row[0].kind == "space"
    if first.is_sign(*_OPERATORS):
        # Only a minus sign could also start a left side.
        starts_anew = has_relation(piece.atoms) and has_relation(above.atoms) and not is_indented
        return not (first.is_sign("-") and starts_anew)
    if has_relation(piece.atoms) or above.is_finished:
        return False
    # A row of factors continues a product, unless it is the left side of the rows below it.
    is_left_side = bool(following) and following[0].is_sign(*RELATIONS)
    is_far_in = any(atom.kind == "space" for atom in row[:3])
    return bool(_open_brackets(above.atoms)) or is_far_in or not is_left_side


def _word(atom: Atom) -> str:
    """The first word of some prose."""
    return (atom.text.lower().split() or [""])[0].strip(",:") if _is_prose(atom) else ""


def _is_prose(atom: Atom) -> bool:
    return atom.kind == "prose" or (atom.kind in ("text", "word") and atom.text in _LINKING_WORDS)


def _pieces(row: list[Atom], depth: int) -> tuple[list[Printed], list[Atom]]:
    """The row's equations or parts of equations, and the remark that ends it."""
    pieces: list[Printed] = []
    current, tabs = Printed([]), 0
    for at, atom in enumerate(row):
        rest, ahead = row[at + 1 :], printed(row[at + 1 : at + 200])
        tabs += atom.is_sign("&")
        if not current.atoms:
            if _word(atom) in _CONDITIONS or (pieces and _is_remark(row[at:], pieces[-1].atoms)):
                return pieces, printed(row[at:])
            if printed([atom]) and not _is_heading(atom, rest):
                current = Printed([atom], column=tabs // 2)
                depth = 0 if atom.is_sign(*RELATIONS) else depth + atom.nesting
            continue
        depth = 0 if atom.is_sign(*RELATIONS) else depth + atom.nesting
        if depth <= 0 and _separates(atom, current.atoms, rest, ahead):
            current.is_finished = atom.is_sign(",", ";", ".")
            pieces.append(current)
            current = Printed([])
            is_aside = atom.is_sign("&") and not _is_aligned(rest)
            if is_aside or (_is_prose(atom) and _word(atom) not in _CONJUNCTIONS):
                return pieces, printed(row[at:])
        elif (
            _is_prose(atom)
            and _is_complete(current.atoms)
            and ahead
            and ahead[0].is_sign(*RELATIONS)
        ):
            continue  # a remark before the next step
        elif not (atom.is_sign("&") or (depth <= 0 and atom.kind == "space")):
            current.atoms.append(atom)
    while current.atoms and current.atoms[-1].kind == "space":
        current.atoms.pop()
    return [*pieces, current] if current.atoms else pieces, []


def _is_heading(atom: Atom, rest: list[Atom]) -> bool:
    """Such as 'Predict step:' or an arrow, before an equation."""
    if atom.is_sign(r"\implies", ":", ".", ",") or _word(atom) in _LINKING_WORDS:
        return True
    ahead = printed(rest)
    if _is_prose(atom) and atom.text.rstrip().endswith(":"):
        return True
    if ahead and ahead[0].is_sign(*RELATIONS, *_OPERATORS):
        return False  # the words stand for a term
    is_set_off = not rest or rest[0].text in ("&", ":", r"\quad")
    is_word = atom.kind == "text" and not (atom.below or atom.above)
    return _is_prose(atom) or (is_word and is_set_off)


def _separates(atom: Atom, before: list[Atom], rest: list[Atom], ahead: list[Atom]) -> bool:
    if atom.is_sign(",", ";", "."):
        is_decimal_comma = before[-1].kind == "number" and bool(rest) and rest[0].kind == "number"
        return not is_decimal_comma and not (atom.is_sign(".") and rest and printed(rest[:1]))
    is_gap = atom.is_sign("&") or atom.text == r"\quad" or _is_prose(atom)
    if not (is_gap and _is_complete(before)):
        return False
    if not ahead:
        return _is_prose(atom)
    if ahead[0].is_sign(*RELATIONS, *_OPERATORS):
        starts_column = atom.is_sign("&") and has_relation(before) and _is_aligned(rest)
        return starts_column and (rest[0].is_sign("&") or not ahead[0].is_sign(*RELATIONS))
    if _is_prose(atom) or _is_remark(rest, before):
        return True
    is_under_way = has_relation(before) or before[0].is_sign(*_OPERATORS)
    return is_under_way and (atom.is_sign("&") or has_relation(ahead))


def _is_aligned(atoms: list[Atom]) -> bool:
    """Whether a relation stands at an alignment tab, as it does in a further column."""
    marks = [atom for atom in atoms if atom.kind != "space"]
    return any(
        atom.is_sign(*RELATIONS) and any(a.is_sign("&") for a in marks[max(at - 1, 0) : at + 2])
        for at, atom in enumerate(marks)
    )


def _is_remark(atoms: list[Atom], before: list[Atom]) -> bool:
    """Whether what follows an equation is a remark or a condition, and not another equation."""
    shown = printed(atoms)
    if not shown or _word(shown[0]) in _CONJUNCTIONS or shown[0].is_sign(r"\implies"):
        return False
    first = split(shown, ",", ";")[0]
    if _is_prose(shown[0]) or any(a.is_sign(r"\forall", r"\in", r"\sim") for a in first):
        return True
    is_counter = shown[0].kind == "letter" and not shown[0].below and len(first) == 3
    if is_counter and any(atom.is_sign(r"\dots") for atom in shown):  # as in k = 1, ..., N
        return True
    if closing_of(shown, 0) is not None and not has_relation(shown[closing_of(shown, 0) :]):
        inside = shown[1 : closing_of(shown, 0)]
        is_number = len(inside) == 1 and inside[0].kind == "number" and not shown[3:]
        return is_number or has_relation(inside) or any(a.kind in ("prose", "text") for a in inside)
    if len(shown) == 1 and shown[0].kind == "text":
        return True
    # An inequality is a condition, unless it is one between matrices that follows another.
    has_matrix = any(atom.kind == "letter" and atom.text[0].isupper() for atom in first)
    return _is_inequality(first) and not (has_matrix and _is_inequality(before))


def _is_inequality(atoms: list[Atom]) -> bool:
    return has_relation(atoms) and not any(atom.is_sign("==") for atom in atoms)
