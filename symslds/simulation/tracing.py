"""Record scalar arithmetic instead of doing it.

A step written for arrays of floats also runs on arrays of `TracedValue`. That leaves a list of its
operations, without those that a 0 or a 1 in a matrix makes needless.
"""

from __future__ import annotations

from typing import TypeAlias

Value: TypeAlias = "TracedValue | float"


class Trace:
    """The operations so far, in order. One that is asked for twice is recorded once."""

    def __init__(self) -> None:
        self.terms: dict[tuple[str | Value, ...], TracedValue] = {}

    def term(self, operation: str, *arguments: Value) -> TracedValue:
        key = (operation, *arguments)
        if (term := self.terms.get(key)) is None:
            term = self.terms[key] = TracedValue(self, operation, arguments)
        return term


class TracedValue:
    """The result of an operation: an arithmetic sign, a function's name, or a kind of input."""

    __slots__ = ("arguments", "operation", "position", "trace")

    def __init__(self, trace: Trace, operation: str, arguments: tuple[Value, ...]) -> None:
        self.trace, self.operation, self.arguments = trace, operation, arguments
        self.position = len(trace.terms)

    def _commuting(self, sign: str, other: Value) -> TracedValue:
        if isinstance(other, TracedValue) and other.position > self.position:
            return self.trace.term(sign, other, self)
        return self.trace.term(sign, self, other)

    def __add__(self, other: Value) -> Value:
        return self if other == 0 else self._commuting("+", other)

    def __mul__(self, other: Value) -> Value:
        if other == 0:
            return 0.0
        return self if other == 1 else self._commuting("*", other)

    __radd__, __rmul__ = __add__, __mul__

    def __sub__(self, other: Value) -> Value:
        if other is self:
            return 0.0
        return self if other == 0 else self.trace.term("-", self, other)

    def __rsub__(self, other: Value) -> Value:
        return self.trace.term("-", other, self)

    def __truediv__(self, other: Value) -> Value:
        return self if other == 1 else self.trace.term("/", self, other)

    def __rtruediv__(self, other: Value) -> Value:
        return 0.0 if other == 0 else self.trace.term("/", other, self)

    def __neg__(self) -> Value:
        return 0.0 - self
