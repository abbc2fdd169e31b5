"""From the lines of a filter to the letters of `equations.general_error_step`.

The carried data s, with the estimate first, take the step s_n = F s + K y + c. Each block of s
stands for some Lambda x, and the error that is carried is e = Lambda x - s. Expr Lambda gives the
same moments; the right one makes J0 zero, so that x, however large, does not enter them.
"""

from collections import defaultdict
from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass, replace

import sympy
from sympy import Expr, Identity, MatAdd, MatMul, ZeroMatrix

from symslds.algebra.affine import Affine, affine, total
from symslds.algebra.normal_form import normal_form
from symslds.algebra.operators import as_matrix, as_scalar, subexpressions, substituted, times
from symslds.algebra.vectors import random_vector
from symslds.derivation.lines.reading import STEP
from symslds.model.lines import ErrorForm, Line, Lines
from symslds.model.mode import Letters
from symslds.support.errors import SymsldsError, quoted
from symslds.support.text import unused

Blocks = list[list[Expr]]

# How many of the user's definitions are written out in search of a proof that a letter is zero.
_MOST_EXPANSIONS = 6
# How many lines of data, each using the last, are written into one coefficient.
_DEEPEST_NESTING = 24


@dataclass(frozen=True)
class _Meaning:
    """A block of s stands for `matrix` times x_{n - lag}."""

    matrix: Expr
    lag: int = 0


def error_form(lines: Lines, lag: int, constant: frozenset[str]) -> ErrorForm:
    """`constant` names the given values that are the same at all steps and for all members."""
    on_data = _depending_on_y(lines)
    if lines.claimed and _uses(lines.claimed, on_data):
        raise SymsldsError("a claimed covariance cannot depend on the data", "claimed")
    forms, named = _affine_forms(lines, on_data)
    lines = replace(lines, step=[*lines.step, *named])
    after = {lines.carried[name]: symbol for name, symbol in lines.after.items()}
    first = _written_out(lines.start)

    data = [name for name, symbol in lines.carried.items() if symbol in on_data]
    itself = [name for name in data if as_matrix(lines.carried[name]) == lines.estimate]
    blocks = (*(itself or [""]), *(name for name in data if name not in itself))
    values = [as_matrix(lines.carried[name]) if name else lines.estimate for name in blocks]
    rows = [_collected(substituted(value, after.get), forms, "estimate") for value in values]
    starts = [substituted(value, first.get) for value in values]

    derivation = _Derivation(lines, on_data, blocks, rows, lag, constant)
    read_out = _collected(lines.estimate, forms, "estimate").coefficients
    derivation.choose_meanings(starts, read_out)
    start = {
        "Lambda": [derivation.by_lag(meaning) for meaning in derivation.meanings],
        "s0": [[value] for value in starts],
    }
    return ErrorForm(lines, on_data, blocks, start, derivation.letters())


def _uses(expression: Expr, symbols: Container[Expr]) -> bool:
    return any(part in symbols for part in subexpressions(expression))


def _depending_on_y(lines: Lines) -> frozenset[Expr]:
    found = {lines.given["y"]}
    while True:
        found.update(line.symbol for line in lines.step if _uses(line.value, found))
        carried = {lines.carried[name] for name, last in lines.after.items() if last in found}
        if carried <= found:
            return frozenset(found)
        found |= carried


def _written_out(start: Sequence[Line]) -> dict[Expr, Expr]:
    values: dict[Expr, Expr] = {STEP: sympy.S.Zero}
    for line in start:
        values[line.symbol] = substituted(line.value, values.get)
    return values


def _vector(symbol: Expr) -> Expr:
    return random_vector(symbol.name, as_matrix(symbol).rows)


