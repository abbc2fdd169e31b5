"""What the printers get: loops over nodes, and the order in which to compute them."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field

from symslds.codegen.graph import Node, needed

LEAVES = ("number", "parameter", "step", "variable")
_FREE = (*LEAVES, "table", "negate", "transpose", "entry", "matrix", "zeros", "identity")


@dataclass(frozen=True)
class Variable:
    """What a loop carries: `node` starts as `first`, and becomes `following` after each pass."""

    node: Node
    first: Node
    following: Node


@dataclass
class Naming:
    """A node in `names` always gets a line of its own; one in `hints` only if it needs one.

    Each of `sections` is a title, and the index of the first node that it covers.
    """

    names: dict[Node, str] = field(default_factory=dict)
    hints: dict[Node, str] = field(default_factory=dict)
    sections: list[tuple[int, str]] = field(default_factory=list)


@dataclass
class Program:
    """Compute `initial`; then at each step compute `outputs` and move the `variables` on.

    Before that, the `settling` variables are moved on while `unsettled` is positive, for at most
    `settle_steps`; they find steady gains. A formula has only `initial`.
    """

    naming: Naming
    initial: list[Node]
    outputs: list[Node] = field(default_factory=list)
    variables: list[Variable] = field(default_factory=list)
    settling: list[Variable] = field(default_factory=list)
    unsettled: Node | None = None
    settle_steps: int = 100_000

    def __post_init__(self) -> None:
        """Drop the variables that no output depends on, and sort the work into phases."""
        self.nodes = live([*self.initial, *self.outputs], [*self.variables, *self.settling])
        kept = set(self.nodes)
        self.variables = [
            variable for variable in dict.fromkeys(self.variables) if variable.node in kept
        ]
        self.settling = [variable for variable in self.settling if variable.node in kept]

        carried = {variable.node for variable in self.variables}
        timed = [node for node in self.nodes if node.operation in ("step", "table")]
        self.stepping = self.depending_on([*timed, *carried])
        readers = [node for node in self.nodes if not carried.isdisjoint(node.operands)]
        every_step = needed([*carried, *readers, *(v.following for v in self.variables)])
        late = self.depending_on(variable.node for variable in self.settling) - self.stepping
        in_settling = late.intersection(needed(v.following for v in self.settling))
        self._phases = (
            dict.fromkeys(late, "after")
            | dict.fromkeys(in_settling, "settle")
            | dict.fromkeys(self.stepping, "output")
            | dict.fromkeys(self.stepping.intersection(every_step), "step")
        )

    def phase(self, node: Node) -> str:
        """When it is computed.

        That is "before" the loops, in the "settle" loop or "after" it, at each "step", or only
        at a step whose "output" is kept.
        """
        return self._phases.get(node, "before")

    def having(self, operation: str) -> list[Node]:
        return [node for node in self.nodes if node.operation == operation]

    @property
    def largest_matrix(self) -> int:
        """Its number of entries, or 0 if the program has only scalars."""
        return max((size(node) for node in self.nodes if node.shape), default=0)

    @property
    def operations(self) -> int:
        """Floating-point operations in one step, or in the whole of a formula."""
        return sum(map(_operations, self.stepping if self.outputs else self.nodes))

    def depending_on(self, seeds: Iterable[Node]) -> set[Node]:
        """The seeds, and all that is computed from them within one pass."""
        reached = set(seeds)
        for node in self.nodes:
            if not reached.isdisjoint(node.operands):
                reached.add(node)
        return reached


def live(roots: list[Node], variables: Iterable[Variable]) -> list[Node]:
    """All that the roots are computed from, over any number of passes; operands first."""
    carried = {variable.node: variable for variable in variables}
    reached: set[Node] = set()
    while new := needed(roots, reached):
        reached.update(new)
        met = [carried[node] for node in new if node in carried]
        roots = [node for variable in met for node in (variable.first, variable.following)]
    return sorted(reached, key=lambda node: node.index)


def size(node: Node) -> int:
    return node.shape[0] * node.shape[1] if node.shape else 1


def _operations(node: Node) -> int:
    if node.operation in _FREE:
        return 0
    if node.operation == "@":
        return size(node) * (2 * node.operands[0].shape[1] - 1)
    if node.operation == "gain":
        states, sensors = node.shape
        return size(node) * (12 * states + 4 * sensors)
    return size(node)
