"""Read the lines of a filter into SymPy, with a symbol of its own for each assignment."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice, product

import sympy
from sympy import Expr

from symslds.algebra import limits, printing
from symslds.algebra.measure import shape_text
from symslds.algebra.operators import as_matrix, as_scalar, subexpressions
from symslds.algebra.text.building import build_formula
from symslds.algebra.text.plain import read_chain
from symslds.algebra.text.shapes import Unsized
from symslds.algebra.vectors import symmetric
from symslds.model.lines import Line, Lines
from symslds.model.text.expression import FUNCTIONS
from symslds.support.errors import SymsldsError, quoted

Shape = tuple[int, int]

# The shapes of what the lines are given, for z states of the filter and m measurements.
GIVEN = {
    **{"A": "zz", "b": "z1", "Q": "zz", "H": "mz", "d": "m1", "R": "mm", "M": "zm"},
    **{"x0": "z1", "P0": "zz", "y": "m1"},
}
_SYMMETRIC = ("Q", "R", "P0")
STEP = sympy.Symbol("n")
_ASSIGNMENT = re.compile(r"\s*([^\W\d]\w*)\s*=(?!=)(.*)", re.DOTALL)
# Such as "n % 2" or "(n % k == 0)": in the model's own formulas, % is the remainder.
_REMAINDER = re.compile(r"[^#%]*[\w)]\s*%\s*(\w+)\s*($|[-+*/)=<>;])")
_INDEXING = re.compile(r"([^\W\d]\w*)[(\[](?:[\d\s,:]|end)+[)\]]")
_ONLY_IN_MATRICES = {*FUNCTIONS, "floor", "min", "max"} - {"sqrt", "log"}
_MOST_LINES, _MOST_READINGS = 1000, 100


@dataclass(frozen=True)
class LinesText:
    """A filter's keys as written, and the sizes and names that its lines may use."""

    start: tuple[tuple[str, str], ...]
    step: str
    estimate: str
    claimed: str | None
    z: int
    m: int
    matrices: tuple[tuple[str, Shape], ...] = ()
    parameters: tuple[str, ...] = ()


def as_text(expression: Expr) -> str:
    """A SymPy formula in the notation of the lines."""

    def written_out(matrix: Expr) -> Expr:
        rows = (", ".join(map(printing.text, row)) for row in matrix.tolist())
        return sympy.MatrixSymbol(f"[{'; '.join(rows)}]", *matrix.shape)

    if isinstance(expression, sympy.MatrixBase):
        return printing.text(written_out(expression))
    explicit = (part for part in subexpressions(expression) if isinstance(part, sympy.MatrixBase))
    return printing.text(expression.xreplace({matrix: written_out(matrix) for matrix in explicit}))


def read_lines(text: LinesText) -> Lines:
    """With the most general sizes that fit. An error's key is `start.NAME`, `step`, and so on."""
    statements = _statements(text.step, text.parameters)
    _check_names(text, [name for name, _, _ in statements])
    unsized = [name for name, formula in text.start if _may_be_unsized(formula)]
    failures: list[tuple[int, bool, int, SymsldsError]] = []
    sizings = _sizings(text)
    choices = ((c, sizing) for c in product(range(5), repeat=len(unsized)) for sizing in sizings)
    for shapes, sizing in islice(choices, _MOST_READINGS):
        reading = _Reading(text, sizing, dict(zip(unsized, shapes, strict=True)))
        try:
            return reading.whole(statements)
        except SymsldsError as error:
            failures.append((reading.progress, not any(shapes), len(failures), error))
    # The reading that got furthest is the likeliest to be what was meant.
    raise max(failures)[-1]


def _statements(step: str, parameters: tuple[str, ...]) -> list[tuple[str, str, str]]:
    """Each assignment's name, formula and place. As in MATLAB, `;` may end or separate them."""
    statements, pending, first = [], "", 1
    for number, line in _outside_block_comments(step):
        first = first if pending else number
        if (remainder := _REMAINDER.match(line)) and (
            remainder[1][0].isdigit() or remainder[1] in parameters
        ):
            problem = (
                "'%' starts a comment here; put a remainder in `matrices`, or a comment after '#'"
            )
            raise SymsldsError(problem, f"step, line {number}")
        line = re.split("[#%]", line)[0].rstrip()
        pending += line.removesuffix("...") + " "
        if line.endswith("...") or sum(map(pending.count, "([")) > sum(map(pending.count, ")]")):
            continue
        for part in re.split(r";(?![^\[\]]*(?:\[[^\[\]]*\][^\[\]]*)*\])", pending):
            if match := _ASSIGNMENT.fullmatch(part):
                statements.append((match[1], match[2].strip(), f"step, line {first}"))
            elif part.strip():
                problem = f"expected NAME = FORMULA, got {quoted(part.strip())}"
                raise SymsldsError(problem, f"step, line {first}")
        pending = ""
    if pending.strip():
        raise SymsldsError("a bracket is not closed", f"step, line {first}")
    if not 0 < len(statements) <= _MOST_LINES:
        raise SymsldsError(f"expected from 1 to {_MOST_LINES:,} lines NAME = FORMULA", "step")
    return statements


