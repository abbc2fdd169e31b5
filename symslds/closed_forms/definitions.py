"""The definitions of a formula as it is built. Names keep it short, and SymPy's work bounded."""

import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from fractions import Fraction
from functools import partial

import numpy as np
import sympy
from sympy import Expr, Interval, Symbol
from sympy.logic.boolalg import Boolean

from symslds.algebra.measure import height
from symslds.closed_forms.evaluation.values import RandomPoint
from symslds.closed_forms.expressions.lifting import lift, rational
from symslds.closed_forms.expressions.matrices import adjugate, each
from symslds.closed_forms.expressions.tidy import (
    is_arithmetic,
    is_rational_function,
    size,
    tidy,
)
from symslds.closed_forms.formula import Formula, Unsolved
from symslds.derivation.determinants import determinant
from symslds.derivation.entrywise import Entrywise, numbered
from symslds.model.matrix import Matrix
from symslds.model.text.expression import STEP, Expression, exact
from symslds.support.errors import at_key
from symslds.support.linalg import Array
from symslds.support.text import unused

_MOST_DEFINITIONS = 6000
# Factoring is slow, and nobody reads the thousandth line.
MOST_TIDIED = 150
_RANDOM_POINTS = 12
NOT_NEGATIVE = Interval(0, sympy.oo)
_RANGES = {
    "covariance": NOT_NEGATIVE,
    "positive": Interval.open(0, sympy.oo),
    "distributions": Interval(0, 1),
}


