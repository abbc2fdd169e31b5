"""Find the variables of a recursion's loop, and build one pass of it.

They are found optimistically: assume that nothing ever changes, take a step, and split what did.
What survives is known for every step: zeros, probabilities that stay put, equal moments.
"""

import sys
from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from symslds.codegen.algebras import Unrolled
from symslds.codegen.graph import Node
from symslds.codegen.program import Variable
from symslds.codegen.stepper import Stepper
from symslds.derivation import equations as d
from symslds.derivation.determinants import add
from symslds.derivation.gain_rules import State
from symslds.derivation.specialised import COVARIANCES, Moments
from symslds.model.blocks import Block
from symslds.support.tolerances import CONVERGED

# One carried number or matrix: the stepper's position, the name in its state, and the entry.
Slot = tuple[int, str, tuple[int, ...]]
# Each slot's stand-in: the first that always equals it, or None if it never changes.
Partition = dict[Slot, Slot | None]
# Raw moments are used only if x0 is within this many standard deviations of the origin.
_NEAR_ORIGIN = 10


@dataclass(frozen=True)
class Run:
    """One block in the plain or the shadow run, with its moments at step 0 and after a step."""

    block: Block
    stepper: Stepper
    start: Moments
    end: Moments

    @property
    def is_shadow(self) -> bool:
        return self.stepper.algebra.is_shadow


def build_loop(steppers: Callable[[], Iterable[tuple[Block, Stepper]]], means: bool) -> "Loop":
    """`steppers` makes them afresh, in a new graph. Without `means`, only the MSE is wanted."""
    partition: Partition = {}
    while True:
        loop = Loop(steppers(), partition, means)
        refined = loop.refined()
        if refined == partition:
            return loop
        partition = refined


