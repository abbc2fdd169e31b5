"""The limit of the error, as a formula.

Let Y_k be the moments of [x; e] times the indicator that the coming mode is k. In the limit,
Y_k = sum_i Z_ik (f_i Y_i + g_i). Each g holds only earlier moments, in the order E x, E e, E xx,
E ex, E ee, so there is one small system for each, solved by Cramer's rule.
"""

from itertools import groupby
from typing import Any

import numpy as np
import sympy

from symslds.closed_forms.definitions import Sheet, Unsolved
from symslds.closed_forms.linear import Entry, Row, linear_step
from symslds.closed_forms.riccati import FixedPoint, steady_gains
from symslds.closed_forms.transient import Errors, has_true_start, is_matched
from symslds.derivation import equations as d
from symslds.derivation.determinants import determinant, has_one_stationary_law
from symslds.derivation.entrywise import weighted_mean
from symslds.derivation.specialised import Specialised
from symslds.model.matrix import Matrix

MOST_MODES = 4
_NUMBERS = "steady gives the numbers"
_LETTERS = {"mx": "x", "me": "e", "Cxx": "xx", "Cex": "ex", "Cee": "ee"}


def limit(system: Specialised, sheet: Sheet) -> Errors:
    _check(system)
    r = len(system.modes)
    Z = sheet.scalars(system.truth.transition)
    law = system.stationary_law()
    owns = system.own_models(law)
    if is_matched(system) and owns[0].H.size == 1 and owns[0].H.item() != 0:
        fixed = FixedPoint(sheet, owns[0], sheet.matrix(system.design.P0), "")
        if system.design.members[0].gain == "steady" or not has_true_start(system):
            # The gain may settle on 0, and then a wrong start is not forgotten.
            sheet.require(
                sheet.named_scalar("G", (1 - fixed.K * owns[0].H.item()) * owns[0].A.item()) ** 2
                < 1
            )
        return [system.zero], [fixed.P]

    gains = steady_gains(system, sheet, owns, ("recursive", "steady"))
    for j, member in enumerate(system.design.members[: len(owns)]):
        if isinstance(member.gain, Matrix):
            gains[j] = sheet.matrix(member.gain)
    if r == 1 and len(owns) == 1 and (system.z > 1 or _same_dynamics(system)):
        sheet.inline = 24  # one model: the result should be one factored line, as in a textbook
    step = linear_step(system.z, system.k, raw=True)
    letters = {
        (i, j): (chance, system.coefficients(i, j, owns[j], gains[j]))
        for i, chances in enumerate(system.detection())
        for j, chance in enumerate(chances)
        if chance != 0
    }
    pairs = [(i, chance, step.specialised(values)) for (i, _), (chance, values) in letters.items()]

    if (Z[0] == Z).all():
        # The coming mode says nothing of the last, so one set of moments serves all.
        solver = _Tiers(
            sheet,
            [""],
            np.array([[system.one]]),
            [system.one],
            [_mean([(law[i] * p, rows) for i, p, rows in pairs])],
        )
    else:
        _require_settling(sheet, system.truth.transition, Z)
        solver = _Tiers(
            sheet,
            system.modes,
            Z,
            law,
            [_mean([(p, rows) for i, p, rows in pairs if i == k]) for k in range(r)],
        )
    entries = range(system.k)
    solved = solver.solve(
        [(name, a, a * (name == "Cee")) for name in ("me", "Cee") for a in entries]
    )
    if system.z > 1 or system.k > 1:
        _require_stable(sheet, letters[0, 0][1], solved)
    bias = [sheet.named_scalar("bias", sum(solved["me", a, 0])) for a in entries]
    return bias, [sum(solved["Cee", a, a]) - bias[a] ** 2 for a in entries]


def _same_dynamics(system: Specialised) -> bool:
    (true,), own = system.truth.modes.values(), system.design.members[0].model
    return true.A.same_as(own.A) and true.H.same_as(own.H)


def _check(system: Specialised) -> None:
    truth, design = system.truth, system.design
    for matrix in (*truth.matrices(), *design.matrices()):
        if matrix.varies:
            raise Unsolved(
                "varies with the step, so there is no limit; ask for a given step, or use compare",
                matrix.key,
            )
    if max(len(system.modes), len(system.members)) > MOST_MODES:
        raise Unsolved(f"a formula for the limit allows up to {MOST_MODES} modes; {_NUMBERS}")
    coupled = max(system.z, system.k)
    if coupled > (2 if len(system.modes) == len(system.members) == 1 else 1):
        raise Unsolved(
            f"a formula for the limit needs uncoupled states, or two states and one mode; here "
            f"{coupled} are coupled. Ask for a given step, or: {_NUMBERS}"
        )
    if not has_one_stationary_law(truth.transition):
        raise Unsolved(
            f"where this chain ends depends on where it starts; {_NUMBERS}", "transition"
        )


