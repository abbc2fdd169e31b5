"""`delay`, and outputs that have a weight: widen the state by what is linear in it and its past.

The wider state is [x; the outputs C x; then x_{n-i} - x_n for i = 1, 2, ...]. The past is kept only
of the states that a late sensor reads, and as a difference, so that a position which wanders off
or has a vague prior stays out of it. H may vary by mode and by step, so H x itself will not do.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from symslds.model.arrays import check_dense
from symslds.model.lines import ResolvedLines
from symslds.model.matrix import Matrix
from symslds.model.mode import Mode
from symslds.model.program import Program
from symslds.model.program_builder import ProgramBuilder, Recorded
from symslds.model.resolved_filter import ResolvedFilter, steps_kept
from symslds.model.rewrites.products import assembled, congruent, constant, product, zeros
from symslds.model.system import ResolvedSystem
from symslds.support.linalg import Array

# The brackets keep the name apart from all of the user's.
_OUTPUTS = "(outputs)"


def widened(
    truth: ResolvedSystem, resolved: ResolvedFilter
) -> tuple[ResolvedSystem, ResolvedFilter]:
    """A system without `delay`, and a filter whose first entries are all those with a weight."""
    if not (truth.delay or resolved.delay or resolved.scored_outputs):
        return truth, resolved
    T, rows = resolved.tracks, resolved.output_rows()
    if resolved.lines and rows:
        resolved = replace(resolved, lines=_with_outputs(resolved.lines, assembled(rows)))
        rows = []
    own = _Widening(steps_kept((m.model for m in resolved.members), resolved.delay), rows)
    # The truth keeps what its own sensors need, and whatever the filter's past is compared with.
    compared = (own.depths[:, None] * (T.full()[0] != 0)).max(axis=0)
    depths = np.maximum(steps_kept(truth.modes.values(), truth.delay), compared)
    true = _Widening(depths, [[product(row, T)] for (row,) in rows])

    tracks = np.full((1, own.size, true.size), 0.0, dtype=object)
    tracks[0, own.outputs, true.outputs] = 1.0
    for (j, i), row in own.places.items():
        for column in np.flatnonzero(T.full()[0, j]).tolist():
            tracks[0, row, true.places[column, i]] = T.full()[0, j, column]
    members = [
        replace(
            member,
            model=own.model(member.model, resolved.delay),
            gain=member.gain if isinstance(member.gain, str) else product(own.V, member.gain),
            drive=member.drive and member.drive._replace(B=product(own.V, member.drive.B)),
        )
        for member in resolved.members
    ]
    return replace(
        truth,
        modes={name: true.model(mode, truth.delay) for name, mode in truth.modes.items()},
        weights=constant(np.ones((true.size, 1))),
        state_names=None,
        delay=(),
        **true.start(truth.x0, truth.P0),
    ), replace(
        resolved,
        members=members,
        tracks=replace(T, entries=tracks, diagonal=False).compact(),
        delay=(),
        scored_outputs=(),
        **own.start(resolved.x0, resolved.P0),
    )


def widened_floor(
    truth: ResolvedSystem, known_mode: ResolvedFilter
) -> tuple[ResolvedSystem, ResolvedFilter]:
    """The floor's bounds go by state, so both get a weight for each: 0 for the past ones."""
    truth, known_mode = widened(truth, known_mode)
    past = truth.x0.shape[0] - known_mode.weights.shape[0]
    weights = assembled([[known_mode.weights], [zeros(past, 1)]])
    return replace(truth, weights=weights), replace(known_mode, weights=weights)


class _Widening:
    """The wider state takes the step s_n = V x_n + `shift` s_{n-1}.

    State j is kept for `depths[j]` steps. `places[j, i]` is where x_{n-i} - x_n is for that state,
    and for i = 0 where x_n is.
    """

    def __init__(self, depths: Array, outputs: Sequence[Sequence[Matrix]]) -> None:
        self.depths, self.states = depths, (z := len(depths))
        self.outputs = range(z, first := z + len(outputs))
        self.size = first + int(depths.sum())
        check_dense(self.size)
        past = [(j, i + 1) for i in range(depths.max()) for j in range(z) if depths[j] > i]
        self.places = {(j, 0): j for j in range(z)} | {p: first + n for n, p in enumerate(past)}
        leaving, self.shift = np.zeros((self.size, z)), np.zeros((self.size, self.size))
        for j, i in past:
            # x_{n-i} - x_n = (x_{n-i} - x_{n-1}) + x_{n-1} - x_n
            leaving[self.places[j, i], j] = -1
            self.shift[self.places[j, i], [j, self.places[j, i - 1]]] = 1
        present = [[constant(np.eye(z))], *outputs]
        self.V = assembled([*present, [constant(leaving[first:])]])
        self._at_start = assembled([*present, [zeros(len(past), z)]])

    def start(self, x0: Matrix, P0: Matrix) -> dict[str, Any]:
        """The states before step 0 are taken to be x_0."""
        return {"x0": product(self._at_start, x0), "P0": congruent(self._at_start, P0)}

    def model(self, mode: Mode, delay: Iterable[int]) -> Mode:
        z, V = self.states, self.V
        moved = assembled([[mode.A, zeros(z, self.size - z)]])
        A = product(
            assembled([[V, constant(np.eye(self.size))]]),
            assembled([[moved], [constant(self.shift)]]),
        )
        H = assembled([[mode.H, zeros(mode.H.shape[0], self.size - z)]])
        entries = H.full().copy()
        for sensor, steps in enumerate(delay):
            for j in np.flatnonzero((entries[:, sensor, :z] != 0).any(axis=0)).tolist():
                entries[:, sensor, self.places[j, steps]] = entries[:, sensor, j]
        return mode._replace(
            A=A,
            b=product(V, mode.b),
            Q=congruent(V, mode.Q),
            H=replace(H, entries=entries, diagonal=False),
            M=product(V, mode.M),
        )


def _with_outputs(lines: ResolvedLines, C: Matrix) -> ResolvedLines:
    """The same lines, with rows for C e after the estimate's error e in each of their letters."""
    count, k = C.shape

    def widen(program: Program) -> Program:
        builder = ProgramBuilder()
        builder.instructions = list(program.instructions)
        rows = builder.input(_OUTPUTS, C.shape)
        carried = {name: Recorded(builder, at) for name, at in program.carried.items()}
        results = {}
        for name, at in program.results.items():
            X = Recorded(builder, at)
            X = _insert_rows(X, k, rows @ X[..., :k, :])
            if name in ("F", "claimed"):
                columns = rows @ X.mT if name == "claimed" else builder.zeros(count, X.shape[0])
                X = _insert_rows(X.mT, k, columns).mT
            results[name] = X
        return builder.program(carried, results)

    return replace(
        lines,
        inputs={**lines.inputs, _OUTPUTS: C},
        start_program=widen(lines.start_program),
        step_program=widen(lines.step_program),
    )


def _insert_rows(X: Recorded, place: int, rows: Recorded) -> Recorded:
    parts = X[..., :place, :], rows, X[..., place:, :]
    return X.builder.block([[part] for part in parts if part.shape[0]])
