"""Find the variables of a recursion's loop, and build one pass of it.

They are found optimistically: assume that nothing ever changes, take a step, and split what did.
What survives is known for every step: zeros, probabilities that stay put, equal moments.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator

import numpy as np

from symslds.codegen.algebras import Nodes
from symslds.codegen.functions import Variable
from symslds.codegen.graph import Node
from symslds.codegen.step import BlockStep
from symslds.derivation import equations as d
from symslds.derivation.determinants import add
from symslds.derivation.gain_rules import State
from symslds.derivation.model_in_algebra import title_end
from symslds.derivation.specialised import COVARIANCES, Moments
from symslds.model.blocks import Block
from symslds.model.mode import Linear
from symslds.support.tolerances import NEGLIGIBLE_VARIANCE

# One carried number or matrix: the block's position, the name in its state, and the entry.
Carried = tuple[int, str, tuple[int, ...]]
# Each one's stand-in: the first that always equals it, or None if it never changes.
Partition = dict[Carried, Carried | None]
# Raw moments are used only if x0 is within this many standard deviations of the origin.
_NEAR_ORIGIN = 10


def build_loop(steps: Callable[[], Iterable[BlockStep]], moments: bool) -> "Loop":
    """`steps` makes them afresh, in a new graph. Without `moments`, only the MSE is wanted."""
    partition: Partition = {}
    while True:
        loop = Loop(list(steps()), partition, moments)
        refined = loop.refine()
        if refined == partition:
            return loop
        partition = refined


class Loop:
    """One step of every block, assuming `partition`.

    A `report` is the MSE and, with `moments`, the blocks' biases and then their variances. `gains`
    are the entries of the steady gains, in a loop of their own that runs first.
    """

    def __init__(self, steps: list[BlockStep], partition: Partition, moments: bool) -> None:
        self.steps, self.partition, self.moments = steps, partition, moments
        algebra = self.algebra = steps[0].algebra
        self.first: dict[Carried, Node] = {}
        self.following: dict[Carried, Node] = {}
        self.settles: set[Carried] = set()
        self.gains: list[Node] = []
        starts, ends = [], []
        for position, step in enumerate(steps):
            algebra.stage("matrices")
            algebra.section("The model's matrices")
            for mode in step.models:
                step.model(mode)
            algebra.section("The moments at step 0")
            start = step.first_moments()
            if not moments and raw_moments_serve(step.block):
                start = _raw_moments(start, step)
            start = {key: step.named(key + "_start", M, d.MOMENTS[key]) for key, M in start.items()}
            state = self._carry(position, step, step.start(start))
            algebra.section("The filter's gain")
            following, end = step.step(state, self._steady_gains(position, step))
            self.following.update(_entries(position, following))
            starts.append(start)
            ends.append(end)
        self.first_report, self.report = self._report(starts, "_start"), self._report(ends, "")

    @property
    def variables(self) -> list[Variable]:
        return self._variables(key for key in self.first if key not in self.settles)

    @property
    def settling(self) -> list[Variable]:
        return self._variables(key for key in self.first if key in self.settles)

    def refine(self) -> Partition:
        leaders: dict[Hashable, Carried] = {}
        refined: Partition = {}
        for key, first in self.first.items():
            before, following = self.partition.get(key), self.following[key]
            if before is None and following is first:
                refined[key] = None
            else:
                alike = before, first, following, key in self.settles
                refined[key] = leaders.setdefault(alike, key)
        return refined

    def negligible_variances(self) -> list[Node]:
        """What is zero for the MSE and, with `moments`, for each entry of the error."""
        self.algebra.section("")
        floors = [
            self.algebra.named_scalar("negligible" + suffix, _negligible_variance(step, a))
            for step in self.steps
            for a, suffix in enumerate(step.axes[d.k])
        ]
        return [self._weighted_sum(floors), *(floors if self.moments else [])]

    def _report(self, moments: list[Moments], when: str) -> list[Node]:
        self.algebra.section("")
        pairs = [step.outputs(M) for step, M in zip(self.steps, moments, strict=True)]
        biases, variances = ([node for pair in pairs for node in pair[half]] for half in (0, 1))
        squares = [bias * bias + variance for bias, variance in zip(biases, variances, strict=True)]
        mse = self.algebra.named("mse" + when, self._weighted_sum(squares))
        return [mse, *biases, *variances] if self.moments else [mse]

    def _weighted_sum(self, values: list[Node]) -> Node:
        weights = [
            weight * self.algebra.number(len(step.block.copies))
            for step in self.steps
            for weight in self.algebra.scalars(step.resolved.weights)[:, 0]
        ]
        return add(weight * value for weight, value in zip(weights, values, strict=True))

    def _variables(self, keys: Iterable[Carried]) -> list[Variable]:
        return [
            Variable(self._variable(key, self.first[key]), self.first[key], self.following[key])
            for key in keys
            if self.partition[key] == key
        ]

    def _variable(self, key: Carried, first: Node) -> Node:
        leader = self.partition.get(key)
        return first.graph.node("variable", shape=first.shape, value=leader) if leader else first

    def _carry(self, position: int, step: BlockStep, first: State) -> State:
        """The state with a variable in place of each entry that changes."""
        self.first.update(_entries(position, first))
        variables = {
            name: [self._variable(*entry) for entry in _entries(position, {name: value})]
            for name, value in first.items()
        }
        state = {}
        for name, nodes in variables.items():
            # A moment that is the same in every mode bears the name of none.
            moment = name.partition("_")[0]
            others = (variables[key] for key in variables if key.partition("_")[0] == moment)
            is_pooled = moment in d.MOMENTS and all(other == nodes for other in others)
            shown = moment if is_pooled else name
            if isinstance(first[name], Node):
                state[name] = step.algebra.named(shown, nodes[0])
            else:
                entries = np.array(nodes).reshape(first[name].shape)
                state[name] = step.named(shown, entries, step.like(name))
        return state

    def _steady_gains(self, position: int, step: BlockStep) -> dict[int, Nodes]:
        members = step.resolved.members[: len(step.members)]
        steady = [j for j, member in enumerate(members) if member.gain == "steady"]
        models = step.long_run_models() if steady else []
        return {j: self._steady_gain(position, step, models[j], step.members[j]) for j in steady}

    def _steady_gain(self, position: int, step: BlockStep, own: Linear[Nodes], label: str) -> Nodes:
        """The driver iterates the filter's own covariance until `gains` are constant."""
        algebra, graph, name = step.algebra, step.algebra.graph, "P_steady" + label
        algebra.section("The steady gain" + title_end("for model", label))
        (P,) = self._carry(position, step, {name: algebra.matrix(step.resolved.P0)}).values()
        if any(node.moves for node in np.ravel(P)):
            algebra.inflate(P)
        values = step.covariance_step(own, P, "_steady" + label)
        following = dict(_entries(position, {name: values[d.P_next]}))
        self.following |= following
        self.settles.update(following)
        algebra.stage("matrices")
        K = np.empty(values[d.K].shape, dtype=object)
        for place in np.ndindex(K.shape):
            K[place] = entry = algebra.entry(values[d.K], *place)
            if entry.moves:
                self.gains += [] if entry in self.gains else [entry]
                slot = graph.node("slot", value=("gains", self.gains.index(entry)))
                K[place] = graph.node("copy", slot)
        return step.named("K" + label, algebra.from_entries("K" + label, K), d.K)


