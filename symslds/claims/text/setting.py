"""A row among its premises, at a random point that satisfies them.

Each premise is solved for one symbol, and the other symbols get random values modulo a prime. A
row that fails at that point does not follow. One that holds there is worth an attempt at a proof.
"""

import random
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import lru_cache

import sympy

from symslds.algebra.evaluate import FullEvaluator
from symslds.algebra.measure import measure
from symslds.algebra.operators import contains, substituted, zero_like
from symslds.algebra.vectors import MomentSymbol
from symslds.claims.claim import Relation
from symslds.claims.exact import PRIME, Exact, Field, Undefined
from symslds.claims.sampling import Sampler, Spread
from symslds.claims.text.building import RowBuilder, is_random
from symslds.claims.text.equations import Equation
from symslds.claims.text.kinds import Kinds
from symslds.claims.text.solving import blocks_of, solve
from symslds.claims.text.symbols import Allowance, Assumption, Symbols, definitions_among
from symslds.claims.text.trees import is_call, stem
from symslds.support.errors import SymsldsError

_FIELD = Field(PRIME)
_SIZE = 3  # of every matrix at the random point


class OutOfTime(Exception):
    """The row has had its share of processor time."""


class Setting:
    """`for_edits` makes it one in which the row's edits can be tried, even if the row does not fit.

    Attributes
    ----------
    premises : list of Equation
        Those that fit. `definitions` has the ones that define a name. The others were solved for
        the symbols in `unknowns`, and for those in `divided` that took an inverse.
    constraints : list of Relation
        The premises that were not simply put in the place of a name.
    """

    def __init__(
        self,
        row: Equation,
        premises: Sequence[Equation],
        kinds: Kinds,
        allows: Allowance,
        deadline: float,
        for_edits: bool = False,
    ) -> None:
        self.row, self.kinds, self.deadline = row, kinds, deadline
        equations = [*premises, row] if for_edits else [row, *premises]
        self.symbols = symbols = Symbols(equations, kinds, allows, one_size=for_edits)
        self.granted, self.needs = symbols.granted, symbols.needs
        self.row_fits = for_edits or row in symbols.fitting
        self.premises = [equation for equation in symbols.fitting if equation is not row]
        self.definitions = definitions_among(self.premises, row)
        names = dict.fromkeys(name for equation in equations for name in equation.names)
        self.by_name = {name: symbols.symbol(name, name in self.definitions) for name in names}
        self.builder = RowBuilder(self.by_name, self.needs, symbols.size("spare"))
        self.constraints: list[Relation] = []
        self.solutions: dict[sympy.Expr, sympy.Expr] = {}
        self.unknowns: list[sympy.Expr] = []
        self.divided: list[sympy.Expr] = []
        self._define()
        for premise in self.premises:
            if premise not in self.definitions.values():
                with suppress(SymsldsError, Undefined):
                    self._impose(premise)
        self._point = _Point(self._value_or_zero)

    def gap(self, row: Equation) -> Exact | None:
        """The difference of its sides at the random point. None if they do not fit or exist."""
        if time.thread_time() > self.deadline:
            raise OutOfTime
        with suppress(SymsldsError, Undefined):
            return self._point(self.builder.relation(row).gap) if self.row_fits else None
        return None

    def holds(self, row: Equation) -> bool:
        return (gap := self.gap(row)) is not None and gap.is_zero()

    def resolved(self, expression: sympy.Expr) -> sympy.Expr:
        """In terms of the symbols that are left free."""

        def replacement(part: sympy.Expr) -> sympy.Expr | None:
            return self.resolved(self.solutions[part]) if part in self.solutions else None

        return substituted(expression, replacement)

    def _define(self) -> None:
        """Put each definition in the place of its name.

        Under a mean, a fixed matrix keeps its name until the mean has been taken.
        """
        equations = self.row, *self.premises
        has_gradient = any(is_call(node, "diff") for e in equations for node in e.nodes)
        can_wait = any(equation.has_moments for equation in equations) and not has_gradient
        for name, definition in list(self.definitions.items()):
            try:
                value = self.builder.relation(definition).right
                value = value**-1 if definition.left.kind == "power" else value
                measure(value)
            except ValueError:  # ours, or SymPy's for the inverse of a zero matrix
                del self.definitions[name]
                continue
            symbol = self.by_name[name]
            is_fixed = not (
                is_random(symbol) or is_random(value) or contains(value, sympy.BlockMatrix)
            )
            if can_wait and is_fixed and symbol.is_Matrix == value.is_Matrix:
                self.solutions[symbol] = value
                self.constraints.append(Relation(symbol, "==", value))
            else:
                self.builder.define(name, value)

    def _impose(self, premise: Equation) -> None:
        relation = self.builder.relation(premise)
        self.constraints.append(relation)
        is_met = _Point(self.solutions.get)(relation.gap).is_zero()
        for block in [] if is_met else blocks_of(relation.gap):
            if solution := solve(self.resolved(block)):
                self.solutions[solution.symbol] = solution.value
                self.unknowns.append(solution.symbol)
                self.divided += [solution.symbol] if solution.divides else []

    def _value_or_zero(self, symbol: sympy.Expr) -> sympy.Expr | None:
        """Unless the text says otherwise, a noise has mean 0 and is uncorrelated with the rest."""
        names = tuple(v.name for v in symbol.of) if isinstance(symbol, MomentSymbol) else ()
        if symbol not in self.solutions and len(set(names)) == len(names):
            is_error = len(names) == 1 and stem(names[0]) in ("e", "tilde{x}")
            is_usual = is_error or any(map(self.kinds.is_noise, names))
            assumption = Assumption("uncorrelated" if names[1:] else "of mean 0", names)
            if is_usual and self.symbols.grant(assumption):
                self.solutions[symbol] = zero_like(symbol)
        return self.solutions.get(symbol)


class _Point(FullEvaluator):
    """A symbol gets its value when it is first met: that of its formula, or a random one."""

    def __init__(self, formula: Callable[[sympy.Expr], sympy.Expr | None]) -> None:
        super().__init__(_FIELD, {}, {})
        self.formula = formula

    def size(self, size: sympy.Expr) -> int:
        return int(size.xreplace(dict.fromkeys(size.free_symbols, _SIZE)))

    def _compute(self, expression: sympy.Expr) -> Exact:
        if isinstance(expression, sympy.Pow) and not expression.exp.is_Integer:
            raise Undefined  # there are no roots modulo a prime
        if not isinstance(expression, sympy.MatrixSymbol | sympy.Symbol):
            return super()._compute(expression)
        formula = self.formula(expression)
        return _random_value(expression) if formula is None else self(formula)


@lru_cache(maxsize=10_000)
def _random_value(symbol: sympy.Expr) -> Exact:
    """A name has the same value in every setting, so that settings can be compared."""
    sizes = {size: _SIZE for size in measure(symbol).sizes if size.is_Symbol}
    sampler = Sampler(random.Random(symbol.name), _FIELD, sizes, Spread(range(PRIME)))
    return sampler.values([symbol])[symbol]
