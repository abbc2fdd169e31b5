"""Trees to SymPy expressions, with shape errors in the user's own words."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any

import sympy

from symslds.algebra import limits
from symslds.algebra.indices import Index, renamed
from symslds.algebra.measure import measure
from symslds.algebra.operators import as_scalar, plus, times
from symslds.algebra.text import functions
from symslds.algebra.text.shapes import (
    OpenSize,
    Sizes,
    SizeSettled,
    Unsized,
    aligned,
    described,
    is_matrix,
)
from symslds.algebra.text.tree import Chain, Tree
from symslds.support.errors import SymsldsError, quoted, unknown

_MINUS_ONE = sympy.S.NegativeOne


@dataclass(frozen=True)
class Family:
    """What a name with indices stands for: `value`, which is written in `indices`."""

    indices: tuple[Index, ...]
    value: Any


def build_formula(chain: Chain, names: Mapping[str, Any]) -> Any:
    """`names` maps each name to a SymPy expression, an `Index`, a `Family` or an `Unsized`."""
    if chain.relations:
        raise SymsldsError(f"{quoted(chain.relations[0])} belongs in a claim, not here")
    return FormulaBuilder(names).settled(lambda builder: [builder.build(chain.sides[0])])[0]


def build_sides(left: Tree, sign: str, right: Tree, names: Mapping[str, Any]) -> list[Any]:
    """The two sides of a relation, as two scalars or as two matrices of one shape."""
    return FormulaBuilder(names).sides(left, sign, right)


def size_symbols(names: Mapping[str, Any]) -> dict[str, Any]:
    """The named sizes of the declared matrices, and the lengths of the indices."""
    values = [value.value if isinstance(value, Family) else value for value in names.values()]
    sizes = [size for value in values if is_matrix(value) for size in value.shape]
    sizes += [value.length for value in values if isinstance(value, Index)]
    return {symbol.name: symbol for size in sizes for symbol in size.free_symbols}


class FormulaBuilder:
    def __init__(self, names: Mapping[str, Any]) -> None:
        self.names, self.sizes = names, Sizes()

    @cached_property
    def size_symbols(self) -> dict[str, Any]:
        return size_symbols(self.names)

    def sides(self, left: Tree, sign: str, right: Tree) -> list[sympy.Expr]:
        sides = self.settled(lambda builder: builder.same_shape(sign, [left, right]))
        return [side.factor if isinstance(side, Unsized) else side for side in sides]

    def settled(self, build: Callable[["FormulaBuilder"], list[Any]]) -> list[Any]:
        while True:
            with suppress(SizeSettled):
                values = build(self)
                for size in self.sizes.by_place.values():
                    if size.has(OpenSize):
                        self.leave_open(min(size.atoms(OpenSize), key=sympy.default_sort_key))
                return values

    def leave_open(self, size: sympy.Expr) -> None:
        raise SymsldsError(
            "nothing settles the size of an I or a 0 in it; write eye(n) or zeros(m, n)"
        )

    def build(self, tree: Tree) -> Any:
        value = self.evaluate(tree)
        measure(value.factor if isinstance(value, Unsized) else value)
        return value

    def evaluate(self, tree: Tree) -> Any:
        match tree.kind:
            case "number":
                number = Fraction(tree.text)
                return sympy.Rational(number.numerator, number.denominator)
            case "name":
                return self.look_up(tree)
            case "call":
                return functions.call(self, tree)
            case "sum":
                return self.sum(tree)
            case "product":
                return self.product(tree)
            case "blocks":
                cells = [list(map(self.build, row.operands)) for row in tree.operands]
                return self.sizes.blocks(tree, cells)
            case "power":
                return self.power(tree, *map(self.build, tree.operands))
        value = self.build(tree.operands[0])
        match tree.kind:
            case "negative" if isinstance(value, Unsized):
                return Unsized(-value.factor)
            case "negative":
                return times(_MINUS_ONE, value)
            case "transpose":
                return self.transpose(tree, value)
            case "divisor":
                if isinstance(value, Unsized) or (value := as_scalar(value)).is_Matrix:
                    raise SymsldsError(f"{quoted(str(tree))} divides by a matrix; use inv()")
                return self.power(tree, value, _MINUS_ONE)
            case "after_divisor" if not isinstance(value, Unsized) and (
                not value.is_Matrix or value.shape == (1, 1)
            ):
                raise SymsldsError(
                    f"it is not clear whether {quoted(str(tree))} belongs to the divisor before "
                    "it; add brackets or '*'"
                )
        return value

    def look_up(self, tree: Tree) -> Any:
        if tree.text == "I" and "I" not in self.names:
            return Unsized(sympy.S.One)
        value = (
            self.names[tree.text] if tree.text in self.names else self.size_symbols.get(tree.text)
        )
        if value is None:
            known = [name.replace("#", "i") for name in self.names]
            raise SymsldsError(unknown("name", str(tree).strip("`"), known))
        if isinstance(value, Index):
            raise SymsldsError(f"{quoted(tree.text)} is an index, and has no value of its own")
        if not isinstance(value, Family):
            return value
        if len(tree.operands) != len(value.indices):
            raise SymsldsError(f"{quoted(tree.text)} needs its indices")
        indices = dict(zip(value.indices, map(self.index, tree.operands), strict=True))
        for declared, used in indices.items():
            if declared.length != used.length:
                raise SymsldsError(
                    f"in {quoted(str(tree))}, {used} runs to {used.length}, but it was declared "
                    f"with {declared}, which runs to {declared.length}"
                )
        if isinstance(value.value, Unsized):
            return Unsized(renamed(value.value.factor, indices))
        return renamed(value.value, indices)

    def index(self, tree: Tree) -> Index:
        if not isinstance(index := self.names.get(str(tree)), Index):
            indices = (name for name, value in self.names.items() if isinstance(value, Index))
            raise SymsldsError(unknown("index", str(tree), indices, guess=False))
        return index

    def transpose(self, tree: Tree, value: Any) -> Any:
        if is_matrix(value):
            return sympy.Transpose(value)
        named = tree.operands[0].kind == "name" and not isinstance(value, Unsized)
        if (tree.text == "^T" and "T" in self.names) or (tree.text == "prime" and named):
            meaning = "a power" if tree.text == "^T" else "a derivative"
            raise SymsldsError(
                f"{described(tree.operands[0], value)}, so its {tree.text} may be {meaning}, "
                "which cannot be read"
            )
        return value

    def power(self, tree: Tree, base: Any, power: Any) -> Any:
        if isinstance(power, sympy.Rational) and power.q == 2 and not isinstance(base, Unsized):
            base = as_scalar(base)
        whole = isinstance(power, sympy.Rational) and power.q <= (1 if is_matrix(base) else 2)
        if not whole or abs(power) > limits.POWER:
            raise SymsldsError(
                f"in {quoted(str(tree))}, expected a whole power up to the limit of {limits.POWER}"
            )
        if isinstance(base, Unsized):
            return Unsized(self.power(tree, base.factor, power))
        if base.is_Matrix:
            base = self.square(tree, base)
            return sympy.Inverse(base) if power == -1 else sympy.MatPow(base, power)
        if base == 0 and power < 0:
            raise SymsldsError(f"{quoted(str(tree))} divides by zero")
        return base**power

    def square(self, tree: Tree, matrix: Any) -> Any:
        if not self.sizes.fit(matrix, 0, matrix, 1):
            raise SymsldsError(
                f"{quoted(str(tree))} needs a square matrix, "
                f"but {described(tree.operands[0], matrix)}"
            )
        return matrix

    def product(self, tree: Tree) -> Any:
        values = list(map(self.build, tree.operands))
        scalars = [v.factor if isinstance(v, Unsized) else v for v in values if not is_matrix(v)]
        # A run such as u' v is a scalar, and may stand where its shape would not fit.
        runs: list[Any] = []
        for at, value in enumerate(values):
            if not is_matrix(value):
                continue
            if runs and self.sizes.fit(runs[-1], 1, value, 0):
                runs[-1] = times(runs[-1], value)
            elif not runs or value.rows == 1:
                runs.append(value)
            else:
                raise self.misfit(tree, at, runs[-1], value)
            following = next(filter(is_matrix, values[at + 1 :]), None)
            misplaced = len(runs) > 1 or (following is not None and following.rows != 1)
            if runs[-1].shape == (1, 1) and misplaced:
                scalars.append(as_scalar(runs.pop()))
        if len(runs) > 1:
            at = next(at for at, v in enumerate(values) if at and is_matrix(v) and v.rows == 1)
            raise self.misfit(tree, at, runs[0], values[at])
        result = times(*scalars, *runs)
        unsized = not runs and any(isinstance(value, Unsized) for value in values)
        return Unsized(result) if unsized else result

    def misfit(self, tree: Tree, at: int, left: Any, right: Any) -> SymsldsError:
        return SymsldsError(
            f"the product {quoted(str(tree))} does not fit: "
            f"{described(Tree('product', tree.operands[:at]), left)} and "
            f"{described(tree.operands[at], right)}"
        )

    def sum(self, tree: Tree) -> Any:
        terms = self.same_shape("+", list(tree.operands))
        if isinstance(terms[0], Unsized):
            return Unsized(plus(term.factor for term in terms))
        return plus(terms)

    def same_shape(self, sign: str, trees: list[Tree]) -> list[Any]:
        values = list(map(self.build, trees))

        def definiteness(at: int) -> int:
            """The others are fitted to the one that says most about its shape."""
            if is_matrix(values[at]):
                return 2 if values[at].shape == (1, 1) else 4
            return 1 if isinstance(values[at], Unsized) else 0 if values[at] == 0 else 3

        chosen = max(range(len(values)), key=definiteness)
        fitted = [self.shaped_like(value, values[chosen]) for value in values]
        for at, value in enumerate(fitted):
            if value is None:
                first, second = (described(trees[i], values[i]) for i in sorted((at, chosen)))
                raise SymsldsError(f"the two sides of '{sign}' do not fit: {first} and {second}")
        return fitted

    def shaped_like(self, value: Any, model: Any) -> Any:
        """`value` in the shape of `model`, or None if it cannot have that shape."""
        if isinstance(model, Unsized):
            return value if isinstance(value, Unsized) else Unsized(value)
        if isinstance(value, Unsized):
            square = model.is_Matrix and self.sizes.fit(model, 0, model, 1)
            return value.at(model.rows) if square else None
        value, _ = aligned(value, model)
        if not (value.is_Matrix and model.is_Matrix):
            return value if value.is_Matrix == model.is_Matrix else None
        return value if all(self.sizes.fit(value, axis, model, axis) for axis in (0, 1)) else None
