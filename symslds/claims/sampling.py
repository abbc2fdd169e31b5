"""Random exact values for the symbols of a claim."""

import random
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from sympy import Expr

from symslds.algebra.evaluate import FullEvaluator
from symslds.algebra.indicators import Indicator, ModeIndicator
from symslds.algebra.indices import family_of
from symslds.algebra.vectors import MomentSymbol, PositiveSymbol, SymmetricSymbol
from symslds.claims.exact import Exact, Field

Sizes = dict[Expr, int]
Values = dict[Expr, Exact]


@dataclass(frozen=True)
class Spread:
    """How values are drawn.

    Entries come from `entries`, and each symbol is then scaled by 10^k, with k up to `decades`
    either way. With `ill_conditioned`, so is each eigenvalue of a covariance, roughly. Unless
    `any_sign` is set, a scalar lies between 0 and 1 and a symmetric matrix is positive definite,
    as a probability and a covariance do. With `stable`, other matrices are small, as a
    Lyapunov equation needs.
    """

    entries: range
    decades: int = 0
    ill_conditioned: bool = False
    any_sign: bool = False
    stable: bool = False


class Sampler:
    def __init__(self, source: random.Random, field: Field, sizes: Sizes, style: Spread) -> None:
        self.random, self.field, self.sizes, self.style = source, field, sizes, style
        self.size = FullEvaluator(field, {}, sizes).size

    def values(self, symbols: Sequence[Expr]) -> Values:
        values = self._covariances(symbols)
        modes = [symbol for symbol in symbols if isinstance(symbol, ModeIndicator)]
        for family in dict.fromkeys(map(family_of, modes)):
            members = [symbol for symbol in modes if family_of(symbol) == family]
            chosen = self.random.choice(members)
            values |= {member: self.field.of(int(member == chosen)) for member in members}
        return {s: values[s] if s in values else self.field.of(self._value(s)) for s in symbols}

    def _value(self, symbol: Expr) -> np.ndarray | Fraction | int:
        if isinstance(symbol, Indicator):
            return self.random.randrange(2)
        if symbol in self.sizes:
            return self.sizes[symbol]  # as in trace(I) = z
        if not symbol.is_Matrix:
            return self._scalar(symbol)
        if not isinstance(symbol, SymmetricSymbol):
            M = self._matrix(*map(self.size, symbol.shape))
            if self.style.stable:
                return M * Fraction(1, 2 * len(M) * self.style.entries.stop)
            return M * self._scale()
        size = self.size(symbol.rows)
        if isinstance(symbol, PositiveSymbol) or not self.style.any_sign:
            return self.covariance(size)
        if self.random.random() < 0.5:
            return self.covariance(size, singular=True)
        return self._symmetric(size) * self._scale()

    def _scalar(self, symbol: Expr) -> Fraction | int:
        entry = self.random.choice(self.style.entries)
        if self.field.prime:
            return entry
        if self.style.any_sign or symbol.is_nonpositive:
            value = Fraction(entry * self._scale())
            if symbol.is_nonnegative or symbol.is_nonpositive:  # declared so in SymPy
                value = (abs(value) or Fraction(1)) * (1 if symbol.is_nonnegative else -1)
            return value
        return self.fraction()

    def fraction(self) -> Fraction:
        """Between 0 and 1."""
        small = Fraction(1, 2 + abs(self.random.choice(self.style.entries))) * min(self._scale(), 1)
        return 1 - small if self.style.decades and self.random.random() < 0.3 else small

    def _scale(self) -> Fraction | int:
        power = self.random.randint(-self.style.decades, self.style.decades)
        return 10**power if power >= 0 else Fraction(1, 10**-power)

    def _matrix(self, rows: int, columns: int) -> np.ndarray:
        entries = [self.random.choice(self.style.entries) for _ in range(rows * columns)]
        return np.array(entries, dtype=object).reshape(rows, columns)

    def _symmetric(self, size: int) -> np.ndarray:
        lower = np.tril(self._matrix(size, size))
        return lower + np.tril(lower, -1).T

    def covariance(self, size: int, singular: bool = False) -> np.ndarray:
        if self.style.ill_conditioned or singular:
            L = np.tril(self._matrix(size, size), -1) + np.eye(size, dtype=int).astype(object)
            L = L[self.random.sample(range(size), size)]
            D = [0 if singular and self.random.random() < 0.5 else self._scale() for _ in L]
            return (L * np.array(D, dtype=object)) @ L.T
        M = self._symmetric(size)
        np.fill_diagonal(M, 1 + np.abs(M).sum(axis=1))  # a dominant diagonal
        return M * self._scale()

    def orthonormal(self, rows: int, columns: int) -> Exact:
        """With orthonormal rows or columns: a corner of a product of Householder reflections."""
        size = max(rows, columns)
        Q = self.field.identity(size).entries
        for _ in range(size + self.random.randrange(2)):
            if norm := ((v := self._matrix(size, 1)).T @ v).item():
                Q = Q - (Q @ v) @ v.T * Fraction(2, norm)
        return self.field.of(Q[:rows, :columns])

    def _covariances(self, symbols: Sequence[Expr]) -> Values:
        """Blocks of one joint covariance, so that some random vectors do have them."""
        rows = self.joint_rows(symbols)
        if not rows:
            return {}
        singular = self.style.any_sign and self.random.random() < 0.5
        joint = self.covariance(max(part.stop for part in rows.values()), singular)
        if not self.style.ill_conditioned:
            scales = [s for part in rows.values() for s in [self._scale()] * len(joint[part])]
            joint = joint * np.outer(*[np.array(scales, dtype=object)] * 2)
        return {
            s: self.field.of(joint[rows[s.of[0]], rows[s.of[1]]])
            for s in symbols
            if is_covariance(s)
        }

    def joint_rows(self, symbols: Sequence[Expr]) -> dict[Expr, slice]:
        """Where each vector lies in the joint covariance."""
        rows, total = {}, 0
        for vector in dict.fromkeys(v for s in symbols if is_covariance(s) for v in s.of):
            rows[vector] = slice(total, total := total + self.size(vector.rows))
        return rows


def is_covariance(symbol: Expr) -> bool:
    return isinstance(symbol, MomentSymbol) and len(symbol.of) == 2
