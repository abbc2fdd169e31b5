"""A solved error: named definitions, the expressions that use them, and where they hold."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache

import sympy
from sympy import Expr, Symbol
from sympy.logic.boolalg import Boolean

from symslds.support.errors import SymsldsError
from symslds.support.text import unused

# When the error is wanted: LIMIT, STEP for a symbolic step, or a step's number.
When = int | str
LIMIT = "limit"


@lru_cache(maxsize=100_000)
def symbols_of(expression: Expr) -> frozenset[Symbol]:
    """Its free symbols, which SymPy would search for again at each use."""
    if expression.is_Symbol:
        return frozenset([expression])
    return frozenset().union(*map(symbols_of, expression.args))


class Unsolved(SymsldsError):
    """There is no closed form of this kind here; the message names the numeric route."""


@dataclass(frozen=True)
class ErrorParts:
    """The bias and variance of each entry of the error.

    `mean_square` is given where E e^2 was solved for, and the variance found from it. For one
    state in a model that repeats, these are means over a `cycle`, which has E e^2 at each step.
    """

    bias: list[Expr]
    variance: list[Expr]
    mean_square: list[Expr] | None = None
    cycle: Sequence[Expr] = ()


@dataclass(frozen=True, kw_only=True)
class Formula:
    """`definitions` maps symbols to expressions, each of which may use the ones before it.

    `result` is the MSE at the time `when`, or None if only its stability is known. It holds where
    all `conditions` do. Among those, the error is bounded where all of `margins` are positive.

    `distinct` are
    conditions that two poles differ: where one fails the result is 0/0, and its limit is right.
    `shown` are further expressions whose definitions are printed with it, and `answers` those
    that are printed after it. `for_floats` holds equal forms of some definitions that lose fewer
    digits, and `headings` names the part that a definition belongs to.

    For a model that repeats, `result` is the mean of `cycle`, the MSE at each step of one cycle.
    `transforms` are z-transforms in `variable`. They are printed in place of the long definitions
    of their `residues`.
    """

    definitions: dict[Symbol, Expr]
    result: Expr
    step: Symbol
    when: When = LIMIT
    bias: list[Expr] = field(default_factory=list)
    variance: list[Expr] = field(default_factory=list)
    cycle: list[Expr] = field(default_factory=list)
    conditions: list[Boolean] = field(default_factory=list)
    margins: list[Expr] = field(default_factory=list)
    distinct: list[Boolean] = field(default_factory=list)
    shown: list[Expr] = field(default_factory=list)
    answers: list[Expr] = field(default_factory=list)
    for_floats: dict[Symbol, Expr] = field(default_factory=dict)
    headings: dict[Symbol, str] = field(default_factory=dict)
    transforms: list[Expr] = field(default_factory=list)
    residues: set[Symbol] = field(default_factory=set)
    variable: Symbol | None = None

    @property
    def printed(self) -> list[Expr]:
        """The expressions that a reader sees, apart from the definitions."""
        results = [] if self.result is None else [self.result]
        return [*results, *self.conditions, *self.shown, *self.cycle, *self.transforms]

    @property
    def expressions(self) -> list[Expr]:
        others = (*self.bias, *self.variance, *self.margins, *self.distinct, *self.answers)
        return [*self.printed, *dict.fromkeys(others)]

    @property
    def free_symbols(self) -> set[Symbol]:
        parts = (*self.expressions, *self.definitions.values())
        return set().union(*map(symbols_of, parts)) - {*self.definitions, self.variable}

    @property
    def printed_definitions(self) -> dict[Symbol, Expr]:
        lines = {s: value for s, value in self.definitions.items() if s not in self.residues}
        return replace(self, definitions=lines).needed_by(self.printed)

    def needed_by(self, expressions: Iterable[Expr]) -> dict[Symbol, Expr]:
        """The definitions that these expressions use, in order."""
        needed = set().union(*(symbols_of(expression) for expression in expressions))
        for symbol, value in reversed(self.definitions.items()):
            if symbol in needed:
                needed |= symbols_of(value)
        return {symbol: value for symbol, value in self.definitions.items() if symbol in needed}

    def depending_on(self, symbols: Iterable[Symbol]) -> set[Symbol]:
        """These symbols, and the definitions that use them."""
        dependent = set(symbols)
        for symbol, value in self.definitions.items():
            if symbols_of(value) & dependent:
                dependent.add(symbol)
        return dependent

    def without_unused(self) -> Formula:
        return replace(self, definitions=self.needed_by(self.expressions))

    def in_floats(self) -> Formula:
        definitions = {s: self.for_floats.get(s, value) for s, value in self.definitions.items()}
        return replace(self, definitions=definitions)

    def derivative(self, parameter: Symbol, taken: Iterable[str] = ()) -> Formula:
        """By the chain rule through the definitions. New names avoid those `taken`."""
        # The case for equal poles has the right value, but not the right slope.
        formula = where_poles_differ(self)
        slopes, definitions = {parameter: sympy.S.One}, dict(formula.definitions)
        names = {*taken, *(str(symbol) for symbol in (*self.free_symbols, *definitions))}

        def slope(expression: Expr) -> Expr:
            through = symbols_of(expression) & slopes.keys()
            return sympy.Add(*(_partial(expression, s) * slopes[s] for s in through))

        for symbol, expression in formula.definitions.items():
            if (value := slope(expression)) != 0:
                names.add(name := unused("d" + symbol.name, names, "_v"))
                slopes[symbol] = Symbol(name)
                definitions[slopes[symbol]] = value
        return replace(
            formula,
            definitions=definitions,
            result=slope(self.result),
            bias=[*map(slope, self.bias)],
            variance=[*map(slope, self.variance)],
            cycle=[*map(slope, self.cycle)],
            shown=[],
            answers=[],
            headings={},
            transforms=[],
            residues=set(),
        ).without_unused()


def where_poles_differ(formula: Formula) -> Formula:
    """Without the cases for equal poles, each of which is the limit of the general one."""
    cases = {
        symbol: value.args[0]
        for symbol, value in formula.definitions.items()
        if isinstance(value, sympy.Piecewise)
    }
    return replace(
        formula,
        definitions=formula.definitions | {symbol: case.expr for symbol, case in cases.items()},
        distinct=[*formula.distinct, *(case.cond for case in cases.values())],
    )


def _partial(expression: Expr, symbol: Symbol) -> Expr:
    """The derivative away from the jumps of `floor` and of comparisons."""
    jumps = {jump: sympy.Dummy() for jump in expression.atoms(sympy.floor, sympy.Heaviside)}
    # p**n has the slope n p**n/p in SymPy, which is 0/0 at p = 0.
    slope = sympy.powsimp(expression.xreplace(jumps).diff(symbol), combine="exp")
    return slope.xreplace({dummy: jump for jump, dummy in jumps.items()})


def written_out(definitions: Mapping[Symbol, Expr]) -> dict[Symbol, Expr]:
    """Each definition with the earlier ones substituted."""
    known: dict[Expr, Expr] = {}
    for symbol, expression in definitions.items():
        known[symbol] = expression.xreplace(known)
    return known
