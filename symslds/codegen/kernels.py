"""Print the general recursion as matrix-level NumPy functions."""

import textwrap
from collections import Counter
from dataclasses import dataclass, field, replace
from inspect import getsource
from string import Template
from typing import Any

from sympy import MatrixSymbol

from symslds.algebra.evaluate import Evaluator
from symslds.algebra.moments import Cov
from symslds.codegen.graph import Graph, Node, Shape, needed
from symslds.codegen.printer import template
from symslds.derivation import equations as d
from symslds.support import linalg, tolerances

REPAIR = "python -m symslds.codegen.refresh"
_COEFFICIENTS = [d.J, d.G, d.c, d.Nxx, d.Nex, d.Nee]
_COEFFICIENTS_SUMMARY = "e' = J x + G e + c + noise, and what the noise adds to each covariance."
# For dense matrices, and for diagonals.
_DIVISIONS = "right_divide", "divide_diagonals"
_CASES = "cases"
_NAMES = {symbol: name for name, symbol in d.MOMENTS.items()}


@dataclass(frozen=True)
class Kernel:
    """A function from `inputs` through `equations`, in order, to `outputs`.

    `same` replaces symbols before anything is computed; 1 and 0 stand for I and the zero matrix.
    The `by_case` vectors have a column for each case of a mixture. The inputs in each of `tuples`
    come as one argument, which is declared by its key.
    """

    name: str
    summary: str
    inputs: list[Any]
    equations: dict[Any, Any]
    outputs: list[Any]
    same: dict[Any, Any] = field(default_factory=dict)
    by_case: tuple[Any, ...] = ()
    tuples: dict[str, list[Any]] = field(default_factory=dict)


def kernels(correlated: bool) -> list[Kernel]:
    """Each takes the noises' cross-covariances U and Ud, so that all variants are called alike."""
    return [*_riccati_kernels(correlated), *_coefficient_kernels(correlated), *_moment_kernels()]


def _riccati_kernels(correlated: bool) -> list[Kernel]:
    def kernel(name: str, summary: str, inputs: list[Any], *symbols: Any) -> Kernel:
        equations = {symbol: d.riccati(correlated)[symbol] for symbol in symbols}
        return Kernel(name, summary, inputs, equations, [symbols[-1]])

    ahead, sensor = d.P_ahead, (d.Hd, d.Rd, d.Ud)
    joseph = "P after the update, in the Joseph form, which holds for any gain: (8)."
    return [
        kernel("predicted_covariance", "P one step ahead: (5).", [d.P, d.Ad, d.Qd], ahead),
        kernel("innovation_covariance", "The innovation's covariance: (6).", [ahead, *sensor], d.S),
        kernel(
            "kalman_gain", "The gain that minimises P_next: (7).", [ahead, d.S, d.Hd, d.Ud], d.K
        ),
        kernel("updated_covariance", joseph, [ahead, d.K, *sensor], d.B, d.P_next),
    ]


def _coefficient_kernels(correlated: bool) -> list[Kernel]:
    tuples = {
        "true: Linear[Array]": [*d.TRUE_MODEL, d.U],
        "own: Linear[Array]": [*d.FILTER_MODEL, d.Ud],
        "letters: Letters[Array]": [*d.LETTERS],
    }
    equations = d.recursion(correlated, general=True).coefficients
    general = Kernel("coefficients", "", [d.T], equations, _COEFFICIENTS, tuples=tuples)
    variants: list[tuple[str, str, dict[Any, Any]]] = [
        ("", _COEFFICIENTS_SUMMARY, {}),
        ("_full_state", "The same for T = I.", {d.T: 1}),
        ("_same_sensor", "The same for T = I, Hd = H, dd = d.", {d.T: 1, d.Hd: d.H, d.dd: d.d}),
    ]
    kalman = {letter: d.KALMAN[letter] for letter in (d.B, d.F)}
    slope = {MatrixSymbol("F", d.m, d.k): d.INNOVATION.F}
    return [
        Kernel(
            "kalman_letters", "B and F of a Kalman filter.", [d.Ad, d.Hd, d.K], kalman, [*kalman]
        ),
        Kernel("innovation_slope", "The innovation's letter F.", [d.Ad, d.Hd], slope, [*slope]),
        *(
            replace(general, name=general.name + suffix, summary=summary, same=same)
            for suffix, summary, same in variants
        ),
    ]