def _outside_block_comments(step: str) -> Iterator[tuple[int, str]]:
    """The numbered lines. As in MATLAB, %{ and %} count only alone on a line, and they nest."""
    opened: list[int] = []
    for number, line in enumerate(step.split("\n"), start=1):
        if line.strip() in ("%{", "#{"):
            opened.append(number)
        elif not opened:
            yield number, line
        elif line.strip() in ("%}", "#}"):
            opened.pop()
    if opened:
        raise SymsldsError("this block comment is not closed by %}", f"step, line {opened[0]}")


def _check_names(text: LinesText, assigned: list[str]) -> None:
    taken = {*GIVEN, "I", STEP.name}
    own = {name: "matrices" for name, _ in text.matrices}
    for name, place in [*own.items(), *((name, "start") for name, _ in text.start)]:
        if not name.isidentifier():
            raise SymsldsError(f"{quoted(name)} is not a name that a formula can use", place)
        if name in taken:
            raise SymsldsError(f"{quoted(name)} already has a meaning; choose another name", place)
        taken.add(name)
    for name in (name for name in text.parameters if name in {*taken, *assigned}):
        raise SymsldsError(f"its name {quoted(name)} would hide that parameter; rename one of them")


def _may_be_unsized(formula: str) -> bool:
    return bool(re.fullmatch(r"\s*0*\.?0*\s*", formula) or re.search(r"\bI\b", formula))


@dataclass(frozen=True)
class _Sizing:
    """The symbols for z and m, and for each number that is the size of one of the `matrices`."""

    z: Expr
    m: Expr
    of_number: Mapping[int, Expr]


def _sizings(text: LinesText) -> list[_Sizing]:
    """From the most general to the least: z and m apart, equal sizes as one, plain numbers."""

    def named(name: str) -> Expr:
        return sympy.Symbol(name, integer=True, positive=True)

    numbers = {size for _, shape in text.matrices for size in shape}
    z, m, one = named("z"), named("m"), {1: sympy.S.One}
    others = {number: named(str(number)) for number in numbers}
    sizings = [_Sizing(z, m, others | {text.m: m, text.z: z} | one)]
    if text.z == text.m and text.z in numbers:
        sizings.append(_Sizing(z, m, others | {text.m: m} | one))
    merged = others | {text.m: m, text.z: z} | one
    sizings.append(_Sizing(merged[text.z], merged[text.m], merged))
    if max(merged) <= limits.SIZE:
        plain = {number: sympy.Integer(number) for number in merged}
        sizings.append(_Sizing(plain[text.z], plain[text.m], plain))
    return sizings


