"""For an error budget: the true system with one independent source of noise at a time.

The process noise is split as it is written, before G spreads it and sampling correlates it.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from symslds.model.arrays import read
from symslds.model.matrix import Matrix
from symslds.model.mode import Mode
from symslds.model.sources import Source, read_process_noise
from symslds.model.system import SLDS, ResolvedSystem
from symslds.support.linalg import Mask, linked_groups


class NoiseSource(NamedTuple):
    """`truth` has no other noise. It is None for a source whose variance is 0."""

    group: str
    name: str
    truth: ResolvedSystem | None


def default_names(letter: str, count: int) -> tuple[str, ...]:
    """Names for what has none."""
    return tuple(f"{letter}{index + 1}" for index in range(count))


def noise_sources(model: SLDS) -> Iterator[NoiseSource]:
    """Sources that are correlated, in any mode or at any step, count as one."""
    truth, places = model._truth, dict[tuple[str, str], int]()

    def placed(group: str, names: tuple[str, ...]) -> list[int]:
        return [places.setdefault((group, name), len(places)) for name in names]

    states = model.state_names or default_names("x", model.states)
    initial, process = placed("initial", states), {}
    for name in model.modes:
        G, Q, M = read_process_noise(model._inherited(name), model._frame)
        process[name] = Q, M, placed("process", default_names("w", Q.shape[0]) if G else states)
    sensors = placed("measurement", truth.sensor_names or default_names("y", model.measurements))

    covariances = [(truth.P0, initial, initial)]
    for name, (Q, M, w) in process.items():
        covariances += [(Q, w, w), (M, w, sensors), (truth.modes[name].R, sensors, sensors)]
    linked = np.zeros((len(places), len(places)), dtype=bool)
    for matrix, rows, columns in covariances:
        linked[np.ix_(rows, columns)] |= (matrix.full() != 0).any(axis=0)

    def mode_with(kept: Mask, name: str) -> Mode:
        (Q, _, w), mode = process[name], truth.modes[name]
        own = {"Q": Source(_rows(Q, kept[w]).as_given(), Q.key), "M": Source(read(0), "M")}
        M = replace(mode.M, entries=np.where(kept[sensors], mode.M.full(), 0.0), diagonal=False)
        Q = model._build_mode(name, own).Q
        return mode._replace(Q=Q, R=_rows(mode.R, kept[sensors]), M=M.compact())

    for kept in linked_groups(linked):
        modes = {name: mode_with(kept, name) for name in model.modes}
        alone = replace(truth, modes=modes, P0=_rows(truth.P0, kept[initial]))
        groups, names = zip(*compress(places, kept), strict=True)
        yield NoiseSource(groups[0], "+".join(names), alone if linked[kept].any() else None)


def _rows(matrix: Matrix, kept: Mask) -> Matrix:
    return replace(matrix, entries=np.where(kept[:, None], matrix.entries, 0.0)).compact()
