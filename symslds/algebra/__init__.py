"""An algebra of random vectors on SymPy's matrix expressions, for symbolic sizes.

>>> from sympy import MatrixSymbol, Symbol
>>> z = Symbol("z")
>>> A, x = MatrixSymbol("A", z, z), random_vector("x", z)
>>> Cov(A * x + noise("nu", symmetric("Q", z)))
A*Cov(x)*A.T + Q

For blocks, determinants and Kronecker products, use SymPy's `BlockMatrix`, `Determinant` and
`KroneckerProduct`.
"""

from symslds.algebra.gradient import gradient
from symslds.algebra.indicators import indicator
from symslds.algebra.moments import Cov, E, recursions
from symslds.algebra.normal_form import normal_form
from symslds.algebra.operators import vec
from symslds.algebra.vectors import noise, positive, random_vector, symmetric

__all__ = [
    "Cov",
    "E",
    "gradient",
    "indicator",
    "noise",
    "normal_form",
    "positive",
    "random_vector",
    "recursions",
    "symmetric",
    "vec",
]
