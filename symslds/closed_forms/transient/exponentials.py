"""The moments at a symbolic step as sums of powers of poles, for one or two modes.

Each moment has one pole for each mode, so no equation is worse than quadratic. Its solution is a
particular one, with a term for each term of the forcing, plus the powers of its own poles.

With two modes the coefficients of the eight poles fill pages. So what is printed is the z-transform
of E e^2, the sum of Y_n/s^(n + 1), which takes four lines a moment and has them as its residues.
"""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import sympy
from sympy import Expr, Symbol

from symslds.closed_forms.definitions import Definitions
from symslds.closed_forms.expressions.tidy import size, tidy
from symslds.closed_forms.formula import Unsolved
from symslds.closed_forms.moments import Moment, MomentEquations, Row
from symslds.closed_forms.transient.powers import binomial_power
from symslds.derivation.determinants import determinant

# The coefficients of the recursion may be polynomials in this: rate^m at step m + 1, or m itself
# if the rate is 1.
TAU = sympy.Dummy("tau")

_HEADINGS = {
    "mode": "Probabilities",
    "x": "The mean of x",
    "e": "The mean of e",
    "xx": "The mean square of x",
    "ex": "The mean of e x",
    "ee": "The mean square of e",
}


class Power(NamedTuple):
    """binomial(n, order) pole^(n - order). The order is above 0 where a pole is repeated."""

    pole: Expr
    order: int = 0


PowerSum = dict[Power, Expr]


def _total(terms: Iterable[tuple[Power, Expr]]) -> PowerSum:
    sums: PowerSum = defaultdict(int)
    for term, coefficient in terms:
        sums[term] += coefficient
    return {term: coefficient for term, coefficient in sums.items() if coefficient != 0}


def _at(sequence: PowerSum, n: Expr | int) -> Expr:
    return sympy.Add(
        *(c * binomial_power(t.pole, t.order, sympy.S(n)) for t, c in sequence.items())
    )


