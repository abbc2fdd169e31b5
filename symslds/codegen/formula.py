"""Lower a closed form to a program."""

from collections.abc import Iterable, Mapping
from functools import reduce
from typing import Any

import sympy

from symslds.codegen.algebras import Unrolled
from symslds.codegen.graph import Node
from symslds.codegen.program import Program
from symslds.derivation.determinants import add
from symslds.model.matrix import Matrix

_TINY = 1e-300


def lower_formula(
    definitions: list[tuple[Any, Any]],
    result: Any,
    conditions: list[Any],
    symbols: Mapping[str, Any],
    parameters: Mapping[str, int],
    matrices: Iterable[Matrix],
) -> Program:
    """The result is NaN where a condition fails or one of the model's `matrices` is not allowed."""
    algebra = Unrolled(parameters, budget=float("inf"))
    lowering = _Lowering(algebra)
    for name, symbol in symbols.items():
        lowering.known[symbol] = algebra.graph.node("parameter", value=parameters[name])
    algebra.section("The ranges of the parameters")
    for matrix in matrices:
        if not matrix.varies and matrix.formulas:
            algebra.scalars(matrix.distinct())
    algebra.section("The formula")
    for symbol, expression in definitions:
        lowering.known[symbol] = algebra.named(symbol.name, lowering(expression))
    value = lowering(result)
    algebra.section("Where it holds")
    margins = [*map(lowering.margin, conditions), *lowering.margins]
    guards = [
        algebra.graph.zero,
        *algebra.guards,
        *(algebra.graph.call("require", margin) for margin in margins),
    ]
    return Program(
        [value + algebra.named("valid", add(guards))],
        names=algebra.names,
        sections=algebra.sections,
    )


class _Lowering:
    def __init__(self, algebra: Unrolled) -> None:
        self.graph = algebra.graph
        self.known: dict[Any, Node] = {}
        self.margins: list[Node] = []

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
        return graph.call(type(expression).__name__.lower(), *operands)

    def _cases(self, expression: Any) -> Node:
        """Poles that are close but not equal cancel in floats, so that gives NaN, not noise."""
        graph = self.graph
        *cases, (last, _) = expression.args
        result = self(last)
        least = graph.number(1e-10 ** (1 / len(cases)))
        for value, condition in reversed(cases):
            gaps = [self(test.lhs) - self(test.rhs) for test in sympy.Or.make_args(condition)]
            gap = add(graph.call("abs", gap) for gap in gaps)
            result = graph.call("choose", gap, self(value), result)
            self.margins.append(graph.call("choose", gap, gap - least, graph.zero))
        return result

    def margin(self, condition: Any) -> Node:
        """Not negative just where the condition holds."""
        graph = self.graph
        if isinstance(condition, sympy.Or):
            return reduce(lambda a, b: graph.call("max", a, b), map(self.margin, condition.args))
        if isinstance(condition, sympy.Ne):
            return graph.call("abs", self(condition.lhs) - self(condition.rhs)) - graph.number(
                _TINY
            )
        strict = isinstance(condition, sympy.Gt | sympy.Lt)
        return self(condition.gts) - self(condition.lts) - graph.number(_TINY * strict)
