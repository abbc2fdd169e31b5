"""Print the general recursion as matrix-level NumPy functions."""

import textwrap
from collections import Counter
from dataclasses import dataclass, field, replace
from inspect import getsource
from string import Template
from typing import Any

from sympy import MatrixSymbol, Symbol

from symslds.algebra.evaluate import Evaluator
from symslds.algebra.moments import Cov
from symslds.codegen.graph import Graph, Node, Shape, needed
from symslds.codegen.printer import template
from symslds.derivation import equations as d
from symslds.support import linalg, tolerances

REPAIR = "python -m symslds.codegen.refresh"
_STEP_INPUTS = [d.A, d.b, d.Q, d.H, d.d, d.R, d.U, d.Ad, d.bd, d.Hd, d.dd, d.K, d.T]
_GENERAL_INPUTS = [*_STEP_INPUTS[:-2], d.T, *d.GENERAL.values()]
_CASES = "cases"
_NAMES = {symbol: name for name, symbol in d.MOMENTS.items()}


@dataclass(frozen=True)
class Kernel:
    """A function from `inputs` through `equations`, in order, to `outputs`.

    `same` replaces symbols before anything is computed; 1 and 0 stand for I and the zero matrix.
    An equation's right side may be rows of blocks. The `by_case` vectors have a column for each
    case of a mixture.
    """

    name: str
    summary: str
    inputs: list[Any]
    equations: dict[Any, Any]
    outputs: list[Any]
    same: dict[Any, Any] = field(default_factory=dict)
    by_case: tuple[Any, ...] = ()


def kernels(correlated: bool) -> list[Kernel]:
    """Each takes the noises' cross-covariances U and Ud, so that all variants are called alike."""
    return [*_riccati_kernels(correlated), *_coefficient_kernels(correlated), *_moment_kernels()]


def _riccati_kernels(correlated: bool) -> list[Kernel]:
    def kernel(name: str, summary: str, inputs: list[Any], *symbols: Any) -> Kernel:
        equations = {symbol: d.riccati(correlated)[symbol] for symbol in symbols}
        return Kernel(name, summary, inputs, equations, [symbols[-1]])

    ahead, sensor = d.P_ahead, (d.Hd, d.Rd, d.Ud)
    return [
        kernel("predicted_covariance", "The filter's own, (5).", [d.P, d.Ad, d.Qd], ahead),
        kernel("innovation_covariance", "(6).", [ahead, *sensor], d.S),
        kernel("kalman_gain", "(7).", [ahead, d.S, d.Hd, d.Ud], d.K),
        kernel("updated_covariance", "(8) for any gain.", [ahead, d.K, *sensor], d.B, d.P_next),
    ]


