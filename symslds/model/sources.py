"""From matrices as written to a resolved mode, for the truth and for filters alike.

Inheritance is a union of `Sources`: the top level's, then a mode's, then a filter's.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from symslds.model.arrays import Given, read, read_number
from symslds.model.keys import INHERITED, KEYS, Size, read_key
from symslds.model.matrix import Matrix
from symslds.model.mode import Linear, Mode
from symslds.model.rewrites.cycles import silenced
from symslds.model.rewrites.padding import Names, moved, on_sensors
from symslds.model.rewrites.products import aligned, assembled, congruent, constant, product
from symslds.model.rewrites.sampling import sampled
from symslds.model.shaping import is_zero
from symslds.support import limits
from symslds.support.errors import SymsldsError, at_key, dotted

_ANY_SIZE, _LONGEST_DELAY = Size(None), 500
_ONLY_CONTINUOUS = (
    "is the interval of a continuous model: if A and Q are of x' = A x + w, add time = "
    '"continuous". If they are already for one step, dt belongs in [parameters]'
)


@dataclass(frozen=True)
class Source:
    """A value as written, at the dotted `key`.

    Where states have names, `written_on` lists those that its rows or columns may stand for, the
    first that fits being taken, and `kept` those that apply. It is written on all the sensors,
    unless `sensors` names some.
    """

    given: Given
    key: str
    written_on: tuple[Names, ...] = ()
    kept: Names = ()
    sensors: Names | None = None


Sources = dict[str, Source]


@dataclass(frozen=True)
class Frame:
    """What a mode is resolved onto. `names` and `sensors` are empty if there are no names.

    If `updating` names some of the sensors, the others read 0.
    """

    states: Size
    names: Names
    measurements: Size
    sensors: Names
    continuous: bool
    every: Matrix | None
    updating: Names | None = None
    inputs: Size = _ANY_SIZE


def read_sources(
    table: Mapping[str, Any], place: str, *written_on: Names, sensors: Names | None = None
) -> Sources:
    written_on = tuple(dict.fromkeys(filter(None, written_on)))
    kept = tuple(dict.fromkeys(name for names in written_on[::-1] for name in names))
    sources = {}
    for name in INHERITED:
        if table.get(name) is not None:
            with at_key(key := dotted(place, name)):
                sources[name] = Source(read(table[name]), key, written_on, kept, sensors)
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
    matrix = moved(matrix, axes, names, source.kept, frame.names) if names else matrix
    if frame.updating is not None:
        written_on = frame.sensors if source.sensors is None else source.sensors
        matrix = on_sensors(name, matrix, written_on, frame.updating, frame.sensors)
    return matrix


def _read_as_written(
    name: str, source: Source, frame: Frame, noise: Size | None
) -> tuple[Matrix, Names]:
    """The matrix, and the named states that it is written on; none if they are the frame's."""
    others = {"measurement": frame.measurements, "input": frame.inputs}
    if source.sensors is not None:
        why = f"the filter updates with {', '.join(source.sensors)}"
        others["measurement"] = Size(len(source.sensors) or None, why)

    def read_on(states: Size) -> Matrix:
        sizes = {"state": states, "noise": noise or states, **others}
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
    """Read, pad, apply G and u, sample, and silence sensors. `remedy` says where a key can go."""
    if "dt" in sources and not frame.continuous:
        raise SymsldsError(_ONLY_CONTINUOUS, sources["dt"].key)
    for name in missing_keys(sources, frame):
        why = "a continuous model needs the time between samples; " if name == "dt" else ""
        raise SymsldsError(f"missing; {why}{remedy}", dotted(place, name))
    defaults = {name: KEYS[name].default for name in INHERITED}
    sources = read_sources(defaults, place) | sources
    A, H, b, d, R = (read_source(name, sources[name], frame) for name in ("A", "H", "b", "d", "R"))
    Q, M = _noise(sources, place, frame, R)
    b, d = _add_input(b, d, sources, frame)
    if frame.continuous:
        dt = read_source("dt", sources["dt"], frame)
        A, b, Q = sampled("A", A, dt), sampled("b", A, dt, b), sampled("Q", A, dt, Q)
        if names := _read_as_written("A", sources["A"], frame, None)[1]:
            # exp(0) is 1, but a state that the mode lacks is 0.
            present = tuple(set(names) & set(sources["A"].kept))
            A = moved(A, (True, True), frame.names, present, frame.names)
    matrices = {"A": A, "b": b, "Q": Q, "H": H, "d": d, "R": R, "M": M}
    return Linear(**{name: _when_reporting(name, M, frame) for name, M in matrices.items()})