def _mean(cases: list[tuple[Any, dict[Entry, Row]]]) -> dict[Entry, Row]:
    """Weights sum to 1, so a coefficient that all cases share needs none."""

    def mean(target: Entry, entry: Entry) -> Any:
        values = [rows[target].get(entry, sympy.S.Zero) for _, rows in cases]
        return sympy.factor_terms(weighted_mean([w for w, _ in cases], values, 0), clear=True)

    return {
        target: {
            entry: mean(target, entry)
            for entry in dict.fromkeys(e for _, rows in cases for e in rows[target])
        }
        for target in cases[0][1]
    }


class _Tiers:
    """`rows[k]` is the step in mode k, averaged over the detector's picks."""

    def __init__(
        self, sheet: Sheet, modes: list[str], Z: Any, law: list[Any], rows: list[dict[Entry, Row]]
    ) -> None:
        self.sheet, self.modes, self.Z, self.rows = sheet, modes, Z, rows
        self.known: dict[Entry, list[Any]] = {None: law}

    def solve(self, wanted: list[Entry]) -> dict[Entry, list[Any]]:
        needed = set(wanted)
        while (
            more := {e for target in needed if target for rows in self.rows for e in rows[target]}
            - needed
        ):
            needed |= more
        for name, entries in groupby(
            (e for e in self.rows[0] if e and e in needed), key=lambda e: e[0]
        ):
            self._solve_tier(_LETTERS[name], list(entries))
        return self.known

    def _solve_tier(self, tier: str, entries: list[Any]) -> None:
        name = self.sheet.named_scalar
        unknowns = [(k, entry) for k in range(len(self.modes)) for entry in entries]
        scalar = len(self.rows[0]) == len(_LETTERS)

        def label(k: int, *which: Any) -> str:
            return (
                tier
                + self.modes[k]
                + "".join(f"_{row}{column}" for _, row, column in which if not scalar)
            )

        f = {
            (k, a, b): name("f_" + label(k, a, b), self.rows[k][a].get(b, sympy.S.Zero))
            for k, a in unknowns
            for b in entries
        }
        g = {
            (k, a): name(
                "g_" + label(k, a),
                sympy.Add(
                    *(w * self.known[e][k] for e, w in self.rows[k][a].items() if e not in entries)
                ),
            )
            for k, a in unknowns
        }
        matrix = [
            [int((k, a) == (i, b)) - self.Z[i, k] * f[i, a, b] for i, b in unknowns]
            for k, a in unknowns
        ]
        right = [
            sympy.Add(*(self.Z[i, k] * g[i, a] for i in range(len(self.modes))))
            for k, a in unknowns
        ]
        if len(self.modes) > 2:
            right = [
                name("h_" + label(*unknown), value)
                for unknown, value in zip(unknowns, right, strict=True)
            ]
        whole = name("det_" + tier, determinant(matrix)) if len(matrix) > 1 else matrix[0][0]
        if whole == 0:
            raise Unsolved(f"part of it never decays, so the formula does not apply; {_NUMBERS}")
        if scalar and tier in ("xx", "ee"):
            # Z' diag(f) is not negative, so its radius is below 1 just if these are positive.
            for size in range(1, len(matrix)):
                self.sheet.require(determinant([row[:size] for row in matrix[:size]]) > 0)
            self.sheet.require(whole > 0 if len(matrix) > 1 else f[0, entries[0], entries[0]] < 1)
        for column, (k, entry) in enumerate(unknowns):
            replaced = [
                [*row[:column], value, *row[column + 1 :]]
                for row, value in zip(matrix, right, strict=True)
            ]
            self.known.setdefault(entry, []).append(
                name("Y_" + label(k, entry), determinant(replaced) / whole)
            )


def _require_stable(sheet: Sheet, letters: dict[Any, Any], solved: dict[Entry, Any]) -> None:
    """Jury's test, on the parts of A and of G that the error depends on."""
    for name, letter in (("Cxx", d.A), ("Cee", d.G)):
        used = sorted({entry[1] for entry in solved if entry and entry[0] == name})
        M = letters[letter][np.ix_(used, used)]
        if len(used) == 1:
            sheet.require(M.item() ** 2 < 1)
        elif used:
            product = determinant(M.tolist())
            for margin in (1 - product, 1 - M.trace() + product, 1 + M.trace() + product):
                sheet.require(sheet.named_scalar("margin", margin) > 0)


def _require_settling(sheet: Sheet, transition: Matrix, Z: Any) -> None:
    """The law settles if no other eigenvalue of Z is 1, -1 or a cube root of 1."""
    entries = transition.full()[0]
    certain = np.array(
        [[isinstance(entry, float) and entry > 0 for entry in row] for row in entries]
    )
    if np.linalg.matrix_power(certain.astype(float), 10).all(axis=0).any():
        return
    rest, size = Z[:-1, :-1] - Z[-1, :-1], len(Z) - 1
    tests = [sheet.identity(size) - rest, sheet.identity(size) + rest]
    if size > 1:
        rest = sheet.named("W", rest)
        tests = [
            sheet.identity(size) + M for M in (-rest, rest, sheet.named("W2", rest + rest @ rest))
        ]
    for matrix in tests:
        sheet.require(sheet.named_scalar("mixing", determinant(matrix.tolist())) > 0)