def _moment_kernels() -> list[Kernel]:
    recursion, moments = d.recursion(), list(d.MOMENTS.values())
    mx, me, Cxx, Cex, Cee = moments
    first = [d.x0, d.P0, d.x0d, d.T]
    start = {MatrixSymbol(_NAMES[m], *m.shape): recursion.start[m] for m in moments}
    # Cov(e', x) is the only part of Cov(e', x') that depends on the filter's model. Apart, it can
    # be averaged over the models before A multiplies it.
    lagged, lag = MatrixSymbol("Clag", d.k, d.z), Cov(recursion.error, d.x)

    def step(*wanted: Any) -> d.Equations:
        return {
            MatrixSymbol(_NAMES[m] + "_next", *m.shape): recursion.step[m].xreplace({lag: lagged})
            for m in wanted
        }

    state, error, cross = step(mx, Cxx), {lagged: lag} | step(me, Cee), step(Cex)
    mixed = {
        MatrixSymbol(name + "_mixed", *moment.shape): d.mixing()[name]
        for name, moment in d.MOMENTS.items()
        if name not in d.MIXTURE_MEANS
    }
    of_error = [*moments, d.J, d.G, d.c, d.Nee], error, list(error)
    return [
        Kernel("start", "The moments of [x; e] at step 0.", first, start, list(start)),
        Kernel("start_full_state", "The same for T = I.", first, start, list(start), {d.T: 1}),
        Kernel("propagate_state", "x's step.", [mx, Cxx, d.A, d.b, d.Nxx], state, list(state)),
        Kernel("propagate_error", "e's step; Clag is its covariance with the last x.", *of_error),
        Kernel(
            "propagate_matched_error", "The same for J = 0.", *of_error, {d.J: 0, mx: 0, Cxx: 0}
        ),
        Kernel("propagate_cross", "Cov(e, x)'s step.", [lagged, d.A, d.Nex], cross, list(cross)),
        Kernel(
            "add_spread_of_means",
            "A mixture's covariances, from the mean of its cases' covariances.\n\n"
            "mx and me have a column for each case: its mean less the mixture's, times the square\n"
            "root of its probability.\n",
            moments,
            mixed,
            list(mixed),
            dict.fromkeys(d.MIXTURE_MEANS.values(), 0),
            by_case=(mx, me, *d.MIXTURE_MEANS.values()),
        ),
    ]


def print_kernel(kernel: Kernel, diagonal: bool = False) -> str:
    """With `diagonal`, every matrix is the column of its diagonal and products go by entry."""
    graph = Graph()
    sizes = {d.z: "z", d.m: "m", d.k: "z" if d.T in kernel.same else "k"}

    def shape_of(symbol: Any) -> Shape:
        rows, columns = (sizes.get(size, 1) for size in symbol.shape)
        return rows, _CASES if symbol in kernel.by_case else columns

    names: dict[Node, str] = {}
    values: dict[Any, Node] = {}
    for symbol in (*(s for symbols in kernel.tuples.values() for s in symbols), *kernel.inputs):
        if symbol not in kernel.same:
            name = _NAMES.get(symbol, symbol.name)
            values[symbol] = graph.node("input", shape=shape_of(symbol), value=name)
            names[values[symbol]] = name
    inputs = list(names)
    for symbol, other in kernel.same.items():
        constants = {1: graph.identity("z"), 0: graph.zeros(*shape_of(symbol))}
        values[symbol] = constants.get(other) or values[other]
    evaluate = Evaluator(graph, values, sizes)
    for symbol, expression in kernel.equations.items():
        if (node := evaluate.define(symbol, evaluate(expression))).operation != "negate":
            names.setdefault(node, symbol.name)
    outputs = [evaluate(symbol) for symbol in kernel.outputs]

    lines, used = [f'"""{kernel.summary}"""'], set(needed(outputs))
    for declared, symbols in kernel.tuples.items():
        parts = (s.name if s not in kernel.same and values[s] in used else "_" for s in symbols)
        lines.append(f"{', '.join(parts)} = {declared.partition(':')[0]}")
    lines += _Body(names, [node for node in inputs if node in used], diagonal).lines(outputs)
    single = [f"{values[s].value}: Array" for s in kernel.inputs if s not in kernel.same]
    arguments = ", ".join([*kernel.tuples, *single])
    result = "Array" if len(outputs) == 1 else f"tuple[{', '.join(['Array'] * len(outputs))}]"
    # Laid out as the formatter would.
    one_each = "".join(f"    {argument},\n" for argument in (*kernel.tuples, *single))
    layouts = arguments, f"\n    {arguments}\n", "\n" + one_each
    headers = (f"def {kernel.name}({layout}) -> {result}:" for layout in layouts)
    header = next(text for text in headers if max(map(len, text.splitlines())) <= 100)
    return header + "\n" + textwrap.indent("\n".join(lines), "    ") + "\n"


