"""Split a problem into blocks of coordinates that only the mode couples, and fold equal ones.

Bias, variance and MSE go by block for filters whose gains do not look at the data.
"""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from symslds.model.keys import KEYS
from symslds.model.matrix import Matrix
from symslds.model.mode import Linear, Mode
from symslds.model.numeric import is_diagonal
from symslds.model.resolved_filter import ResolvedFilter
from symslds.model.system import ResolvedSystem
from symslds.support.errors import SymsldsError
from symslds.support.linalg import linked_groups


@dataclass(frozen=True)
class Block:
    """A smaller problem. Each of `copies` lists the entries of the error that it stands for."""

    truth: ResolvedSystem
    resolved: ResolvedFilter
    copies: list[list[int]]


def split(truth: ResolvedSystem, resolved: ResolvedFilter, most: int, remedy: str) -> list[Block]:
    """Refuse, naming the `remedy`, if more than `most` blocks differ."""
    if truth.delay or truth.scored_outputs or not resolved.goes_by_coordinate:
        return [Block(truth, resolved, [list(range(resolved.weights.shape[0]))])]
    blocks: dict[Hashable, Block] = {}
    for states, sensors, copies in _groups(truth, resolved):
        block = _part(truth, resolved, states, sensors)
        matrices = [*block.truth.matrices(), *block.resolved.matrices()]
        fingerprint = tuple((m.shape, *m.entries.ravel().tolist()) for m in matrices)
        blocks.setdefault(fingerprint, block).copies.extend(copies)
        if len(blocks) > most:
            raise SymsldsError(
                f"more than {most:,} coordinates differ, which is the limit; {remedy}"
            )
    return list(blocks.values())


def _groups(
    truth: ResolvedSystem, resolved: ResolvedFilter
) -> Iterator[tuple[list[int], list[int], list[list[int]]]]:
    """The states and the sensors of each block, and the copies of it that are plain to see."""
    models = [*truth.modes.values(), *(member.model for member in resolved.members)]
    gains = [member.gain for member in resolved.members if isinstance(member.gain, Matrix)]
    m, z = models[0].H.shape
    if is_diagonal(truth, resolved):
        starts = [truth.x0, truth.P0, truth.weights, resolved.x0, resolved.P0, resolved.weights]
        matrices = {id(M): M for M in [*starts, *gains, *(M for mode in models for M in mode)]}
        rows = [row[:, 0].tolist() for M in matrices.values() for row in M.entries]
        equal: dict[Hashable, list[list[int]]] = {}
        for k, column in enumerate(zip(*rows, strict=True)):
            equal.setdefault(column, []).append([k])
        yield from ((copies[0], copies[0], copies) for copies in equal.values())
        return

    linked = np.zeros((z + m, z + m), dtype=bool)
    axes = {"state": slice(z), "noise": slice(z), "measurement": slice(z, None)}
    named = [("P0", truth.P0), ("P0", resolved.P0), *(("gain", gain) for gain in gains)]
    for name, matrix in [*named, *(item for mode in models for item in mode._asdict().items())]:
        if KEYS[name].layout != "vector":
            place = tuple(axes[axis] for axis in KEYS[name].shape or ())
            linked[place] |= (matrix.full() != 0).any(axis=0)
    for group in linked_groups(linked):
        if states := np.flatnonzero(group[:z]).tolist():
            yield states, np.flatnonzero(group[z:]).tolist(), [states]


def _part(truth: ResolvedSystem, resolved: ResolvedFilter, x: list[int], y: list[int]) -> Block:
    indices = {"state": x, "noise": x, "measurement": y, "one": [0]}

    def part(name: str, matrix: Matrix) -> Matrix:
        rows, columns = (indices[axis] for axis in KEYS[name].shape or ())
        if rows and columns:
            return matrix.part(rows, columns)
        # No sensor sees this block: give it one that reads nothing.
        return Matrix(np.zeros((1, len(rows) or 1, len(columns) or 1)), matrix.key)

    def model(mode: Mode) -> Mode:
        return Linear(**{name: part(name, matrix) for name, matrix in mode._asdict().items()})

    def start(owner: ResolvedSystem | ResolvedFilter) -> dict[str, Any]:
        names = owner.state_names and tuple(owner.state_names[k] for k in x)
        matrices = {name: part(name, getattr(owner, name)) for name in ("x0", "P0", "weights")}
        return {"state_names": names, **matrices}

    members = [
        replace(
            m,
            model=model(m.model),
            gain=m.gain if isinstance(m.gain, str) else part("gain", m.gain),
        )
        for m in resolved.members
    ]
    modes = {name: model(mode) for name, mode in truth.modes.items()}
    sensors = tuple(place for place, row in enumerate(y) if row in resolved.sensors)
    own = replace(resolved, members=members, tracks=resolved.tracks.part(x, x), sensors=sensors)
    return Block(replace(truth, modes=modes, **start(truth)), replace(own, **start(resolved)), [])
