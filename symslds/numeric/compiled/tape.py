"""Lay out a recorded step in memory, and run it for many steps in compiled code."""

import ctypes
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from symslds.numeric.compiled.recording import Recorded, Recording, is_constant
from symslds.support import machine_code
from symslds.support.linalg import Array

_LINE = 8  # doubles in a cache line, on which each matrix starts
_BLAS_SCALARS = np.frombuffer(b"N", np.uint8), np.ones(1), np.zeros(1)


class Tape:
    """One step, for up to `window` steps at a time. Each copy has a memory of its own.

    `carried` maps each input that is carried over to its next value. `cycles` maps inputs to the
    series (step, copy, row, column) that they repeat. The other inputs are given with each run.
    """

    def __init__(
        self,
        recording: Recording,
        carried: Mapping[Recorded, Any],
        cycles: Mapping[Recorded, Array],
        outputs: Sequence[Any],
        copies: int,
        window: int,
    ) -> None:
        def recorded(M: Any) -> Recorded:
            return recording.constant(M) if is_constant(M) else M

        results = list(map(recorded, [*outputs, *carried.values()]))
        matrices = _needed(recording, [*results, *carried])
        self._places: list[tuple[int, int, int]] = []
        self._size = 0
        self._lines: list[list[int]] = []
        self._indices: list[int] = []
        self._slots: dict[Recorded, int] = {}
        for M in matrices:
            if not M.operands:
                given = M.operation == "input" and M not in carried
                count = len(cycles[M]) if M in cycles else window if given else 1
                self._slots[M] = self._allocate(M.shape, count)
        self._compute([M for M in matrices if M.operands], results)
        self._outputs = [
            (self._allocate(M.shape, window), M.shape) for M in results[: len(outputs)]
        ]
        targets = [slot for slot, _ in self._outputs] + [self._slots[M] for M in carried]
        for target, M in zip(targets, results, strict=True):
            self._copy(target, M)

        self.carried, self.cycles = list(carried), cycles
        memory = np.zeros(copies * self._size + _LINE)
        aligned = memory[-memory.ctypes.data % (8 * _LINE) // 8 :]
        self.memory = aligned[: copies * self._size].reshape(copies, -1)
        for M in matrices:
            if M in cycles or M.operation == "constant":
                self._view(self._slots[M], M.shape)[:] = cycles.get(M, M.table)
        self.code = [
            np.array(part, np.uintp) for part in (self._lines, self._places, self._indices)
        ]

    def reads(self, M: Recorded) -> bool:
        """Whether any result depends on this input."""
        return M in self._slots

    def run(
        self, state: Iterable[Array], given: Mapping[Recorded, Array], count: int
    ) -> tuple[list[Array], list[Array]]:
        """What is carried after `count` steps; and the outputs, which the next run overwrites."""
        carried = [self._view(self._slots[M], M.shape)[0] for M in self.carried]
        for place, values in zip(carried, state, strict=True):
            place[:] = values
        for M, series in given.items():
            if self.reads(M):
                self._view(self._slots[M], M.shape)[:count] = series
        scalars = np.array([scalar.ctypes.data for scalar in _BLAS_SCALARS], np.uintp)
        for memory in self.memory:
            _module().run(memory, *self.code, count, _dgemm(), scalars)
        outputs = [self._view(slot, shape)[:count] for slot, shape in self._outputs]
        return [place.copy() for place in carried], outputs

    def _allocate(self, shape: tuple[int, ...], count: int = 1) -> int:
        """The number of a new place for a series of `count` matrices."""
        first, stride = self._size, prod(shape)
        self._places.append((first, stride, first + count * stride))
        self._size += -(-count * stride // _LINE) * _LINE
        return len(self._places) - 1

    def _view(self, slot: int, shape: tuple[int, ...]) -> Array:
        """(step, copy, row, column)."""
        first, _, end = self._places[slot]
        return self.memory[:, first:end].reshape(len(self.memory), -1, *shape).swapaxes(0, 1)

    def _compute(self, matrices: list[Recorded], results: list[Recorded]) -> None:
        """A place is reused once its matrix has served, which keeps the work in the cache."""
        last_use = {operand: M for M in matrices for operand in M.operands}
        free: dict[int, list[int]] = defaultdict(list)
        for M in matrices:
            unused = free[prod(M.shape)]
            self._slots[M] = unused.pop() if unused else self._allocate(M.shape)
            self._write(M.operation, self._slots[M], M.shape, M.operands, M.table)
            for operand in dict.fromkeys(M.operands):
                if operand.operands and last_use[operand] is M and operand not in results:
                    free[prod(operand.shape)].append(self._slots[operand])

    def _copy(self, target: int, M: Recorded) -> None:
        self._write("copy", target, M.shape, [M], None)

    def _write(
        self,
        operation: str,
        target: int,
        shape: tuple[int, ...],
        operands: Sequence[Recorded],
        indices: Array | None,
    ) -> None:
        inner = operands[0].shape[1]
        if indices is not None:
            inner = len(self._indices)
            self._indices += indices.ravel().tolist()
        code = _module().OPERATIONS.index(operation)
        a, b = self._slots[operands[0]], self._slots[operands[-1]]
        self._lines.append([code, target, a, b, shape[0], inner, shape[1]])


def _needed(recording: Recording, results: list[Recorded]) -> list[Recorded]:
    needed = set(results)
    for M in reversed(recording.matrices.values()):
        if M in needed:
            needed.update(M.operands)
    return [M for M in recording.matrices.values() if M in needed]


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
