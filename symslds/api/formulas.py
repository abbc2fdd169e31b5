"""Results that are formulas: named definitions, then the answer."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import sympy

from symslds.algebra.latex import latex
from symslds.closed_forms.definitions import Sheet
from symslds.closed_forms.values import evaluated, holds, value_of
from symslds.model.arrays import read_entry
from symslds.model.matrix import Matrix
from symslds.model.text.expression import STEP, exact
from symslds.report.tables import Displayed, Report, Verbatim
from symslds.support.errors import SymsldsError, at_key, unknown
from symslds.support.output import document
from symslds.support.text import latex_text

Definitions = list[tuple[Any, Any]]
Section = tuple[str, list[tuple[Any, Any]]]

_PREAMBLE = r"""\documentclass{article}
\usepackage[margin=15mm,landscape]{geometry}
\usepackage{amsmath}
\allowdisplaybreaks
\begin{document}
"""


class Formulas(Displayed):
    """Sections of equations, as text, as LaTeX and in notebooks. A left side of None is omitted."""

    def _sections(self) -> list[Section]:
        raise NotImplementedError

    def _text(self, expression: Any) -> str:
        return str(expression)

    def _latex(self, expression: Any) -> str:
        return latex(expression)

    def latex(self, document: bool = False) -> str:
        """`align*` environments that need amsmath; with `document`, a whole file."""
        body = "".join(
            f"\\noindent {latex_text(title)}\n"
            + (
                f"\\begin{{align*}}\n{self._aligned(rows)}\n\\end{{align*}}\n"
                if rows
                else "\\par\n"
            )
            for title, rows in self._sections()
        )
        return _PREAMBLE + body + "\\end{document}\n" if document else body

    def _aligned(self, rows: list[tuple[Any, Any]]) -> str:
        return " \\\\\n".join(
            f"& {self._latex(right)}"
            if left is None
            else f"{self._latex(left)} &= {self._latex(right)}"
            for left, right in rows
        )

    def _report(self) -> Report:
        return [
            Verbatim(
                [
                    title,
                    *(
                        "  "
                        + "".join(f"{self._text(left)} = " for left in row[:1] if left is not None)
                        + self._text(row[1])
                        for row in rows
                    ),
                ]
            )
            for title, rows in self._sections()
        ]

    def _repr_html_(self) -> None:
        return None

    def _repr_latex_(self) -> str:
        blocks = " \\\\[1em]\n".join(self._aligned(rows) for _, rows in self._sections() if rows)
        return f"$$\\begin{{aligned}}\n{blocks}\n\\end{{aligned}}$$"


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class BreakEven:
    """The switching filter ties the other where `polynomial` in `symbol`, the rate, is zero.

    `formula` is that root for degree 1 or 2. `roots` are those in [0, 1] at the model's parameter
    values (None if some have no value). Both expressions use the form's definitions.
    """

    symbol: Any
    polynomial: Any
    formula: Any
    roots: list[float] | None
    verdict: str


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ClosedForm(Formulas):
    """A filter's MSE as a formula in the model's parameters (and in `n`, at a symbolic step).

    `definitions` is a list of (symbol, expression) in order, and `result` is the MSE in those
    symbols. `mse`, `bias`, `variance` (k entries each) and `conditions` have the definitions
    substituted, ready for SymPy's `subs`, `diff` and `lambdify`. Written out they can be very
    long; `evaluate`, `lambdify` and `diff` below go through the definitions and stay fast.
    The formula holds where all `conditions` do. `symbols` maps parameter names to symbols.
    """

    title: str
    definitions: Definitions
    result: Any
    symbols: dict[str, Any]
    break_even: BreakEven | None = None
    _conditions: list[Any]
    _errors: list[tuple[Any, Any]]
    _defaults: dict[str, float]
    _matrices: list[Matrix]
    _for_floats: dict[Any, Any]

    @cached_property
    def mse(self) -> Any:
        return self.substitute(self.result)

    @cached_property
    def bias(self) -> list[Any]:
        return [self.substitute(bias) for bias, _ in self._errors]

    @cached_property
    def variance(self) -> list[Any]:
        return [self.substitute(variance) for _, variance in self._errors]

    @cached_property
    def conditions(self) -> list[Any]:
        return [self.substitute(condition) for condition in self._conditions]

    def substitute(self, expression: Any) -> Any:
        """The expression with every definition written out."""
        return expression.xreplace(self._written_out)

    def evaluate(self, /, **values: Any) -> float:
        """The MSE, computed to 100 digits; NaN if a condition fails. Defaults are the model's."""
        numbers = self._numbers(values)
        floats = {symbol.name: float(value) for symbol, value in numbers.items()}
        for matrix in self._matrices:
            if matrix.names and matrix.names.keys() <= floats.keys() - {STEP}:
                matrix.numbers(floats, dense=False)
        known = evaluated(self.definitions, numbers)
        value = (
            value_of(self.result, known)
            if all(holds(c, known) for c in self._conditions)
            else sympy.nan
        )
        return float(value) if value.is_real else float("nan")

    def lambdify(self, *names: Any) -> Callable[..., Any]:
        """A NumPy function of these parameters, in order; the others keep the model's values."""
        import numpy as np

        symbols = [self._symbol(name) for name in names]
        others = {
            s: v
            for s, v in self._numbers(dict.fromkeys(map(str, symbols), 0)).items()
            if s not in symbols
        }
        safe = {
            symbol: sympy.Dummy() for symbol in (*self.symbols.values(), *dict(self.definitions))
        }
        steps = [(safe[s], v.evalf(17)) for s, v in others.items()] + [
            (safe[s], v.xreplace(safe)) for s, v in self._float_definitions()
        ]
        raw = sympy.lambdify(
            [safe[s] for s in symbols],
            self.result.xreplace(safe),
            "numpy",
            cse=lambda result: (steps, result),
        )

        def function(*arguments: Any) -> Any:
            with np.errstate(all="ignore"):  # every case of a Piecewise is computed
                return raw(*(np.asarray(argument, dtype=float) for argument in arguments))

        return function

    def diff(self, name: Any) -> ClosedForm:
        """The derivative of the MSE, by the chain rule through the definitions."""
        symbol = self._symbol(name)
        slopes = {symbol: sympy.S.One}
        definitions = list(self.definitions)
        taken = {str(s) for s in (*self.symbols.values(), *dict(definitions))}

        def slope(expression: Any) -> Any:
            return sympy.Add(
                *(expression.diff(s) * slopes[s] for s in expression.free_symbols & slopes.keys())
            )

        for defined, expression in self.definitions:
            if (value := slope(expression)) != 0:
                fresh = next(n for i in range(1, 99) if (n := "d" * i + defined.name) not in taken)
                taken.add(fresh)
                slopes[defined] = sympy.Symbol(fresh)
                definitions.append((slopes[defined], value))
        return replace(
            self,
            title=f"Derivative by {symbol} of: {self.title}",
            definitions=definitions,
            result=slope(self.result),
            break_even=None,
            _errors=[(slope(bias), slope(variance)) for bias, variance in self._errors],
        )

    def to_json(self) -> dict[str, Any]:
        """What `symslds derive MODEL --json` prints: expressions in SymPy's `str` form."""
        tie = self.break_even
        return document(
            title=self.title,
            definitions=[[str(symbol), str(value)] for symbol, value in self.definitions],
            mse=str(self.result),
            conditions=list(map(str, self._conditions)),
            bias=[str(bias) for bias, _ in self._errors],
            variance=[str(variance) for _, variance in self._errors],
            break_even=tie
            and {k: str(v) if isinstance(v, sympy.Basic) else v for k, v in vars(tie).items()},
        )

    @cached_property
    def _written_out(self) -> dict[Any, Any]:
        known: dict[Any, Any] = {}
        for symbol, expression in self.definitions:
            known[symbol] = expression.xreplace(known)
        return known

    def _float_definitions(self) -> Definitions:
        return [(symbol, self._for_floats.get(symbol, value)) for symbol, value in self.definitions]

    def _symbol(self, name: Any) -> Any:
        if str(name) not in self.symbols:
            raise SymsldsError(unknown("parameter", str(name), self.symbols))
        return self.symbols[str(name)]

    def _numbers(self, values: Mapping[str, Any]) -> dict[Any, Any]:
        sheet, numbers = Sheet({STEP: None}, {}), {}
        for name in dict.fromkeys([*values, *self.symbols]):
            with at_key(name):
                if name not in values and name not in self._defaults:
                    raise SymsldsError("needs a value")
                value = read_entry(values.get(name, self._defaults.get(name)))
                numbers[self._symbol(name)] = sheet.lift(exact(value))
        return numbers

    def _sections(self) -> list[Section]:
        sections: list[Section] = [
            (self.title, [*self.definitions, (sympy.Symbol("MSE"), self.result)])
        ]
        if tie := self.break_even:
            rows = [
                (tie.polynomial, sympy.S.Zero),
                *([(tie.symbol, tie.formula)] * (tie.formula is not None)),
            ]
            sections += [("The break-even detection rate solves", rows), (tie.verdict, [])]
        if self._conditions:
            sections.append(
                ("This holds where", [(None, condition) for condition in self._conditions])
            )
        return sections
