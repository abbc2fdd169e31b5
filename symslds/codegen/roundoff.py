"""The two ways in which a program judges its own round-off.

A recursion of scalars carries a bound, which is cheap and sure. For matrices a bound would grow far
faster than the error, so the recursion is run a second time, as a shadow with errors put in.
"""

import sys
from dataclasses import dataclass, replace
from typing import Protocol

from symslds.codegen.algebras import Unrolled
from symslds.codegen.bound import ROUNDING, Bound
from symslds.codegen.factoring import factored
from symslds.codegen.graph import Node
from symslds.codegen.loop import Loop
from symslds.codegen.outputs import Output
from symslds.codegen.program import Variable, live
from symslds.derivation.determinants import add
from symslds.support.tolerances import ACCEPTED_ROUNDOFF, ACCURACY, PERTURBATION, SATURATED

# The share of one step's difference that counts again at the next, in case that passes through 0.
_MEMORY = 0.25


class Check(Protocol):
    """`variables` are the loop's and its own, and `accepted` is the relative error that it allows.

    `instead` has the nodes that take the place of the loop's biases and variances, if any do.
    """

    variables: list[Variable]
    instead: dict[Node, Node]
    accepted: float

    def error(self, output: Output, at_start: bool) -> Node:
        """The absolute round-off of an output, at step 0 or at the loop's step."""


@dataclass
class Bounded:
    bound: Bound
    variables: list[Variable]
    instead: dict[Node, Node]
    # A bound needs no allowance for chance.
    accepted: float = ACCURACY

    def error(self, output: Output, at_start: bool) -> Node:
        graph = self.bound.graph
        steps = graph.one if at_start else graph.node("step") + graph.one
        return self.bound.magnitude(output.value) * (steps * graph.number(ROUNDING))


def bounded(loop: Loop, factor: bool) -> Bounded | None:
    """None if no bound can be carried through the loop."""
    if loop.waits:
        return None  # it would know nothing of how far a steady gain is from its limit
    ends = [node for run in loop.runs for nodes in run.stepper.outputs(run.end) for node in nodes]
    variables = loop.variables(settling=False)
    used = set(live(ends, variables))
    variables = [variable for variable in variables if variable.node in used]
    loop.algebra.section("A bound on round-off: the same sums, with every term made positive")
    bound = loop.algebra.bound()
    if (carried := bound.carried(variables)) is None:
        return None
    variables += carried
    if not factor:
        return Bounded(bound, variables, {})
    inexact = [node for node in ends if not bound.has_all_digits(node)]
    results = [*(v.following for v in variables), *ends, *map(bound.magnitude, inexact)]
    gains = [node for run in loop.runs for node in run.stepper.gains]
    loop.algebra.section("The moments and their bounds, with the constants collected")
    instead = factored(list(dict.fromkeys(results)), gains, loop.algebra.naming)
    for node in ends:
        bound.inherit(node, instead)
    return Bounded(bound, [replace(v, following=instead[v.following]) for v in variables], instead)


class Shadowed:
    """Compares the two runs.

    The filter's own covariance is not linear, so after a gross error both runs may go on to the
    same wrong gain. Once their innovation variances have differed grossly, nothing is believed.
    """

    def __init__(self, loop: Loop) -> None:
        algebra = self.algebra = loop.algebra
        self.variables = loop.variables(settling=False)
        self.instead: dict[Node, Node] = {}
        # The errors put into a user's lines are of mixed sign, so they may partly cancel.
        self.accepted = ACCEPTED_ROUNDOFF / (4 if loop.runs[0].block.resolved.lines else 1)
        plain, shadow = (
            [
                S
                for run in loop.runs
                if run.is_shadow == wanted
                for S in run.stepper.innovation_variances
            ]
            for wanted in (False, True)
        )
        algebra.section("NaN for good, once the gains of the two runs have differed grossly")
        call, limit = algebra.graph.call, algebra.number(SATURATED * PERTURBATION)
        pairs = zip(plain, shadow, strict=True)
        checks = [call("require", S * limit - call("abs", S - twin)) for S, twin in pairs]
        self.lost = add([algebra.graph.zero, *checks])
        if not self.lost.is_zero:
            self.variables.append(accumulator(algebra, "gain_is_lost", self.lost))
            self.lost = self.variables[-1].following

    def error(self, output: Output, at_start: bool) -> Node:
        algebra, graph, name = self.algebra, self.algebra.graph, output.name
        assert output.shadow
        # The shadow's errors are PERTURBATION times those of rounding.
        error = graph.call("abs", output.value - output.shadow) * graph.number(1 / PERTURBATION)
        if at_start or error.is_zero:
            return error if at_start else self.lost
        algebra.named(name + "_gap", error)
        scale = algebra.named(name + "_scale", graph.call("abs", output.scale))
        relative = error * graph.call("pivot", scale + error, graph.number(sys.float_info.min))
        self.variables.append(
            earlier := accumulator(algebra, name + "_roundoff", relative, _MEMORY)
        )
        return error + earlier.node * graph.number(_MEMORY) * scale + self.lost


def accumulator(algebra: Unrolled, name: str, value: Node, memory: float = 1) -> Variable:
    """A sum of `value` over the steps, in which each step multiplies the past by `memory`."""
    node = algebra.named(name, algebra.graph.node("variable", value=(memory, value.index)))
    following = algebra.named(name + "_next", node * algebra.number(memory) + value)
    return Variable(node, algebra.graph.zero, following)
