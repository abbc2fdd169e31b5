"""The fixed part of a compiled simulation. `compiled` appends a printed `step` to this text.

exp and log are written out because those of the C library take one number at a time, which would
keep the compiler from stepping several runs with each instruction.
"""

import math
from typing import Any

import numpy as np
from numba import njit
from numba.extending import register_jitable

Flat = np.ndarray
# The fixed numbers, those that vary with the step, and the tape.
Code = tuple[np.ndarray, np.ndarray, np.ndarray]

# Division by 0 must not raise, and a product may be fused with the sum that follows it.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}}
jit = register_jitable(**_OPTIONS)
entry_point = njit(nogil=True, **_OPTIONS)
step: Any = None  # the printed function takes its place

_LOG_2 = math.log(2)
_MANTISSA_BITS = 52
# Adding this to a number rounds it to a whole k, and leaves the exponent of 2^k in the low bits.
_WHOLE = 2.0**_MANTISSA_BITS + 1023
_EXP_SERIES = tuple(1 / math.factorial(n) for n in range(13, -1, -1))
_LOG_SERIES = tuple(2 / n for n in range(21, 0, -2))


@jit
def maximum(a: float, b: float) -> float:
    return b if a < b else a


@jit
def exceeds(a: float, b: float) -> float:
    return 1.0 if a > b else 0.0


@jit
def exp(x: float) -> float:
    """For x <= 0; what would be under 1e-304 is 0. exp(x) = 2^k exp(x - k log 2)."""
    whole = x * (1 / _LOG_2) + _WHOLE
    rest, series = x - (whole - _WHOLE) * _LOG_2, 0.0
    for coefficient in _EXP_SERIES:
        series = series * rest + coefficient
    power = np.int64(np.float64(whole).view(np.int64) << _MANTISSA_BITS).view(np.float64)
    return 0.0 if x < -700 else series * power


@jit
def log(x: float) -> float:
    """For positive x. log(2^k f) = k log 2 + 2 atanh((f - 1) / (f + 1)), with f near 1."""
    exponent = np.float64(x * math.sqrt(2)).view(np.int64) >> _MANTISSA_BITS
    power = np.int64(exponent << _MANTISSA_BITS).view(np.float64)
    ratio, series = (x - power) / (x + power), 0.0
    for coefficient in _LOG_SERIES:
        series = series * (ratio * ratio) + coefficient
    return (np.int32(exponent) - 1023.0) * _LOG_2 + series * ratio


@jit
def _copy(
    target: Flat, to: int, row: int, source: Flat, at: int, length: int, rows: int, lanes: int
) -> None:
    """Copy `lanes` entries of each of `rows`, between flat arrays with rows of these lengths."""
    for i in range(rows):
        # Unsigned, so that Numba need not allow for negative indices.
        first, other = np.uintp(to + i * row), np.uintp(at + i * length)
        for lane in range(np.uintp(lanes)):
            target[first + lane] = source[other + lane]


def advance(
    work: Flat, state: Flat, code: Code, draws: Flat, record: Flat, sizes: tuple[int, ...]
) -> None:
    """Take a step for each row of `varying`, for `lanes` runs at a time.

    `state` is (carried, runs), `draws` (steps, drawn, runs) and `record` (steps, outputs, runs),
    all flattened.
    """
    fixed, varying, tape = code
    lanes, runs, carried, drawn, outputs = sizes
    # A literal 0 would have a type of its own, for which `_copy` would be compiled again.
    state_at, draws_at, record_at = 0 * lanes, carried * lanes, (carried + drawn) * lanes
    for first in range(0, runs, lanes):
        used = min(lanes, runs - first)
        _copy(work, state_at, lanes, state, first, runs, carried, used)
        for t in range(len(varying)):
            _copy(work, draws_at, lanes, draws, t * drawn * runs + first, runs, drawn, used)
            step(work, fixed, varying[t], tape)
            _copy(record, t * outputs * runs + first, runs, work, record_at, lanes, outputs, used)
        _copy(state, first, runs, work, state_at, lanes, carried, used)
