"""The moment recursions of a filter, for symbolic sizes, as sections to print."""

from collections.abc import Callable
from itertools import combinations_with_replacement, product

import sympy
from sympy import Expr, Identity, MatrixExpr, MatrixSymbol, Symbol, ZeroMatrix

from symslds.algebra.affine import total
from symslds.algebra.moments import Cov, E
from symslds.algebra.operators import subexpressions, substituted, times
from symslds.algebra.printing import text
from symslds.algebra.vectors import noise, random_vector
from symslds.closed_forms.display.layout import Equation, Section
from symslds.derivation import equations as d
from symslds.model.lines import ErrorForm
from symslds.support.text import unused

_CORRELATED = "; U is Cov(nu, omega), the model's M"
_MOMENTS = "Its moments, given the true mode and the filter's model:"


def _mse(error: MatrixExpr) -> Section:
    mse = sympy.Trace(Cov(error)) + sympy.Trace(E(error) * E(error).T)
    return Section("With unit weights:", [(Symbol("MSE"), mse)])


def kalman_sections(correlated: bool) -> tuple[list[Section], dict[MatrixExpr, MatrixExpr]]:
    """For a filter with a Kalman step. Also the definitions of the letters of its error."""
    recursion = d.recursion(correlated)

    def at(step: str, equations: d.Equations) -> list[Equation]:
        x, e = random_vector(f"x_{step}", d.z), random_vector(f"e_{step}", d.k)
        moments = [E(x), E(e), Cov(x), Cov(e, x), Cov(e)]
        return [*zip(moments, map(equations.get, d.MOMENTS.values()), strict=True)]

    x_n, e_n = random_vector("x_n", d.z), random_vector("e_n", d.k)
    note = _CORRELATED if correlated else ""
    return [
        Section(
            f"The filter's own covariance and gain; its matrices end in d{note}:",
            [*d.riccati(correlated).items()],
        ),
        Section("For any gain K, with e = T x - estimate:", [*recursion.coefficients.items()]),
        Section(
            "One step, from x and e at step n - 1:",
            [(x_n, d.next_state(d.x)), (e_n, recursion.error)],
        ),
        Section(_MOMENTS, at("n", recursion.step)),
        Section("The start:", at("0", recursion.start)),
        _mse(e_n),
    ], recursion.coefficients