def _affine_forms(lines: Lines, on_data: frozenset[Expr]) -> tuple[dict[Expr, Affine], list[Line]]:
    """Each symbol that depends on y, in terms of y and the data from the step before.

    Each line nests the coefficients of the ones before. So that the work stays linear in the lines,
    deep ones are given names, which the second result defines.
    """
    sources = [lines.given["y"], *(s for s in lines.carried.values() if s in on_data)]
    columns = (symbol for symbol in sources if as_matrix(symbol).cols == 1)
    forms = {symbol: affine(_vector(symbol)) for symbol in columns}
    depths, named = dict.fromkeys(forms, 0), list[Line]()
    taken = {*lines.given, *lines.carried, *(line.symbol.name for line in lines.step)}

    def name(value: Expr, line: Line) -> Expr:
        if value.is_ZeroMatrix:
            return value
        taken.add(label := unused(line.symbol.name + "_part", taken, "_"))
        named.append(Line("", sympy.MatrixSymbol(label, *value.shape), value, line.place))
        return named[-1].symbol

    for line in (line for line in lines.step if line.symbol in on_data):
        if used := [part for part in subexpressions(line.value) if part in forms]:
            form = _collected(line.value, {part: forms[part] for part in used}, line.place)
            depth = 1 + max(depths[part] for part in used)
            if depth > _DEEPEST_NESTING:
                coefficients = {v: name(F, line) for v, F in form.coefficients.items()}
                form, depth = Affine(coefficients, name(form.offset, line)), 0
            forms[line.symbol], depths[line.symbol] = form, depth
    return forms, named


def _collected(value: Expr, forms: dict[Expr, Affine], place: str) -> Affine:
    vectors = {_vector(symbol): form for symbol, form in forms.items()}
    random = {s: _vector(s) if s.is_Matrix else as_scalar(_vector(s)) for s in forms}
    try:
        outer = affine(as_matrix(substituted(value, random.get)))
    except SymsldsError:
        used = ", ".join(quoted(part.name) for part in subexpressions(value) if part in forms)
        raise SymsldsError(
            f"it is not affine in the data ({used}): what depends on y must be a column, and a "
            "sum of terms that each hold the data at most once, as a factor",
            place,
        ) from None
    terms = defaultdict(list)
    for vector, F in outer.coefficients.items():
        for source, inner in vectors[vector].coefficients.items():
            terms[source].append(F * inner)
    offsets = (F * vectors[vector].offset for vector, F in outer.coefficients.items())
    return Affine({s: total(parts) for s, parts in terms.items()}, total([outer.offset, *offsets]))