class _Reading:
    """One try at the lines. `shapes` picks a shape for each start that is 0 or a multiple of I."""

    def __init__(self, text: LinesText, sizing: _Sizing, shapes: Mapping[str, int]) -> None:
        self.text, self.sizing, self.shapes, self.progress = text, sizing, shapes, 0
        size = {"z": sizing.z, "m": sizing.m, "1": 1}
        self.given: dict[str, Expr] = {name: sympy.Symbol(name) for name in text.parameters}
        self.given[STEP.name] = STEP
        for name, axes in GIVEN.items():
            rows, columns = axes[0], axes[1]
            plain = sympy.MatrixSymbol(name, size[rows], size[columns])
            self.given[name] = symmetric(name, size[rows]) if name in _SYMMETRIC else plain
        for name, shape in text.matrices:
            self.given[name] = sympy.MatrixSymbol(name, *(sizing.of_number[n] for n in shape))

    def whole(self, statements: list[tuple[str, str, str]]) -> Lines:
        text, sizing = self.text, self.sizing
        without_y = {name: value for name, value in self.given.items() if name != "y"}
        carried: dict[str, Expr] = {}
        start = []
        for name, formula in text.start:
            with self._at(place := f"start.{name}"):
                value = self._formula(formula, without_y | carried, dict(text.start).keys() | {"y"})
                value = self._sized(value, self.shapes.get(name, 0))
            carried[name] = _symbol(name, value)
            start.append(Line(name, carried[name], value, place))

        step, names = self._step(statements, carried)
        later = {"y", *(name for name, _, _ in statements)}
        with self._at("estimate"):
            estimate = self._result(text.estimate, without_y | carried, later, 1)
        with self._at("claimed"):
            claimed = text.claimed and self._result(
                text.claimed, without_y | carried, later, sizing.z
            )
        sizes = {sizing.z: text.z, sizing.m: text.m} | {s: n for n, s in sizing.of_number.items()}
        sizes = {size: number for size, number in sizes.items() if size.is_Symbol}
        after = {name: names[name] for name in carried}
        return Lines(self.given, carried, after, start, step, estimate, claimed, sizes)

    def _step(
        self, statements: list[tuple[str, str, str]], carried: dict[str, Expr]
    ) -> tuple[list[Line], dict[str, Expr]]:
        """The lines, and what each name stands for after them."""
        names, lines = self.given | carried, []
        assigned = [name for name, _, _ in statements]
        taken = {*names, *assigned}
        for index, (name, formula, place) in enumerate(statements):
            with self._at(place):
                if name in self.given or name == "I":
                    raise SymsldsError(f"{quoted(name)} is given, so it cannot be set")
                value = self._formula(formula, names, set(assigned))
                if name in carried and name not in assigned[index + 1 :]:
                    value = _like(value, carried[name], f"{quoted(name)} starts as")
            if isinstance(value, Unsized):
                names[name] = value
                continue
            label = name
            if name in carried or assigned.count(name) > 1:
                labels = (f"{name}_{count}" for count in range(1, len(taken) + 2))
                taken.add(label := next(label for label in labels if label not in taken))
            names[name] = _symbol(label, value)
            lines.append(Line(name, names[name], value, place))
        return lines, names

    def _formula(self, formula: str, names: Mapping[str, Expr], unset: set[str]) -> Expr:
        _check_notation(formula, names)
        chain = read_chain(formula, names)
        for node in (node for side in chain.sides for node in side.nodes()):
            if node.kind == "name" and node.text in unset and node.text not in names:
                if node.text == "y":
                    raise SymsldsError("only the lines of `step` may use y")
                raise SymsldsError(
                    f"{quoted(node.text)} is used before it is set; to carry it from step to "
                    "step, give it a value in `start`"
                )
            if node.kind == "call" and node.text in ("E", "Cov", "diff"):
                raise SymsldsError(f"a filter cannot compute {node.text}(...)")
        if chain.relations:
            raise SymsldsError(f"expected one formula, got {quoted(chain.relations[0])} in it")
        value = build_formula(chain, names)
        parts = subexpressions(value.factor if isinstance(value, Unsized) else value)
        if any(part.is_number and not part.is_real for part in parts):
            raise SymsldsError(f"{quoted(formula)} is not a real number")
        return value

    def _result(
        self, formula: str, names: Mapping[str, Expr], unset: set[str], columns: Expr
    ) -> Expr:
        like = sympy.ZeroMatrix(self.sizing.z, columns)
        return _like(
            self._formula(formula, names, unset), like, "for the filter's states it must be"
        )

    def _sized(self, value: Expr, choice: int) -> Expr:
        z, m = self.sizing.z, self.sizing.m
        if isinstance(value, Unsized):
            return value.at(m if choice else z)
        if value == 0 and choice != 1:
            return sympy.ZeroMatrix(*[(z, 1), (), (z, z), (m, 1), (m, m)][choice])
        return value

    @contextmanager
    def _at(self, place: str) -> Iterator[None]:
        try:
            yield
        except SymsldsError as error:
            raise SymsldsError(error.problem, place) from None
        self.progress += 1


def _check_notation(formula: str, names: Mapping[str, Expr]) -> None:
    """Refuse habits of MATLAB and Python that a claim's notation would read as something else."""
    for match in _INDEXING.finditer(formula):
        if match[1] in names:
            raise SymsldsError(
                f"{quoted(match[0])} is not read as an index; pick entries with a row of 0 and 1 "
                f"from `matrices`, as in C*{match[1]}"
            )
    for size in re.findall(r"\b[zm]\b", re.sub(r"\b(eye|zeros)\([^()]*\)", "", formula)):
        if size not in names:
            raise SymsldsError(
                f"{quoted(size)} is a size, for eye() and zeros(); the measurement is y"
            )
    for match in re.finditer(r"(\w+)\(|[<>]|[=!~]=", formula):
        if match[1] is None or (match[1] in _ONLY_IN_MATRICES and match[1] not in names):
            raise SymsldsError(
                f"{quoted(match[1] or match[0])} cannot be used in the lines; a formula of the "
                "parameters and n that needs it can be an entry of `matrices`"
            )


def _symbol(name: str, like: Expr) -> Expr:
    return sympy.MatrixSymbol(name, *like.shape) if like.is_Matrix else sympy.Symbol(name)


def _like(value: Expr, model: Expr, requirement: str) -> Expr:
    """`value` as a scalar or a matrix of the shape of `model`."""
    if isinstance(value, Unsized):
        value = value.at(model.rows) if model.is_Matrix else value.factor
    elif model.is_Matrix and value == 0:
        value = sympy.ZeroMatrix(*model.shape)
    if as_matrix(value).shape != as_matrix(model).shape:
        raise SymsldsError(f"this is {shape_text(value)}, but {requirement} {shape_text(model)}")
    return as_matrix(value) if model.is_Matrix else as_scalar(value)
