"""Random vectors as SymPy matrix symbols, and the moments that stand for them."""

from typing import Any

from sympy import Basic, MatrixExpr, MatrixSymbol, S

from symslds.support.errors import SymsldsError


class SymmetricSymbol(MatrixSymbol):
    """A matrix symbol that is its own transpose."""

    def _eval_transpose(self) -> MatrixExpr:
        return self


class VectorSymbol(MatrixSymbol):
    """A random column vector, correlated with the others in any way."""


class NoiseSymbol(VectorSymbol):
    """A random vector of zero mean that is uncorrelated with every other."""

    def __new__(cls, name: Any, rows: Any, columns: Any, covariance: MatrixExpr) -> Any:
        return Basic.__new__(cls, *MatrixSymbol(name, rows, columns).args, covariance)

    @property
    def covariance(self) -> MatrixExpr:
        return self.args[3]


class MomentSymbol(MatrixSymbol):
    """E(u), Cov(u) or Cov(u, v) of vector symbols, which `of` lists."""

    def __new__(cls, name: Any, rows: Any, columns: Any, *of: VectorSymbol) -> Any:
        return Basic.__new__(cls, *MatrixSymbol(name, rows, columns).args, *of)

    @property
    def of(self) -> tuple[VectorSymbol, ...]:
        return self.args[3:]


class VarianceSymbol(MomentSymbol, SymmetricSymbol):
    """Cov(u), which is symmetric."""


def symmetric(name: str, size: Any) -> MatrixExpr:
    """A symbol for a symmetric `size` x `size` matrix: X' = X. `size` may be a SymPy symbol."""
    return SymmetricSymbol(name, size, size)


def random_vector(name: str, size: Any) -> MatrixExpr:
    """A random `size` x 1 vector whose mean and covariances stay symbols."""
    return VectorSymbol(name, size, S.One)


def noise(name: str, covariance: MatrixExpr) -> MatrixExpr:
    """A random vector v with E(v) = 0 and Cov(v) = `covariance`, uncorrelated with all others."""
    if not isinstance(covariance, MatrixExpr) or covariance.rows != covariance.cols:
        raise SymsldsError("expected a square matrix expression as the covariance", name)
    return NoiseSymbol(name, covariance.rows, S.One, covariance)


def mean_symbol(u: VectorSymbol) -> MatrixExpr:
    return MomentSymbol(f"E({u.name})", u.rows, S.One, u)


def covariance_symbol(u: VectorSymbol, v: VectorSymbol) -> MatrixExpr:
    """One symbol serves a pair: the other order is its transpose."""
    if u == v:
        return VarianceSymbol(f"Cov({u.name})", u.rows, u.rows, u, u)
    if u.name == v.name:
        raise SymsldsError("two different random vectors have this name", u.name)
    if u.name > v.name:
        return covariance_symbol(v, u).T
    return MomentSymbol(f"Cov({u.name}, {v.name})", u.rows, v.rows, u, v)
