"""The arithmetics in which a model is read and a recursion is run.

Doubles are NumPy's floats. With `digits`, arrays hold `decimal.Decimal` objects, and the same NumPy
code runs on them inside `Arithmetic.context`. A Decimal refuses to mix with a float, so a stray
double cannot spoil such a run in silence.
"""

from __future__ import annotations

import decimal
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from symslds.support.tolerances import PERTURBATION, RANK_TOLERANCE

Array = NDArray[Any]

_DOUBLE_EPSILON = float(np.finfo(float).eps)


@dataclass(frozen=True)
class Arithmetic:
    """Doubles, or decimals of so many `digits`.

    A `shadow` other than 0 perturbs each number that it reads, as rounding might have. The
    perturbation depends on the number alone, so that equal matrices stay equal. With
    `doubts_input`, decimals do that to the last digits of the doubles in the model too.
    """

    digits: int | None = None
    shadow: int = 0
    doubts_input: bool = False

    @property
    def epsilon(self) -> Any:
        return _DOUBLE_EPSILON if self.digits is None else Decimal(10) ** (1 - self.digits)

    @property
    def rank_tolerance(self) -> Any:
        """RANK_TOLERANCE for this many digits, and wide enough for a shadow's perturbations."""
        return self.epsilon * (16 * round(RANK_TOLERANCE / _DOUBLE_EPSILON))

    @contextmanager
    def context(self) -> Iterator[None]:
        """Overflow and 0/0 give inf and NaN here, whatever traps the caller's decimals have."""
        limits = {"Emax": decimal.MAX_EMAX, "Emin": decimal.MIN_EMIN}
        context = decimal.Context(prec=self.digits or 28, traps=[], **limits)  # type: ignore[arg-type]
        with decimal.localcontext(context), np.errstate(all="ignore"):
            yield

    def array(self, values: Any) -> Array:
        """Doubles from a model. One of up to 15 digits stands for that decimal: 0.1 is 1/10."""
        values = np.asarray(values, dtype=float)
        if self.digits is None:
            return self.rounded(values)
        distinct, places = np.unique(values, return_inverse=True)
        decimals = np.array([self._decimal(value) for value in distinct.tolist()], dtype=object)
        return np.asarray(decimals[places.ravel()]).reshape(values.shape)

    def number(self, value: Fraction | int) -> Any:
        if self.digits is None:
            return self.rounded(np.float64(float(value)))
        return Decimal(value.numerator) / Decimal(value.denominator)

    def converted(self, values: Array) -> Array:
        """Computed numbers of any arithmetic, as they are."""
        if self.digits is None:
            return as_doubles(values)
        return values if values.dtype == object else _each(Decimal, values.astype(float))

    def rounded(self, values: Any, exact_if_short: bool = True) -> Any:
        """What a shadow makes of a computed number. One with few bits, such as 1.5, is exact."""
        if not self.shadow:
            return values
        doubles = as_doubles(values)
        noise = self._noise(doubles)
        if exact_if_short:
            noise = np.where(doubles.view(np.uint64) % np.uint64(2**20) == 0, 0.0, noise)
        return values * (1 + self.converted(np.asarray(noise)) * self.epsilon)

    def function(self, name: str, in_doubles: Callable[..., Any], *operands: Any) -> Any:
        """An elementary function, which mpmath knows as `name`."""
        if self.digits is None:
            return self.rounded(in_doubles(*operands), exact_if_short=False)
        context = _mpmath(self.digits + 5)

        def precise(*arguments: Decimal) -> Decimal:
            value = getattr(context, name)(*(context.mpf(str(a)) for a in arguments))
            return +Decimal(str(context.re(value)))

        return self.rounded(_each(precise, *operands), exact_if_short=False)

    def _decimal(self, value: float) -> Decimal:
        if float(short := f"{value:.15g}") == value:
            return Decimal(short)
        noise = float(self._noise(np.array(value))) * _DOUBLE_EPSILON * self.doubts_input
        return Decimal(value) * (1 + Decimal(noise)) if noise else Decimal(value)

    def _noise(self, doubles: Array) -> Array:
        """A hash of each magnitude's bits, between -PERTURBATION and PERTURBATION."""
        with np.errstate(over="ignore"):
            bits = np.asarray(np.abs(doubles)).view(np.uint64) + np.uint64(self.shadow)
            for multiplier in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
                bits = (bits ^ (bits >> np.uint64(31))) * np.uint64(multiplier)
        return PERTURBATION * (bits / 2.0**63 - 1)


DOUBLES = Arithmetic()


def as_doubles(values: Any) -> Array:
    return np.asarray(values, dtype=float)


def _each(function: Callable[..., Any], *arrays: Any) -> Array:
    return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), dtype=object)


@cache
def _mpmath(digits: int) -> Any:
    """A context of our own, which leaves the precision of mpmath's other users alone."""
    import mpmath

    context = mpmath.MPContext()
    context.dps = digits
    return context