class OwnRecursions:
    """For a filter given as equations. Each carried block of data has its own error vector.

    The user's names stay, and one of the derivation's that would clash gets a number.
    """

    def __init__(self, form: ErrorForm, full_state: bool, correlated: bool) -> None:
        self.form, self.correlated, lines = form, correlated, form.lines
        self.lines = [line for line in lines.step if line.symbol not in form.on_data]
        self.carried = {n: s for n, s in lines.carried.items() if s not in form.on_data}
        own = {name: s for name, s in lines.given.items() if name in {*"AbQHdRM", "x0", "P0"}}
        self.taken = {*lines.given.keys() - own.keys(), *self.carried, "MSE"}
        self.taken |= {line.symbol.name for line in self.lines}
        self.own = {s: self._like(s, name.replace("M", "U") + "d") for name, s in own.items()}
        # An offset that the lines never read cancels from the error.
        read = set(
            subexpressions(lines.estimate, *(it.value for it in (*lines.start, *lines.step)))
        )
        self.own |= {s: ZeroMatrix(*s.shape) for s in (own["b"], own["d"]) if s not in read}

        m, k = lines.given["H"].shape
        z = k if full_state else Symbol("z_true", integer=True, positive=True)
        sizes = {d.z: z, d.k: k, d.m: m}
        self.values = {
            s: self._like(s, s.name, *(sizes.get(size, size) for size in s.shape))
            for s in (*d.TRUE_MODEL, d.U, d.x0, d.P0, *([] if full_state else [d.T]))
        }
        self.values.setdefault(d.T, Identity(k))
        self.values |= {s: self.own[own[s.name[:-1]]] for s in d.FILTER_MODEL}
        self.nu, self.omega = (
            noise(self._name(w.name), self.values[w.covariance]) for w in (d.nu, d.omega)
        )
        lag = len(form.start["Lambda"][0]) - 1
        self.states = [
            random_vector(self._name(f"x_past{j}" if j else "x"), z) for j in range(lag, -1, -1)
        ]
        self.labels = ["", *(f"_{name}" for name in form.blocks[1:])]
        self.errors = [
            random_vector(self._name("e" + label), K.rows)
            for label, (K,) in zip(self.labels, form.step["K"], strict=True)
        ]
        self.letters: dict[MatrixExpr, MatrixExpr] = {}

    def sections(self) -> list[Section]:
        form, values = self.form, self.values
        rows = [self._coefficients(i) for i in range(len(self.errors))]
        x = self.states[-1]
        A_row = {x: values[d.A], self.nu: Identity(x.rows), None: values[d.b]}
        steps = dict(zip(self.errors, rows, strict=True)) | {x: A_row}
        if any(past in row for row in rows for past in self.states[:-1]):
            steps |= {
                v: {w: Identity(x.rows)} for v, w in zip(self.states, self.states[1:], strict=False)
            }

        first = values[d.x0] + noise("deviation", values[d.P0])
        starts = dict.fromkeys(steps.keys() - self.errors, first)
        for error, Lambdas, (s0,) in zip(
            self.errors, form.start["Lambda"], form.start["s0"], strict=True
        ):
            starts[error] = self._own(total(Lambdas)) * values[d.T] * first - self._own(s0)

        now, then = (
            {v: random_vector(self._name(f"{v.name}_{n}"), v.rows) for v in steps} for n in "n0"
        )
        pairs = list(combinations_with_replacement(steps, 2))
        following = {v: _sum(steps[v], lambda _: True) for v in steps}
        carried = {v: _sum(steps[v], lambda w: w not in (self.nu, self.omega)) for v in steps}
        moments = [(E(now[v]), E(carried[v])) for v in steps]
        for u, v in pairs:
            added = self._from_noise(steps[u], steps[v])
            moments.append((Cov(now[u], now[v]), total([Cov(carried[u], carried[v]), *added])))
        at_start = [(E(then[v]), E(starts[v])) for v in steps]
        at_start += [(Cov(then[u], then[v]), Cov(starts[u], starts[v])) for u, v in pairs]
        return [
            *self._lines(),
            Section(self._meanings(), [*self.letters.items()]),
            Section("One step, from step n - 1:", [(now[v], following[v]) for v in steps]),
            Section(_MOMENTS, moments),
            Section("The start:", [*self._first_values(), *at_start]),
            _mse(now[self.errors[0]]),
        ]

    def _lines(self) -> list[Section]:
        after = self.form.lines.after
        rows = [(line.symbol, self._own(line.value)) for line in self.lines]
        rows += [(self._like(s, name + "_next"), after[name]) for name, s in self.carried.items()]
        title = "The filter's lines that do not use the data; its matrices end in d:"
        return [Section(title, rows)] if rows else []

    def _first_values(self) -> list[Equation]:
        firsts = {s: self._like(s, name + "_0") for name, s in self.carried.items()}
        known = firsts | {Symbol("n"): sympy.S.Zero}
        return [
            (firsts[line.symbol], substituted(self._own(line.value), known.get))
            for line in self.form.lines.start
            if line.symbol in firsts
        ]

    def _meanings(self) -> str:
        parts = []
        for error, name, Lambdas in zip(
            self.errors, self.form.blocks, self.form.start["Lambda"], strict=True
        ):
            terms = [
                self._own(M) * self.values[d.T] * x
                for M, x in zip(Lambdas, self.states, strict=True)
            ]
            target = "" if total(terms).is_ZeroMatrix else text(total(terms)) + " "
            parts.append(f"{error.name} = {target}- {name or 'estimate'}")
        note = _CORRELATED if self.correlated else ""
        return f"With {', '.join(parts)}{note}:"

    def _coefficients(self, i: int) -> dict[Expr, Expr]:
        """The letter of each vector in the step of error i. None stands for the offset."""
        blocks = {name: list(map(self._own, rows[i])) for name, rows in self.form.step.items()}
        # The past states follow the filter's model exactly, so only x itself has a mismatch.
        given = self.values | {letter: blocks[letter.name][-1] for letter in d.LETTERS}
        general = d.recursion(general=True).coefficients
        derived = {
            s.name: _without_zeros(substituted(general[s], given.get)) for s in list(general)[:5]
        }
        label, T = self.labels[i], self.values[d.T]
        row = {self.states[-1]: ("J" + label, derived["J"])}
        for x, J0 in zip(self.states[:-1], blocks["J0"], strict=False):
            row[x] = f"J{label}{x.name[1:]}", J0 * T
        for error, other, F in zip(self.errors, self.labels, blocks["F"], strict=True):
            row[error] = f"G{label or ('_e' if other else '')}{other or ('_e' if label else '')}", F
        for vector, name in ((self.nu, "L"), (self.omega, "M"), (None, "c")):
            row[vector] = name + label, derived[name]
        letters = {}
        for vector, (name, value) in row.items():
            if not value.is_ZeroMatrix:
                letters[vector] = MatrixSymbol(self._name(name), *value.shape)
                self.letters[letters[vector]] = value
        return letters or {None: ZeroMatrix(self.errors[i].rows, 1)}

    def _from_noise(self, left: dict[Expr, Expr], right: dict[Expr, Expr]) -> list[Expr]:
        U = self.values[d.U]
        covariances = {(w, w): w.covariance for w in (self.nu, self.omega)}
        if self.correlated:
            covariances |= {(self.nu, self.omega): U, (self.omega, self.nu): U.T}
        pairs = (pair for pair in product(left, right) if pair in covariances)
        return [left[u] * covariances[u, v] * right[v].T for u, v in pairs]

    def _own(self, expression: Expr) -> Expr:
        return substituted(expression, self.own.get)

    def _name(self, name: str) -> str:
        self.taken.add(name := unused(name, self.taken, "_"))
        return name

    def _like(self, symbol: Expr, name: str, *shape: Expr) -> Expr:
        if not symbol.is_Matrix:
            return Symbol(self._name(name))
        return type(symbol)(self._name(name), *(shape or symbol.shape))


