"""The loop that runs a tape of matrix operations. It is compiled once, and serves every model.

All matrices lie in one flat `memory`, row by row. Indices are unsigned, so that Numba need not
allow for negative ones.
"""

from typing import Any

import numpy as np
from numba import njit
from numba.extending import register_jitable

PRODUCT, ADD, SUBTRACT, MULTIPLY, SCALE, NEGATE, COPY, GATHER, SCATTER = range(9)
SOLVE, SOLVE_SILENT, RECIPROCAL, SQRT, LOG = range(9, 14)

_ONE, _BYTES = np.uintp(1), np.uintp(8)


@register_jitable(error_model="numpy")
def _lay_out(memory: Any, out: Any, S: Any, X: Any, m: Any, width: Any, silent: bool) -> None:
    """Write [S' X' weights], which is (m, width). A row's weight takes the units out of pivoting.

    An index whose row and column of S are zero is passed over if X has zeros there too, or if it
    may be a `silent` sensor.
    """
    for i in range(m):
        row, is_empty = out + i * width, True
        for j in range(m):
            memory[row + j] = memory[S + j * m + i]
            is_empty = is_empty and memory[row + j] == 0 and memory[S + i * m + j] == 0
        for j in range(width - m - _ONE):
            memory[row + m + j] = 0.0 if is_empty and silent else memory[X + j * m + i]
            is_empty = is_empty and memory[row + m + j] == 0
        if is_empty:
            memory[row + i] = 1
        diagonal = abs(memory[row + i])
        memory[row + width - _ONE] = 1 / np.sqrt(diagonal) if diagonal else 1.0


@register_jitable(error_model="numpy")
def _eliminate(memory: Any, out: Any, m: Any, stride: Any) -> None:
    """Reduce [S' X' weights] until (X S^-1)' stands in place of X'."""
    width = stride - _ONE
    for p in range(m):
        pivot = best = out + p * stride
        for i in range(p + _ONE, m):
            row = out + i * stride
            if abs(memory[row + p] * memory[row + width]) > abs(
                memory[best + p] * memory[best + width]
            ):
                best = row
        if best != pivot:
            for j in range(stride):
                memory[pivot + j], memory[best + j] = memory[best + j], memory[pivot + j]
        for i in range(p + _ONE, m):
            _subtract_row(memory, out + i * stride, pivot, p, p + _ONE, width)
    for back in range(m):
        p = m - _ONE - back
        pivot = out + p * stride
        for i in range(p):
            _subtract_row(memory, out + i * stride, pivot, p, m, width)
        diagonal = memory[pivot + p]
        for j in range(m, width):
            memory[pivot + j] /= diagonal


@register_jitable(error_model="numpy")
def _subtract_row(memory: Any, row: Any, pivot: Any, column: Any, first: Any, width: Any) -> None:
    """Subtract the multiple of row `pivot` that would clear `column`, from column `first` on."""
    factor = memory[row + column] / memory[pivot + column]
    for j in range(first, width):
        memory[row + j] -= factor * memory[pivot + j]


@njit(nogil=True, error_model="numpy")
def run(
    memory: Any, tape: Any, places: Any, indices: Any, count: int, dgemm: Any, scalars: Any
) -> None:
    """Take `count` steps.

    A row of `tape` is an operation; the numbers of its result and of two operands; and the rows,
    inner size (or first entry of `indices`) and columns. A row of `places` is where a matrix lies
    at the first step, how far it moves with each step, and where it returns to the first place.
    `scalars` holds the addresses of BLAS's arguments "N", 1.0 and 0.0.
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
            elif operation == SCALE:
                factor = memory[b]
                for i in range(rows * columns):
                    memory[out + i] = memory[a + i] * factor
            elif operation == NEGATE:
                for i in range(rows * columns):
                    memory[out + i] = -memory[a + i]
            elif operation == COPY:
                for i in range(rows * columns):
                    memory[out + i] = memory[a + i]
            elif operation == GATHER:
                first = tape[line, 5]
                for i in range(rows * columns):
                    memory[out + i] = memory[a + indices[first + i]]
            elif operation == SCATTER:
                first = tape[line, 5]
                for i in range(rows * columns):
                    memory[out + indices[first + i]] = memory[a + i]
            elif operation <= SOLVE_SILENT:
                _lay_out(memory, out, b, a, rows, columns, operation == SOLVE_SILENT)
                _eliminate(memory, out, rows, columns)
            elif operation == RECIPROCAL:
                for i in range(rows * columns):
                    memory[out + i] = 1 / memory[a + i] if memory[a + i] != 0 else 0.0
            else:
                memory[out] = np.sqrt(memory[a]) if operation == SQRT else np.log(memory[a])
        for matrix in range(len(places)):
            at[matrix] += places[matrix, 1]
            if at[matrix] == places[matrix, 2]:
                at[matrix] = places[matrix, 0]