class Exponentials:
    """With a `rate`, the coefficients of `equations` are polynomials in TAU."""

    def __init__(
        self, definitions: Definitions, equations: MomentEquations, rate: Expr | None
    ) -> None:
        self.definitions, self.equations = definitions, equations
        self.poles = [sympy.S.One]
        self.rate: Expr = rate if rate is None else self._register_pole(rate)
        self.modes = range(len(equations.modes))
        self.by_mode: dict[Moment | None, list[PowerSum]] = {}
        # The second eigenvalue of the chain.
        self.memory = self._register_pole(tidy(determinant(equations.Z.tolist())), "lambda")
        # The variable of the z-transforms if they are wanted, and each moment's transform by mode.
        self.s = definitions.transform_variable() if len(self.modes) == 2 and rate is None else None
        self.transforms: dict[Moment | None, list[Expr]] = {}

    def second_moment(self, n: Symbol) -> Expr:
        """E e^2 over all modes, or the variance if the moments are centred."""
        entry = Moment("Cee")
        (sequence,) = self._solve(entry, {"": [1] * len(self.modes)})
        if self.s:
            s, (transform,) = self.s, self.transforms[entry]
            as_fractions = (c / (s - term.pole) ** (term.order + 1) for term, c in sequence.items())
            if not self.definitions.is_zero(transform - sympy.Add(*as_fractions)):
                raise Unsolved("the formula disagrees with its z-transform, so it is withheld")
            self.definitions.draft.transforms.append(transform)
            self.definitions.draft.residues.update(
                self.definitions.table.keys() & sequence.values()
            )
        return _at(sequence, n)

    def mean(self, n: Symbol) -> Expr:
        self.s = None
        if (entry := Moment("me")) in self.by_mode:
            return _at(_total(item for part in self.by_mode[entry] for item in part.items()), n)
        return _at(self._solve(entry, {"": [1] * len(self.modes)})[0], n)

    def _in_each_mode(self, entry: Moment | None) -> list[PowerSum]:
        """None stands for the number 1, whose moment in a mode is that mode's probability."""
        if entry not in self.by_mode:
            units = {self.equations.modes[k]: [int(i == k) for i in self.modes] for k in self.modes}
            self.by_mode[entry] = self._solve(entry, units)
        return self.by_mode[entry]

    def _solve(self, entry: Moment | None, outputs: dict[str, list[int]]) -> list[PowerSum]:
        """Y <- Z' (f Y + g). Each of `outputs` is a name, and weights that combine the modes."""
        equations, Z, modes = self.equations, self.equations.Z, self.modes
        define = self.definitions.define
        rows: list[Row] = [rows[entry] if entry else {None: sympy.S.One} for rows in equations.rows]
        inputs = [
            other for other in dict.fromkeys(e for row in rows for e in row) if other != entry
        ]
        for other in inputs:
            self._in_each_mode(other)
        letters = entry.letters if entry else "mode"
        if len(modes) > 1:
            self.definitions.heading = _HEADINGS[letters] + (":" if "" in outputs else ", by mode:")

        f = [
            self._name(f"f_{letters}{equations.modes[i]}", rows[i].get(entry, sympy.S.Zero))
            for i in modes
        ]
        couplings = [
            {e: self._coupling(letters, e, i, rows[i][e]) for e in inputs if e in rows[i]}
            for i in modes
        ]
        g = [self._forcing(letters, i, couplings[i]) for i in modes]
        poles = self._eigenvalues(f, letters)
        at_start = self._name(f"Y0_{letters}", equations.start[entry]) if entry else 1
        start = [probability * at_start for probability in equations.probabilities]
        if self.s:
            driven = [
                sympy.Add(*(powers[0] * self.transforms[e][i] for e, powers in row.items()))
                for i, row in enumerate(couplings)
            ]
            driven = [define(f"g_{letters}{equations.modes[i]}", driven[i]) for i in modes]
            below = sympy.Mul(*(self.s - pole for pole in poles))
            self.transforms[entry] = [
                define(f"Y_{letters}{label}", self._numerator(w, f, driven, start) / below, True)
                for label, w in outputs.items()
            ]

        solutions = []
        for label, weights in outputs.items():
            first, right = [sympy.Add(*(weights[i] * start[i] for i in modes))], g[0]
            if len(modes) == 2:
                # By Cayley-Hamilton, y(m + 2) - trace y(m + 1) + det y(m) = right(m).
                mixed = [sympy.Add(*(Z[i, k] * weights[k] for k in modes)) for i in modes]
                after = sympy.Add(*(mixed[i] * (f[i] * start[i] + _at(g[i], 0)) for i in modes))
                first.append(self._name_coefficient(f"Y1_{letters}{label}", after))
                back = [weights[i] * self.memory * f[1 - i] for i in modes]
                right = _total(
                    item for i in modes for item in _shift_terms(g[i], mixed[i], back[i])
                )
            name = "c" if letters == "ee" else f"c_{letters}{label}"
            solutions.append(self._solution(name, poles, first, right))
        return solutions

    def _numerator(self, w: list[int], f: list[Expr], g: list[Expr], start: list[Expr]) -> Expr:
        """A z-transform's: w' adj(s I - Z' diag(f)) (start + Z' g), where adj(Z') Z' = det(Z) I."""
        s, Z, top = self.s, self.equations.Z, sympy.S.Zero
        for i, j in ((0, 1), (1, 0)):
            top += start[i] * (w[i] * (s - Z[j, j] * f[j]) + w[j] * Z[i, j] * f[i])
            top += g[i] * (s * (w[0] * Z[i, 0] + w[1] * Z[i, 1]) - w[i] * self.memory * f[j])
        return top

    def _coupling(self, letters: str, source: Moment | None, mode: int, factor: Expr) -> list[Expr]:
        """The factor of an earlier moment in one mode, by powers of TAU."""
        name = f"f_{letters}_{source.letters}" if source else f"N_{letters}"
        name += self.equations.modes[mode]
        if not factor.has(TAU):
            return [self._name(name, factor)]
        return [self._name(f"{name}_{i}", c) for i, c in enumerate(coefficients_in(factor, TAU))]

    def _forcing(
        self, letters: str, mode: int, couplings: dict[Moment | None, list[Expr]]
    ) -> PowerSum:
        terms = []
        for source, factors in couplings.items():
            sequence = self.by_mode[source][mode]
            for power, factor in enumerate(factors):
                sequence = self._times_tau(sequence) if power else sequence
                terms += [(term, factor * c) for term, c in sequence.items()]
        return self._name_terms(f"g_{letters}{self.equations.modes[mode]}", _total(terms))

    def _solution(
        self, name: str, poles: list[Expr], first: list[Expr], right: PowerSum
    ) -> PowerSum:
        """The y with these `first` values for which prod(shift - pole) y = `right`."""
        for pole in poles:
            right = _total(
                item
                for term, c in right.items()
                for item in self._particular_solution(pole, term, c)
            )
        own = [Power(pole, poles[:i].count(pole)) for i, pole in enumerate(poles)]
        result = self._name_terms(name, {term: c for term, c in right.items() if term not in own})
        if len(poles) == 2:
            low = poles[0]
            rest = first[1] - low * first[0]
            rest -= _at(_total(_shift_terms(result, 1, low)), 0)
            if poles[1] != low and not self.definitions.is_zero(rest):
                rest /= self._difference(poles[1], low)
            result |= self._name_terms(name, {own[1]: rest})
        return result | self._name_terms(name, {own[0]: first[0] - _at(result, 0)})

    def _particular_solution(
        self, pole: Expr, term: Power, coefficient: Expr
    ) -> list[tuple[Power, Expr]]:
        """One y for which y(m + 1) - pole y(m) is this term."""
        if term.pole == pole:
            return [(Power(pole, term.order + 1), coefficient)]
        gap = self._difference(term.pole, pole)
        return [
            (Power(term.pole, term.order - i), (-1) ** i * coefficient / gap ** (i + 1))
            for i in range(term.order + 1)
        ]

    def _difference(self, a: Expr, b: Expr) -> Expr:
        first, second = sorted((a, b), key=self.poles.index)
        self.definitions.draft.distinct.append(sympy.Ne(first, second))
        return a - b

    def _times_tau(self, sequence: PowerSum) -> PowerSum:
        if self.rate != 1:
            return _total(
                (Power(self._register_pole(t.pole * self.rate), t.order), c * self.rate**t.order)
                for t, c in sequence.items()
            )
        higher = [
            (Power(t.pole, t.order + 1), c * (t.order + 1) * t.pole) for t, c in sequence.items()
        ]
        return _total([*higher, *((t, c * t.order) for t, c in sequence.items())])

    def _eigenvalues(self, f: list[Expr], letters: str) -> list[Expr]:
        """Those of Z' diag(f), without a square root if one of them is plain to see."""
        if len(f) == 1:
            return [self._register_pole(f[0])]
        Z = self.equations.Z
        trace, det = Z[0, 0] * f[0] + Z[1, 1] * f[1], self.memory * f[0] * f[1]
        for root in (sympy.S.Zero, f[0], Z[0, 0] * f[0], *self.poles):
            if self.definitions.is_zero(root**2 - trace * root + det):
                other = f[0] * self.memory if root == f[0] == f[1] else tidy(trace - root)
                return [self._register_pole(other, "lambda"), self._register_pole(root, "lambda")]
        trace = self.definitions.define(f"trace_{letters}", tidy(trace))
        first = self._register_pole((trace + sympy.sqrt(trace**2 - 4 * det)) / 2, "lambda")
        return [first, self._register_pole(trace - first, "lambda")]

    def _register_pole(self, value: Expr, name: str = "") -> Expr:
        """One expression for each pole, however it arises, so that a repeated one is noticed."""
        for pole in self.poles:
            if self.definitions.is_zero(pole - value):
                return pole
        if self.definitions.is_zero(value):
            value = sympy.S.Zero
        elif name and size(value) > 1.5:
            value = self.definitions.define(f"{name}{len(self.poles)}", value, keep=True)
        self.poles.append(value)
        return value

    def _name_terms(self, name: str, sequence: PowerSum) -> PowerSum:
        """Name each coefficient with the number of its pole, and drop those that are zero."""
        named = {}
        for term, c in sequence.items():
            order = f"_{term.order}" if term.order else ""
            named[term] = self._name_coefficient(f"{name}_{self.poles.index(term.pole)}{order}", c)
        return {term: coefficient for term, coefficient in named.items() if coefficient != 0}

    def _name_coefficient(self, name: str, value: Expr) -> Expr:
        """Name a coefficient. One that a z-transform stands for is not printed, nor tidied."""
        if self.rate is not None or len(self.modes) == 1:
            return self._name(name, value)
        is_zero = self.definitions.is_zero(value)
        return sympy.S.Zero if is_zero else self.definitions.define(name, value)

    def _name(self, name: str, value: Expr) -> Expr:
        if self.definitions.is_zero(value):
            return sympy.S.Zero
        return self.definitions.named_scalar(name, value)


def _shift_terms(sequence: PowerSum, ahead: Expr, back: Expr) -> list[tuple[Power, Expr]]:
    """The terms of ahead y(m + 1) - back y(m)."""
    lower = [(Power(t.pole, t.order - 1), ahead * c) for t, c in sequence.items() if t.order]
    return [(t, (ahead * t.pole - back) * c) for t, c in sequence.items()] + lower


def coefficients_in(polynomial: Expr, variable: Symbol) -> list[Expr]:
    """The coefficients, from the constant up, with nothing expanded."""
    coefficients = []
    while polynomial != 0:
        coefficients.append(polynomial.xreplace({variable: sympy.S.Zero}))
        polynomial = polynomial.diff(variable) / len(coefficients)
    return coefficients
