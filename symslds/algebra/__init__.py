"""An algebra of random vectors on SymPy's matrix expressions, for symbolic sizes.

>>> from sympy import MatrixSymbol, Symbol
>>> z = Symbol("z")
>>> A, x = MatrixSymbol("A", z, z), random_vector("x", z)
>>> Cov(A * x + noise("nu", symmetric("Q", z)))
A*Cov(x)*A.T + Q
"""

from symslds.algebra.moments import Cov, E, recursions
from symslds.algebra.normal_form import normal_form
from symslds.algebra.vectors import noise, random_vector, symmetric

__all__ = ["Cov", "E", "noise", "normal_form", "random_vector", "recursions", "symmetric"]
