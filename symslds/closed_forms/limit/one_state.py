"""The limit of the moments of one state: Y_k = sum_i Z_ik (f_i Y_i + g_i), for each mode k."""

import sympy
from sympy import Expr

from symslds.closed_forms.definitions import Definitions
from symslds.closed_forms.expressions.tidy import tidy
from symslds.closed_forms.formula import Unsolved
from symslds.closed_forms.limit import stability
from symslds.closed_forms.moments import Moment, MomentEquations
from symslds.derivation.determinants import determinant

NEVER_DECAYS = "part of it never decays, so the formula does not apply; steady gives the numbers"


def scalar_limits(
    definitions: Definitions, equations: MomentEquations, blocks: list[list[Moment]]
) -> dict[Moment | None, list[Expr]]:
    """The limit of each entry in `blocks`, in each mode or before each step of a cycle."""
    known: dict[Moment | None, list[Expr]] = {None: equations.probabilities}
    for (entry,) in blocks:
        if equations.is_constant(entry):
            known[entry] = [p * equations.start[entry] for p in equations.probabilities]
            continue
        f, g = [], []
        for i, (mode, rows) in enumerate(zip(equations.modes, equations.rows, strict=True)):
            row, label = rows[entry], entry.letters + mode
            forcing = sympy.Add(*(row[other] * known[other][i] for other in row if other != entry))
            f.append(definitions.named_scalar("f_" + label, row.get(entry, sympy.S.Zero)))
            g.append(definitions.named_scalar("g_" + label, forcing))
        solve = _solve_cycle if equations.is_cycle else _solve_moment
        known[entry] = solve(definitions, equations, entry.letters, f, g)
    return known


def _solve_cycle(
    definitions: Definitions, equations: MomentEquations, letters: str, f: list[Expr], g: list[Expr]
) -> list[Expr]:
    """The value that a whole cycle of steps Y <- f Y + g brings back, and those on the way."""
    if definitions.is_zero(margin := 1 - sympy.Mul(*f)):
        raise Unsolved(NEVER_DECAYS)
    if letters in ("xx", "ee"):
        definitions.require_stability(margin)
    value, values = sympy.Add(*(g[i] * sympy.Mul(*f[i + 1 :]) for i in range(len(f)))) / margin, []
    for i in range(len(f)):
        values.append(definitions.define(f"Y_{letters}{equations.modes[i - 1]}", value))
        value = f[i] * values[-1] + g[i]
    return values


def _solve_moment(
    definitions: Definitions, equations: MomentEquations, letters: str, f: list[Expr], g: list[Expr]
) -> list[Expr]:
    """One moment in each mode, by Cramer's rule.

    Only the total of E e^2 is ever used, so for two modes the list holds just that total.
    """
    name, Z, modes = definitions.named_scalar, equations.Z, range(len(f))
    labels = [letters + mode for mode in equations.modes]
    matrix = [[int(k == i) - Z[i, k] * f[i] for i in modes] for k in modes]
    det = name("det_" + letters, determinant(matrix)) if len(f) > 1 else matrix[0][0]
    if definitions.is_zero(det):
        raise Unsolved(NEVER_DECAYS)
    if letters in ("xx", "ee"):
        stability.require_mean_square_stable(definitions, matrix, det)

    if len(f) == 2:
        # Collected by g, since adj(I - Z' diag(f)) Z' is Z' - det(Z) diag(f_2, f_1).
        memory = definitions.define("lambda1", tidy(determinant(Z.tolist())))
        if letters == "ee":
            total = sympy.Add(*((1 - memory * f[1 - i]) * g[i] for i in modes))
            return [definitions.define("Y_ee", total / det)]
        tops = [(Z[k, k] - memory * f[1 - k]) * g[k] + Z[1 - k, k] * g[1 - k] for k in modes]
    else:
        right = [sympy.Add(*(Z[i, k] * g[i] for i in modes)) for k in modes]
        right = [name("h_" + label, value) for label, value in zip(labels, right, strict=True)]
        tops = [
            determinant([[*matrix[i][:k], right[i], *matrix[i][k + 1 :]] for i in modes])
            for k in modes
        ]
    return [name("Y_" + label, top / det) for label, top in zip(labels, tops, strict=True)]