class Loop:
    """One step of every block, assuming `partition`.

    `waits` count down the steps for which each steady gain must yet stay constant.
    """

    def __init__(
        self, steppers: Iterable[tuple[Block, Stepper]], partition: Partition, means: bool
    ) -> None:
        self.partition = partition
        self.first: dict[Slot, Node] = {}
        self.following: dict[Slot, Node] = {}
        self.settles: set[Slot] = set()
        self.waits: list[Node] = []
        self.runs = []
        for position, (block, stepper) in enumerate(steppers):
            stepper.algebra.section("The model's matrices")
            for mode in (*block.truth.modes.values(), *(m.model for m in block.resolved.members)):
                stepper.model(mode)
            stepper.algebra.section("The moments at step 0")
            start = stepper.first_moments()
            if not means and _raw_is_safe(block):
                start = _raw(start, stepper)
            start = {
                name: stepper.named(name + "_start", M, d.MOMENTS[name])
                for name, M in start.items()
            }
            state = self._carried(position, stepper, stepper.start(start))
            following, end = stepper.step(state, self._steady_gains(position, stepper))
            self.following.update(_slots(position, following))
            self.runs.append(Run(block, stepper, start, end))
        self.algebra: Unrolled = self.runs[0].stepper.algebra

    def variables(self, settling: bool) -> list[Variable]:
        return [
            Variable(self._variable(slot, first), first, self.following[slot])
            for slot, first in self.first.items()
            if self.partition[slot] == slot and (slot in self.settles) == settling
        ]

    def refined(self) -> Partition:
        leaders: dict[Hashable, Slot] = {}
        refined: Partition = {}
        for slot, first in self.first.items():
            before, following = self.partition.get(slot), self.following[slot]
            if before is None and following is first:
                refined[slot] = None
            else:
                alike = before, first, following, slot in self.settles
                refined[slot] = leaders.setdefault(alike, slot)
        return refined

    def _variable(self, slot: Slot, first: Node) -> Node:
        leader = self.partition.get(slot)
        return first.graph.node("variable", shape=first.shape, value=leader) if leader else first

    def _carried(self, position: int, stepper: Stepper, first: State) -> State:
        """The state with a variable in place of each entry that changes."""
        self.first.update(_slots(position, first))
        state = {}
        for name, value in first.items():
            nodes = [self._variable(*entry) for entry in _slots(position, {name: value})]
            if isinstance(value, Node):
                state[name] = stepper.algebra.named(name, nodes[0])
            else:
                like = stepper.like(name)
                state[name] = stepper.named(name, np.array(nodes).reshape(value.shape), like)
        return state

    def _steady_gains(self, position: int, stepper: Stepper) -> dict[int, Any]:
        members = stepper.resolved.members[: len(stepper.members)]
        steady = [j for j, member in enumerate(members) if member.gain == "steady"]
        models = stepper.long_run_models() if steady else []
        return {j: self._settled(position, stepper, models[j], stepper.members[j]) for j in steady}

    def _settled(self, position: int, stepper: Stepper, own: Any, label: str) -> Any:
        """Iterate the filter's own covariance until its gain is constant.

        A gain may pause on its way, as a seasonal model's does at every other step. But once it
        has been constant for 2k + 2 steps in a row it is constant for ever.
        """
        algebra, label = stepper.algebra, "_steady" + label
        call, number, zero = algebra.graph.call, algebra.number, algebra.graph.zero
        algebra.section("The steady gain" + label.replace("_steady", "").replace("_", " of model "))
        no_gain, patience = algebra.zeros(stepper.k, stepper.sizes[d.m]), number(2 * stepper.k + 2)
        first = {
            "P" + label: algebra.matrix(stepper.resolved.P0),
            "K" + label: no_gain,
            "K_peak" + label: no_gain,
            "wait" + label: patience,
        }
        P, K, peak, wait = self._carried(position, stepper, first).values()
        step = stepper.covariance_step(own, algebra.inflated(P), label + "_new")

        def positive_part(X: Any) -> Any:
            return (X + algebra.absolute(X)) * number(0.5)

        # Each entry is judged by its own size, so units do not matter. One that tends to 0 is
        # constant when its change is lost in the round-off of its peak.
        size = algebra.absolute(step[d.K])
        allowed = size * number(CONVERGED) + peak * number(4 * sys.float_info.epsilon)
        excess = algebra.total(positive_part(algebra.absolute(step[d.K] - K) - allowed))
        excess = algebra.named("excess_change" + label, excess)
        counted = call("choose", excess, patience, wait - algebra.graph.one) + call(
            "finite", excess
        )
        # What has settled is held, so that it does not depend on how long other points take.
        following = (
            algebra.selected(wait, step[d.P_next], P),
            algebra.selected(wait, step[d.K], K),
            peak + positive_part(size - peak),
            call("choose", wait, counted + call("finite", wait), zero),
        )
        slots = dict(_slots(position, dict(zip(first, following, strict=True))))
        self.following |= slots
        self.settles.update(slots)
        self.waits.append(following[-1])
        return K


def _slots(position: int, state: State) -> Iterator[tuple[Slot, Node]]:
    for name, value in state.items():
        entries = [((), value)] if isinstance(value, Node) else np.ndenumerate(value)
        yield from (((position, name, place), node) for place, node in entries)


def _raw_is_safe(block: Block) -> bool:
    """Whether the MSE may come from raw second moments, which need no means.

    With no offsets they obey the covariance recursion. They keep their digits for one state, or if
    the state starts near the origin.
    """
    truth, resolved = block.truth, block.resolved
    models = [*truth.modes.values(), *(member.model for member in resolved.members)]
    if any((offset.entries != 0).any() for model in models for offset in (model.b, model.d)):
        return False
    if resolved.lines and not resolved.lines.step_program.is_zero("c0"):
        return False
    if max(resolved.tracks.shape) == 1:
        return True
    if truth.x0.formulas or truth.P0.formulas or not resolved.x0.same_as(truth.x0):
        return False
    x0, P0 = truth.x0.numbers({})[0, :, 0], truth.P0.numbers({})[0]
    return bool((np.abs(x0) <= _NEAR_ORIGIN * np.sqrt(P0.diagonal())).all())


def _raw(moments: Moments, stepper: Stepper) -> Moments:
    means = {name: stepper.algebra.zeros(*moments[name].shape) for name in d.MIXTURE_MEANS}
    return means | {
        name: add([moments[name], moments[u] @ moments[v].T])
        for name, (u, v) in COVARIANCES.items()
    }
