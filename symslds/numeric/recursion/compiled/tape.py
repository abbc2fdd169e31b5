"""Lay out a program in memory, and run it for many steps in compiled code."""

import ctypes
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import cache
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from symslds.model.program import Instruction, Program
from symslds.support import machine_code
from symslds.support.linalg import Array

_LINE = 8  # doubles in a cache line, on which each matrix starts
_BLAS_SCALARS = np.frombuffer(b"N", np.uint8), np.ones(1), np.zeros(1)


class Tape:
    """One step, for up to `window` steps at a time. Each of the `copies` has a memory of its own.

    With `silent_sensors`, a division passes over any row and column of zeros.
    """

    def __init__(self, program: Program, copies: int, window: int, silent_sensors: bool) -> None:
        self.program, self.silent_sensors = program, silent_sensors
        # A slot is a place in memory for a series of matrices, and has their shape.
        self._places: list[tuple[int, int, int]] = []
        self._shapes: list[Sequence[int]] = []
        self._size = 0
        self._lines: list[list[int]] = []
        self._indices: list[int] = []
        self._contents: dict[int, Array] = {}
        self.inputs: dict[str, int] = {}

        slots = self._lay_out(window)
        self._results = {
            name: self._allocate(program.shape(name), window) for name in program.results
        }
        for name, index in program.carried.items():
            self.inputs.setdefault(name, self._allocate(program.instructions[index].shape))
        for targets, sources in ((self._results, program.results), (self.inputs, program.carried)):
            for name, index in sources.items():
                self._write("copy", targets[name], program.instructions[index].shape, slots[index])

        memory = np.zeros(copies * self._size + _LINE)
        aligned = memory[-memory.ctypes.data % (8 * _LINE) // 8 :]
        self.memory = aligned[: copies * self._size].reshape(copies, -1)
        for slot, values in self._contents.items():
            self._view(slot)[:] = values
        self.code = [
            np.array(part, np.uintp) for part in (self._lines, self._places, self._indices)
        ]

    def run(self, given: Mapping[str, Array], count: int) -> dict[str, Array]:
        """What is carried after `count` steps; and each step's results, until the next run.

        `given` has a series for each of `inputs`, or the first value of one that is carried.
        """
        for name, slot in self.inputs.items():
            self._view(slot)[:count] = given[name]
        scalars = np.array([scalar.ctypes.data for scalar in _BLAS_SCALARS], np.uintp)
        for memory in self.memory:
            _module().run(memory, *self.code, count, _dgemm(), scalars)
        carried = {name: self._view(self.inputs[name])[0].copy() for name in self.program.carried}
        return carried | {name: self._view(slot)[:count] for name, slot in self._results.items()}

    def _allocate(self, shape: Sequence[int], count: int = 1) -> int:
        """A new slot, for a series of `count` matrices."""
        first, stride = self._size, prod(shape)
        self._places.append((first, stride, first + count * stride))
        self._shapes.append(shape)
        self._size += -(-count * stride // _LINE) * _LINE
        return len(self._places) - 1

    def _filled(self, values: Array, count: int = 1) -> int:
        self._contents[slot := self._allocate(values.shape[-2:], count)] = values
        return slot

    def _view(self, slot: int) -> Array:
        """(step, copy, row, column)."""
        first, _, end = self._places[slot]
        series = self.memory[:, first:end].reshape(len(self.memory), -1, *self._shapes[slot])
        return series.swapaxes(0, 1)

    def _lay_out(self, window: int) -> list[int]:
        """Each instruction's slot. Reusing those that have served keeps the work in the cache."""
        program, slots = self.program, list[int]()
        free: dict[int, list[int]] = defaultdict(list)
        for each, served in zip(program.instructions, program.last_used_by, strict=True):
            if each.operator == "input":
                count = 1 if each.value in program.carried else window
                slot = self.inputs[each.value] = self._allocate(each.shape, count)
            elif not each.operands:
                slot = self._filled(
                    each.value, len(each.value) if each.operator == "repeating" else 1
                )
            else:
                unused = free[prod(each.shape)]
                slot = unused.pop() if unused else self._allocate(each.shape)
                self._translate(each, slot, [slots[index] for index in each.operands])
            slots.append(slot)
            for index in (index for index in served if program.instructions[index].operands):
                free[prod(program.instructions[index].shape)].append(slots[index])
        return slots

    def _translate(self, instruction: Instruction, out: int, slots: list[int]) -> None:
        """Write the lines for one instruction, whose operands are in these `slots`."""
        operator, shape = instruction.operator, instruction.shape
        operands = [self.program.instructions[index] for index in instruction.operands]
        if operator == "product":
            self._product(out, shape, operands, slots)
        elif operator == "transpose":
            self._write("gather", out, shape, *slots, indices=_numbered(operands[0].shape).T)
        elif operator == "part":
            picked = _numbered(operands[0].shape)[np.ix_(*instruction.value)]
            self._write("gather", out, shape, *slots, indices=picked)
        elif operator == "block":
            places, top, left = _numbered(shape), 0, 0
            for (rows, columns), slot in zip((X.shape for X in operands), slots, strict=True):
                cell = places[top : top + rows, left : left + columns]
                self._write("scatter", out, (rows, columns), slot, indices=cell)
                top, left = (top + rows, 0) if left + columns == shape[1] else (top, left + columns)
        elif operator == "divide":
            k, m = shape
            scratch = self._allocate(wide := (m, m + k + 1))
            self._write("solve_silent" if self.silent_sensors else "solve", scratch, wide, *slots)
            self._write("gather", out, shape, scratch, indices=_numbered(wide)[:, m:-1].T)
        else:
            self._write(instruction.value or operator, out, shape, *slots)

    def _product(
        self, out: int, shape: tuple[int, int], operands: list[Instruction], slots: list[int]
    ) -> None:
        """A scalar or a constant diagonal matrix needs no call of BLAS."""
        for side, X in enumerate(operands):
            if X.shape == (1, 1):
                return self._write("scale", out, shape, slots[1 - side], slots[side])
            if X.operator == "constant" and X.shape[0] == X.shape[1]:
                diagonal = X.value.diagonal(0, -2, -1)
                if np.count_nonzero(X.value) == np.count_nonzero(diagonal):
                    factors = np.expand_dims(diagonal, -1 - side) * np.ones(shape)
                    return self._write(
                        "multiply", out, shape, slots[1 - side], self._filled(factors)
                    )
        return self._write("product", out, shape, *slots, inner=operands[0].shape[1])

    def _write(
        self,
        operation: str,
        out: int,
        shape: Sequence[int],
        *slots: int,
        inner: int = 0,
        indices: Array | None = None,
    ) -> None:
        if indices is not None:
            inner = len(self._indices)
            self._indices += indices.ravel().tolist()
        code = getattr(_module(), operation.upper())
        self._lines.append([code, out, slots[0], slots[-1], shape[0], inner, shape[1]])


def _numbered(shape: Sequence[int]) -> Array:
    """Each entry's offset in memory."""
    return np.arange(prod(shape)).reshape(shape)


@cache
def _module() -> Any:
    source = Path(__file__).with_name("numba_module.py").read_text(encoding="utf-8")
    return machine_code.imported("recursion", source)


@cache
def _dgemm() -> Any:
    """SciPy's matrix product. Numba's own `np.dot` adds over half again to a 15 x 15 one."""
    from numba.extending import get_cython_function_address

    address = get_cython_function_address("scipy.linalg.cython_blas", "dgemm")
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 13)(address)
