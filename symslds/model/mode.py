"""The matrices of one step: those of a linear model, and those of a filter's error."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any, Generic, NamedTuple, TypeVar

from symslds.model.matrix import Matrix
from symslds.support.errors import SymsldsError, unknown

Value = TypeVar("Value")


class Linear(NamedTuple, Generic[Value]):
    """x_n = A x_{n-1} + b + nu and y_n = H x_n + d + omega, with white noises.

    Cov(nu) = Q, Cov(omega) = R and Cov(nu_n, omega_n) = M.
    """

    A: Value
    b: Value
    Q: Value
    H: Value
    d: Value
    R: Value
    M: Value


Mode = Linear[Matrix]


class Drive(NamedTuple):
    """The readings of these `sensors` are a filter's input: it adds B y_n to b, and D y_n to d."""

    sensors: tuple[int, ...]
    B: Matrix
    D: Matrix


class Letters(NamedTuple, Generic[Value]):
    """All that the step of the error needs to know of a filter that is affine in the data.

    The filter carries some s, which takes the step s_n = F s + K y + c, and its error is
    e = Lambda T x - s for a constant Lambda. With Ad, bd, Hd and dd for its own model,

        B = Lambda - K Hd,    J0 = B Ad - F Lambda,    c0 = B bd - K dd - c.
    """

    K: Value
    B: Value
    F: Value
    J0: Value
    c0: Value


def mode_name(modes: Sequence[str], mode: Any, key: str) -> str:
    """The name of a mode that is given by its name or by its index from 0."""
    if isinstance(mode, Integral) and not isinstance(mode, bool) and 0 <= int(mode) < len(modes):
        if str(mode) in modes and modes[int(mode)] != str(mode):
            problem = f"{mode} could be an index or the mode named '{mode}'; give the name as text"
            raise SymsldsError(problem, key)
        return modes[int(mode)]
    if not isinstance(mode, str) or mode not in modes:
        raise SymsldsError(unknown("mode", mode, modes), key)
    return str(mode)
