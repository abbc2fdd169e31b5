"""From matrices as written to a resolved mode, for the truth and for filters alike.

Inheritance is a union of `Sources`: the top level's, then a mode's, then a filter's.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from symslds.model.arrays import Given, read
from symslds.model.keys import KEYS, MODE_MATRICES, Size, read_key
from symslds.model.matrix import Matrix
from symslds.model.mode import Linear, Mode
from symslds.model.rewrites.cycles import silenced
from symslds.model.rewrites.padding import Names, moved
from symslds.model.rewrites.products import aligned, congruent, product
from symslds.model.rewrites.sampling import sampled
from symslds.model.shaping import is_zero
from symslds.support.errors import SymsldsError, at_key, dotted


@dataclass(frozen=True)
class Source:
    """A value as written, at the dotted `key`.

    Where states have names, `written_on` lists those that its rows or columns may stand for, the
    first that fits being taken, and `kept` those that apply.
    """

    given: Given
    key: str
    written_on: tuple[Names, ...] = ()
    kept: Names = ()


Sources = dict[str, Source]


@dataclass(frozen=True)
class Frame:
    """What a mode is resolved onto. `names` is empty if its states have none."""

    states: Size
    names: Names
    measurements: Size
    dt: Matrix | None = None
    every: Matrix | None = None


def read_sources(table: Mapping[str, Any], place: str, *written_on: Names) -> Sources:
    written_on = tuple(dict.fromkeys(filter(None, written_on)))
    kept = tuple(dict.fromkeys(name for names in written_on[::-1] for name in names))
    sources = {}
    for name in MODE_MATRICES:
        if table.get(name) is not None:
            with at_key(key := dotted(place, name)):
                sources[name] = Source(read(table[name]), key, written_on, kept)
    return sources


def restricted(sources: Sources, states: Names) -> Sources:
    """The same values, with every state but these set to 0."""
    wanted = set(states)
    return {
        name: replace(source, kept=tuple(state for state in source.kept if state in wanted))
        for name, source in sources.items()
    }


def read_source(name: str, source: Source, frame: Frame, noise: Size | None = None) -> Matrix:
    """The matrix on the frame's states. Without a size for the `noise`, that is on the states."""
    matrix, names = _read_as_written(name, source, frame, noise)
    axes = [axis == "state" or (axis == "noise" and not noise) for axis in KEYS[name].shape or ()]
    return moved(matrix, axes, names, source.kept, frame.names) if names else matrix


def _read_as_written(
    name: str, source: Source, frame: Frame, noise: Size | None
) -> tuple[Matrix, Names]:
    """The matrix, and the named states that it is written on; none if they are the frame's."""

    def read_on(states: Size) -> Matrix:
        sizes = {"state": states, "noise": noise or states, "measurement": frame.measurements}
        return read_key(name, source.given, source.key, sizes)

    errors = []
    for names in source.written_on if frame.names else ():
        listed = ", ".join(names) if len(names) < 10 else f"{len(names)} in all"
        try:
            return read_on(Size(len(names), f"its states are {listed}")), names
        except SymsldsError as error:
            errors.append(error)
    if errors:
        raise errors[0]
    return read_on(frame.states), ()


def build_mode(sources: Sources, place: str, frame: Frame, remedy: str) -> Mode:
    """Read, pad, apply G, sample, and silence sensors. `remedy` says where a key can be given."""
    for name in MODE_MATRICES:
        if KEYS[name].required and name not in sources:
            raise SymsldsError(f"missing; {remedy}", dotted(place, name))
    defaults = {name: KEYS[name].default for name in MODE_MATRICES}
    sources = read_sources(defaults, place) | sources
    A, H, b, d, R = (read_source(name, sources[name], frame) for name in ("A", "H", "b", "d", "R"))
    Q, M = _noise(sources, place, frame, R)
    if dt := frame.dt:
        A, b, Q = sampled("A", A, dt), sampled("b", A, dt, b), sampled("Q", A, dt, Q)
        if names := _read_as_written("A", sources["A"], frame, None)[1]:
            # exp(0) is 1, but a state that the mode lacks is 0.
            present = tuple(set(names) & set(sources["A"].kept))
            A = moved(A, (True, True), frame.names, present, frame.names)
    matrices = {"A": A, "b": b, "Q": Q, "H": H, "d": d, "R": R, "M": M}
    for name, matrix in matrices.items():
        rows, columns = (axis == "measurement" for axis in KEYS[name].shape or ())
        if frame.every and (rows or columns):
            matrices[name] = silenced(matrix, frame.every, rows, columns)
    return Linear(**matrices)


def _noise(sources: Sources, place: str, frame: Frame, R: Matrix) -> tuple[Matrix, Matrix]:
    """Cov(nu) and Cov(nu, omega), for the process noise nu = G w on the frame's states."""
    G, noise = None, None
    if "G" in sources:
        if all(map(is_zero, sources["G"].given.arrays)):  # then it is Q that gives w its size
            noise = Size(max(len(Q) if Q.ndim else 1 for Q in sources["Q"].given.arrays))
        G = read_source("G", sources["G"], frame, noise or Size(None))
        noise = Size(G.shape[1], f"the noise has an entry for each column of {G.key}")
    Q, M = (read_source(name, sources[name], frame, noise) for name in ("Q", "M"))
    if frame.dt and not M.is_zero:
        raise SymsldsError(
            "is for discrete time only: w is white, so has no value at a sample", M.key
        )
    if M.is_zero:
        M = read_source("M", Source(read(0), M.key), frame) if G else M
    else:
        M = _require_joint_covariance(Q, M, R, dotted(place, "M"))
        M = product(G, M).given_that(M) if G else M
    return (congruent(G, Q).given_that(Q) if G else Q), M


def _require_joint_covariance(Q: Matrix, M: Matrix, R: Matrix, key: str) -> Matrix:
    """M, on the condition that [Q, M; M', R] is a covariance."""
    process, cross, measurement = aligned(Q, M, R)
    entries = np.block([[process, cross], [cross.mT, measurement]])
    per_step = Q.per_step or M.per_step or R.per_step
    return M.given_that(Matrix(entries, key, False, per_step, "joint_covariance").compact())
