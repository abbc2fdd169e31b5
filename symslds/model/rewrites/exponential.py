"""The exact sampling of x' = A x + b + w, in numbers of any arithmetic.

A Taylor series covers a short part of the interval, which is then doubled. Nothing here runs time
backwards, as Van Loan's block exponential does, so a fast stable pole cannot overflow. No sum mixes
entries of different units, so a tiny entry keeps its digits beside a large one.
"""

import math
from collections.abc import Callable
from itertools import count
from typing import Literal

import numpy as np

from symslds.support.arithmetic import Array, as_doubles
from symslds.support.errors import SymsldsError

# The sampled A is exp(A dt), b is the integral of exp(A t) b, and Q that of exp(A t) Q exp(A t)'.
Part = Literal["A", "b", "Q"]


def sample(part: Part, A: Array, dt: Array, forcing: Array) -> Array:
    """`forcing` is b or Q. Each argument is a stack of matrices, with dt of 1 x 1."""
    extent = np.abs(as_doubles(A * dt)).sum(axis=-1).max(initial=0)
    if not math.isfinite(extent):
        raise SymsldsError("A dt is not a finite number")
    doublings = max(0, math.frexp(extent)[1] + 1)
    h = dt / 2 ** (doublings // 2) / 2 ** (doublings - doublings // 2)
    Ah = A * h

    def left(X: Array) -> Array:
        return Ah @ X

    def both_sides(X: Array) -> Array:
        half = Ah @ X
        return half + half.mT

    # F = exp(A h). Its diagonal is also kept less 1, since 1 + 1e-20 would forget a slow pole.
    F = _series(left, Ah)
    k = np.arange(A.shape[-1])
    less_one = F[..., k, k]
    F[..., k, k] += 1
    integral = forcing if part == "A" else _series(left if part == "b" else both_sides, forcing * h)
    for _ in range(doublings):
        if part != "A":
            integral = integral + (F @ integral if part == "b" else F @ integral @ F.mT)
        round_trips = F * F.mT
        round_trips[..., k, k] *= 0
        less_one = less_one * (less_one + 2) + round_trips.sum(axis=-1)
        F = F @ F
        is_near_one = np.abs(as_doubles(less_one)) < 0.5
        less_one = np.where(is_near_one, less_one, F[..., k, k] - 1)
        F[..., k, k] = np.where(is_near_one, less_one + 1, F[..., k, k])
    if part == "Q":
        return integral / 2 + integral.mT / 2
    return F if part == "A" else integral


def _series(operator: Callable[[Array], Array], first: Array) -> Array:
    """The sum of operator^(k - 1)(first) / k! over k >= 1, until no entry of it changes."""
    total, term, idle = first, first, 0
    for k in count(2):
        term = operator(term) / k
        before, total = total, total + term
        # An entry may skip one order, as the sine skips the even ones. NaN ends the sum too.
        idle = 0 if ((total != before) & (total == total)).any() else idle + 1
        if idle == 2:
            break
    return total
