"""Lower the recursion for one model to a program.

The loop's variables are found optimistically: assume that nothing ever changes, take a step, and
split what did. What survives is known for every step: zeros, a law that stays put, equal moments.
"""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from symslds.codegen.algebras import Unrolled, Whole
from symslds.codegen.graph import Node, TooLarge, needed
from symslds.codegen.program import Program, Variable
from symslds.derivation import equations as d
from symslds.derivation.determinants import add
from symslds.derivation.specialised import COVARIANCES, Moments, Specialised, State
from symslds.model.blocks import Block
from symslds.support.errors import SymsldsError

_MOST_NODES = 200_000
# Each variable's stand-in: the first that always equals it, or None if it never changes.
Partition = dict[str, str | None]


@dataclass(frozen=True)
class Lowered:
    """`last_step` is where a `per_step` table ends."""

    program: Program
    last_step: int | None


def lower(
    blocks: list[Block], parameters: Mapping[str, int], moments: bool, unroll: int
) -> Lowered:
    """The outputs are the MSE and, with `moments`, each block's biases and then their variances.

    Entries are unrolled if that takes at most `unroll` operations a step.
    """
    scalar = all(max(block.design.tracks.shape) == 1 for block in blocks)
    attempts = [(Unrolled, 6 * unroll), (Unrolled if scalar else Whole, _MOST_NODES)]
    for kind, budget in attempts[
        any(block.design.tracks.shape[1] ** 2 > unroll / 4 for block in blocks) :
    ]:
        try:
            lowered = _optimistic(blocks, parameters, moments, kind, budget)
        except TooLarge:
            continue
        if budget == _MOST_NODES or lowered.program.operations <= unroll:
            return lowered
    raise SymsldsError(
        f"the module would have over {_MOST_NODES:,} operations, which is the limit; use compare"
    )


def _optimistic(
    blocks: list[Block],
    parameters: Mapping[str, int],
    moments: bool,
    kind: type[Unrolled],
    budget: int,
) -> Lowered:
    partition: Partition = {}
    while True:
        attempt = _Attempt(blocks, kind(parameters, budget), partition, moments)
        refined = attempt.refined()
        if refined == partition:
            return Lowered(attempt.program(), attempt.algebra.last_step)
        partition = refined


def _slots(prefix: str, state: State) -> Iterator[tuple[str, Node]]:
    for name, value in state.items():
        if isinstance(value, Node):
            yield prefix + name, value
        else:
            for (row, column), node in np.ndenumerate(value):
                yield prefix + name + f"_{row}_{column}" * (value.size > 1), node