def missing_keys(sources: Sources, frame: Frame) -> list[str]:
    required = (n for n in INHERITED if KEYS[n].required or (n == "dt" and frame.continuous))
    return [name for name in required if name not in sources]


def _when_reporting(name: str, matrix: Matrix, frame: Frame) -> Matrix:
    rows, columns = (axis == "measurement" for axis in KEYS[name].shape or ())
    if frame.every and (rows or columns):
        return silenced(matrix, frame.every, rows, columns)
    return matrix


def _add_input(b: Matrix, d: Matrix, sources: Sources, frame: Frame) -> tuple[Matrix, Matrix]:
    """b + B u and d + D u."""
    if "u" not in sources:
        for name in (name for name in "BD" if name in sources):
            problem = (
                f"is an input matrix, so give `u`; or write the offset {name} u as {name.lower()}"
            )
            raise SymsldsError(problem, sources[name].key)
        return b, d
    u = read_source("u", sources["u"], frame)
    if not all(map(is_zero, sources["u"].given.arrays)):  # the number 0 fits any B
        why = f"{u.key} has {u.shape[0]} input(s) at a step (a series is written as per_step)"
        frame = replace(frame, inputs=Size(u.shape[0], why))
    B, D = read_input_matrices(sources, replace(frame, every=None))
    if u.is_zero:
        return b, d
    factors = replace(assembled([[constant(np.ones((1, 1)))], [u]]), key=u.key)
    b, d = (c if M.is_zero else product(assembled([[c, M]]), factors) for c, M in ((b, B), (d, D)))
    return b, d


def read_input_matrices(sources: Sources, frame: Frame) -> tuple[Matrix, Matrix]:
    """B and D, before any sampling."""
    B, D = (read_source(name, sources.get(name, Source(read(0), name)), frame) for name in "BD")
    return B, _when_reporting("D", replace(D, entries=D.full(), diagonal=False), frame)


def sampled_input(B: Matrix, sources: Sources, frame: Frame) -> Matrix:
    """The B of one step, for an input that is held over it."""
    A, dt = (read_source(name, sources[name], frame) for name in ("A", "dt"))
    columns = (B.part(range(B.shape[0]), [j]) for j in range(B.shape[1]))
    return assembled([[sampled("b", A, dt, column) for column in columns]])


def read_delay(value: Any, key: str, sensors: Size) -> tuple[int, ...]:
    """It sets the size of the state, so it cannot be a parameter."""
    entries = read_key("delay", value, key, {"measurement": sensors}).entries.ravel()
    with at_key(key):
        return tuple(limits.whole_number(read_number(e), key, 0, _LONGEST_DELAY) for e in entries)


def read_process_noise(sources: Sources, frame: Frame) -> tuple[Matrix | None, Matrix, Matrix]:
    """G, Cov(w) and Cov(w, omega), before any sampling."""
    sources = {"M": Source(read(0), "M")} | sources
    G, noise = None, None
    if "G" in sources:
        if all(map(is_zero, sources["G"].given.arrays)):  # then it is Q that gives w its size
            noise = Size(max(len(Q) if Q.ndim else 1 for Q in sources["Q"].given.arrays))
        G = read_source("G", sources["G"], frame, noise or Size(None))
        noise = Size(G.shape[1], f"the noise has an entry for each column of {G.key}")
    Q, M = (read_source(name, sources[name], frame, noise) for name in ("Q", "M"))
    return G, Q, M


def _noise(sources: Sources, place: str, frame: Frame, R: Matrix) -> tuple[Matrix, Matrix]:
    """Cov(nu) and Cov(nu, omega), for the process noise nu = G w on the frame's states."""
    G, Q, M = read_process_noise(sources, frame)
    if frame.continuous and not M.is_zero:
        raise SymsldsError(
            "is for discrete time only: w is white, so has no value at a sample", M.key
        )
    if M.is_zero:
        M = read_source("M", Source(read(0), M.key), frame) if G else M
    else:
        M = _require_joint_covariance(Q, M, R, dotted(place, "M"))
        M = product(G, M) if G else M
    return (congruent(G, Q) if G else Q), M


def _require_joint_covariance(Q: Matrix, M: Matrix, R: Matrix, key: str) -> Matrix:
    """M, on the condition that [Q, M; M', R] is a covariance."""
    process, cross, measurement = aligned(Q, M, R)
    entries = np.block([[process, cross], [cross.mT, measurement]])
    per_step = Q.per_step or M.per_step or R.per_step
    return M.given_that(Matrix(entries, key, False, per_step, "joint_covariance").compact())
