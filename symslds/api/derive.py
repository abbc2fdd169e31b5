"""The moment recursions of a filter, for symbolic sizes."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from sympy import Expr, MatrixExpr

from symslds.algebra import printing
from symslds.algebra.latex import distinct_names, latex
from symslds.algebra.operators import substituted
from symslds.closed_forms.display.layout import Printable, Section
from symslds.closed_forms.display.recursions import OwnRecursions, kalman_sections, symbols_in
from symslds.filters.base import Filter
from symslds.filters.study import Study, as_study, one_filter
from symslds.model.system import SLDS
from symslds.report.tables import Displayed, Report, Verbatim
from symslds.support.errors import SymsldsError, unknown
from symslds.support.output import document

_LATEX = {f"{letter}d": f"{letter}^{{d}}" for letter in "AbQHdRU"} | {
    "x0d": "x_{0}^{d}",
    "P0d": "P_{0}^{d}",
    "P_ahead": "P^{-}",
    "P_next": "P^{+}",
}
_DRIVEN = (
    "Here x begins with T x - s, where s_n = Ad s + Bd u_n sums the readings u of `driven_by`. T "
    "then picks that part, and nu includes the noise of those readings."
)


class DisplayedEquations(Printable, Displayed):
    """Equations as a result: lines of text in a terminal, and LaTeX in a notebook."""

    def _report(self) -> Report:
        return [Verbatim(lines) for lines in self._paragraphs()]

    def _repr_html_(self) -> None:
        return None


@dataclass(frozen=True, eq=False, repr=False)
class Recursions(DisplayedEquations):
    """`definitions` is a list of (symbol, expression) in order, and `mse` uses their symbols.

    To hold one against your own derivation, build yours from `symbols`, which has each matrix,
    random vector and noise by its name. `recursions["Cov(e_n)"]` is the right side of that line,
    with the letters of the error (J, G, ...) written out, ready for `verify`.
    """

    _parts: list[Section]
    _letters: dict[MatrixExpr, MatrixExpr]

    @property
    def definitions(self) -> list[tuple[Expr, Expr]]:
        return [row for part in self._parts[:-1] for row in part.equations]

    @property
    def mse(self) -> Expr:
        return self._parts[-1].equations[0][1]

    @cached_property
    def symbols(self) -> dict[str, Expr]:
        return {name: s for name, s in symbols_in(self._parts).items() if name != "MSE"}

    def __getitem__(self, name: str) -> Expr:
        sides = {printing.text(left).replace(" ", ""): right for left, right in self.definitions}
        if (key := str(name).replace(" ", "")) not in sides:
            raise SymsldsError(unknown("left side", name, sides))
        return self._written_out(sides[key])

    def to_json(self) -> dict[str, Any]:
        """What `symslds derive --json` prints."""
        return document(
            definitions=[list(map(str, row)) for row in self.definitions],
            mse=str(self.mse),
            conditions=[],
            symbols=list(self.symbols),
            shapes={name: [*map(str, s.shape)] for name, s in self.symbols.items() if s.is_Matrix},
        )

    def _written_out(self, expression: Expr) -> Expr:
        def replacement(part: Expr) -> Expr | None:
            return self._written_out(self._letters[part]) if part in self._letters else None

        return substituted(expression, replacement)

    def _sections(self) -> list[Section]:
        return self._parts

    def _text(self, expression: Expr) -> str:
        return printing.text(expression)

    def _typeset(self, expression: Expr) -> str:
        return latex(expression, self._latex_names)

    @cached_property
    def _latex_names(self) -> dict[str, str]:
        return distinct_names(self.symbols) | _LATEX


def derive(model: SLDS | Study | None = None, filter: str | Filter | None = None) -> Recursions:
    """The mean and covariance recursions of [x; e] for symbolic sizes, as the algebra finds them.

    The filter's own matrices end in d, and e = T x - estimate. Bare x and e are at step n - 1.

    Parameters
    ----------
    model : SLDS or Study, optional
        With none, the result is that for any filter with a Kalman step.
    filter : Filter, or its name in the Study, optional
        One given as equations has recursions of its own. The default is the only filter, or the
        only switching one.
    """
    if model is None:
        if filter is not None:
            raise SymsldsError("needs a model", "filter")
        return Recursions(*kalman_sections(correlated=False))
    study = as_study(model)
    _, resolved = one_filter(study, filter)
    resolved.refuse_fixed_interval("forward recursion")
    if resolved.traits.couples_coordinates:
        raise SymsldsError(f"the error of {resolved.kind} has no such recursion", resolved.key)
    models = [*study.model._truth.modes.values(), *(member.model for member in resolved.members)]
    correlated = not all(each.M.is_zero for each in models)
    remarks = []
    if study.model._truth.delay or resolved.delay:
        remarks.append(Section("Here x also holds the past states that the late sensors read."))
    if resolved.lines:
        full_state = resolved.full_state and not remarks
        own = OwnRecursions(resolved.lines.derived, full_state, correlated)
        return Recursions([*remarks, *own.sections()], own.letters)
    if resolved.members[0].drive:
        remarks.append(Section(_DRIVEN))
        correlated = True
    sections, letters = kalman_sections(correlated)
    sections = [*remarks, *sections]
    if resolved.lag:
        stacked = f"Here x stacks the states from step n - {resolved.lag} to n, and so does e."
        sections.insert(0, Section(stacked))
    if resolved.ahead:
        stacked = (
            f"Here e stacks the errors given y up to step n - {resolved.ahead}, ..., n. Each "
            "estimate is predicted from the next, and K is 0 in the rows of all but the last."
        )
        sections.insert(0, Section(stacked))
    return Recursions(sections, letters)
