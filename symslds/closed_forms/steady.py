"""The limit of the error, as a formula."""

from typing import Any

import sympy
from sympy.polys.matrices import DomainMatrix
from sympy.polys.matrices.exceptions import DMNonInvertibleMatrixError

from symslds.closed_forms import stability
from symslds.closed_forms.definitions import Definitions
from symslds.closed_forms.formula import Errors, Unsolved
from symslds.closed_forms.gains import constant_gain, has_gain, steady_riccati
from symslds.closed_forms.linear import Entry
from symslds.closed_forms.moments import (
    MomentEquations,
    has_true_start,
    is_matched,
    moment_equations,
)
from symslds.closed_forms.tidy import fractions, shortest_form, size, tidy
from symslds.closed_forms.time_limit import within
from symslds.derivation import equations as d
from symslds.derivation.determinants import determinant, has_one_stationary_law
from symslds.derivation.specialised import Specialised

MOST_MODES = 4
_MOST_STATES = 4
_NUMBERS = "steady gives the numbers"
_NEVER_DECAYS = f"part of it never decays, so the formula does not apply; {_NUMBERS}"
# Up to this many unknowns Cramer's rule is short enough, and is used if one line is not.
_MOST_FOR_CRAMER = 4
_LONGEST_LINE = {True: 90, False: 1500}


def limit(system: Specialised, definitions: Definitions) -> Errors:
    check_reach(system)
    probabilities = system.stationary_law()
    owns = system.own_models(probabilities)
    if is_matched(system) and has_gain(owns[0]):
        solved = steady_riccati(system, definitions, owns[0], 0)
        if system.design.members[0].gain == "steady" or not has_true_start(system):
            # The gain may settle on 0, and then a wrong start is not forgotten.
            solved.require_stable()
        return Errors([system.zero] * system.k, solved.variances())

    gains = [constant_gain(system, definitions, own, j) for j, own in enumerate(owns)]
    equations = moment_equations(
        system,
        definitions,
        probabilities,
        lambda i, j: system.coefficients(i, j, owns[j], gains[j]),
    )
    if len(equations.modes) > 1:
        stability.require_aperiodic(definitions, system.truth.transition, equations.Z)
    means, seconds = (
        [Entry(m, a, a * (m == "Cee")) for a in range(system.k)] for m in ("me", "Cee")
    )
    is_scalar = system.z == system.k == 1
    solver = _FixedPoint(definitions, equations, is_scalar)
    blocks = equations.blocks([*means, *seconds])
    members = zip(system.design.members, owns, strict=False)
    is_settling = any(member.gain == "recursive" and has_gain(own) for member, own in members)
    if is_settling and any("e" in e.letters and equations.is_constant(e) for e, *_ in blocks):
        raise Unsolved(f"its gain falls to 0, so the formula does not apply; {_NUMBERS}")
    if not is_scalar:
        letters = system.coefficients(0, 0, owns[0], gains[0])
        for moment, letter in (("Cxx", d.A), ("Cee", d.G)):
            used = [entry for block in blocks for entry in block if entry.moment == moment]
            states = sorted({state for entry in used for state in (entry.row, entry.column)})
            stability.require_stable(definitions, letters[letter], states)
    for block in blocks:
        solver.solve(block)
    return equations.errors(*([sum(solver.known[e]) for e in part] for part in (means, seconds)))


def check_reach(system: Specialised) -> None:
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
    if coupled > (_MOST_STATES if len(system.modes) == len(system.members) == 1 else 1):
        raise Unsolved(
            f"a formula for the limit needs uncoupled states, or one mode and up to {_MOST_STATES} "
            f"states; here {coupled} are coupled. Ask for a given step, or: {_NUMBERS}"
        )
    if not has_one_stationary_law(truth.transition):
        raise Unsolved(
            f"where this chain ends depends on where it starts; {_NUMBERS}", "transition"
        )


