"""The conditions under which the moments have a limit."""

import numpy as np
import sympy
from sympy import Expr

from symslds.closed_forms.definitions import Definitions
from symslds.closed_forms.expressions.matrices import adjugate, groups_needed
from symslds.closed_forms.expressions.tidy import size, tidy
from symslds.closed_forms.formula import Unsolved
from symslds.derivation.determinants import determinant
from symslds.model.matrix import Matrix
from symslds.support.linalg import Array


def require_mean_square_stable(
    definitions: Definitions, matrix: list[list[Expr]], det: Expr
) -> None:
    """`matrix` is I - Z' diag(f) for some f >= 0, and `det` its determinant.

    Z' diag(f) has no negative entry, so its spectral radius is below 1 just if the leading minors
    of `matrix` are positive.
    """
    for count in range(1, len(matrix)):
        definitions.require_stability(determinant([row[:count] for row in matrix[:count]]))
    definitions.require_stability(det)


def group_of(matrix: Array, state: int) -> list[int]:
    """The states that both drive this one and are driven by it, itself included."""
    uses = {i: np.flatnonzero(row != 0).tolist() for i, row in enumerate(matrix)}
    return sorted(groups_needed(uses, [state])[-1])


def require_stable(definitions: Definitions, matrix: Array, states: list[int]) -> None:
    """Jury's test on each coupled group of these states. A pole at exactly 1 is a constant."""
    for group in dict.fromkeys(tuple(group_of(matrix, state)) for state in states):
        M = matrix[np.ix_(group, group)]
        if len(group) == 1 and M.item() == 1:
            continue
        for margin in _jury_margins(M):
            margin = min(margin, tidy(definitions.written_out(margin), most=20_000), key=size)
            definitions.require_stability(
                definitions.named_scalar(f"margin{len(definitions.draft.margins) + 1}", margin)
            )


def _jury_margins(M: Array) -> list[Expr]:
    """All are positive just if every eigenvalue of M is inside the unit circle."""
    trace, det = M.trace(), determinant(M.tolist())
    if len(M) == 1:
        return [1 - det**2]
    if len(M) == 2:
        return [1 - det, 1 - trace + det, 1 + trace + det]
    if len(M) == 3:
        minors = adjugate(M).trace()
        at_one, at_minus_one = (1 + minors + sign * (trace + det) for sign in (-1, 1))
        return [1 - det, 1 + det, at_one, at_minus_one, 1 - minors + det * (trace - det)]
    raise Unsolved("a formula for the limit allows up to 3 coupled poles; steady gives the numbers")


def require_aperiodic(definitions: Definitions, transition: Matrix, Z: Array) -> None:
    """The conditions under which the probabilities of up to 4 modes settle.

    They do if Z has the eigenvalue 1 only once, and has neither -1 nor a complex cube root of 1.
    """
    entries = transition.full()[0]
    certain = np.array([[isinstance(p, float) and p > 0 for p in row] for row in entries])
    if np.linalg.matrix_power(certain.astype(float), 10).all(axis=0).any():
        return  # some mode can be reached from all in exactly 10 steps
    rest = Z[:-1, :-1] - Z[-1, :-1]  # this has the eigenvalues of Z but for one 1
    if len(rest) > 1:
        rest = definitions.named("W", rest)
    tests = [-rest, rest]
    if len(rest) > 1:
        tests.append(definitions.named("W2", rest + rest @ rest))
    for matrix in tests:
        margin = determinant((definitions.identity(len(rest)) + matrix).tolist())
        definitions.require(sympy.Gt(definitions.named_scalar("mixing", margin), 0))
