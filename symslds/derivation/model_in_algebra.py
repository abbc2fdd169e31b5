"""One model's matrices and the derivation's equations in some arithmetic, with readable names."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, Protocol

import numpy as np
import sympy

from symslds.algebra.evaluate import Evaluator, Operations
from symslds.algebra.vectors import SymmetricSymbol
from symslds.derivation import equations as d
from symslds.model.blocks import Block
from symslds.model.matrix import Matrix
from symslds.model.mode import Linear, Mode
from symslds.model.program import BackEnd, Function, Instruction
from symslds.support.errors import SymsldsError
from symslds.support.linalg import Array

# A value for each of some symbols or expressions of the derivation. Here and below, `Any` stands
# for the algebra's own matrices or scalars.
Values = dict[sympy.Expr, Any]

_UPDATED = sympy.MatrixSymbol("updated", d.k, d.k)


class Algebra(Operations, Protocol):
    """An arithmetic that can also read a model, at the step that it is set to."""

    def matrix(self, matrix: Matrix) -> Any: ...

    def at_first_step(self, matrix: Matrix) -> Any: ...

    def scalars(self, matrix: Matrix) -> Any:
        """Its entries, as an array of scalars."""

    def constant(self, values: Array) -> Any: ...

    def named(self, name: str, value: Any, symmetric: bool = False) -> Any:
        """The same value, under a name that makes the output readable."""

    def perturbed(self, key: str, matrix: Any) -> Any:
        """The same matrix; or, in a check of round-off, with the errors that `key` sets."""

    def section(self, title: str) -> None:
        """Say what the work that follows is for."""

    def ratio(self, part: Any, whole: Any) -> Any:
        """part / whole, or 0 where both are 0."""

    def weighted(self, weights: Sequence[Any], values: Sequence[Any]) -> Any:
        """The mean of matrices, with weights that sum to 1."""

    def entry(self, matrix: Any, row: int, column: int) -> Any: ...


def labels(names: Sequence[str]) -> list[str]:
    """Suffixes for variables: the names themselves if all are short and plain, else numbers."""
    if len(names) == 1:
        return [""]
    plain = all(name.isascii() and name.isalnum() and len(name) <= 12 for name in names)
    return [f"_{name if plain else index + 1}" for index, name in enumerate(names)]


def title_end(words: str, label: str) -> str:
    """The end of a section's title, if there is more than one such section."""
    return f", {words} {label[1:]}" if label else ""


def true_values(model: Linear[Any], correlated: bool = False) -> Values:
    """The model's matrices by the derivation's symbols. It calls the model's M U."""
    values = {symbol: getattr(model, symbol.name) for symbol in d.TRUE_MODEL}
    return values | {d.U: model.M} if correlated else values


def filter_values(model: Linear[Any], correlated: bool = False) -> Values:
    own = dict(zip((*d.TRUE_MODEL, d.U), (*d.FILTER_MODEL, d.Ud), strict=True))
    return {own[symbol]: value for symbol, value in true_values(model, correlated).items()}