class _FixedPoint:
    """Solves Y_k = sum_i Z_ik (f_i Y_i + g_i). `known` has each solved entry for each mode."""

    def __init__(self, definitions: Definitions, equations: MomentEquations, is_scalar: bool):
        self.definitions, self.equations, self.is_scalar = definitions, equations, is_scalar
        self.known: dict[Entry | None, list[Any]] = {None: equations.probabilities}

    def solve(self, block: list[Entry]) -> None:
        equations = self.equations
        if equations.is_constant(block[0]):
            self.known[block[0]] = [p * equations.start[block[0]] for p in equations.probabilities]
        elif self.is_scalar or not self._solve_in_the_parameters(block):
            self._solve_by_cramer(block)

    def _label(self, mode: int, *entries: Entry) -> str:
        places = "" if self.is_scalar else "".join(f"_{e.row}{e.column}" for e in entries)
        return entries[0].letters + self.equations.modes[mode] + places

    def _forcing(self, mode: int, target: Entry, block: list[Entry]) -> Any:
        row = self.equations.rows[mode][target]
        return sympy.Add(*(row[e] * self.known[e][mode] for e in row if e not in block))

    def _solve_in_the_parameters(self, block: list[Entry]) -> bool:
        """For one mode: each entry as one factored line, as in a textbook, if that is short."""
        definitions, (rows,) = self.definitions, self.equations.rows
        earlier = {value for values in self.known.values() for value in values if value.is_Symbol}
        augmented = [
            value
            for a in block
            for value in (
                *(int(a == b) - rows[a].get(b, sympy.S.Zero) for b in block),
                self._forcing(0, a, block),
            )
        ]
        can_fall_back = len(block) <= _MOST_FOR_CRAMER
        sources = definitions.sources | earlier
        augmented = [definitions.written_out(value, earlier) for value in augmented]
        solution = within(
            2 if can_fall_back else 6, lambda: _solved(augmented, len(block), sources)
        )
        if solution is None or max(map(size, solution)) > _LONGEST_LINE[can_fall_back]:
            if can_fall_back:
                return False
            raise Unsolved(f"the formula is too long to read; pin some parameters, or: {_NUMBERS}")
        for entry, value in zip(block, solution, strict=True):
            # Written out, the earlier moments may cancel much of it.
            if (whole := definitions.written_out(value)) != value:
                value = min(tidy(whole, definitions.sources, most=10**6), value, key=size)
            self.known[entry] = [definitions.define("Y_" + self._label(0, entry), value)]
        return True

    def _solve_by_cramer(self, block: list[Entry]) -> None:
        name, Z, rows = self.definitions.named_scalar, self.equations.Z, self.equations.rows
        modes = range(len(Z))
        unknowns = [(k, entry) for k in modes for entry in block]
        f = {
            (k, a, b): name("f_" + self._label(k, a, b), rows[k][a].get(b, sympy.S.Zero))
            for k, a in unknowns
            for b in block
        }
        g = {
            (k, a): name("g_" + self._label(k, a), self._forcing(k, a, block)) for k, a in unknowns
        }
        matrix = [
            [int((k, a) == (i, b)) - Z[i, k] * f[i, a, b] for i, b in unknowns] for k, a in unknowns
        ]
        letters = block[0].letters
        det = name("det_" + letters, determinant(matrix)) if len(matrix) > 1 else matrix[0][0]
        if self.definitions.is_zero(det):
            raise Unsolved(_NEVER_DECAYS)
        if self.is_scalar and letters in ("xx", "ee"):
            stability.require_mean_square_stable(self.definitions, matrix, det)
        if len(modes) == 2:
            self._solve_for_two_modes(
                block[0], [f[k, a, a] for k, a in unknowns], [*g.values()], det
            )
            return
        right = [sympy.Add(*(Z[i, k] * g[i, a] for i in modes)) for k, a in unknowns]
        if len(modes) > 2:
            right = [name("h_" + self._label(*u), v) for u, v in zip(unknowns, right, strict=True)]
        for column, (k, entry) in enumerate(unknowns):
            replaced = [
                [*row[:column], value, *row[column + 1 :]]
                for row, value in zip(matrix, right, strict=True)
            ]
            value = name("Y_" + self._label(k, entry), determinant(replaced) / det)
            self.known.setdefault(entry, []).append(value)

    def _solve_for_two_modes(self, entry: Entry, f: list[Any], g: list[Any], det: Any) -> None:
        """The same, collected by g: adj(I - Z' diag(f)) Z' is Z' - det(Z) diag(f_2, f_1)."""
        Z, define = self.equations.Z, self.definitions.define
        memory = define("lambda1", tidy(determinant(Z.tolist())))
        if entry.letters == "ee":  # only the sum over the modes is needed
            total = sympy.Add(*((1 - memory * f[1 - i]) * g[i] for i in (0, 1)))
            self.known[entry] = [define("Y_ee", total / det)]
            return
        tops = [(Z[k, k] - memory * f[1 - k]) * g[k] + Z[1 - k, k] * g[1 - k] for k in (0, 1)]
        self.known[entry] = [define("Y_" + self._label(k, entry), tops[k] / det) for k in (0, 1)]


def _solved(augmented: list[Any], count: int, sources: set[Any]) -> list[Any]:
    """The solution of a linear system, given row by row with its right side."""
    entries = fractions(augmented)
    field = entries[0].field
    matrix = DomainMatrix.from_list_flat(entries, (count, count + 1), field.to_domain())
    _, polynomials = matrix.clear_denoms_rowwise(convert=True)
    try:
        numerators, denominator = polynomials[:, :count].solve_den(polynomials[:, count:])
    except DMNonInvertibleMatrixError:
        raise Unsolved(_NEVER_DECAYS) from None
    return [
        shortest_form(field.new(numerator, denominator), sources)
        for numerator in numerators.to_list_flat()
    ]
