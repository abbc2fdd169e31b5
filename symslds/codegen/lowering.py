"""Lower the recursion for one model to a program that checks its parameters and its round-off."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Literal

from symslds.codegen.algebras import Unrolled, Whole
from symslds.codegen.graph import Node, TooLarge
from symslds.codegen.loop import Loop, build_loop
from symslds.codegen.module import identifiers
from symslds.codegen.outputs import Output, outputs
from symslds.codegen.program import Program, Variable
from symslds.codegen.ranges import range_checks
from symslds.codegen.roundoff import Check, Shadowed, accumulator, bounded
from symslds.codegen.stepper import Stepper
from symslds.derivation import equations as d
from symslds.derivation.determinants import add
from symslds.derivation.entrywise import numbered
from symslds.model.blocks import Block
from symslds.support.errors import SymsldsError

_MOST_OPERATIONS = 200_000

# What a program gives at each step.
#   mse:         the MSE
#   moments:     the MSE, then each block's biases, then their variances
#   last, total: SUMMARY, of the MSE or of its sum from step 1
Wanted = Literal["mse", "moments", "last", "total"]
# The checked value; the same unchecked, and its round-off; and two checks, each 0 or NaN.
SUMMARY = ("value", "unchecked", "error", "in_range", "settled")


@dataclass(frozen=True)
class Style:
    """How a target likes its programs.

    Up to `unroll` operations a step, in each run, every entry is written out; the cost of a call or
    the time to compile sets that. With `factor`, a scalar step is rearranged for speed, and so
    loses some of the derivation's names.
    """

    unroll: int
    factor: bool = False


@dataclass(frozen=True)
class Problem:
    """`parameters` gives each one's position. The names are those of the whole system and error."""

    blocks: list[Block]
    parameters: Mapping[str, int]
    state_names: tuple[str, ...] | None
    entry_names: tuple[str, ...] | None


@dataclass(frozen=True)
class Lowered:
    """`ranges` is the function that `program` calls to check the parameters.

    `last_step` is where a `per_step` table ends.
    """

    program: Program
    ranges: Program | None
    last_step: int | None = None
    has_shadow: bool = False


def lower(problem: Problem, wanted: Wanted, style: Style) -> Lowered:
    def attempt(kind: type[Unrolled], nodes: int, shadow: bool) -> Lowered | None:
        def steppers() -> Iterator[tuple[Block, Stepper]]:
            algebra = kind(problem.parameters, nodes)
            yield from ((b, _stepper(problem, b, algebra)) for b in problem.blocks)
            # The check has room of its own, so a model that is too large is given up early.
            algebra.graph.budget *= 3
            if shadow:
                algebra = algebra.shadow()
                yield from ((b, _stepper(problem, b, algebra)) for b in problem.blocks)

        try:
            loop = build_loop(steppers, means=wanted == "moments")
            check = Shadowed(loop) if shadow else bounded(loop, style.factor)
            return _assembled(loop, check, wanted) if check else None
        except TooLarge:
            return None

    largest = max(max(block.resolved.tracks.shape) for block in problem.blocks)
    own = problem.blocks[0].resolved.lines
    if largest == 1 and (not own or own.size == 1):
        # The bound holds for the Riccati recursion, and not for whatever a user's lines carry.
        is_known = not (own and own.step_program.carried)
        lowered = attempt(Unrolled, _MOST_OPERATIONS, shadow=False) if is_known else None
        lowered = lowered or attempt(Unrolled, _MOST_OPERATIONS, shadow=True)
    else:
        may_unroll = 4 * largest**2 <= style.unroll
        lowered = attempt(Unrolled, 6 * style.unroll, shadow=True) if may_unroll else None
        if not lowered or lowered.program.operations > 2 * style.unroll:
            lowered = attempt(Whole, _MOST_OPERATIONS, shadow=True)
    if lowered is None:
        limit = f"the module would have over {_MOST_OPERATIONS:,} operations, which is the limit"
        raise SymsldsError(limit + "; use compare")
    return lowered


def _stepper(problem: Problem, block: Block, algebra: Unrolled) -> Stepper:
    """With suffixes that name the block's states, and the entries of its error."""
    one_of_many = len(problem.blocks) > 1

    def suffixes(size: int, names: tuple[str, ...] | None) -> list[str]:
        places = block.copies[0] if block.resolved.goes_by_coordinate else range(size)
        if names:
            return identifiers((names[place][:16] for place in places), "_")
        return [f"_{place}" for place in places] if one_of_many else numbered(size)

    entries = suffixes(block.resolved.weights.shape[0], problem.entry_names)
    states = suffixes(block.resolved.tracks.shape[1], problem.state_names)
    return Stepper(block, algebra, {d.z: states, d.k: entries})


def _assembled(loop: Loop, check: Check, wanted: Wanted) -> Lowered:
    algebra, graph = loop.algebra, loop.algebra.graph
    ranges, more = range_checks(algebra), []
    in_range = ranges.valid
    if not (ranges.now.is_zero and ranges.later.is_zero):
        algebra.section("Once a matrix has been out of range, every later result is NaN")
        more.append(so_far := accumulator(algebra, "still_valid", ranges.now + ranges.later))
        in_range = in_range + so_far.node + ranges.now
    settling, unsettled, settled = loop.variables(settling=True), None, graph.zero
    if settling:
        algebra.section("Whether every steady gain has settled")
        unsettled = algebra.named("unsettled", graph.node("variable", value="unsettled"))
        settling.append(Variable(unsettled, graph.one, add([*loop.waits, ranges.valid])))
        settled = algebra.named("settled", graph.call("require", -unsettled))

    def checked(output: Output, at_start: bool) -> list[Node]:
        value, scale, valid = output.value, output.scale, ranges.valid if at_start else in_range
        error = algebra.named(output.name + "_error", check.error(output, at_start))
        if wanted == "total" and not at_start:
            terms = {"total": value, "total_scale": scale, "total_error": error}
            sums = [accumulator(algebra, name, term) for name, term in terms.items()]
            more.extend(sums)
            value, scale, error = (variable.following for variable in sums)
        accurate = graph.call("require", scale * graph.number(check.accepted) - error)
        result = algebra.named(output.name + "_checked", value + accurate + (valid + settled))
        return [result, value, error, valid, settled] if wanted in ("last", "total") else [result]

    def results(at_start: bool) -> list[Node]:
        when = " at step 0" if at_start else ""
        algebra.section(f"The results{when}, or NaN where round-off may be too large")
        unchecked = outputs(loop.runs, at_start, wanted == "moments", check.instead)
        return [node for output in unchecked for node in checked(output, at_start)]

    initial, each_step = results(at_start=True), results(at_start=False)
    program = Program(
        algebra.naming, initial, each_step, check.variables + more, settling, unsettled
    )
    tables = [matrix for matrix in algebra.read if matrix.per_step]
    ends = [len(matrix.entries) + (matrix.key == "transition") for matrix in tables]
    return Lowered(program, ranges.program, min(ends, default=None), loop.runs[-1].is_shadow)