def _sum(row: dict[Expr, Expr], is_kept: Callable[[Expr], bool]) -> Expr:
    terms = [F if v is None else F * v for v, F in row.items() if is_kept(v)]
    return total(terms) if terms else ZeroMatrix(next(iter(row.values())).rows, 1)


def _without_zeros(expression: Expr) -> Expr:
    """Without zero terms and identity factors, and otherwise arranged as it was."""
    if isinstance(expression, sympy.Trace) and _without_zeros(expression.arg).is_ZeroMatrix:
        return sympy.S.Zero
    if not isinstance(expression, sympy.MatAdd | sympy.MatMul):
        return expression
    parts = list(map(_without_zeros, expression.args))
    if isinstance(expression, sympy.MatAdd):
        parts = [part for part in parts if not part.is_ZeroMatrix]
        if not parts:
            return ZeroMatrix(*expression.shape)
        return parts[0] if len(parts) == 1 else sympy.MatAdd(*parts)
    if any(part.is_ZeroMatrix if part.is_Matrix else part == 0 for part in parts):
        return ZeroMatrix(*expression.shape)
    kept = [part for part in parts if not isinstance(part, Identity)]
    return times(*kept, *([] if any(p.is_Matrix for p in kept) else [Identity(expression.rows)]))


def symbols_in(sections: list[Section]) -> dict[str, Expr]:
    """Each symbol by its name, with the vectors of the moments."""
    sides = [side for s in sections for row in s.equations for side in row]
    parts = [vector for part in subexpressions(*sides) for vector in getattr(part, "of", [part])]
    return {part.name: part for part in parts if isinstance(part, Symbol | MatrixSymbol)}