class ModelInAlgebra:
    """`modes` and `members` are suffixes for names. The carried error has `k` entries."""

    def __init__(self, block: Block, algebra: Algebra) -> None:
        self.truth, self.resolved, self.algebra = block.truth, block.resolved, algebra
        self.modes = labels(list(self.truth.modes))
        self.averages = self.resolved.traits.averages_modes
        self.members = labels(
            [""] if self.averages else [member.name for member in self.resolved.members]
        )
        self.k, self.z = self.resolved.size, self.resolved.tracks.shape[1]
        self.sizes = {d.z: self.z, d.k: self.k, d.m: self.resolved.members[0].model.H.shape[0]}
        self.zero, self.one = (algebra.number(Fraction(n)) for n in (0, 1))
        models = [*self.truth.modes.values(), *(member.model for member in self.resolved.members)]
        self.correlated = not all(model.M.is_zero for model in models)

    @property
    def has_silent_sensors(self) -> bool:
        """Whether a sensor may be switched off, with a zero for its noise."""
        noises = (member.model.R for member in self.resolved.members)
        return any(R.varies or (R.full().diagonal(0, 1, 2) == 0).any() for R in noises)

    def named(self, name: str, value: Any, like: Any) -> Any:
        """Name a matrix that has the shape and the symmetry of the symbol `like`."""
        return self.algebra.named(name, value, isinstance(like, SymmetricSymbol))

    def evaluator(self, values: Values, label: str) -> Evaluator:
        """`label` is the suffix for any names that a subclass gives to the parts."""
        return Evaluator(self.algebra, values, self.sizes)

    def solve(
        self, equations: d.Equations, values: Values, label: Callable[[Any], str]
    ) -> Evaluator:
        """Work through named equations, skipping those whose value is given."""
        evaluate = self.evaluator(values, label(None))
        for symbol, expression in equations.items():
            if symbol not in values:
                name = symbol.name + label(symbol)
                evaluate.define(symbol, self.named(name, evaluate(expression), symbol))
        return evaluate

    def model(self, mode: Mode) -> Linear[Any]:
        return Linear(**{key: self.algebra.matrix(M) for key, M in mode._asdict().items()})

    def riccati(self, own: Linear[Any], P: Any, label: str) -> Values:
        """One step of a member's covariance, with the optimal gain: at least K and P_next."""
        values = filter_values(own, self.correlated) | {d.P: P}
        equations = d.riccati(self.correlated)
        if self.resolved.predictions:
            values[_UPDATED] = self.updated()
            equations = equations | {d.K: _UPDATED * equations[d.K]}
        evaluate = self.solve(equations, values, lambda _: label)
        return {symbol: evaluate(symbol) for symbol in (d.K, d.P_next)}

    def updated(self) -> Any:
        """The diagonal matrix that picks the entries of the estimate which get a gain."""
        picked = np.arange(self.k) >= self.resolved.predictions
        return self.algebra.constant(np.diag(picked.astype(float)))

    def back_end(self, label: str) -> BackEnd[Any]:
        """For a filter's lines. `label` is the suffix for the names of their results."""
        return SymPyBackEnd(self.algebra, label, self.has_silent_sensors)

    def kalman_values(self, own: Linear[Any], known: Values) -> Values:
        """A Kalman filter's model and letters, from what is `known`: K, and perhaps B."""
        values = filter_values(own, self.correlated) | known
        evaluate = Evaluator(self.algebra, values, self.sizes)
        for letter, expression in d.KALMAN.items():
            if letter not in known:
                values[letter] = evaluate.define(letter, evaluate(expression))
        return values


@dataclass(frozen=True)
class SymPyBackEnd:
    """Runs a program on arrays of SymPy's scalars. `label` ends the names of the results."""

    algebra: Algebra
    label: str
    has_silent_sensors: bool

    def constant(self, values: Array) -> Array:
        return self.algebra.constant(values)

    def block(self, rows: list[list[Array]]) -> Array:
        return np.block(rows)

    def part(self, X: Array, rows: Sequence[int], columns: Sequence[int]) -> Array:
        return X[np.ix_(rows, columns)]

    def function(self, name: Function, X: Array) -> Array:
        return np.vectorize(getattr(sympy, name), otypes=[object])(X)

    def divide(self, X: Array, S: Array) -> Array:
        is_empty = ~((S != 0).any(axis=0) | (S != 0).any(axis=1))
        if (X[:, is_empty] != 0).any() and not self.has_silent_sensors:
            raise SymsldsError("a line of the filter inverts a singular matrix, or divides by zero")
        return X @ self.algebra.inverse(S)

    def finish(self, instruction: Instruction, result: Array, operands: list[Array]) -> Array:
        name = instruction.name
        return self.algebra.named(name + self.label, result) if name else result