class _Derivation:
    def __init__(
        self,
        lines: Lines,
        on_data: frozenset[Expr],
        blocks: tuple[str, ...],
        rows: list[Affine],
        lag: int,
        constant: frozenset[str],
    ) -> None:
        self.given, self.rows, self.lag = lines.given, rows, lag
        self.definitions = [line for line in lines.step if line.symbol not in on_data]
        self.sources: list[Expr] = [
            _vector(lines.carried[name]) if name else None for name in blocks
        ]
        self.constant = {lines.given[name] for name in constant}
        self.symbols = {*lines.given.values(), *lines.carried.values()}
        self.z = lines.given["A"].rows
        self.meanings: list[_Meaning] = []

    def choose_meanings(self, starts: list[Expr], read_out: dict[Expr, Expr]) -> None:
        """The likeliest for each block, and then any other that makes its row of J0 zero."""
        choices = [[_Meaning(Identity(self.z), self.lag)]]
        for start, source in zip(starts[1:], self.sources[1:], strict=True):
            matrices = dict.fromkeys(self._candidates(start, read_out.get(source)))
            choices.append([_Meaning(M, lag) for M in matrices for lag in range(self.lag + 1)])
        self.meanings = [each[0] for each in choices]
        for _ in range(2):  # a block's row also depends on the blocks after it
            for i, each in enumerate(choices[1:], start=1):
                for expansions in (0, _MOST_EXPANSIONS):
                    fitting = (
                        meaning
                        for meaning in (self.meanings[i], *each)
                        if all(self._is_zero(J, expansions) for J in self._J0(i, meaning))
                    )
                    if found := next(fitting, None):
                        self.meanings[i] = found
                        break

    def letters(self) -> dict[str, Blocks]:
        A, b, d = (self.given[name] for name in "Abd")
        letters: dict[str, Blocks] = {name: [] for name in Letters._fields}
        for i, (row, meaning) in enumerate(zip(self.rows, self.meanings, strict=True)):
            K, B, height = self._K(i), self._B(i, meaning), row.offset.rows
            J0 = list(map(self._simplified, self._J0(i, meaning)))
            F = [
                row.coefficients.get(source, ZeroMatrix(height, other.offset.rows))
                for source, other in zip(self.sources, self.rows, strict=True)
            ]
            if self.sources[0] and len(F) == len(B) == 1 and J0[0].is_ZeroMatrix:
                F = [B[0] * A]  # the same, as J0 = B A - F shows, in fewer operations
            c0 = self._simplified(total([B[-1] * b, -K * d, -row.offset]))
            for name, blocks in zip(letters, ([K], B, F, J0, [c0]), strict=True):
                letters[name].append(blocks)
        return letters

    def by_lag(self, meaning: _Meaning) -> list[Expr]:
        none = ZeroMatrix(*meaning.matrix.shape)
        return [meaning.matrix if lag == meaning.lag else none for lag in range(self.lag, -1, -1)]

    def _candidates(self, start: Expr, read_out: Expr) -> Iterator[Expr]:
        x0, A, H = (self.given[name] for name in ("x0", "A", "H"))
        try:
            from_start = affine(substituted(start, {x0: _vector(x0)}.get)).coefficients.values()
        except SymsldsError:
            from_start = {}.values()
        from_estimate = [] if read_out is None else [read_out.T]
        for matrix in (*from_start, Identity(self.z), H, *from_estimate, A, H * A):
            if matrix.rows == start.rows and not _uses(matrix, self.symbols - self.constant):
                yield matrix
        yield ZeroMatrix(start.rows, self.z)

    def _K(self, i: int) -> Expr:
        y, row = _vector(self.given["y"]), self.rows[i]
        return row.coefficients.get(y, ZeroMatrix(row.offset.rows, y.rows))

    def _B(self, i: int, meaning: _Meaning) -> list[Expr]:
        *past, now = self.by_lag(meaning)
        return [*past, total([now, -self._K(i) * self.given["H"]])]

    def _J0(self, i: int, meaning: _Meaning) -> list[Expr]:
        """B Ad - F Lambda, where Ad also moves each past state one place back."""
        *past, now = self._B(i, meaning)
        terms = [[ZeroMatrix(*now.shape)], *([B] for B in past)]
        terms[-1].append(now * self.given["A"])
        for j, source in enumerate(self.sources):
            if source in self.rows[i].coefficients:
                other = meaning if j == i else self.meanings[j]
                terms[self.lag - other.lag].append(
                    -self.rows[i].coefficients[source] * other.matrix
                )
        return list(map(total, terms))

    def _is_zero(self, expression: Expr, expansions: int = _MOST_EXPANSIONS) -> bool:
        """Whether the normal form proves it, with up to so many definitions written out."""
        latest_first = reversed(self.definitions)
        try:
            for _ in range(expansions + 1):
                if (expression := normal_form(expression)).is_ZeroMatrix:
                    return True
                line = next((it for it in latest_first if _uses(expression, {it.symbol})), None)
                if line is None:
                    break
                expression = substituted(expression, {line.symbol: line.value}.get)
        except SymsldsError:  # past a limit of the algebra, so there is no proof
            pass
        return False

    def _simplified(self, expression: Expr) -> Expr:
        if self._is_zero(expression):
            return ZeroMatrix(*expression.shape)
        try:
            return _nested(normal_form(expression))
        except SymsldsError:
            return expression


def _nested(expanded: Expr) -> Expr:
    """With common left factors taken out, so that a difference such as A - Ad is formed first."""
    ends, tails = [], defaultdict(list)
    for term in expanded.args if isinstance(expanded, MatAdd) else [expanded]:
        factors = term.args if isinstance(term, MatMul) else [term]
        head, *rest = (factor for factor in factors if factor.is_Matrix)
        if rest:
            tails[head].append(times(*(f for f in factors if not f.is_Matrix), *rest))
        else:
            ends.append(term)
    groups = [MatMul(head, _nested(MatAdd(*rest))) for head, rest in tails.items()]
    terms = [MatAdd(*ends), *groups] if len(ends) > 1 and groups else [*ends, *groups]
    return MatAdd(*terms) if len(terms) > 1 else terms[0]