def _coefficient_kernels(correlated: bool) -> list[Kernel]:
    equations, outputs = d.recursion(correlated).coefficients, [d.J, d.G, d.c, d.Nxx, d.Nex, d.Nee]
    variants: list[tuple[str, str, dict[Any, Any]]] = [
        ("", "e' = J x + G e + c + noise, and what the noise adds to each covariance.", {}),
        ("_full_state", "The same for T = I.", {d.T: 1}),
        ("_same_sensor", "The same for T = I, Hd = H, dd = d.", {d.T: 1, d.Hd: d.H, d.dd: d.d}),
    ]
    return [
        Kernel("coefficients" + suffix, summary, _STEP_INPUTS, equations, outputs, same)
        for suffix, summary, same in variants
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


def _general_kernels(correlated: bool) -> list[Kernel]:
    coefficients = d.recursion(correlated, general=True).coefficients
    outputs = [letter for letter in coefficients if letter.name not in (d.L.name, d.M.name)]
    joint = d.joint_step(correlated, general=True)
    blocks = {Symbol("slope"): joint.F, Symbol("offset"): joint.c, Symbol("N"): joint.N}
    return [
        Kernel(
            "general_coefficients",
            "`coefficients` for any filter that is affine in the data.",
            _GENERAL_INPUTS,
            coefficients,
            outputs,
        ),
        Kernel(
            "general_joint_step",
            "For such a filter, [x_n; e_n] = slope [x; e] + offset + noise of covariance N.",
            _GENERAL_INPUTS,
            joint.coefficients | blocks,
            list(blocks),
        ),
    ]


def _joint_kernels(correlated: bool) -> list[Kernel]:
    joint = d.joint_step(correlated)
    blocks = {Symbol("F"): joint.F, Symbol("offset"): joint.c, Symbol("N"): joint.N}
    (_, G), (_, observation) = joint.F[1:]
    slopes = {letter: joint.coefficients[letter] for letter in (G, observation)}
    return [
        Kernel(
            "joint_step",
            "[x_n; e_n; innovation_n] = F [x; e] + offset + noise of covariance N.",
            _STEP_INPUTS,
            joint.coefficients | blocks,
            list(blocks),
        ),
        Kernel(
            "error_slopes",
            "The coefficients of the last error in the next one, and in the innovation.",
            [d.Ad, d.Hd, d.K],
            slopes,
            list(slopes),
        ),
    ]


def print_kernel(kernel: Kernel, diagonal: bool = False) -> str:
    """With `diagonal`, every matrix is the column of its diagonal and products go by entry."""
    graph = Graph()
    sizes = {d.z: "z", d.m: "m", d.s: "s", d.k: "z" if d.T in kernel.same else "k"}

    def shape_of(symbol: Any) -> Shape:
        rows, columns = (sizes.get(size, 1) for size in symbol.shape)
        return rows, _CASES if symbol in kernel.by_case else columns

    names: dict[Node, str] = {}
    values: dict[Any, Node] = {}
    for symbol in kernel.inputs:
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
        if isinstance(expression, list):
            blocks = [evaluate(part) for row in expression for part in row]
            node = graph.node("block", *blocks, value=len(expression[0]))
        else:
            node = evaluate(expression)
        if evaluate.define(symbol, node).operation != "negate":
            names.setdefault(node, symbol.name)
    outputs = [evaluate(symbol) for symbol in kernel.outputs]

    body = _Body(names, inputs, diagonal).lines(outputs)
    result = "Array" if len(outputs) == 1 else f"tuple[{', '.join(['Array'] * len(outputs))}]"
    arguments = "".join(f"    {node.value}: Array,\n" for node in inputs)
    lines = [f'"""{kernel.summary}"""', *body]
    flat = f"def {kernel.name}({', '.join(f'{node.value}: Array' for node in inputs)}) -> {result}:"
    header = flat if len(flat) <= 100 else f"def {kernel.name}(\n{arguments}) -> {result}:"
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
        # A block gets a line of its own, so that the block matrix can be read.
        uses.update(part for node in nodes if node.operation == "block" for part in node.operands)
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
                return (
                    f"{left} * reciprocal({S})" if self.diagonal else f"right_divide({left}, {S})"
                )
            case "@" if self.diagonal and operands[0].shape[1] == _CASES:
                left, right = (self.text(operand, 3) for operand in operands)
                return f"({left} * {right}).sum(axis=-1, keepdims=True)"
            case "@":
                sign = "*" if self.diagonal else "@"
                return f"{self.text(operands[0], 2)} {sign} {self.text(operands[1], 3)}"
            case "block":
                parts = ["None" if part.is_zero else self.text(part, 0) for part in operands]
                rows = (parts[i : i + node.value] for i in range(0, len(parts), node.value))
                return f"block([{', '.join('[' + ', '.join(row) + ']' for row in rows)}])"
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
    used = [
        replace(kernel, inputs=[symbol for symbol in kernel.inputs if symbol not in (d.U, d.Ud)])
        for kernel in kernels(correlated=False)
        if f"{kernel.name}(" in driver
    ]
    helpers: Any = (linalg.deviations, linalg.reciprocal, linalg.independent)
    return "\n\n".join([driver + "\n", *map(getsource, helpers), *map(print_kernel, used)])


def kernel_module(diagonal: bool = False, correlated: bool = False) -> str:
    """The text of a module in `numeric/kernels`."""
    layout = "columns that hold the diagonals" if diagonal else "stacks that broadcast"
    imports = "from symslds.support.linalg import Array, reciprocal"
    if not diagonal:
        imports = (
            "import numpy as np\n\nfrom symslds.support.linalg import Array, block, right_divide"
        )
    noises = "The noises may be correlated." if correlated else "U and Ud are taken to be zero."
    header = (
        f'"""The error recursion in NumPy. Matrices are {layout}.\n\n{noises}\n\n'
        "Printed from symslds/derivation/equations.py. Do not edit; to rewrite it, run\n"
        f'{REPAIR}\n"""\n\n{imports}\n'
    )
    chosen = [
        *kernels(correlated),
    ]
    if not diagonal:
        chosen += [*_joint_kernels(correlated), *_general_kernels(correlated)]
    return "\n\n".join([header, *(print_kernel(kernel, diagonal) for kernel in chosen)])
