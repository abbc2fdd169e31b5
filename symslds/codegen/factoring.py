"""Shorten a step of a scalar recursion, by collecting its constants before the loop.

Each result is expanded as a polynomial in what changes from step to step, and nested again by
Horner's rule. The modes then share their products with the gain. The terms of the expansion are
those that the bound on round-off has counted, so the bound still holds.
"""

from collections import Counter
from collections.abc import Iterable
from itertools import product

from symslds.codegen.graph import Node, needed
from symslds.codegen.naming import Naming

# Each product of changing nodes, in the order of their creation, and its constant coefficient.
Polynomial = dict[tuple[Node, ...], Node]
_POLYNOMIAL = ("+", "-", "*", "negate")
_MOST_TERMS = 64


def factor_step(results: list[Node], kept: Iterable[Node], naming: Naming) -> dict[Node, Node]:
    """A node to take the place of each result: itself, unless the whole step gets shorter.

    The `kept` nodes are not expanded, and neither is anything that goes into a function.
    """
    unchanged = {result: result for result in results}
    changing = [node for node in needed(results) if node.moves]
    whole = set(needed([*kept, *(n for n in changing if n.operation not in _POLYNOMIAL)]))
    polynomials: dict[Node, Polynomial] = {}
    nested, expansions = dict(unchanged), {}
    names = naming.hints | naming.names
    for node in needed(results):
        if not node.moves:
            polynomials[node] = {(): node}
        elif node in whole:
            polynomials[node] = {(node,): node.graph.one}
        else:
            polynomials[node] = _expand(node, [polynomials[o] for o in node.operands])
            if len(polynomials[node]) > _MOST_TERMS:
                return unchanged
            if node in nested:
                # What is computed from a result takes it as it is.
                nested[node] = _nest(polynomials[node], node.graph.zero)
                expansions[node] = polynomials[node]
                polynomials[node] = {(nested[node],): node.graph.one}
    if sum(node.moves for node in needed(nested.values())) >= len(changing):
        return unchanged
    for result, polynomial in expansions.items():
        _name_coefficients(names.get(result, "result"), polynomial, naming)
    for result in results:
        if result in names:
            naming.hints.setdefault(
                nested[result], "minus_" * (result in naming.negated) + names[result]
            )
    return nested


def _name_coefficients(result: str, polynomial: Polynomial, naming: Naming) -> None:
    for factors, coefficient in polynomial.items():
        words = dict.fromkeys(map(naming.name, factors)) or ["step"]
        naming.hints.setdefault(coefficient.unsigned()[1], "_".join([result, "per", *words]))


def _expand(node: Node, operands: list[Polynomial]) -> Polynomial:
    if node.operation == "*":
        pairs = product(*(operand.items() for operand in operands))
        terms = [(tuple(sorted(f + g, key=lambda n: n.index)), a * b) for (f, a), (g, b) in pairs]
    else:
        terms = [term for operand in operands[:-1] for term in operand.items()]
        terms += [(f, a if node.operation == "+" else -a) for f, a in operands[-1].items()]
    polynomial: Polynomial = {}
    for factors, coefficient in terms:
        polynomial[factors] = polynomial.get(factors, node.graph.zero) + coefficient
    return polynomial


def _nest(polynomial: Polynomial, zero: Node) -> Node:
    """Take out the factor that most terms have, as often as they all have it."""
    counts = Counter(factor for factors in polynomial for factor in set(factors))
    if not counts:
        return polynomial.get((), zero)
    factor = max(counts, key=lambda node: (counts[node], node.index))
    power = min(factors.count(factor) for factors in polynomial if factor in factors)
    inner, rest = {}, {}
    for factors, coefficient in polynomial.items():
        if factor in factors:
            place = factors.index(factor)
            inner[factors[:place] + factors[place + power :]] = coefficient
        else:
            rest[factors] = coefficient
    common = factor.graph.power(factor, factor.graph.number(power))
    return common * _nest(inner, zero) + _nest(rest, zero)
