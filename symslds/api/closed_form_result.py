"""A closed form: its expressions, its values and its display."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import sympy
from numpy.typing import ArrayLike
from sympy import Expr, Symbol
from sympy.logic.boolalg import Boolean

from symslds.api.derive import DisplayedEquations
from symslds.closed_forms.display import sentences
from symslds.closed_forms.display.layout import Section, text
from symslds.closed_forms.display.spelling import Spellings
from symslds.closed_forms.evaluation.values import LAST_DIGIT, Assignment, numbers
from symslds.closed_forms.formula import Formula, Unsolved, written_out
from symslds.closed_forms.questions.break_even import BreakEven
from symslds.closed_forms.questions.critical import Critical
from symslds.closed_forms.questions.minimum import Minimum
from symslds.closed_forms.request import Solved, exact_values
from symslds.model.matrix import Matrix
from symslds.model.text.expression import STEP
from symslds.support.errors import SymsldsError, unknown
from symslds.support.linalg import Array
from symslds.support.output import document
from symslds.support.tolerances import FORMULA_ACCURACY


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ClosedForm(DisplayedEquations):
    """A filter's MSE as a formula in the model's parameters (and in `n`, at a symbolic step).

    `definitions` is a list of (symbol, expression) in order, and `result` is the MSE in those
    symbols. `mse`, `bias`, `variance` (k entries each) and `conditions` have the definitions
    substituted, ready for SymPy's `subs`, `diff` and `lambdify`. Written out they can be very
    long; `evaluate`, `lambdify` and `diff` below go through the definitions and stay fast.
    The formula holds where all `conditions` do. `symbols` maps parameter names to symbols.
    For a model that repeats, `mse` is the mean of `cycle_mse`, the MSE at each step of a cycle.

    `value` is the MSE at the model's values (n is its `steps`), or None if it has none there.
    `checked` says whether the formula was compared with the numeric recursion at those values.
    `break_even`, `minimum` and `critical` are None unless they were asked for.
    """

    title: str
    value: float | None = None
    checked: bool = False
    break_even: BreakEven | None = None
    minimum: Minimum | None = None
    critical: Critical | None = None
    _solved: Solved
    _remark: str = ""

    @cached_property
    def symbols(self) -> dict[str, Expr]:
        bases = {symbol: entry.base for symbol, entry in self._indexed.items()}
        return {name: bases.get(symbol, symbol) for name, symbol in self._solved.parameters.items()}

    @cached_property
    def definitions(self) -> list[tuple[Symbol, Expr]]:
        lines = replace(self._formula, transforms=[]).without_unused().definitions.items()
        return [(s.xreplace(self._indexed), value.xreplace(self._indexed)) for s, value in lines]

    @cached_property
    def result(self) -> Expr:
        return self._totals([self._formula.result])[0]

    @cached_property
    def mse(self) -> Expr:
        return None if self.result is None else self.substitute(self.result)

    @cached_property
    def bias(self) -> list[Expr]:
        return [*map(self.substitute, self._with_indices(self._formula.bias))]

    @cached_property
    def variance(self) -> list[Expr]:
        return [*map(self.substitute, self._with_indices(self._formula.variance))]

    @cached_property
    def cycle_mse(self) -> list[Expr] | None:
        return [*map(self.substitute, self._totals(self._formula.cycle))] or None

    @cached_property
    def conditions(self) -> list[Boolean]:
        return [self.substitute(condition) for condition in self._conditions]

    def substitute(self, expression: Expr) -> Expr:
        """The expression with every definition written out."""
        return expression.xreplace(self._written_out)

    def evaluate(self, /, **values: Any) -> float:
        """The MSE, right to the last digit of a float; NaN if a condition fails.

        Parameters
        ----------
        **values : number, or text such as "1/3"
            By name; the others keep the model's. An indexed parameter may be a list of z numbers.
        """
        given = self._values(values)
        columns = np.broadcast_arrays(*(np.array(value, dtype=float) for value in given.values()))
        for point in dict.fromkeys(zip(*(column.flat for column in columns), strict=True)):
            floats = {symbol.name: value for symbol, value in zip(given, point, strict=True)}
            for matrix in self._matrices:
                if matrix.names and matrix.names.keys() <= floats.keys() - {STEP}:
                    matrix.numbers(floats, dense=False)
        return float(self._numbers(given, LAST_DIGIT))

    def lambdify(self, *names: str | Symbol) -> Callable[..., Array]:
        """A function of arrays, which broadcast. It is right to 1e-9, or NaN if a condition fails.

        Parameters
        ----------
        *names : str or SymPy symbol
            Its arguments, in order; the other parameters keep the model's values. The last axis
            of an indexed parameter runs over the z coordinates.
        """
        symbols = [self._symbol(name) for name in names]
        others = self._values(dict.fromkeys(map(str, symbols), 0))

        def function(*arguments: ArrayLike) -> Array:
            if len(arguments) != len(symbols):
                raise TypeError(f"expected {len(symbols)} arguments, got {len(arguments)}")
            arrays = (np.asarray(argument, dtype=float) for argument in arguments)
            given = others | dict(zip(symbols, arrays, strict=True))
            return self._numbers(given, FORMULA_ACCURACY)[()]

        return function

    def diff(self, name: str | Symbol) -> ClosedForm:
        """The derivative of the MSE, by the chain rule through the definitions.

        Parameters
        ----------
        name : str or SymPy symbol
            The parameter. Like all parameters, it is real.
        """
        symbol = self._symbol(name)
        coordinates = self._solved.coordinates
        if coordinates and symbol in (*coordinates.parameters, coordinates.size):
            raise SymsldsError("expected a parameter that all coordinates share", str(name))
        slope = self._with_result.derivative(symbol, self._solved.parameters)
        title = f"Derivative by {symbol} of: {self.title}"
        return ClosedForm(title=title, _solved=replace(self._solved, formula=slope))

    def to_json(self) -> dict[str, Any]:
        """What `symslds derive MODEL --json` prints: expressions in SymPy's `str` form."""

        def written(value: object) -> object:
            return text(value) if isinstance(value, sympy.Basic) else value

        formula, coordinates = self._formula, self._solved.coordinates
        free = formula.free_symbols | ({coordinates.size} if coordinates else set())
        names = [name for name, symbol in self._solved.parameters.items() if symbol in free]
        known = self._solved.defaults | {STEP: self._solved.steps}
        known |= {coordinates.size.name: coordinates.count} if coordinates else {}
        return document(
            title=self.title,
            definitions=[[text(symbol), text(value)] for symbol, value in self.definitions],
            mse=written(self.result),
            cycle_mse=[*map(text, self._totals(formula.cycle))] or None,
            conditions=[*map(text, self._conditions)],
            bias=[*map(text, self._with_indices(formula.bias))],
            variance=[*map(text, self._with_indices(formula.variance))],
            symbols=names,
            parameters={name: known.get(name) for name in names},
            value=self.value,
            checked=self.checked,
            per_coordinate=coordinates and coordinates.to_json(),
            **{
                key: answer and {field: written(value) for field, value in vars(answer).items()}
                for key, answer in self._answers.items()
            },
        )

    @property
    def _formula(self) -> Formula:
        return self._solved.formula

    @property
    def _matrices(self) -> list[Matrix]:
        return self._solved.matrices

    @property
    def _with_result(self) -> Formula:
        if self._formula.result is None:
            raise Unsolved("this filter's MSE has no formula; steady gives the numbers")
        return self._formula

    @property
    def _answers(self) -> dict[str, BreakEven | Minimum | Critical | None]:
        return {"break_even": self.break_even, "minimum": self.minimum, "critical": self.critical}

    @cached_property
    def _conditions(self) -> list[Boolean]:
        return self._with_indices([*self._formula.conditions, *self._formula.distinct])

    @cached_property
    def _indexed(self) -> dict[Symbol, Expr]:
        return self._solved.coordinates.indexed(self._formula) if self._solved.coordinates else {}

    @cached_property
    def _written_out(self) -> dict[Symbol, Expr]:
        return written_out(dict(self.definitions))

    def _with_indices(self, expressions: list[Expr]) -> list[Expr]:
        return [expression.xreplace(self._indexed) for expression in expressions]

    def _totals(self, terms: list[Expr]) -> list[Expr]:
        """Each summed over the coordinates, if the formula is for any number of them."""
        coordinates = self._solved.coordinates
        return [*map(coordinates.total, self._with_indices(terms))] if coordinates else terms

    def _float_definitions(self) -> list[tuple[Symbol, Expr]]:
        """The definitions that generated code needs, in forms that keep their digits."""
        formula = self._formula.in_floats()
        lines = formula.needed_by([self.result, *self._conditions])
        if any(line.has(sympy.I) for line in (self.result, *lines.values())):
            raise Unsolved("its poles are complex; generate the recursion instead of the formula")
        return list(lines.items())

    def _symbol(self, name: str | Symbol) -> Symbol:
        if str(name) not in self._solved.parameters:
            raise SymsldsError(unknown("parameter", str(name), self._solved.parameters))
        return self._solved.parameters[str(name)]

    def _values(self, given: Mapping[str, Any]) -> dict[Symbol, Expr | Array]:
        coordinates = self._solved.coordinates
        lists = {
            self._symbol(name): np.asarray(value, dtype=float)
            for name, value in given.items()
            if coordinates and self._symbol(name) in coordinates.parameters and np.ndim(value) == 1
        }
        numbers = {self._symbol(name).name: value for name, value in given.items()}
        needed = {
            name: symbol
            for name, symbol in self._solved.parameters.items()
            if symbol not in lists
            and (name in given or not coordinates or symbol != coordinates.size)
        }
        return exact_values(needed, self._solved.defaults | numbers) | lists

    def _numbers(self, values: Assignment, accuracy: float) -> Array:
        evaluate = self._solved.coordinates.numbers if self._solved.coordinates else numbers
        return evaluate(self._with_result, values, accuracy)

    @property
    def _counts(self) -> list[Symbol]:
        solved = self._solved
        sizes = [solved.coordinates.size] if solved.coordinates else []
        return [solved.formula.step, *solved.offsets, *sizes]

    def _sections(self) -> list[Section]:
        sections = sentences.formula_sections(self.title, self._formula, self.result, self._indexed)
        sections[0] = replace(sections[0], symbols=self._counts)
        sections += [Section(self._remark, [], self._counts)] if self._remark else []
        for answer in filter(None, self._answers.values()):
            sections += sentences.answer_sections(self._formula, answer)
        return sections

    @cached_property
    def _spellings(self) -> Spellings:
        solved, names = self._solved, map(str, self._formula.definitions)
        return Spellings(solved.parameters, names, solved.states, solved.latex)

    def _typeset(self, expression: Expr) -> str:
        return self._spellings.latex(expression)
