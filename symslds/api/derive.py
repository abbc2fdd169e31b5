"""The general recursions, for display."""

from dataclasses import dataclass
from typing import Any

import sympy

from symslds.algebra import printing
from symslds.algebra.latex import latex
from symslds.algebra.moments import Cov, E
from symslds.algebra.vectors import random_vector
from symslds.closed_forms.layout import Equation, Printable, Section
from symslds.derivation import equations as d
from symslds.report.tables import Displayed, Report, Verbatim
from symslds.support.output import document

_LATEX = {f"{letter}d": f"{letter}^{{d}}" for letter in "AbQHdR"} | {
    "x0d": r"x_{0}^{d}",
    "P_ahead": "P^{-}",
    "P_next": "P^{+}",
    "Nxx": "N_{xx}",
    "Nex": "N_{ex}",
    "Nee": "N_{ee}",
}


@dataclass(frozen=True, eq=False, repr=False)
class Recursions(Printable, Displayed):
    """`definitions` is a list of (symbol, expression) in order, and `mse` uses their symbols."""

    _parts: list[Section]
    mse: Any

    @property
    def definitions(self) -> list[tuple[Any, Any]]:
        return [(row.left, row.right) for part in self._parts for row in part.equations]

    def to_json(self) -> dict[str, Any]:
        """What `symslds derive --json` prints."""
        return document(
            definitions=[list(map(str, row)) for row in self.definitions],
            mse=str(self.mse),
            conditions=[],
        )

    def _sections(self) -> list[Section]:
        return [
            *self._parts,
            Section("With unit weights:", [Equation(sympy.Symbol("MSE"), self.mse)]),
        ]

    def _report(self) -> Report:
        return [Verbatim(lines) for lines in self._paragraphs()]

    def _repr_html_(self) -> None:
        return None

    def _text(self, expression: Any) -> str:
        return printing.text(expression)

    def _latex(self, expression: Any) -> str:
        return latex(expression, _LATEX)


def derive() -> Recursions:
    """The mean and covariance recursions of [x; e] for symbolic sizes, as the algebra finds them.

    The filter's own matrices end in d, and e = T x - estimate. Bare x and e are at step n - 1.
    """
    recursion = d.recursion()

    def at(step: str, equations: d.Equations) -> list[tuple[Any, Any]]:
        x, e = random_vector(f"x_{step}", d.z), random_vector(f"e_{step}", d.k)
        return list(
            zip(
                [E(x), E(e), Cov(x), Cov(e, x), Cov(e)],
                map(equations.get, d.MOMENTS.values()),
                strict=True,
            )
        )

    x_n, e_n = random_vector("x_n", d.z), random_vector("e_n", d.k)
    parts = [
        ("The filter's own covariance and gain; its matrices end in d:", list(d.RICCATI.items())),
        ("For any gain K, with e = T x - estimate:", [*recursion.coefficients.items()]),
        (
            "One step, from x and e at step n - 1:",
            [(x_n, d.next_state(d.x)), (e_n, recursion.error)],
        ),
        ("Its moments, given the true mode and the filter's model:", at("n", recursion.step)),
        ("The start:", at("0", recursion.start)),
    ]
    sections = [Section(title, [Equation(*row) for row in rows]) for title, rows in parts]
    return Recursions(sections, sympy.Trace(Cov(e_n)) + sympy.Trace(E(e_n) * E(e_n).T))