class _Attempt:
    """One step of every block, assuming `partition`."""

    def __init__(
        self, blocks: list[Block], algebra: Unrolled, partition: Partition, moments: bool
    ) -> None:
        self.algebra, self.graph, self.partition = algebra, algebra.graph, partition
        self.first: dict[str, Node] = {}
        self.following: dict[str, Node] = {}
        self.settling: list[Variable] = []
        self.changes: list[Node] = []
        starts, ends = [], []
        for index, block in enumerate(blocks):
            system = Specialised(block, algebra)
            prefix = f"x{index}_" * (len(blocks) > 1)
            start = system.first_moments()
            if not moments and _raw_is_safe(block):
                start = _raw(start, system)
            state = system.start(start)
            self.first.update(_slots(prefix, state))
            following, end = system.step(
                self._carried(prefix, state), self._steady_gains(system, prefix)
            )
            self.following.update(_slots(prefix, following))
            starts.append((system, start))
            ends.append((system, end))

        algebra.section("The outputs")
        initial, outputs = (self._outputs(blocks, found, moments) for found in (starts, ends))
        self.change = self._settling_change()
        now, later = list(algebra.guards), list(algebra.later_guards)
        timed = [g for g in now if any(n.operation in ("step", "table") for n in needed([g]))]
        fixed = [g for g in now if g not in timed] + (
            [self.graph.call("require", -self.change)] if self.change else []
        )
        valid = algebra.named("valid", add([self.graph.zero, *fixed]))
        self.first["still_valid"] = valid
        still = add([self._carried("", {"still_valid": valid})["still_valid"], *timed])
        self.following["still_valid"] = add([still, *later])
        self.initial, self.outputs = [n + valid for n in initial], [n + still for n in outputs]

    def _carried(self, prefix: str, state: State) -> State:
        """The state with a variable in place of each entry that changes."""
        nodes = iter(
            self.graph.node("variable", shape=node.shape, value=name)
            if (name := self.partition.get(slot))
            else node
            for slot, node in _slots(prefix, state)
        )
        return {
            name: next(nodes)
            if isinstance(value, Node)
            else np.array([next(nodes) for _ in value.flat]).reshape(value.shape)
            for name, value in state.items()
        }

    def _steady_gains(self, system: Specialised, prefix: str) -> dict[int, Any]:
        algebra, gains = self.algebra, {}
        members = system.design.members[: len(system.members)]
        if all(member.gain != "steady" for member in members):
            return {}
        owns = system.long_run_models()
        for j, (member, label) in enumerate(zip(members, system.members, strict=True)):
            if member.gain == "steady":
                algebra.section(f"The steady gain of model {label[1:] or 1}")
                P0 = algebra.matrix(system.design.P0)
                first = {
                    "steady_P" + label: P0,
                    "steady_K" + label: algebra.zeros(system.k, system.sizes[d.m]),
                }
                self.partition = self.partition | {slot: slot for slot, _ in _slots(prefix, first)}
                carried = self._carried(prefix, first)
                P, gains[j] = carried.values()
                step = system.riccati(owns[j], P, "_steady" + label).__getitem__
                following = dict(zip(first, (step(d.P_next), step(d.K)), strict=True))
                columns = (
                    [node for _, node in _slots("", state)] for state in (carried, first, following)
                )
                self.settling += map(Variable, *columns)
                self.changes.append(
                    self._unsettled(system, (P0, P, step(d.P_next)), (gains[j], step(d.K)))
                )
        return gains

    def _unsettled(self, system: Specialised, P: tuple[Any, Any, Any], K: tuple[Any, Any]) -> Node:
        """0 once P or K has stopped changing. P is (first, last, next) and K (last, next)."""
        graph, entry, number = self.graph, self.algebra.entry, self.algebra.number

        def excess(changes: list[Node], size: Node) -> Node:
            moved = add(graph.call("abs", change) for change in changes)
            return graph.call("max", moved - size * number(1e-13), graph.zero)

        variances = ([entry(M, a, a) for M in P] for a in range(system.k))
        of_P = add(
            excess([new - old], new + first * number(1e-18)) for first, old, new in variances
        )
        gains = [[entry(M, *at) for M in K] for at in np.ndindex(system.k, system.sizes[d.m])]
        of_K = excess(
            [new - old for old, new in gains], add(graph.call("abs", new) for _, new in gains)
        )
        # A gain can pause for as many steps as there are states.
        wait = graph.node("variable", value=f"wait_{len(self.changes)}")
        self.settling.append(
            Variable(
                wait, number(2 * system.k + 2), graph.call("max", wait - graph.one, graph.zero)
            )
        )
        return graph.call("choose", of_P, of_K + wait, graph.zero)

    def _settling_change(self) -> Node | None:
        if not self.changes:
            return None
        change = self.graph.node("variable", value="change")
        self.settling.append(Variable(change, self.graph.one, add(self.changes)))
        return change

    def _outputs(
        self, blocks: list[Block], found: list[tuple[Specialised, Moments]], moments: bool
    ) -> list[Node]:
        terms: list[Node] = []
        biases: list[Node] = []
        variances: list[Node] = []
        for block, (system, end) in zip(blocks, found, strict=True):
            bias, variance = system.outputs(end)
            weights = self.algebra.scalars(block.design.weights)[:, 0] * self.algebra.number(
                len(block.copies)
            )
            terms += [w * (b * b + v) for w, b, v in zip(weights, bias, variance, strict=True)]
            biases, variances = biases + bias, variances + variance
        return [add(terms), *(biases + variances if moments else ())]

    def refined(self) -> Partition:
        leaders: dict[Hashable, str] = {}
        refined: Partition = {}
        for slot, first in self.first.items():
            before, following = self.partition.get(slot), self.following[slot]
            constant = before is None and following is first
            refined[slot] = (
                None if constant else leaders.setdefault((before, first, following), slot)
            )
        return refined

    def program(self) -> Program:
        variables = [
            Variable(
                self.graph.node("variable", shape=first.shape, value=slot),
                first,
                self.following[slot],
            )
            for slot, first in self.first.items()
            if self.partition[slot] == slot
        ]
        return Program(
            self.initial,
            self.outputs,
            variables,
            self.settling,
            self.change,
            self.algebra.names,
            self.algebra.sections,
        )


def _raw_is_safe(block: Block) -> bool:
    """Whether the MSE can come from raw second moments, which need no means, at no loss of digits.

    With no offsets they obey the covariance recursion. They cannot cancel for one state, nor by
    more than four digits if x0 is within 100 standard deviations of the origin.
    """
    truth, design = block.truth, block.design
    models = [*truth.modes.values(), *(member.model for member in design.members)]
    if any((offset.entries != 0).any() for model in models for offset in (model.b, model.d)):
        return False
    if max(design.tracks.shape) == 1:
        return True
    if truth.x0.formulas or truth.P0.formulas:
        return False
    x0, P0 = truth.x0.numbers({})[0], truth.P0.numbers({})[0]
    return bool(np.abs(x0).max() < 1e100 and np.linalg.eigvalsh(P0 - x0 @ x0.T / 1e4)[0] >= 0)


def _raw(moments: Moments, system: Specialised) -> Moments:
    means = {"mx": system.algebra.zeros(system.z, 1), "me": system.algebra.zeros(system.k, 1)}
    return means | {
        name: moments[name] + moments[u] @ moments[v].T for name, (u, v) in COVARIANCES.items()
    }
