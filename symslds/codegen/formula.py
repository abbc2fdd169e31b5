"""Lower a closed form to a function that has a line for each of its definitions."""

from collections.abc import Iterable, Mapping
from fractions import Fraction
from functools import partial, reduce

import sympy
from sympy.logic.boolalg import Boolean

from symslds.algebra.latex import plus_first
from symslds.codegen.algebras import Unrolled
from symslds.codegen.functions import Cutter
from symslds.codegen.graph import Graph, Node, needed
from symslds.codegen.module import Listing, Style
from symslds.codegen.ranges import range_procedures
from symslds.derivation.determinants import add
from symslds.model.matrix import Matrix
from symslds.support.tolerances import ACCURACY


def lower_formula(
    definitions: list[tuple[sympy.Symbol, sympy.Expr]],
    conditions: list[Boolean],
    symbols: Mapping[str, sympy.Symbol],
    parameters: Mapping[str, int],
    matrices: Iterable[Matrix],
    style: Style,
) -> Listing:
    """The last definition is the result, which is NaN where a condition fails.

    Unless the style is plain, it is also NaN where one of the model's `matrices` is not allowed.
    """
    algebra = Unrolled(parameters, budget=float("inf"))
    graph, naming, nodes = algebra.graph, algebra.naming, _Transcriber(algebra.graph)
    for name, symbol in symbols.items():
        nodes.known[symbol] = graph.node("parameter", value=parameters[name])
    for symbol, expression in definitions:
        line = graph.node("copy", nodes(expression), value=symbol.name)
        mse = nodes.known[symbol] = algebra.named(symbol.name, line)
    algebra.section("Where it holds: 0 there, and NaN elsewhere")
    holds = add([graph.zero, *map(nodes.check, conditions)])
    result = mse + algebra.named("holds", holds)
    lines = dict(naming.names)
    is_bound_printed = not (style.plain or style.bounds_its_numbers)
    cutter, checks = Cutter(naming, {}, style.longest), []
    keep = [node for node in needed([mse]) if node in lines and is_bound_printed]
    stores = graph.slots("report", [result])
    routine = cutter.routine("formula", "The closed form.", stores, keep=keep)
    for procedure in routine.procedures:
        procedure.is_verbatim = True
    if not style.plain:
        for matrix in matrices:
            if not matrix.varies and matrix.formulas:
                algebra.entries(matrix.distinct())
        # The names of the model's entries are no part of the formula.
        naming.names, naming.negated = lines, naming.negated & lines.keys()
        checks = range_procedures(algebra, cutter)
    if is_bound_printed:
        summary = "The size of the terms that may have cancelled, which bounds the round-off."
        stores = graph.slots("report", [result, algebra.bound().magnitude(mse)])[1:]
        checks.append(cutter.procedure("bound", summary, stores))
    return Listing(naming, [routine], checks, accepted=ACCURACY)


class _Transcriber:
    """Turns SymPy's expressions into nodes, with their terms in the order that `derive` prints."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.known: dict[sympy.Expr, Node] = {}

    def __call__(self, expression: sympy.Expr) -> Node:
        if expression not in self.known:
            self.known[expression] = self._node(expression)
        return self.known[expression]

    def _node(self, expression: sympy.Expr) -> Node:
        graph = self.graph
        if expression.is_number:
            is_exact = expression.is_Rational
            return graph.number(Fraction(str(expression)) if is_exact else float(expression))
        if isinstance(expression, sympy.Piecewise):
            return self._cases(expression)
        if expression.is_Add:
            terms = map(self, plus_first(expression.as_ordered_terms()))
            return reduce(partial(graph.node, "+"), terms)
        if expression.is_Mul:
            if expression.as_coeff_Mul()[0] < 0:
                return -self(-expression)
            return reduce(partial(graph.node, "*"), map(self, expression.as_ordered_factors()))
        operands = [self(part) for part in expression.args]
        if expression.is_Pow:
            return graph.power(*operands)
        if isinstance(expression, sympy.Max):
            return reduce(partial(graph.call, "max"), operands)
        if isinstance(expression, sympy.Min):
            return reduce(graph.minimum, operands)
        if isinstance(expression, sympy.Heaviside):
            x, at_zero = operands
            step = graph.is_positive(x)
            return step if at_zero.is_zero else graph.call("choose", x, step, at_zero)
        return graph.call(type(expression).__name__.lower(), *operands)

    def _cases(self, expression: sympy.Piecewise) -> Node:
        """Each case but the last is for poles that differ."""
        *cases, (last, _) = expression.args
        result = self(last)
        for value, condition in reversed(cases):
            gaps = [self(test.lhs) - self(test.rhs) for test in sympy.Or.make_args(condition)]
            gap = add(self.graph.call("abs", gap) for gap in gaps) if gaps[1:] else gaps[0]
            result = self.graph.call("choose", gap, self(value), result)
        return result

    def check(self, condition: Boolean) -> Node:
        """0 where the condition holds, and NaN elsewhere."""
        call = self.graph.call
        if isinstance(condition, sympy.And):
            return add(map(self.check, condition.args))
        if isinstance(condition, sympy.Or):
            return reduce(partial(call, "either"), map(self.check, condition.args))
        if isinstance(condition, sympy.Ne):
            return call("positive", call("abs", self(condition.lhs) - self(condition.rhs)))
        is_strict = isinstance(condition, sympy.Gt | sympy.Lt)
        return call(
            "positive" if is_strict else "require", self(condition.gts) - self(condition.lts)
        )
