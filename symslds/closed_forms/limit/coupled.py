"""The limit of the moments of several coupled states, for one mode.

Each block of a moment solves X = F X G' + N, where F and G are parts of the state's matrix or of
the error's. The solution is written in the model's parameters where that is short, as in a
textbook, and otherwise through the characteristic polynomials of F and G.
"""

from itertools import chain

import numpy as np
import sympy
from sympy import Expr

from symslds.closed_forms.definitions import Definitions
from symslds.closed_forms.expressions.matrices import adjugate, solve_linear
from symslds.closed_forms.expressions.tidy import (
    size,
    tidy,
    unknowns_of,
)
from symslds.closed_forms.formula import Unsolved
from symslds.closed_forms.limit import stability
from symslds.closed_forms.limit.one_state import NEVER_DECAYS
from symslds.closed_forms.moments import Moment, MomentEquations
from symslds.support.linalg import Array
from symslds.support.time_limit import run_within

# A solution in the parameters is not tried with more of them than this in F and G.
_MOST_PARAMETERS = 6


class CoupledLimits:
    """`matrices` has the state's matrix as "x" and the error's as "e"."""

    def __init__(
        self, definitions: Definitions, equations: MomentEquations, matrices: dict[str, Array]
    ) -> None:
        self.definitions, self.equations, self.matrices = definitions, equations, matrices
        (self.rows,) = equations.rows
        self.known: dict[Moment | None, Expr] = {None: sympy.S.One}

    def solve(self, blocks: list[list[Moment]]) -> dict[Moment | None, Expr]:
        for letter, matrix in self.matrices.items():
            used = [entry for block in blocks for entry in block if entry.letters == 2 * letter]
            states = sorted({state for entry in used for state in (entry.row, entry.column)})
            stability.require_stable(self.definitions, matrix, states)
        for block in blocks:
            if self.equations.is_constant(block[0]):
                self.known[block[0]] = self.equations.start[block[0]]
                continue
            values = self._in_the_parameters(block) or self._by_polynomials(block)
            for entry, value in zip(block, values, strict=True):
                self.known[entry] = self.definitions.define(
                    entry.name(self.definitions.states), value
                )
        return self.known

    def _forcing(self, target: Moment, block: list[Moment]) -> Expr:
        row = self.rows[target]
        return sympy.Add(*(row[entry] * self.known[entry] for entry in row if entry not in block))

    def _in_the_parameters(self, block: list[Moment]) -> list[Expr] | None:
        """Each entry as one factored line, or None if such lines would be long."""
        definitions = self.definitions
        earlier = {value for value in self.known.values() if value.is_Symbol}
        # One pole is clearer under its name than written out.
        pole = self.matrices["e"].item().free_symbols if self.matrices["e"].size == 1 else set()

        def written(value: Expr) -> Expr:
            return definitions.written_out(value, earlier | pole)

        matrix = [
            [written(int(a == b) - self.rows[a].get(b, sympy.S.Zero)) for b in block] for a in block
        ]
        if len(set().union(*map(unknowns_of, chain(*matrix)))) > _MOST_PARAMETERS:
            return None
        right = [written(self._forcing(entry, block)) for entry in block]
        solution = run_within(3, lambda: solve_linear(matrix, right, definitions.sources | earlier))
        if solution == []:
            raise Unsolved(NEVER_DECAYS)
        if solution is None or max(map(size, solution)) > 60 + 7 * len(block) ** 2:
            return None
        # Written out, the earlier moments may cancel much of it.
        wholes = (definitions.written_out(value, pole) for value in solution)
        return [
            min(value, tidy(whole, definitions.sources, most=10**6), key=size)
            if whole != value
            else value
            for value, whole in zip(solution, wholes, strict=True)
        ]

    def _by_polynomials(self, block: list[Moment]) -> list[Expr]:
        """X is the sum of gamma(j - i) B_i N C_j'.

        Here (I - w F)^-1 = sum(B_i w^i)/a(w) and (I - w G)^-1 = sum(C_j w^j)/b(w), and gamma is
        the covariance between the outputs of 1/a and 1/b when one white noise drives both.
        """
        first, named = block[0], self.definitions.named
        left, *others = list(first.letters)
        rows = stability.group_of(self.matrices[left], first.row)
        columns = stability.group_of(self.matrices[others[0]], first.column) if others else [0]

        def entry(row: int, column: int) -> Moment:
            is_mirrored = others == [left] and column < row
            return Moment(first.moment, *((column, row) if is_mirrored else (row, column)))

        entries = [[entry(row, column) for column in columns] for row in rows]
        places = {entry: (i, j) for i, row in enumerate(entries) for j, entry in enumerate(row)}
        if places.keys() != set(block):
            raise Unsolved("the formula is too long to read; pin some parameters, or use steady")
        a, B = self._resolvent(left, rows)
        b, C = self._resolvent(others[0], columns) if others else ([1, -1], [np.ones((1, 1), int)])
        gamma = self._covariances(a, b, first.letters)
        is_symmetric = others == [left] and rows == columns
        N = np.array([[self._forcing(entry, block) for entry in row] for row in entries])
        N = named(f"g_{first.letters}", N, is_symmetric)
        X = self.definitions.zeros(len(rows), len(columns))
        for i, B_i in enumerate(B):
            W = np.sum([gamma[j - i] * C_j for j, C_j in enumerate(C)], 0)
            X += named(f"BN{i}_{first.letters}", B_i @ N) @ named(f"W{i}_{first.letters}", W).T
        return [X[places[entry]] for entry in block]

    def _resolvent(self, letter: str, states: list[int]) -> tuple[list[Expr], list[Expr]]:
        """The coefficients of det(I - w F) and of adj(I - w F), for up to three states."""
        definitions, F = self.definitions, self.matrices[letter][np.ix_(states, states)]
        count, identity = len(F), definitions.identity(len(F))
        last = definitions.named(f"adj_{letter}", adjugate(F)) * (-1) ** (count - 1)
        det = -(F @ last)[0, 0]
        coefficients = [*(-F.trace(), last.trace())[: count - 1], det]
        a = [definitions.named_scalar(f"a{i + 1}_{letter}", c) for i, c in enumerate(coefficients)]
        return [sympy.S.One, *a], [*(identity, F + a[0] * identity)[: count - 1], last]

    def _covariances(self, a: list[Expr], b: list[Expr], letters: str) -> dict[int, Expr]:
        """gamma(k) = E[u_t v_(t-k)] for a u = b v = white noise, by the Yule-Walker equations."""
        n, m = len(a) - 1, len(b) - 1

        def fold(lag: int) -> int:
            return abs(lag) if a == b else lag

        if a == b:
            lags = list(range(n + 1))
            equations = [[(k - i, c) for i, c in enumerate(a)] for k in lags]
        else:
            lags = list(range(-n, m))
            equations = [[(k - i, c) for i, c in enumerate(a)] for k in range(m)]
            equations += [[(k + j, c) for j, c in enumerate(b)] for k in range(-n, 0)]
        matrix = [
            [sympy.Add(*(c for k, c in equation if fold(k) == lag)) for lag in lags]
            for equation in equations
        ]
        solution = solve_linear(matrix, [sympy.Integer(i == 0) for i in range(len(lags))], set())
        if not solution:
            raise Unsolved(NEVER_DECAYS)
        return {
            k: self.definitions.define(
                f"gamma{'m' if fold(k) < 0 else ''}{abs(k)}_{letters}",
                solution[lags.index(fold(k))],
            )
            for k in range(1 - n, m)
        }
