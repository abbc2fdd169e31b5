"""Expressions as text in the claims file's notation."""

from collections.abc import Iterable

import sympy
from sympy import Expr
from sympy.printing.precedence import PRECEDENCE
from sympy.printing.str import StrPrinter

from symslds.algebra.vectors import MomentSymbol


def moment_vectors(expression: Expr) -> tuple[Expr, ...]:
    """The vectors of a moment, or of a transposed covariance in their new order."""
    if isinstance(expression, MomentSymbol):
        return tuple(dict.fromkeys(expression.of))
    inner = expression.args[0]
    return inner.of[::-1] if isinstance(inner, MomentSymbol) and len(inner.of) == 2 else ()


def signed_sum(terms: Iterable[str]) -> str:
    """Negative terms go last."""
    return " + ".join(sorted(terms, key=lambda term: term.startswith("-"))).replace("+ -", "- ")


class _Text(StrPrinter):
    def _print_Transpose(self, expression: Expr) -> str:
        if vectors := moment_vectors(expression):
            return f"Cov({', '.join(v.name for v in vectors)})"
        return self._atom(expression.arg) + "'"

    def _print_Inverse(self, expression: Expr) -> str:
        return f"inv({self._print(expression.arg)})"

    def _print_MatMul(self, expression: Expr) -> str:
        """SymPy's own evaluates the product, and fails on the inverse of a zero matrix."""
        scalar = sympy.Mul(*(part for part in expression.args if not part.is_Matrix))
        sign = "-" if scalar.as_coeff_Mul()[0] < 0 else ""
        factors = [self._atom(part) for part in expression.args if part.is_Matrix]
        if scalar not in (1, -1):
            factors.insert(0, self.parenthesize(-scalar if sign else scalar, PRECEDENCE["Add"]))
        return sign + "*".join(factors)

    def _print_Pow(self, expression: Expr, rational: bool = False) -> str:
        return super()._print_Pow(expression, rational).replace("**", "^")

    def _print_Determinant(self, expression: Expr) -> str:
        return f"det({self._print(expression.arg)})"

    def _print_KroneckerProduct(self, expression: Expr) -> str:
        return f"kron({self.stringify(expression.args, ', ')})"

    def _print_BlockMatrix(self, expression: Expr) -> str:
        return f"[{'; '.join(self.stringify(row, ', ') for row in expression.blocks.tolist())}]"

    def _print_MatPow(self, expression: Expr) -> str:
        return f"{self._atom(expression.base)}^{expression.exp}"

    def _print_Trace(self, expression: Expr) -> str:
        return f"trace({self._print(expression.arg)})"

    def _print_MatAdd(self, expression: Expr) -> str:
        return signed_sum(map(self._print, expression.args))

    def _atom(self, expression: Expr) -> str:
        text = self._print(expression)
        return f"({text})" if isinstance(expression, sympy.Add | sympy.Mul) else text


def text(expression: Expr) -> str:
    return _Text().doprint(expression)
