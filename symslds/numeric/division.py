"""Division of arrays, or of the stand-ins from which a tape is built. It has no operator."""

from typing import Any

from symslds.model.program_builder import ProgramBuilder, Recorded
from symslds.support import linalg
from symslds.support.linalg import Array


def builder_of(*matrices: object) -> ProgramBuilder | None:
    """None unless one of them is a stand-in."""
    return next((M.builder for M in matrices if isinstance(M, Recorded)), None)


def right_divide(X: Array, S: Array) -> Any:
    """X S^-1."""
    return builder.divide(X, S) if (builder := builder_of(X, S)) else linalg.right_divide(X, S)


def divide_diagonals(X: Array, S: Array) -> Any:
    """X / S by entry, and 0 where S is 0."""
    if isinstance(S, Recorded):
        return X * S.builder.function("reciprocal", S)
    return X * linalg.reciprocal(S)