def _negligible_variance(step: BlockStep, entry: int) -> Node:
    """A variance that is zero on this entry's scale, by which to judge what is left of a true zero.

    The scale is finer than each variance that the filter's noises give the entry, through Q or
    through a sensor.
    """
    algebra, graph = step.algebra, step.algebra.graph

    def inverse(variance: Node) -> Node:
        return graph.call("pivot", variance, graph.zero)

    precisions = [graph.zero]
    for member in step.resolved.members:
        H, R, Q = map(algebra.entries, (member.model.H, member.model.R, member.model.Q))
        if entry >= len(Q):  # an output of a filter's lines, which is not in its model
            continue
        precisions += [h * h * inverse(r) for h, r in zip(H[:, entry], R.diagonal(), strict=True)]
        precisions.append(inverse(Q[entry, entry]))
    precision = add(term for term in dict.fromkeys(precisions) if not term.moves)
    return graph.constant("NEGLIGIBLE_VARIANCE", NEGLIGIBLE_VARIANCE) * inverse(precision)


def _entries(position: int, state: State) -> Iterator[tuple[Carried, Node]]:
    for name, value in state.items():
        entries = [((), value)] if isinstance(value, Node) else np.ndenumerate(value)
        yield from (((position, name, place), node) for place, node in entries)


def raw_moments_serve(block: Block) -> bool:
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


def _raw_moments(moments: Moments, step: BlockStep) -> Moments:
    means = {name: step.algebra.zeros(*moments[name].shape) for name in d.MIXTURE_MEANS}
    return means | {
        name: add([moments[name], moments[u] @ moments[v].T])
        for name, (u, v) in COVARIANCES.items()
    }