@dataclass
class _Body:
    """Statements for the nodes that have a name or are used twice; the rest is written inline."""

    names: dict[Node, str]
    inputs: list[Node]
    diagonal: bool

    def lines(self, outputs: list[Node]) -> list[str]:
        nodes = needed(outputs)
        uses = Counter(operand for node in nodes for operand in node.operands)
        uses.update(
            node.operands[0] for node in nodes if node.operation == "transpose" and uses[node] > 1
        )
        lines = []
        shared = 0
        for node in nodes:
            if node.operation in ("input", "transpose", "identity", "zeros"):
                continue
            if node in self.names or uses[node] > 1:
                text = self.formula(node)
                if node not in self.names:
                    shared += 1
                    self.names[node] = f"t{shared}"
                lines.append(f"{self.names[node]} = {text}")
        return [*lines, "return " + ", ".join(self.text(node, 0) for node in outputs)]

    def text(self, node: Node, least: int) -> str:
        if node in self.names:
            return self.names[node]
        if self.diagonal and node.operation == "transpose":
            return self.text(node.operands[0], least)
        strength = {"+": 1, "-": 1, "@": 2, "negate": 2}.get(node.operation, 3)
        return self.formula(node) if strength >= least else f"({self.formula(node)})"

    def formula(self, node: Node) -> str:
        operands = node.operands
        match node.operation:
            case "+" | "-":
                return f"{self.text(operands[0], 1)} {node.operation} {self.text(operands[1], 2)}"
            case "@" if operands[1].operation == "inverse":
                left, S = self.text(operands[0], 0), self.text(operands[1].operands[0], 0)
                return f"{_DIVISIONS[self.diagonal]}({left}, {S})"
            case "@" if self.diagonal and operands[0].shape[1] == _CASES:
                left, right = (self.text(operand, 3) for operand in operands)
                return f"({left} * {right}).sum(axis=-1, keepdims=True)"
            case "@":
                sign = "*" if self.diagonal else "@"
                return f"{self.text(operands[0], 2)} {sign} {self.text(operands[1], 3)}"
            case "negate":
                return f"-{self.text(operands[0], 3)}"
            case "transpose":
                return f"{self.text(operands[0], 3)}.mT"
        assert node.operation == "identity"
        like = next(given for given in self.inputs if given.shape[0] == node.shape[0])
        name = like.value
        return "1" if self.diagonal else f"np.eye({name}.shape[-2], dtype={name}.dtype)"


def general_module() -> str:
    """The general kernels with a driver, as a module that needs only NumPy."""
    driver = Template(template("general.txt")["head"]).substitute(vars(tolerances))
    equations = d.recursion().coefficients
    inputs = [*d.TRUE_MODEL, d.Ad, d.bd, d.Hd, d.dd, d.K, d.T]
    kalman = Kernel("coefficients", _COEFFICIENTS_SUMMARY, inputs, equations, _COEFFICIENTS)
    used = [
        replace(kernel, inputs=[symbol for symbol in kernel.inputs if symbol not in (d.U, d.Ud)])
        for kernel in (*_riccati_kernels(correlated=False), kalman, *_moment_kernels())
        if f"{kernel.name}(" in driver
    ]
    helpers: Any = (linalg.deviations, linalg.reciprocal, linalg.independent)
    return "\n\n".join([driver + "\n", *map(getsource, helpers), *map(print_kernel, used)])


def kernel_module(diagonal: bool = False, correlated: bool = False) -> str:
    """The text of a module in `numeric/kernels`."""
    layout = "columns that hold the diagonals" if diagonal else "stacks that broadcast"
    noises = "U and Ud are taken to be zero."
    functions = [print_kernel(kernel, diagonal) for kernel in kernels(correlated)]
    if correlated:
        noises = "These replace the kernels in `dense` where the noises are correlated."
        plain = set(map(print_kernel, kernels(correlated=False)))
        functions = [text for text in functions if text not in plain]
    header = (
        f'"""The error recursion in NumPy. Matrices are {layout}.\n\n{noises}\n\n'
        "Printed from symslds/derivation/equations.py. Do not edit; to rewrite it, run\n"
        f'{REPAIR}\n"""\n\n'
        + ("" if diagonal else "import numpy as np\n\n")
        + "from symslds.model.mode import Letters, Linear\n"
        + f"from symslds.numeric.division import {_DIVISIONS[diagonal]}\n"
        + "from symslds.support.linalg import Array\n"
    )
    return "\n\n".join([header, *functions])
