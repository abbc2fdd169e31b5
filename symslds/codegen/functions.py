"""Cut a graph into the functions that a module prints.

The shadow run calls the same functions as the plain one. So a function ends wherever that run puts
an error in, and the error is added before the next one starts.
"""

from __future__ import annotations

from bisect import insort
from collections import defaultdict
from collections.abc import Container, Iterable, Mapping
from dataclasses import dataclass, field

from symslds.codegen.graph import LEAVES, Node, needed
from symslds.codegen.naming import STAGES, Naming

# A place, and the value to put there. The place is a variable, a slot, or a node that is kept.
Store = tuple[Node, Node]
_FREE = (*LEAVES, "table", "negate", "copy", "transpose", "entry", "matrix", "zeros", "identity")


@dataclass(frozen=True)
class Variable:
    """What a loop carries: `node` starts as `first`, and becomes `following` after each pass."""

    node: Node
    first: Node
    following: Node


@dataclass
class Procedure:
    """One printed function. From `inputs` it computes `nodes`, and then it makes its `stores`.

    `exports` are those of its nodes that later functions read. One that `puts_errors_in` is for the
    shadow run alone. One that `is_verbatim` has a line for each name, and for nothing else.
    """

    name: str
    summary: str
    inputs: list[Node]
    nodes: list[Node]
    stores: list[Store]
    exports: list[Node] = field(default_factory=list)
    puts_errors_in: bool = False
    is_verbatim: bool = False

    @property
    def operations(self) -> int:
        return sum(map(operations, self.nodes))


@dataclass(frozen=True)
class Routine:
    """Functions to call in turn. In a loop they take the `state`, and the last gives the next."""

    name: str
    summary: str
    procedures: list[Procedure]
    state: list[Node] | None = None

    def run(self, shadow: bool) -> list[Procedure]:
        return [one for one in self.procedures if shadow or not one.puts_errors_in]


@dataclass
class Cutter:
    """Makes routines in the order in which they run. `errors` is what the shadow run adds to nodes.

    A function computes up to `longest` nodes. The constants in `kept` outlive their routine.
    """

    naming: Naming
    errors: Mapping[Node, Node]
    longest: int
    kept: set[Node] = field(default_factory=set)
    _made: list[Procedure] = field(default_factory=list)
    _homes: dict[Node, Procedure] = field(default_factory=dict)

    def routine(
        self,
        name: str,
        summary: str,
        stores: list[Store],
        state: list[Node] | None = None,
        keep: Iterable[Node] = (),
    ) -> Routine:
        """`keep` are constants to compute here for later routines."""
        keep = [node for node in keep if node not in self.kept]
        nodes = needed([*(value for _, value in stores), *keep], self.kept)
        leaves = state or [] if self._made else [n for n in self.errors if n.operation in LEAVES]
        leaves = [leaf for leaf in leaves if leaf.moves == (state is not None)]
        parts = self._parts(
            [n for n in nodes if n.operation not in LEAVES and (n.moves or not state)]
        )
        known, procedures = set(self.kept), self._error_procedures(leaves, self.kept)
        for index, (stage, part) in enumerate(parts):
            title = name, summary
            if len(parts) > 1:
                title = f"{name}_{stage}" if name != "step" else stage, STAGES[stage]
            # A sign or a transpose costs less to take again than to pass on.
            part = [
                n for n in part if n.operation not in ("negate", "transpose") or n in self.errors
            ]
            part += [node for node in keep if index == len(parts) - 1 and node not in known]
            own_stores = stores if index == len(parts) - 1 else []
            procedures.append(self.procedure(*title, own_stores, part, known))
            self._homes |= dict.fromkeys(part, procedures[-1])
            known.update(part)
            procedures += self._error_procedures(part, known)
        self.kept.update(keep)
        return Routine(name, summary, procedures, state)

    def procedure(
        self,
        name: str,
        summary: str,
        stores: list[Store],
        part: Iterable[Node] = (),
        known: Container[Node] | None = None,
    ) -> Procedure:
        """A function that computes `part` and the stores, from the leaves and what is `known`."""
        values = [value for _, value in stores]
        nodes = needed([*values, *part], self.kept if known is None else known)
        nodes = [node for node in nodes if node.operation not in LEAVES]
        read = {*values, *(operand for node in nodes for operand in node.operands)} - {*nodes}
        inputs = sorted((node for node in read if not node.is_literal), key=lambda n: n.index)
        for node in inputs:
            if node in self._homes and node not in self._homes[node].exports:
                insort(self._homes[node].exports, node, key=lambda node: node.index)
        count = sum(one.name.rstrip("_0123456789") == name for one in self._made)
        name += f"_{count + 1}" if count else ""
        self._made.append(Procedure(name, summary, inputs, nodes, stores))
        return self._made[-1]

    def _parts(self, nodes: list[Node]) -> list[tuple[str, list[Node]]]:
        """The nodes of each function, and the stage that names it. Errors never follow the last."""
        levels: dict[Node, tuple[int, int]] = {}
        by_level = defaultdict(list)
        for node in nodes:
            ready = [
                (levels[o][0], levels[o][1] + (o in self.errors))
                for o in node.operands
                if o in levels
            ]
            levels[node] = max([(self.naming.stage(node), 0), *ready])
            by_level[levels[node]].append(node)
        parts: list[tuple[str, list[Node]]] = []
        part: list[Node] = []
        for (stage, _), more in sorted(by_level.items()):
            part += more
            has_errors = any(node in self.errors for node in more)
            while len(part) > self.longest or (part and has_errors):
                parts.append(([*STAGES][stage], part[: self.longest]))
                part = part[self.longest :]
        return [*parts, ([*STAGES][-1], part)]

    def _error_procedures(self, nodes: list[Node], known: set[Node]) -> list[Procedure]:
        stores = [
            (node, node.graph.node("+", node, self.errors[node], shape=node.shape))
            for node in nodes
            if node in self.errors
        ]
        if not stores:
            return []
        readable = {n for n in known if n.shape or n in self.errors or self.naming.name(n)}
        summary = "For the shadow run: errors that are larger than rounding could make them."
        procedure = self.procedure("put_errors_in", summary, stores, known=readable)
        procedure.puts_errors_in = True
        return [procedure]


def live(roots: list[Node], variables: Iterable[Variable]) -> list[Node]:
    """All that the roots are computed from, over any number of passes; operands first."""
    carried = {variable.node: variable for variable in variables}
    reached: set[Node] = set()
    while new := needed(roots, reached):
        reached.update(new)
        met = [carried[node] for node in new if node in carried]
        roots = [node for variable in met for node in (variable.first, variable.following)]
    return sorted(reached, key=lambda node: node.index)


def operations(node: Node) -> int:
    if node.operation in _FREE:
        return 0
    if node.operation == "@":
        return node.size * (2 * node.operands[0].shape[1] - 1)
    if node.operation == "gain":
        states, sensors = node.shape
        return node.size * (12 * states + 4 * sensors)
    return node.size
