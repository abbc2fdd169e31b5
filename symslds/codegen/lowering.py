"""Lower the recursion for one model to the functions of a module."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

from symslds.codegen.algebras import Unrolled, Whole
from symslds.codegen.factoring import factor_step
from symslds.codegen.functions import Cutter, Store, Variable, live, operations
from symslds.codegen.graph import LEAVES, Node, TooLarge, needed
from symslds.codegen.loop import Loop, build_loop
from symslds.codegen.module import Listing, Style
from symslds.codegen.naming import identifiers
from symslds.codegen.ranges import range_procedures
from symslds.codegen.step import BlockStep
from symslds.derivation import equations as d
from symslds.derivation.entrywise import numbered
from symslds.model.blocks import Block
from symslds.support.errors import SymsldsError
from symslds.support.tolerances import ACCEPTED_ROUNDOFF, ACCURACY

_MOST_OPERATIONS = 200_000


@dataclass(frozen=True)
class SplitModel:
    """`parameters` gives each one's position. The names are those of the whole system and error."""

    blocks: list[Block]
    parameters: Mapping[str, int]
    state_names: tuple[str, ...] | None
    entry_names: tuple[str, ...] | None

    @property
    def is_scalar(self) -> bool:
        own = self.blocks[0].resolved.lines
        return self.largest == 1 and (not own or own.size == 1)

    @property
    def largest(self) -> int:
        return max(max(block.resolved.tracks.shape) for block in self.blocks)


def lower(model: SplitModel, moments: bool, style: Style) -> Listing:
    """With `moments`, the biases and variances are reported beside the MSE."""

    def attempt(kind: type[Unrolled], nodes: int) -> Loop | None:
        def steps() -> Iterator[BlockStep]:
            algebra = kind(model.parameters, nodes)
            return (_block_step(model, block, algebra) for block in model.blocks)

        try:
            return build_loop(steps, moments)
        except TooLarge:
            return None

    if model.is_scalar:
        loop = attempt(Unrolled, _MOST_OPERATIONS)
    else:
        may_unroll = 4 * model.largest**2 <= style.unroll
        loop = attempt(Unrolled, 6 * style.unroll) if may_unroll else None
        step = live(loop.report, loop.variables) if loop else []
        if not loop or sum(operations(node) for node in step if node.moves) > style.unroll:
            loop = attempt(Whole, _MOST_OPERATIONS)
    if loop is None:
        limit = f"the module would have over {_MOST_OPERATIONS:,} operations, which is the limit"
        raise SymsldsError(limit + "; use compare")
    loop.algebra.graph.budget = float("inf")
    return _listing(loop, style, style.for_speed and model.is_scalar and not moments)


def _block_step(model: SplitModel, block: Block, algebra: Unrolled) -> BlockStep:
    """With suffixes that name the block's states, and the entries of its error."""
    one_of_many = len(model.blocks) > 1

    def suffixes(size: int, names: tuple[str, ...] | None) -> list[str]:
        places = block.copies[0] if block.resolved.goes_by_coordinate else range(size)
        if names:
            return identifiers((names[place][:16] for place in places), "_")
        return [f"_{place}" for place in places] if one_of_many else numbered(size)

    entries = suffixes(block.resolved.weights.shape[0], model.entry_names)
    states = suffixes(block.resolved.tracks.shape[1], model.state_names)
    return BlockStep(block, algebra, {d.z: states, d.k: entries})


