"""The entries of a model's matrices, as nodes."""

from collections.abc import Mapping
from math import pi

from symslds.codegen.graph import Graph, Node
from symslds.model.text.expression import (
    OPERATORS,
    STEP,
    Entry,
    Expression,
    Operation,
    evaluate,
    exact,
    fold,
    names_in,
)
from symslds.support.tolerances import TIE_TOLERANCE


def entry_node(graph: Graph, steps: tuple[Entry, ...], parameters: Mapping[str, int]) -> Node:
    """One entry, given its value at each step. Values that differ come from tables."""
    if all(entry == steps[0] for entry in steps):
        return graph.zero if steps[0] == 0 else _formula(graph, exact(steps[0]), parameters)
    numbers = tuple(entry if isinstance(entry, float) else 0.0 for entry in steps)
    result = graph.node("table", value=numbers)
    for formula in dict.fromkeys(entry for entry in steps if isinstance(entry, Expression)):
        applies = graph.node("table", value=tuple(float(entry == formula) for entry in steps))
        result = graph.call("choose", applies, _formula(graph, formula, parameters), result)
    return result


def first_entry_node(graph: Graph, entry: Entry, parameters: Mapping[str, int]) -> Node:
    """An entry's value at step 1."""
    return _formula(graph, exact(entry), parameters, graph.one)


def _formula(
    graph: Graph, expression: Expression, parameters: Mapping[str, int], step: Node | None = None
) -> Node:
    def name(word: str) -> Node:
        if word in ("pi", STEP):
            return graph.number(pi) if word == "pi" else step or graph.node("step")
        return graph.node("parameter", value=parameters[word])

    if isinstance(expression, Operation) and not any(names_in(expression)):
        evaluate(expression, {})  # refuses what is not finite
    return fold(expression, graph.number, name, _apply)


def _apply(operator: str, a: Node, *others: Node) -> Node:
    graph = a.graph
    if operator == "floor":
        return _floor(a)
    if not others:
        return -a if operator == "negate" else graph.call(operator, a)
    (b,) = others
    match operator:
        case "/":
            return a * graph.call("reciprocal", b)
        case "^":
            return graph.power(a, b)
        case "max":
            return graph.call("max", a, b)
        case "min":
            return graph.minimum(a, b)
        case "%":
            multiple = b * _floor(a * graph.call("reciprocal", b))
            return graph.call("choose", _differ(a, multiple), a - multiple, graph.zero)
        case ">" | "<":
            return _exceeds(a, b) if operator == ">" else _exceeds(b, a)
        case "<=" | ">=":
            return graph.one - (_exceeds(a, b) if operator == "<=" else _exceeds(b, a))
        case "!=" | "==":
            return _differ(a, b) if operator == "!=" else graph.one - _differ(a, b)
    return OPERATORS[operator](a, b)


def _tie(a: Node) -> Node:
    """How near to `a` a double must be to stand for the same decimal, as 3 * 0.1 does for 0.3."""
    return a.graph.call("abs", a) * a.graph.number(TIE_TOLERANCE)


def _floor(a: Node) -> Node:
    return a.graph.call("floor", a + _tie(a))


def _exceeds(a: Node, b: Node) -> Node:
    return a.graph.is_positive(a - b - _tie(b))


def _differ(a: Node, b: Node) -> Node:
    return a.graph.is_positive(a.graph.call("abs", a - b) - _tie(b))