class Definitions(Entrywise):
    """The `Algebra` of closed forms: SymPy scalars, which it names as they are computed.

    `symbols` has the parameters and the step, and `pinned` the parameters that are numbers.
    `draft` is the `Formula` so far, and `table` its definitions. `kept` are the names that a reader
    looks for, which are never inlined. Each new name ends in `suffix` and goes under `heading`.
    """

    def __init__(self, symbols: Mapping[str, Symbol], pinned: Mapping[str, Expression]) -> None:
        self.symbols, self.pinned = symbols, pinned
        self.draft = Formula(definitions={}, result=None, step=symbols[STEP])
        self.table = self.draft.definitions
        self.kept: set[Symbol] = set()
        # Where the variances, sampling times and probabilities among the symbols must lie.
        self.ranges: dict[Symbol, Interval] = {}
        # Symbols that are usually over 1, so that a factor reads n - 1 and not 1 - n.
        self.large = {symbols[STEP]}
        # The parameters of the true noises, by which sums are collected.
        self.sources: set[Symbol] = set()
        self.step: Symbol = symbols[STEP]
        self.suffix = self.heading = ""
        # The suffixes of the states that are being solved for, and of an axis by its length.
        self.states = [""]
        self.axes: dict[int, list[str]] = {}
        self._by_value: dict[Expr, Expr] = {}
        self._taken = {*symbols, "MSE"}
        self._points = [RandomPoint(self.table, seed) for seed in range(_RANDOM_POINTS)]

    def define(self, name: str, value: Expr, keep: bool = False) -> Expr:
        """Name it, however short, unless it is a symbol or a small number."""
        value = sympy.Integer(value) if isinstance(value, int) else value
        if value.is_Symbol or (value.is_Rational and _is_small(value)):
            return value
        if value not in self._by_value:
            if len(self.table) >= _MOST_DEFINITIONS:
                raise Unsolved(
                    f"the formula needs over {_MOST_DEFINITIONS:,} definitions; use compare"
                )
            self._by_value[value] = symbol = self._new_symbol(name + self.suffix)
            self.table[symbol], self.draft.headings[symbol] = value, self.heading
        if keep:
            self.kept.add(self._by_value[value])
        return self._by_value[value]

    def define_anew(self, name: str, value: Expr) -> Expr:
        """A new name, even for what has one, unless that is P. An unused old name goes."""
        if value not in self.table or (value in self.kept and value.name.startswith("P")):
            return self.define(name, value)
        self.table[symbol := self._new_symbol(name + self.suffix)] = value
        return symbol

    def transform_variable(self) -> Symbol:
        if self.draft.variable is None:
            name = next((c for c in "sty" if c not in self._taken), "s")
            self.draft = replace(self.draft, variable=self._new_symbol(name))
        return self.draft.variable

    def _new_symbol(self, name: str) -> Symbol:
        self._taken.add(name := unused(name, self._taken, "_v"))
        return Symbol(name)

    def named(self, name: str, value: Array, symmetric: bool = False) -> Array:
        if not isinstance(value, np.ndarray):
            return self.named_scalar(name, value)
        rows, columns = (self.axes.get(length) or numbered(length) for length in value.shape)
        return self.named_entries(name, value, symmetric, rows, columns)

    def define_entries(self, name: str, value: Array, rows: list[str], columns: list[str]) -> Array:
        """Name each entry for good. `rows` and `columns` are suffixes, if there are several."""
        rows, columns = (axis if len(axis) > 1 else [""] for axis in (rows, columns))
        names = np.array(
            [[name + row + column for column in columns] for row in rows], dtype=object
        )
        return np.frompyfunc(partial(self.define, keep=True), 2, 1)(names, value)

    def named_scalar(self, name: str, value: Expr) -> Expr:
        """Tidied, and named unless it is short."""
        if len(self.table) < MOST_TIDIED:
            value = tidy(value, self.sources, most=40)
        is_short = size(value) <= 2.5 and _is_small(value) and is_rational_function(value)
        # G is the pole of the error, which a reader looks for.
        return value if is_short and not name.startswith("G") else self.define(name, value)

    def each_step(self, count: int) -> Iterator[int]:
        """Go through the steps from 1 to `count`. Names say which, if there are several."""
        suffix = self.suffix
        for n in range(1, count + 1):
            self.step = sympy.Integer(n)
            self.suffix = f"_n{n}{suffix}" if count > 1 else suffix
            yield n
        self.suffix = suffix

    def section(self, title: str) -> None:
        """The stages of one step get no headings of their own."""

    def require(self, condition: Boolean) -> None:
        self.draft.conditions.append(condition)

    def require_stability(self, margin: Expr) -> None:
        """The error is bounded only where the margin is positive."""
        self.draft.margins.append(margin)
        self.require(sympy.Gt(margin, 0))

    def is_zero(self, expression: Expr) -> bool:
        """Whether it vanishes for all values, judged to 75 digits at a dozen random ones."""
        return expression == 0 or all(point.is_zero(expression) for point in self._points)

    def written_out(self, expression: Expr, spared: Collection[Symbol] = ()) -> Expr:
        """In the parameters, as far as that is a rational function. Kept names are spared too."""
        inner = {
            symbol: self.written_out(value, spared)
            for symbol in expression.free_symbols.difference(self.kept, spared)
            if (value := self.table.get(symbol)) is not None
            and (value.is_Rational or is_arithmetic(value))
            and is_rational_function(value)
        }
        return expression.xreplace(inner)

    def number(self, value: Fraction) -> Expr:
        return rational(value)

    def scalars(self, matrix: Matrix) -> Array:
        values = self._entries(matrix)
        for part in (part for part in (matrix, *matrix.conditions) if part.rule in _RANGES):
            entries = self._entries(part)
            # The q of a variance q T^4/4 is a variance too.
            for entry in (
                map(_odd_part, entries.diagonal()) if part.rule == "covariance" else entries.flat
            ):
                if entry.is_Symbol:
                    self.ranges[entry] = self.ranges.get(entry, sympy.Reals) & _RANGES[part.rule]
        name = "Z" if matrix.key == "transition" else matrix.key.rpartition(".")[2]
        return self.named(name or "m", values, matrix.rule == "covariance")

    def _entries(self, matrix: Matrix) -> Array:
        entries = matrix.full()
        step = min(int(self.step), len(entries)) if matrix.per_step else 1
        with at_key(matrix.key):
            return each(lambda entry: lift(exact(entry), self._look_up), entries[step - 1])

    def _look_up(self, name: str) -> Expr:
        if name in self.pinned:
            return lift(self.pinned[name])
        return self.step if name == STEP else self.symbols[name]

    def ratio(self, part: Expr, whole: Expr) -> Expr:
        return sympy.S.Zero if whole == 0 else part / whole

    def inverse(self, matrix: Array) -> Array:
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


def state_word(name: str) -> str:
    """A state's name as it can stand in a symbol's; empty if it has no letter or digit."""
    return "_".join(re.findall(r"[^\W_]+", name))


def _odd_part(product: Expr) -> Expr:
    """Without the factors that cannot change its sign."""
    powers = (factor.as_base_exp() for factor in sympy.Mul.make_args(product))
    return sympy.Mul(*(b**p for b, p in powers if not (b.is_positive or p.is_even)))


def _is_small(value: Expr) -> bool:
    return all(height(number) < 10**6 for number in value.atoms(sympy.Rational))
