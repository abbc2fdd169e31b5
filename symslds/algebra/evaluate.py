"""Evaluate SymPy matrix expressions, as they are factored, in any arithmetic.

Values need `@`, `+`, `*` by a scalar and `.T`. Exact rationals, SymPy scalars and the nodes of a
program all go through here, so each of them works from the same derivation.
"""

import operator
from collections.abc import Mapping
from fractions import Fraction
from functools import reduce
from typing import Any, Protocol

import sympy

from symslds.algebra.operators import Embedding, Vec, block_sum
from symslds.algebra.vectors import SymmetricSymbol


class Operations(Protocol):
    """What `Evaluator` cannot get from the values' own operators."""

    def number(self, value: Fraction) -> Any: ...

    def identity(self, size: Any) -> Any: ...

    def zeros(self, rows: Any, columns: Any) -> Any: ...

    def inverse(self, matrix: Any) -> Any: ...


class Evaluator:
    """`values` gives the symbols and `sizes` the sizes. Shared parts are computed once."""

    def __init__(
        self, arithmetic: Operations, values: Mapping[Any, Any], sizes: Mapping[Any, Any]
    ) -> None:
        self.arithmetic, self.values, self.sizes = arithmetic, dict(values), sizes

    def __call__(self, expression: Any) -> Any:
        if expression not in self.values:
            self.values[expression] = self._compute(expression)
        return self.values[expression]

    def define(self, symbol: Any, value: Any) -> Any:
        self.values[symbol] = value
        return value

    def size(self, size: Any) -> Any:
        return int(size) if size.is_Integer else self.sizes.get(size, size)

    def _compute(self, expression: Any) -> Any:
        arithmetic, parts = self.arithmetic, expression.args
        if isinstance(expression, sympy.Rational):
            return arithmetic.number(Fraction(expression.p, expression.q))
        if isinstance(expression, sympy.Identity):
            return arithmetic.identity(self.size(expression.rows))
        if isinstance(expression, sympy.ZeroMatrix):
            return arithmetic.zeros(*map(self.size, expression.shape))
        if isinstance(expression, sympy.Transpose):
            return self(parts[0]) if isinstance(parts[0], SymmetricSymbol) else self(parts[0]).T
        if isinstance(expression, sympy.Trace):
            return self(parts[0]).trace()
        if isinstance(expression, sympy.Add):
            return reduce(operator.add, map(self, parts))
        if isinstance(expression, sympy.Mul):
            matrices = [self(part) for part in parts if part.is_Matrix]
            scalars = [self(part) for part in parts if not part.is_Matrix]
            product = [reduce(operator.matmul, matrices)] if matrices else []
            return reduce(operator.mul, product + scalars)
        if isinstance(expression, sympy.MatPow):
            base, power = self(expression.base), int(expression.exp)
            factors = [arithmetic.inverse(base) if power < 0 else base] * abs(power)
            return reduce(operator.matmul, factors or [self(sympy.Identity(expression.rows))])
        if isinstance(expression, sympy.Pow):
            return self(expression.base) ** int(expression.exp)
        raise KeyError(expression)


class FullEvaluator(Evaluator):
    """Also blocks, determinants, Kronecker products, `vec`, roots and logarithms.

    The arithmetic needs `embedding`, `det`, `kron`, `vec`, `sqrt` and `log`.
    """

    def size(self, size: Any) -> Any:
        value = size.xreplace({name: sympy.Integer(n) for name, n in self.sizes.items()})
        return int(value) if value.is_Integer else value

    def _compute(self, expression: Any) -> Any:
        arithmetic: Any = self.arithmetic
        if isinstance(expression, sympy.BlockMatrix):
            return self(block_sum(expression))
        if isinstance(expression, Embedding):
            return arithmetic.embedding(list(map(self.size, expression.sizes)), expression.position)
        if isinstance(expression, sympy.KroneckerProduct):
            return reduce(arithmetic.kron, map(self, expression.args))
        if isinstance(expression, sympy.Pow) and not expression.exp.is_Integer:
            return arithmetic.sqrt(self(expression.base)) ** expression.exp.p
        for kind, name in ((sympy.Determinant, "det"), (Vec, "vec"), (sympy.log, "log")):
            if isinstance(expression, kind):
                return getattr(arithmetic, name)(self(expression.args[0]))
        return super()._compute(expression)
