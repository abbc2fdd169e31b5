"""The definitions of a formula as it is built. Names keep it short, and SymPy's work bounded."""

from collections.abc import Collection, Mapping
from fractions import Fraction
from typing import Any

import numpy as np
import sympy

from symslds.algebra.measure import height
from symslds.closed_forms.evaluation.values import RandomPoint
from symslds.closed_forms.expressions.lifting import lift, rational
from symslds.closed_forms.expressions.tidy import is_arithmetic, size, tidy, unknowns_of
from symslds.closed_forms.formula import Unsolved
from symslds.derivation.determinants import determinant
from symslds.derivation.entrywise import Entrywise
from symslds.model.matrix import Matrix
from symslds.model.text.expression import STEP, Expression, exact
from symslds.support.errors import at_key
from symslds.support.text import unused

_MOST_DEFINITIONS = 6000
# Factoring is slow, and nobody reads the thousandth line.
MOST_TIDIED = 150
_RANDOM_POINTS = 12


class Definitions(Entrywise):
    """The `Algebra` of closed forms: SymPy scalars, which it names as they are computed.

    `symbols` has the parameters and the step, and `pinned` the parameters that are numbers.
    The other attributes are those of the `Formula` that it becomes; `kept` are the definitions
    that a reader looks for, which are never inlined.
    """

    def __init__(self, symbols: Mapping[str, Any], pinned: Mapping[str, Expression]) -> None:
        self.symbols, self.pinned = symbols, pinned
        self.table: dict[Any, Any] = {}
        self.for_floats: dict[Any, Any] = {}
        self.headings: dict[Any, str] = {}
        self.kept: set[Any] = set()
        self.conditions: list[Any] = []
        self.margins: list[Any] = []
        self.distinct: list[Any] = []
        self.transforms: list[Any] = []
        self.residues: set[Any] = set()
        self.variable: Any = None
        # The parameters of the true noises, by which sums are collected.
        self.sources: set[Any] = set()
        self.step: Any = symbols[STEP]
        self.suffix = self.heading = ""
        self._by_value: dict[Any, Any] = {}
        self._taken = {*symbols, "MSE"}
        self._points = [RandomPoint(self.table, seed) for seed in range(_RANDOM_POINTS)]

    def define(self, name: str, value: Any, keep: bool = False) -> Any:
        """Name it, however short, unless it is a symbol or a small number."""
        value = sympy.Integer(value) if isinstance(value, int) else value
        if value.is_Symbol or (value.is_Rational and _is_small(value)):
            return value
        if value not in self._by_value:
            if len(self.table) >= _MOST_DEFINITIONS:
                raise Unsolved(
                    f"the formula needs over {_MOST_DEFINITIONS:,} definitions; use compare"
                )
            self._taken.add(name := unused(name + self.suffix, self._taken, "_v"))
            self._by_value[value] = symbol = sympy.Symbol(name)
            self.table[symbol], self.headings[symbol] = value, self.heading
        if keep:
            self.kept.add(self._by_value[value])
        return self._by_value[value]

    def renamed(self, name: str, value: Any) -> Any:
        """A new name, even for what has one. The old name goes if nothing else uses it."""
        if value not in self.table:
            return self.define(name, value)
        self._taken.add(name := unused(name + self.suffix, self._taken, "_v"))
        self.table[sympy.Symbol(name)] = value
        return sympy.Symbol(name)

    def transform_variable(self) -> Any:
        if self.variable is None:
            name = next((c for c in "sty" if c not in self._taken), unused("s", self._taken, "_v"))
            self._taken.add(name)
            self.variable = sympy.Symbol(name)
        return self.variable

    def named_scalar(self, name: str, value: Any) -> Any:
        """Tidied, and named unless it is short."""
        if len(self.table) < MOST_TIDIED:
            value = tidy(value, self.sources, most=40)
        is_rational = all(unknown.is_Symbol for unknown in unknowns_of(value))
        is_short = size(value) <= 2.5 and _is_small(value) and is_rational
        # G is the pole of the error, which a reader looks for.
        return value if is_short and not name.startswith("G") else self.define(name, value)

    def section(self, title: str) -> None:
        """The stages of one step get no headings of their own."""

    def require(self, condition: Any) -> None:
        self.conditions.append(condition)

    def require_stability(self, margin: Any) -> None:
        """The error is bounded only where the margin is positive."""
        self.margins.append(margin)
        self.require(sympy.Gt(margin, 0))

    def is_zero(self, expression: Any) -> bool:
        """Whether it vanishes for all values, judged to 75 digits at a dozen random ones."""
        return expression == 0 or all(point.is_zero(expression) for point in self._points)

    def written_out(self, expression: Any, spared: Collection[Any] = ()) -> Any:
        """In the parameters, as far as that is a rational function. Kept names are spared too."""
        inner = {
            symbol: self.written_out(value, spared)
            for symbol in expression.free_symbols.difference(self.kept, spared)
            if (value := self.table.get(symbol)) is not None
            and (value.is_Rational or is_arithmetic(value))
            and all(unknown.is_Symbol for unknown in unknowns_of(value))
        }
        return expression.xreplace(inner)

    def number(self, value: Fraction) -> Any:
        return rational(value)

    def scalars(self, matrix: Matrix) -> Any:
        entries = matrix.full()
        with at_key(matrix.key):
            step = min(int(self.step), len(entries)) if matrix.per_step else 1
            lifted = np.vectorize(lambda entry: lift(exact(entry), self._look_up), otypes=[object])
            values = lifted(entries[step - 1])
        name = "Z" if matrix.key == "transition" else matrix.key.rpartition(".")[2]
        return self.named(name or "m", values, matrix.rule == "covariance")

    def _look_up(self, name: str) -> Any:
        if name in self.pinned:
            return lift(self.pinned[name])
        return self.step if name == STEP else self.symbols[name]

    def ratio(self, part: Any, whole: Any) -> Any:
        return sympy.S.Zero if whole == 0 else part / whole

    def inverse(self, matrix: Any) -> Any:
        """A zero row and column are a sensor that does not report, and stay zero."""
        used = np.flatnonzero((matrix != 0).any(axis=0) | (matrix != 0).any(axis=1))
        result, place = self.zeros(*matrix.shape), np.ix_(used, used)
        if len(used) > 4:
            raise Unsolved(
                "a formula allows up to 4 coupled measurements; compare gives the numbers"
            )
        if len(used):
            det = self.named_scalar("det_S", determinant(matrix[place].tolist()))
            if det == 0:
                raise Unsolved("the innovation covariance is singular; compare gives the numbers")
            result[place] = adjugate(matrix[place]) / det
        return result


def adjugate(matrix: Any) -> Any:
    result = np.full(matrix.shape, sympy.S.One, dtype=object)
    for row, column in np.ndindex(matrix.shape) if len(matrix) > 1 else ():
        minor = np.delete(np.delete(matrix, column, 0), row, 1)
        result[row, column] = (-1) ** (row + column) * determinant(minor.tolist())
    return result


def _is_small(value: Any) -> bool:
    return all(height(number) < 10**6 for number in value.atoms(sympy.Rational))
