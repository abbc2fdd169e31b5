"""Matrices as NumPy arrays of SymPy scalars, or of rational functions of placeholders."""

from collections.abc import Callable, Iterable, Mapping
from fractions import Fraction
from typing import TypeVar

import numpy as np
import sympy
from sympy import Expr, MatrixExpr, Symbol
from sympy.polys.fields import FracElement
from sympy.polys.matrices import DomainMatrix
from sympy.polys.matrices.exceptions import DMNonInvertibleMatrixError
from sympy.utilities.iterables import strongly_connected_components

from symslds.algebra.vectors import SymmetricSymbol
from symslds.closed_forms.expressions.tidy import as_fractions, shortest_form
from symslds.derivation.determinants import determinant
from symslds.derivation.entrywise import Entrywise
from symslds.support.linalg import Array

Node = TypeVar("Node")


def placeholders(symbol: MatrixExpr, sizes: dict[Symbol, int]) -> Array:
    """A new scalar symbol for each distinct entry of one of the derivation's matrices."""
    array = np.empty([sizes.get(size, 1) for size in symbol.shape], dtype=object)
    for row, column in np.ndindex(array.shape):
        mirrored = isinstance(symbol, SymmetricSymbol) and column < row
        array[row, column] = array[column, row] if mirrored else sympy.Dummy()
    return array


def substitutions(
    arrays: dict[MatrixExpr, Array], values: dict[MatrixExpr, Array]
) -> dict[Symbol, Expr]:
    """Each placeholder in `arrays`, with the entry of `values` that is in its place."""
    return {
        placeholder: value
        for key, array in arrays.items()
        for placeholder, value in zip(array.flat, values[key].flat, strict=True)
        if placeholder.is_Symbol
    }


def each(function: Callable[[Expr], Expr], array: Array) -> Array:
    return np.frompyfunc(function, 1, 1)(array)


def adjugate(matrix: Array) -> Array:
    result = np.full(matrix.shape, sympy.S.One, dtype=object)
    for row, column in np.ndindex(matrix.shape) if len(matrix) > 1 else ():
        minor = np.delete(np.delete(matrix, column, 0), row, 1)
        result[row, column] = (-1) ** (row + column) * determinant(minor.tolist())
    return result


def solve_linear(matrix: list[list[Expr]], right: list[Expr], sources: set[Symbol]) -> list[Expr]:
    """The solution of a linear system, cancelled and factored; empty if it is singular."""
    count = len(right)
    entries = as_fractions(
        [x for row, last in zip(matrix, right, strict=True) for x in (*row, last)]
    )
    field = entries[0].field
    augmented = DomainMatrix.from_list_flat(entries, (count, count + 1), field.to_domain())
    _, polynomials = augmented.clear_denoms_rowwise(convert=True)
    try:
        numerators, denominator = polynomials[:, :count].solve_den(polynomials[:, count:])
    except DMNonInvertibleMatrixError:
        return []
    return [
        shortest_form(field.new(numerator, denominator), sources)
        for numerator in numerators.to_list_flat()
    ]


def polynomial_power(A: Array, n: Expr) -> Array | None:
    """A^n, if that is a polynomial in n, as it is for a chain of integrators."""
    N = A - np.eye(len(A), dtype=int)
    powers = [
        each(sympy.expand, np.linalg.matrix_power(N, i) + sympy.S.Zero) for i in range(len(A) + 1)
    ]
    if (powers.pop() != 0).any():
        return None
    return np.sum([sympy.expand_func(sympy.binomial(n, i)) * M for i, M in enumerate(powers)], 0)


def sum_below(polynomials: Array, j: Symbol, n: Expr) -> Array:
    """Each entry, summed over j from 0 to n - 1."""
    return each(lambda entry: sympy.summation(sympy.expand(entry), (j, 0, n - 1)), polynomials)


def groups_needed(uses: Mapping[Node, list[Node]], wanted: Iterable[Node]) -> list[list[Node]]:
    """What is `wanted` and all that it uses, in groups that each use no later group."""
    needed = set(wanted)
    while more := {other for node in needed for other in uses[node]} - needed:
        needed |= more
    nodes = [node for node in uses if node in needed]
    return strongly_connected_components((nodes, [(a, b) for a in nodes for b in uses[a]]))


class RationalFunctions(Entrywise):
    """The `Operations` of polynomials, or of their quotients, in the symbols of some arrays."""

    def __init__(self, arrays: Iterable[Array], fractions: bool = True) -> None:
        symbols = dict.fromkeys(entry for M in arrays for entry in M.flat if entry.is_Symbol)
        self.domain = (sympy.ZZ.frac_field if fractions else sympy.ZZ.poly_ring)(*symbols)

    def of(self, array: Array) -> Array:
        return each(self.domain.from_sympy, array)

    def number(self, value: Fraction) -> FracElement:
        return self.domain(value.numerator) / value.denominator

    def inverse(self, matrix: Array) -> Array:
        inverse = DomainMatrix(matrix.tolist(), matrix.shape, self.domain).inv()
        return np.array(inverse.to_list(), dtype=object)
