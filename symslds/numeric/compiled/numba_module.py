"""The loop that runs a tape of matrix operations. It is compiled once, and serves every model.

All matrices lie in one flat `memory`, row by row. Indices are unsigned, so that Numba need not
allow for negative ones.
"""

from typing import Any

import numpy as np
from numba import njit
from numba.extending import register_jitable

OPERATIONS = ("product", "add", "subtract", "multiply", "copy", "gather", "solve", "reciprocal")
PRODUCT, ADD, SUBTRACT, MULTIPLY, COPY, GATHER, SOLVE, RECIPROCAL = range(len(OPERATIONS))

_ONE, _BYTES = np.uintp(1), np.uintp(8)


@register_jitable(error_model="numpy")
def _solve(memory: Any, out: Any, S: Any, X: Any, m: Any, width: Any) -> None:
    """Reduce [S' X'], which is (m, width), until its last columns are (X S^-1)'.

    A positive definite S needs no pivoting, and without it the units do not matter.
    """
    for i in range(m):
        row = out + i * width
        for j in range(m):
            memory[row + j] = memory[S + j * m + i]
        for j in range(width - m):
            memory[row + m + j] = memory[X + j * m + i]
        if memory[row + i] == 0:  # a sensor that is off
            memory[row + i] = 1
    for p in range(m):
        pivot = out + p * width
        for i in range(p + _ONE, m):
            _subtract_row(memory, out + i * width, pivot, p, p + _ONE, width)
    for back in range(m):
        p = m - _ONE - back
        pivot = out + p * width
        for i in range(p):
            _subtract_row(memory, out + i * width, pivot, p, m, width)
        diagonal = memory[pivot + p]
        for j in range(m, width):
            memory[pivot + j] /= diagonal


@register_jitable(error_model="numpy")
def _subtract_row(memory: Any, row: Any, pivot: Any, column: Any, first: Any, width: Any) -> None:
    """Subtract the multiple of row `pivot` that would clear `column`, from column `first` on."""
    factor = memory[row + column] / memory[pivot + column]
    for j in range(first, width):
        memory[row + j] -= factor * memory[pivot + j]


@njit(nogil=True, cache=True, error_model="numpy")
def run(
    memory: Any, tape: Any, places: Any, indices: Any, count: int, dgemm: Any, scalars: Any
) -> None:
    """Take `count` steps.

    A row of `tape` is an operation; the numbers of its result and of two operands; and the rows,
    inner size and columns. A row of `places` is where a matrix lies at the first step, how far it
    moves with each step, and where it returns to the first place. `scalars` holds the addresses of
    BLAS's arguments "N", 1.0 and 0.0.
    """
    at = places[:, 0].copy()
    start, plain, one, zero = memory.ctypes.data, scalars[0], scalars[1], scalars[2]
    for _ in range(count):
        for line in range(len(tape)):
            operation, rows, columns = tape[line, 0], tape[line, 4], tape[line, 6]
            out, a, b = at[tape[line, 1]], at[tape[line, 2]], at[tape[line, 3]]
            if operation == PRODUCT:
                # BLAS reads by columns, so it is asked for b' a'. It takes sizes by address.
                n = tape.ctypes.data + _BYTES * np.uintp(7 * line + 4)
                k, m = n + _BYTES, n + _BYTES + _BYTES
                left, right, result = start + _BYTES * b, start + _BYTES * a, start + _BYTES * out
                dgemm(plain, plain, m, n, k, one, left, m, right, k, zero, result, m)
            elif operation == ADD:
                for i in range(rows * columns):
                    memory[out + i] = memory[a + i] + memory[b + i]
            elif operation == SUBTRACT:
                for i in range(rows * columns):
                    memory[out + i] = memory[a + i] - memory[b + i]
            elif operation == MULTIPLY:
                for i in range(rows * columns):
                    memory[out + i] = memory[a + i] * memory[b + i]
            elif operation == COPY:
                for i in range(rows * columns):
                    memory[out + i] = memory[a + i]
            elif operation == GATHER:
                first = tape[line, 5]
                for i in range(rows * columns):
                    memory[out + i] = memory[a + indices[first + i]]
            elif operation == SOLVE:
                _solve(memory, out, a, b, rows, columns)
            else:
                for i in range(rows * columns):
                    memory[out + i] = 1 / memory[a + i] if memory[a + i] != 0 else 0.0
        for matrix in range(len(places)):
            at[matrix] += places[matrix, 1]
            if at[matrix] == places[matrix, 2]:
                at[matrix] = places[matrix, 0]
