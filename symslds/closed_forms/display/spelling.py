"""How the names in a closed form are spelt in LaTeX."""

import re
from collections.abc import Iterable, Mapping

from sympy import Expr, Indexed, Symbol
from sympy.printing.latex import greek_letters_set

from symslds.algebra.latex import latex
from symslds.closed_forms.definitions import state_word
from symslds.support.text import latex_text

_LETTER = "|".join([*(f"[{g[0]}{g[0].upper()}]{g[1:]}" for g in greek_letters_set), r"[^\W\d_]"])
# The first part of a name, if it is a letter with its subscripts: qd, sigmav, Nee or a1.
_HEAD = re.compile(rf"({_LETTER})([a-zA-Z]|xx|ex|ee|)([0-9]*)")
# How the definitions are written whose first part is a word. The subscripts go at the @.
_WORDS = {
    "variance": r"\operatorname{Var}(e@)",
    "bias": r"\operatorname{E}(e@)",
    "det": r"\Delta@",
    "trace": r"\mathrm{tr}@",
}


class Spellings:
    """The model's own spellings are `given`, for some of its `parameters` and `states`."""

    def __init__(
        self,
        parameters: Iterable[str],
        definitions: Iterable[str],
        states: Iterable[str],
        given: Mapping[str, str],
    ) -> None:
        self.states = {state_word(s): given.get(s) or _word(s.replace("_", " ")) for s in states}
        self.states.pop("", None)
        self.names = {name: given[name] for name in parameters if name in given}
        spelt = {name: self._spell(name, is_defined=False) for name in parameters}
        spelt |= {name: self._spell(name, is_defined=True) for name in definitions}
        taken = set(map(_bare, self.names.values()))
        for name, spelling in spelt.items():
            # A name that would look like an earlier one, as a_1 does like a1, is spelt out.
            if _bare(spelling) in taken:
                spelling = rf"\text{{{latex_text(name)}}}"
            taken.add(_bare(self.names.setdefault(name, spelling)))

    def latex(self, expression: Expr) -> str:
        names = map(str, expression.atoms(Symbol, Indexed))
        return latex(expression, {name: self._look_up(name) for name in names})

    def _look_up(self, name: str) -> str:
        """Also for a name with an argument or an index, as in Y(s) and a[k]."""
        parts = re.fullmatch(r"(.+?)(\(\w+\))?(?:\[(\w+)\])?", name)
        if name in self.names or not parts or parts[1] not in self.names:
            return self.names.get(name, "")
        spelling, argument, index = self.names[parts[1]], parts[2] or "", parts[3]
        return (_with_index(spelling, latex(Symbol(index))) if index else spelling) + argument

    def _spell(self, name: str, is_defined: bool) -> str:
        if not re.fullmatch(r"[^\W\d_][^\W_]*(_[^\W_]+)*", name) or name == "dt":
            return r"\Delta t" if name == "dt" else latex(Symbol(name))
        states = sorted(self.states, key=len, reverse=True) if is_defined else []
        head, _, tail = name.partition("_")
        words = re.findall(rf"(?:{'|'.join([*map(re.escape, states), '[^_]+'])})(?=_|$)", tail)
        letter = _HEAD.fullmatch(head)
        below = [_word(part) for part in letter.groups()[1:] if part] if letter else []
        above = ""
        for word in words:
            if word in states or not is_defined:
                below.append(self.states[word] if word in states else _word(word))
            elif word == "ahead" or re.fullmatch("v[2-9]", word):
                # A definition ends in v2 if a parameter has its name.
                above += "-" if word == "ahead" else r"\prime" * (int(word[1]) - 1)
            else:
                below.append(_word(word[1:] if re.fullmatch(r"n\d+", word) else word))
        form = _word(letter[1] if letter else head) + "@"
        form = _WORDS.get(head, form) if is_defined else form
        if below and "_" in form:  # as for margin1, which has a subscript already
            form = f"{{{form[:-1]}}}@"
        scripts = (above and f"^{{{above}}}") + (f"_{{{','.join(below)}}}" if below else "")
        return form.replace("@", scripts)


def _word(word: str) -> str:
    if word.isascii() and (word.isdigit() or word in ("xx", "ex", "ee")):
        return word
    return latex(Symbol(word))


def _with_index(spelling: str, index: str) -> str:
    if last := re.search(r"_(?:(\w)|\{((?:[^{}]|\{[^{}]*\})*)\})$", spelling):
        return f"{spelling[: last.start()]}_{{{last[1] or last[2]},{index}}}"
    return f"{{{spelling}}}_{{{index}}}" if "_" in spelling else f"{spelling}_{{{index}}}"


def _bare(spelling: str) -> str:
    return re.sub("[{} ]", "", spelling)
