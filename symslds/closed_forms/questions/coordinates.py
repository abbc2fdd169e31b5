"""A diagonal system of symbolic size: one coordinate's formula, summed over k = 1..z."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import sympy
from sympy import Expr, Symbol

from symslds.closed_forms.evaluation.values import Assignment, numbers
from symslds.closed_forms.formula import Formula
from symslds.model.blocks import Block
from symslds.support.errors import SymsldsError, quoted
from symslds.support.linalg import Array
from symslds.support.text import unused

_KEY = "per_coordinate"


def one_coordinate(parts: list[Block], names: Collection[str]) -> Block:
    """The coordinate that all of the model's are copies of."""
    block = parts[0]
    truth, resolved = block.truth, block.resolved
    if len(parts) > 1 or resolved.tracks.shape != (1, 1):
        raise SymsldsError("needs a model with one state, or with uncoupled states all alike", _KEY)
    if resolved.traits.couples_coordinates or resolved.lines:
        raise SymsldsError(f"the coordinates of {resolved.kind} do not add up one by one", _KEY)
    for matrix in filter(None, (truth.transition, truth.prior, resolved.detection)):
        for name in matrix.names.keys() & names:
            problem = f"{quoted(name)} is in {matrix.key}, which all coordinates share"
            raise SymsldsError(problem, _KEY)
    return replace(block, copies=block.copies[:1])


@dataclass(frozen=True)
class Coordinates:
    """The `parameters` take one value for each `index` from 1 to `size`; the model has `count`."""

    parameters: list[Symbol]
    index: Symbol
    size: Symbol
    count: int

    @classmethod
    def named_apart(
        cls, parameters: Sequence[Symbol], taken: Collection[str], count: int
    ) -> "Coordinates":
        index = next((name for name in "kji" if name not in taken), unused("k", taken, "_"))
        size = Symbol(unused("z", taken, "_"))
        return cls(list(parameters), Symbol(index, integer=True), size, count)

    def indexed(self, formula: Formula) -> dict[Symbol, Expr]:
        """Each symbol that differs between coordinates, with its index."""
        varying = formula.depending_on(self.parameters)
        return {symbol: sympy.IndexedBase(symbol)[self.index] for symbol in varying}

    def total(self, term: Expr) -> Expr:
        return sympy.Sum(term, (self.index, 1, self.size))

    def to_json(self) -> dict[str, Any]:
        names = [symbol.name for symbol in self.parameters]
        return {"parameters": names, "index": self.index.name, "size": self.size.name}

    def numbers(self, formula: Formula, values: Assignment, accuracy: float) -> Array:
        """The sum. The last axis of an indexed parameter's array runs over the coordinates."""
        values = dict(values)
        size = values.pop(self.size, None)
        lengths = {np.shape(values[s])[-1] for s in self.parameters if np.ndim(values[s])}
        if len(lengths) > 1 or (lengths and size is not None and np.any(size != min(lengths))):
            given = ", ".join(map(str, sorted(lengths)))
            problem = f"expected {self.size} values of each indexed parameter, got {given}"
            raise SymsldsError(problem, _KEY)
        if not lengths:
            size = np.asarray(self.count if size is None else size, dtype=float)
            return size * numbers(formula, values, accuracy)
        for symbol, value in values.items():
            if symbol not in self.parameters and np.ndim(value):
                values[symbol] = np.asarray(value)[..., None]
        return numbers(formula, values, accuracy).sum(axis=-1)
