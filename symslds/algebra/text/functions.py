"""The functions of a formula, each with the arguments that it accepts."""

from typing import Any, Protocol

import sympy

from symslds.algebra import limits
from symslds.algebra.gradient import gradient
from symslds.algebra.indices import Index, Scalar, family_of, summed
from symslds.algebra.moments import Cov, E
from symslds.algebra.operators import Vec, as_matrix, as_scalar, times
from symslds.algebra.text.shapes import Sizes, Unsized, described, is_matrix
from symslds.algebra.text.tree import BARS, SQUARED_NORM, Tree
from symslds.support.errors import SymsldsError, quoted, unknown


class Builder(Protocol):
    """What a function needs from the builder of the formula around it."""

    sizes: Sizes

    @property
    def size_symbols(self) -> dict[str, Any]: ...

    def build(self, tree: Tree) -> Any: ...

    def index(self, tree: Tree) -> Index: ...

    def power(self, tree: Tree, base: Any, power: Any) -> Any: ...

    def square(self, tree: Tree, matrix: Any) -> Any: ...


def call(builder: Builder, tree: Tree) -> Any:
    function = tree.text
    if function in ("eye", "zeros"):
        sizes = [_size(builder, operand) for operand in tree.operands]
        return sympy.Identity(*sizes) if function == "eye" else sympy.ZeroMatrix(*sizes)
    if function == "sum":
        indices, term = map(builder.index, tree.operands[:-1]), builder.build(tree.operands[-1])
        if isinstance(term, Unsized):
            return Unsized(summed(indices, term.factor))
        return summed(indices, term)
    values = list(map(builder.build, tree.operands))
    if function == "inv":
        return builder.power(tree, values[0], sympy.S.NegativeOne)
    if function == "diag":
        zeros = [sympy.S.Zero] * len(values)
        cells = [[*zeros[:i], value, *zeros[i + 1 :]] for i, value in enumerate(values)]
        return builder.sizes.blocks(tree, cells)
    if function in ("kron", "vec"):
        values = [
            value.at(builder.sizes.open(tree, i)) if isinstance(value, Unsized) else value
            for i, value in enumerate(values)
        ]
    for written, value in zip(tree.operands, values, strict=True):
        _check_argument(function, written, value)
    return _apply(builder, tree, values)


def _check_argument(function: str, written: Tree, value: Any) -> None:
    if isinstance(value, Unsized):
        expected = "a matrix of known size"
    elif function == BARS and (not value.is_Matrix or 1 in value.shape):
        expected = "a square matrix, since an absolute value cannot be read"
    elif function in ("Cov", SQUARED_NORM) and as_matrix(value).cols != 1:
        expected = "a column vector"
    elif function in ("sqrt", "log") and as_scalar(value).is_Matrix:
        expected = "a scalar"
    elif function in ("sqrt", "log") and (value.is_negative or (function, value) == ("log", 0)):
        raise SymsldsError(f"{function} of {quoted(str(written))} is not a real number")
    else:
        return
    raise SymsldsError(f"{function} needs {expected}, but {described(written, value)}")


def _apply(builder: Builder, tree: Tree, values: list[Any]) -> Any:
    first = values[0]
    if tree.text == SQUARED_NORM:
        return as_scalar(times(sympy.Transpose(as_matrix(first)), as_matrix(first)))
    match "det" if tree.text == BARS else tree.text:
        case "E":
            return E(first)
        case "Cov":
            return Cov(*values)
        case "trace" | "det" if not first.is_Matrix:
            return first
        case "trace":
            return sympy.Trace(builder.square(tree, first))
        case "det":
            return sympy.Determinant(builder.square(tree, first))
        case "sqrt":
            return sympy.sqrt(as_scalar(first))
        case "log":
            return sympy.log(as_scalar(first))
        case "vec":
            return Vec(as_matrix(first))
        case "kron":
            return (
                sympy.KroneckerProduct(*values) if all(map(is_matrix, values)) else times(*values)
            )
    if as_scalar(first).is_Matrix:
        raise SymsldsError(f"diff needs a scalar, but {described(tree.operands[0], first)}")
    if not isinstance(values[1], sympy.MatrixSymbol | sympy.Symbol | Scalar):
        raise SymsldsError(
            f"diff needs a declared symbol, but {quoted(str(tree.operands[1]))} is a formula"
        )
    if hasattr(first, "name") and family_of(first) != family_of(values[1]):
        raise SymsldsError(f"{quoted(str(tree))} is of a free symbol; define it by a formula")
    return gradient(*values)


def _size(builder: Builder, tree: Tree) -> Any:
    if tree.kind in ("sum", "product", "group"):
        parts = [_size(builder, operand) for operand in tree.operands]
        return sympy.Mul(*parts) if tree.kind == "product" else sympy.Add(*parts)
    if tree.kind == "number" and tree.text.isdecimal() and int(tree.text) > 0:
        if int(tree.text) > limits.SIZE:
            names = ", ".join(name for name in builder.size_symbols if name.isidentifier())
            raise SymsldsError(
                f"a size may be written as a number only up to {limits.SIZE}, and this is "
                f"{tree.text}; write I, 0 or the name of a size" + (names and f" ({names})")
            )
        return sympy.Integer(tree.text)
    if tree.kind == "name" and tree.text in builder.size_symbols:
        return builder.size_symbols[tree.text]
    raise SymsldsError(unknown("size", str(tree), builder.size_symbols, guess=False))
