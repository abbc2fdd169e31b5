"""Look along one parameter, with the others at the model's values."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from sympy import Expr, Symbol
from sympy.logic.boolalg import Boolean

from symslds.closed_forms.evaluation.values import LAST_DIGIT, Assignment, numbers
from symslds.closed_forms.formula import Formula
from symslds.model.matrix import Matrix
from symslds.support.errors import SymsldsError
from symslds.support.linalg import Array

_DECADES, _POINTS_A_DECADE = 12, 10


@dataclass(frozen=True)
class Scan:
    """One parameter of a formula. `matrices` are the model's, which say what values it may take."""

    formula: Formula
    symbol: Symbol
    values: Assignment
    matrices: Sequence[Matrix]

    @property
    def here(self) -> float:
        return float(self.values[self.symbol])

    def at(
        self,
        expression: Expr,
        points: ArrayLike,
        conditions: Sequence[Boolean] = (),
        accuracy: float = LAST_DIGIT,
    ) -> Array:
        formula = replace(self.formula, result=expression, conditions=list(conditions))
        return numbers(formula, {**self.values, self.symbol: points}, accuracy)

    def grid(self) -> Array:
        """Points that crowd towards 0, 1 and the model's value; and the allowed range's ends."""
        count = _DECADES * _POINTS_A_DECADE
        small, scale = np.logspace(-_DECADES, 0, count + 1), abs(self.here) or 1.0
        offsets = np.concatenate([scale * small, scale / small, np.linspace(0, 4 * scale, 101)])
        near = [c + s * sign * small for c, s in ((1, 1), (self.here, scale)) for sign in (-1, 1)]
        points = np.unique(np.concatenate([offsets, -offsets, *near, [1, self.here]]))
        allowed = np.array([self.allows(point) for point in points])
        ends, beyond = [], np.zeros(len(points), dtype=bool)
        for i in np.flatnonzero(allowed[:-1] != allowed[1:]):
            inside, outside = points[i : i + 2] if allowed[i] else points[i : i + 2][::-1]
            # The model's checks let a probability be slightly out of range, so the last value that
            # they allow is rounded to the end that is meant.
            last = bisect(self.allows, inside, outside)
            digits = 7 - math.floor(math.log10(max(abs(last), scale)))
            end = round(last, digits) if self.allows(round(last, digits)) else last
            ends.append(end + 0.0)
            beyond |= (points - end) * (points - last) <= 0
        return np.unique([*points[allowed & ~beyond], *ends])

    def allows(self, point: float) -> bool:
        floats = {s.name: float(value) for s, value in self.values.items()}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                for matrix in self.matrices:
                    if self.symbol.name in matrix.names and not matrix.varies:
                        matrix.numbers(floats | {self.symbol.name: point}, dense=False)
            except SymsldsError:
                return False
        return True


def bisect(is_inside: Callable[[float], bool], inside: float, outside: float) -> float:
    """The last float from `inside` towards `outside` that passes the test."""
    for _ in range(100):
        if (middle := (inside + outside) / 2) in (inside, outside):
            break
        inside, outside = (middle, outside) if is_inside(middle) else (inside, middle)
    return float(inside)
