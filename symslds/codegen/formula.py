"""Lower a closed form to a program, with a bound on its round-off."""

import sys
from collections.abc import Iterable, Mapping
from functools import partial, reduce
from typing import Any

import sympy

from symslds.codegen.algebras import Unrolled
from symslds.codegen.bound import ROUNDING
from symslds.codegen.graph import Graph, Node
from symslds.codegen.lowering import Lowered
from symslds.codegen.program import Program
from symslds.codegen.ranges import range_checks
from symslds.derivation.determinants import add
from symslds.model.matrix import Matrix
from symslds.support.tolerances import ACCURACY


def lower_formula(
    definitions: list[tuple[Any, Any]],
    result: Any,
    conditions: list[Any],
    symbols: Mapping[str, Any],
    parameters: Mapping[str, int],
    matrices: Iterable[Matrix],
) -> Lowered:
    """The result is NaN where a condition fails or one of the model's `matrices` is not allowed."""
    algebra = Unrolled(parameters, budget=float("inf"))
    graph, nodes = algebra.graph, _Nodes(algebra.graph)
    for name, symbol in symbols.items():
        nodes.known[symbol] = graph.node("parameter", value=parameters[name])
    algebra.section("The formula")
    for symbol, expression in definitions:
        nodes.known[symbol] = algebra.named(symbol.name, nodes(expression))
    value = algebra.named("mse", nodes(result))
    algebra.section("Where it holds: 0 there, and NaN elsewhere")
    checks = [graph.call("require", nodes.margin(condition)) for condition in conditions]
    holds = algebra.named("holds", add([graph.zero, *checks]))
    for matrix in matrices:
        if not matrix.varies and matrix.formulas:
            algebra.entries(matrix.distinct())
    ranges = range_checks(algebra)
    algebra.section("A bound on the round-off, from the size of the terms that may have cancelled")
    error = algebra.named("mse_error", algebra.bound().magnitude(value) * graph.number(ROUNDING))
    accurate = graph.call("require", value * graph.number(ACCURACY) - error)
    program = Program(algebra.naming, [value + accurate + holds + ranges.valid])
    return Lowered(program, ranges.program)


class _Nodes:
    """Turns SymPy's expressions into nodes."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.known: dict[Any, Node] = {}

    def __call__(self, expression: Any) -> Node:
        if expression not in self.known:
            self.known[expression] = self._node(expression)
        return self.known[expression]

    def _node(self, expression: Any) -> Node:
        graph = self.graph
        if expression.is_number:
            return graph.number(float(expression))
        if isinstance(expression, sympy.Piecewise):
            return self._cases(expression)
        operands = [self(part) for part in expression.args]
        if expression.is_Add or expression.is_Mul:
            return reduce(Node.__add__ if expression.is_Add else Node.__mul__, operands)
        if expression.is_Pow:
            return graph.power(*operands)
        if isinstance(expression, sympy.Max):
            return reduce(partial(graph.call, "max"), operands)
        if isinstance(expression, sympy.Min):
            return reduce(graph.minimum, operands)
        if isinstance(expression, sympy.Heaviside):
            x, at_zero = operands
            return graph.call("choose", x, graph.is_positive(x), at_zero)
        return graph.call(type(expression).__name__.lower(), *operands)

    def _cases(self, expression: Any) -> Node:
        """Each case but the last is for poles that differ."""
        *cases, (last, _) = expression.args
        result = self(last)
        for value, condition in reversed(cases):
            gaps = [self(test.lhs) - self(test.rhs) for test in sympy.Or.make_args(condition)]
            gap = add(self.graph.call("abs", gap) for gap in gaps)
            result = self.graph.call("choose", gap, self(value), result)
        return result

    def margin(self, condition: Any) -> Node:
        """Not negative just where the condition holds."""
        graph = self.graph
        if isinstance(condition, sympy.Or):
            return reduce(partial(graph.call, "max"), map(self.margin, condition.args))
        if isinstance(condition, sympy.And):
            return reduce(graph.minimum, map(self.margin, condition.args))
        if isinstance(condition, sympy.Ne):
            gap = graph.call("abs", self(condition.lhs) - self(condition.rhs))
        else:
            gap = self(condition.gts) - self(condition.lts)
        strict = isinstance(condition, sympy.Gt | sympy.Lt | sympy.Ne)
        return gap - graph.number(sys.float_info.min) if strict else gap