def _listing(loop: Loop, style: Style, may_rearrange: bool) -> Listing:
    algebra, graph, lines = loop.algebra, loop.algebra.graph, loop.steps[0].resolved.lines
    variables = _needed_variables(loop.report, loop.variables)
    first_report, report, outputs = loop.first_report, loop.report, len(loop.report)
    # The bound holds for the Riccati recursion. It knows nothing of what a user's lines carry, or
    # of how far a steady gain is from its limit.
    is_bounded = False
    if may_rearrange and not (loop.gains or (lines and lines.step_program.carried)):
        algebra.section("A bound on round-off: the same sums, with every term made positive")
        bound = algebra.bound()
        if not style.plain and (carried := bound.carried(variables)) is not None:
            is_bounded, variables = True, variables + carried
            first_report, report = (
                [mse, bound.magnitude(mse)] for (mse,) in (first_report, report)
            )
        if is_bounded or style.plain:
            algebra.section("The step, with its constants collected")
            gains = [node for step in loop.steps for node in step.gains]
            results = [*(variable.following for variable in variables), *report]
            instead = factor_step(list(dict.fromkeys(results)), gains, algebra.naming)
            variables = [replace(v, following=instead[v.following]) for v in variables]
            report = [instead[node] for node in report]
    has_shadow, errors = not (style.plain or is_bounded), {}
    if has_shadow:
        watched = dict.fromkeys(S for s in loop.steps for S in s.innovation_variances if S.moves)
        first_report, report = first_report + [graph.one] * len(watched), [*report, *watched]
        errors = algebra.errors(live([*report, *loop.gains], loop.variables + loop.settling))
        variables = _needed_variables([*report, *errors.values()], loop.variables)
    cutter, routines = Cutter(algebra.naming, errors, style.longest), []

    def add_loop(names: tuple[str, str], carried: list[Variable], *reports: list[Store]) -> None:
        moves = [(v.node, _copy_of_variable(v.following)) for v in carried]
        moves += [(slot, _copy_of_variable(value)) for slot, value in reports[1]]
        keep = _constants_to_keep(needed(value for _, value in moves), cutter, may_rearrange)
        starts = [(v.node, v.first) for v in carried] + reports[0]
        routines.append(cutter.routine(names[0], _SUMMARIES[names[0]], starts, None, keep))
        state = [variable.node for variable in carried]
        routines.append(cutter.routine(names[1], _SUMMARIES[names[1]], moves, state))

    if loop.gains:
        settling = _needed_variables([*loop.gains, *errors.values()], loop.settling)
        add_loop(("steady_start", "steady_step"), settling, [], graph.slots("gains", loop.gains))
    reports = (graph.slots("report", values) for values in (first_report, report))
    add_loop(("start", "step"), variables, *reports)
    tables = [matrix for matrix in algebra.read if matrix.per_step]
    ends = [len(matrix.entries) + (matrix.key == "transition") for matrix in tables]
    checks = [] if style.plain else range_procedures(algebra, cutter)
    if not style.plain:
        summary = "For the MSE and each entry, a variance that is zero on the model's own scale."
        floors = graph.slots("floors", loop.negligible_variances())
        checks.append(cutter.procedure("negligible", summary, floors))
    return Listing(
        algebra.naming,
        routines,
        checks,
        outputs=outputs,
        has_shadow=has_shadow,
        # A bound needs no allowance for chance. The errors put into a user's lines are of mixed
        # sign, so they may partly cancel.
        accepted=ACCURACY if is_bounded else ACCEPTED_ROUNDOFF / (4 if lines else 1),
        # A gain may pause on its way, as a seasonal model's does at every other step. But once it
        # has been constant for 2k + 2 steps in a row it is constant for ever.
        patience=2 * max(step.k for step in loop.steps) + 2,
        last_step=min(ends, default=None),
    )


_SUMMARIES = {
    "start": "The model's constants, and the state and the report at step 0.",
    "step": "From the state before step n, the state after it and its report.",
    "steady_start": "The model's constants, and the covariance that the steady gain starts from.",
    "steady_step": "One step of the filter's own covariance towards its limit, and the gain.",
}


def _constants_to_keep(used: list[Node], cutter: Cutter, is_rearranged: bool) -> list[Node]:
    """Those that are computed before the loop. Any other reads better where it is used."""
    keep = [node for node in used if node in cutter.naming.names or node in cutter.errors]
    for node in used:
        operands = [operand.unsigned()[1] for operand in node.operands if node.moves]
        if node.shape:
            keep += operands
        elif is_rearranged:  # its collected coefficients, unless they are as short as a**2
            keep += [one for one in operands if any(part.operands for part in one.operands)]
    return [n for n in dict.fromkeys(keep) if not n.moves and n.operation not in LEAVES]


def _needed_variables(roots: list[Node], variables: list[Variable]) -> list[Variable]:
    used = set(live(roots, variables))
    return [variable for variable in dict.fromkeys(variables) if variable.node in used]


def _copy_of_variable(value: Node) -> Node:
    """A variable's old value must be read before any is overwritten."""
    is_variable = value.operation == "variable"
    return value.graph.node("copy", value, shape=value.shape) if is_variable else value
