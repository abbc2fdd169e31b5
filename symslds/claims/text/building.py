"""Build the sides of a text's equations in SymPy, fast enough to try hundreds of edits of a row."""

from functools import lru_cache

import sympy
from sympy import MatAdd, MatMul, Transpose

from symslds.algebra.measure import measure
from symslds.algebra.moments import Cov, E
from symslds.algebra.operators import as_matrix, plus, substituted, times, with_arguments
from symslds.algebra.text.building import FormulaBuilder
from symslds.algebra.text.shapes import Sizes, Unsized
from symslds.algebra.text.tree import Tree
from symslds.algebra.vectors import MomentSymbol, VectorSymbol, covariance_symbol, random_vector
from symslds.claims.claim import Relation
from symslds.claims.text.equations import Equation
from symslds.claims.text.trees import is_call
from symslds.support.errors import SymsldsError


class RowBuilder(FormulaBuilder):
    """Builds each part once, and adds to `needs` what its means and gradients take for granted.

    `spare` is the size of a block on which nothing depends, as for the 0 in [0; x] = [0; y].
    """

    def __init__(self, symbols: dict[str, sympy.Expr], needs: list[str], spare: sympy.Expr) -> None:
        super().__init__(symbols)
        self.needs, self.spare = needs, spare
        self.built: dict[Tree, sympy.Expr | Unsized] = {}

    def define(self, name: str, value: sympy.Expr) -> None:
        self.names = {**self.names, name: value}
        self.built.clear()

    def relation(self, equation: Equation) -> Relation:
        self.sizes = Sizes()
        first, second = self.sides(equation.left, "=", equation.right)
        return Relation(first, "==", second)

    def leave_open(self, size: sympy.Expr) -> None:
        self.sizes.settle(size, self.spare)

    def build(self, tree: Tree) -> sympy.Expr | Unsized:
        if tree in self.built:
            return self.built[tree]
        value = super().build(tree)
        if not self.sizes.by_place:  # else the size of an I or a 0 in it may yet change
            self.built[tree] = value
        return value

    def transpose(self, tree: Tree, value: sympy.Expr | Unsized) -> sympy.Expr | Unsized:
        if tree.text == "^T" and not (isinstance(value, Unsized) or value.is_Matrix):
            self.needs.append("^T on a scalar is a transpose, and no power")
        return super().transpose(tree, value)

    def evaluate(self, tree: Tree) -> sympy.Expr | Unsized:
        if tree.kind == "given":  # the same rules hold, for moments of their own
            return substituted(self.build(tree.operands[0]), lambda part: _given(part, tree.text))
        if not is_call(tree, "E", "Cov", "diff"):
            return super().evaluate(tree)
        first, *others = operands = list(map(self.build, tree.operands))
        if any(isinstance(operand, Unsized) for operand in operands):
            raise SymsldsError("expected a matrix of known size")
        symbols = sorted({s for operand in operands for s in measure(operand).symbols}, key=str)
        if tree.text == "diff":
            if others[0] not in measure(first).symbols:
                raise SymsldsError("the text does not say how this depends on its variable")
            self.needs += [f"no other symbol depends on {others[0]}" for _ in symbols[1:2]]
            return super().evaluate(tree)
        for symbol in symbols:
            is_moment = isinstance(symbol, MomentSymbol) and " | " not in symbol.name
            if not (is_moment or isinstance(symbol, VectorSymbol)):
                self.needs.append(f"{symbol.name} is not random")
        if tree.text == "E":
            return _mean(first)
        return _covariance(as_matrix(first), as_matrix(operands[-1]))


def _given(part: sympy.Expr, condition: str) -> sympy.Expr | None:
    if not isinstance(part, MomentSymbol):
        return None
    return with_arguments(part, lambda v: random_vector(f"{v.name} | {condition}", v.rows))


def is_random(part: sympy.Expr) -> bool:
    return any(isinstance(symbol, VectorSymbol) for symbol in measure(part).symbols)


_mean = lru_cache(maxsize=20_000)(E)


@lru_cache(maxsize=20_000)
def _covariance(u: sympy.MatrixExpr, v: sympy.MatrixExpr) -> sympy.MatrixExpr:
    """Takes sums and products apart first: the algebra's Cov would tidy them, which is slow."""
    if u.cols == v.cols == 1:
        if not (is_random(u) and is_random(v)):
            return sympy.ZeroMatrix(u.rows, v.rows)
        if isinstance(u, VectorSymbol):
            is_pair = isinstance(v, VectorSymbol)
            return covariance_symbol(u, v) if is_pair else Transpose(_covariance(v, u))
        if isinstance(u, MatAdd):
            return plus(_covariance(term, v) for term in u.args)
        if isinstance(u, MatMul) and not any(map(is_random, u.args[:-1])):
            return times(*u.args[:-1], _covariance(u.args[-1], v))
    return Cov(u, v)
