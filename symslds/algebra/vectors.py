"""Random vectors as SymPy matrix symbols, and the moments that stand for them."""

from sympy import Basic, Expr, MatrixExpr, MatrixSymbol, S

from symslds.support.errors import SymsldsError


class SymmetricSymbol(MatrixSymbol):
    """A matrix symbol that is its own transpose."""

    def _eval_transpose(self) -> MatrixExpr:
        return self


class PositiveSymbol(SymmetricSymbol):
    """A symmetric matrix symbol that is positive definite."""


class VectorSymbol(MatrixSymbol):
    """A random column vector, correlated with the others in any way."""


class NoiseSymbol(VectorSymbol):
    """A random vector of zero mean that is uncorrelated with every other."""

    def __new__(cls, name: str | Basic, rows: Expr, columns: Expr, covariance: MatrixExpr) -> Expr:
        return Basic.__new__(cls, *MatrixSymbol(name, rows, columns).args, covariance)

    @property
    def covariance(self) -> MatrixExpr:
        return self.args[3]


class MomentSymbol(MatrixSymbol):
    """E(u), Cov(u) or Cov(u, v) of vector symbols, which `of` lists."""

    def __new__(cls, name: str | Basic, rows: Expr, columns: Expr, *of: VectorSymbol) -> Expr:
        return Basic.__new__(cls, *MatrixSymbol(name, rows, columns).args, *of)

    @property
    def of(self) -> tuple[VectorSymbol, ...]:
        return self.args[3:]


class VarianceSymbol(MomentSymbol, SymmetricSymbol):
    """Cov(u), which is symmetric."""


def symmetric(name: str | Basic, size: int | Expr) -> MatrixExpr:
    """A symbol for a symmetric matrix: X' = X.

    Parameters
    ----------
    name : str
    size : int or sympy.Symbol
        The matrix has shape (size, size).
    """
    return SymmetricSymbol(name, size, size)


def positive(name: str | Basic, size: int | Expr) -> MatrixExpr:
    """A symbol for a symmetric, positive definite matrix, for use in inequalities.

    Parameters
    ----------
    name : str
    size : int or sympy.Symbol
        The matrix has shape (size, size).
    """
    return PositiveSymbol(name, size, size)


def random_vector(name: str | Basic, size: int | Expr) -> MatrixExpr:
    """A random vector whose mean, and covariance with any other, stay symbols.

    Parameters
    ----------
    name : str
    size : int or sympy.Symbol
        The vector has shape (size, 1).
    """
    return VectorSymbol(name, size, S.One)


def noise(name: str | Basic, covariance: MatrixExpr) -> MatrixExpr:
    """A random vector v with E(v) = 0 that is uncorrelated with every other.

    Parameters
    ----------
    name : str
    covariance : matrix expression, shape (size, size)
        Cov(v). The vector has shape (size, 1).
    """
    if not isinstance(covariance, MatrixExpr) or covariance.rows != covariance.cols:
        raise SymsldsError("expected a square matrix expression as the covariance", str(name))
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
