"""Parsed text to SymPy matrix expressions, with shape errors in the user's own words."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import sympy

from symslds.algebra.measure import measure, shape_text
from symslds.algebra.moments import Cov, E
from symslds.claims.verdict import Claim, aligned
from symslds.model.text.expression import Expression, Name, Number, Operation
from symslds.model.text.parser import parse_matrix
from symslds.support import limits
from symslds.support.errors import SymsldsError, quoted, unknown

FUNCTIONS = {"E": (1,), "Cov": (1, 2), "inv": (1,), "trace": (1,)}


@dataclass(frozen=True)
class Unsized:
    """`factor` times the identity of whatever size fits."""

    factor: Any


def build_expression(text: str, names: Mapping[str, Any]) -> Any:
    return _build(parse_matrix(text, FUNCTIONS), names)


def build_claim(text: str, names: Mapping[str, Any], definitions: Mapping[str, Any]) -> Claim:
    tree = parse_matrix(text, FUNCTIONS)
    if not (isinstance(tree, Operation) and tree.operator == "=="):
        raise SymsldsError(f"expected LEFT == RIGHT, got {quoted(text)}")
    left, right = _same_shape(tree, *(_build(side, names) for side in tree.operands))
    left, right = (side.factor if isinstance(side, Unsized) else side for side in (left, right))
    return Claim(left, right, " ".join(text.split()), definitions)


def _build(tree: Expression, names: Mapping[str, Any]) -> Any:
    if isinstance(tree, Number):
        return sympy.Rational(tree.value.numerator, tree.value.denominator)
    if isinstance(tree, Name):
        if tree.name not in names and tree.name != "I":
            raise SymsldsError(unknown("name", tree.name, names))
        return names.get(tree.name, Unsized(sympy.S.One))
    assert isinstance(tree, Operation)
    if tree.operator == "==":
        raise SymsldsError("'==' belongs in a claim, not here")
    result = _apply(tree, *(_build(operand, names) for operand in tree.operands))
    measure(result.factor if isinstance(result, Unsized) else result)
    return result


def _apply(tree: Operation, first: Any, second: Any = None) -> Any:
    """SymPy's constructors are called directly, so that they simplify nothing unseen."""
    match tree.operator:
        case "+" | "-":
            if tree.operator == "-":
                second = _product(tree, sympy.S.NegativeOne, second)
            first, second = _same_shape(tree, first, second)
            if isinstance(first, Unsized):
                return Unsized(first.factor + second.factor)
            if not first.is_Matrix:
                return first + second
            return sympy.MatAdd(*sympy.MatAdd.make_args(first), second)
        case "negate":
            return _product(tree, sympy.S.NegativeOne, first)
        case "*":
            return _product(tree, first, second)
        case "/":
            if isinstance(second, Unsized) or second.is_Matrix:
                raise SymsldsError(f"{quoted(str(tree))} divides by a matrix; use inv()")
            return _product(tree, _power(tree, second, sympy.S.NegativeOne), first)
        case "^" | "inv":
            return _power(tree, first, sympy.S.NegativeOne if second is None else second)
        case "'":
            return sympy.Transpose(first) if getattr(first, "is_Matrix", False) else first
    operands = [first] if second is None else [first, second]
    for written, operand in zip(tree.operands, operands, strict=True):
        if isinstance(operand, Unsized) or not operand.is_Matrix:
            raise SymsldsError(
                f"{tree.operator} needs a matrix of known size, got {quoted(str(written))}"
            )
        if tree.operator != "trace" and operand.cols != 1:
            hint = "; write E(u*v') as Cov(u, v) + E(u)*E(v)'" * (tree.operator == "E")
            raise SymsldsError(
                f"{tree.operator} needs a column vector, but {_described(written, operand)}{hint}"
            )
    if tree.operator == "trace":
        return sympy.Trace(_square(tree, first))
    return E(first) if tree.operator == "E" else Cov(*operands)


def _described(written: Expression, value: Any) -> str:
    return (
        f"{quoted(str(written))} is {'square' if isinstance(value, Unsized) else shape_text(value)}"
    )


def _square(tree: Operation, matrix: Any) -> Any:
    if matrix.rows != matrix.cols:
        raise SymsldsError(
            f"{quoted(str(tree))} needs a square matrix, but {_described(tree.operands[0], matrix)}"
        )
    return matrix


def _product(tree: Operation, left: Any, right: Any) -> Any:
    unsized = isinstance(left, Unsized) or isinstance(right, Unsized)
    left, right = (side.factor if isinstance(side, Unsized) else side for side in (left, right))
    if not (left.is_Matrix or right.is_Matrix):
        return Unsized(left * right) if unsized else left * right
    if left.is_Matrix and right.is_Matrix and left.cols != right.rows:
        first, second = map(_described, tree.operands, (left, right))
        raise SymsldsError(f"the product {quoted(str(tree))} does not fit: {first} and {second}")
    return sympy.MatMul(*(left.args if isinstance(left, sympy.MatMul) else [left]), right)


def _power(tree: Operation, base: Any, power: Any) -> Any:
    if not isinstance(power, sympy.Integer) or abs(power) > limits.CLAIM_DEGREE:
        raise SymsldsError(
            f"in {quoted(str(tree))}, expected a whole power up to the limit of "
            f"{limits.CLAIM_DEGREE}; a transpose is written X'"
        )
    if isinstance(base, Unsized):
        return Unsized(_power(tree, base.factor, power))
    if base.is_Matrix:
        return (
            sympy.Inverse(_square(tree, base))
            if power == -1
            else sympy.MatPow(_square(tree, base), power)
        )
    if base == 0 and power < 0:
        raise SymsldsError(f"{quoted(str(tree))} divides by zero")
    return base**power


def _same_shape(tree: Operation, left: Any, right: Any) -> tuple[Any, Any]:
    def sized(value: Any, other: Any) -> Any:
        if (
            isinstance(value, Unsized)
            and getattr(other, "is_Matrix", False)
            and other.rows == other.cols
        ):
            return sympy.MatMul(value.factor, sympy.Identity(other.rows))
        return Unsized(value) if isinstance(other, Unsized) and value == 0 else value

    left, right = sized(left, right), sized(right, left)
    if isinstance(left, Unsized) and isinstance(right, Unsized):
        return left, right
    if not (isinstance(left, Unsized) or isinstance(right, Unsized)):
        left, right = aligned(left, right)
        if shape_text(left) == shape_text(right):
            return left, right
    first, second = map(_described, tree.operands, (left, right))
    raise SymsldsError(f"the two sides of '{tree.operator}' do not fit: {first} and {second}")
