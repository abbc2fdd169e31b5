"""A program's results, from the moments of its blocks."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from symslds.codegen.graph import Node
from symslds.codegen.loop import Run
from symslds.derivation import equations as d
from symslds.derivation.determinants import add
from symslds.support.tolerances import NEGLIGIBLE_VARIANCE


@dataclass(frozen=True)
class Output:
    """A result, the size that its error is judged by, and its value in any shadow run."""

    name: str
    value: Node
    scale: Node
    shadow: Node | None = None


def outputs(
    runs: list[Run], at_start: bool, moments: bool, instead: Mapping[Node, Node]
) -> list[Output]:
    """The MSE and, with `moments`, each block's biases and then their variances.

    `instead` has nodes to take the place of some biases and variances.
    """
    plain, shadow = ([run for run in runs if run.is_shadow == wanted] for wanted in (False, True))
    results = _of_one_run(plain, at_start, instead)
    if shadow:
        pairs = zip(results, _of_one_run(shadow, at_start, instead), strict=True)
        results = [replace(result, shadow=twin.value) for result, twin in pairs]
    return results if moments else results[:1]


def _of_one_run(runs: list[Run], at_start: bool, instead: Mapping[Node, Node]) -> list[Output]:
    algebra = runs[0].stepper.algebra
    call, when = algebra.graph.call, "_start" if at_start else ""
    terms, negligible, biases, variances = [], [], [], []
    for run in runs:
        means, spreads = run.stepper.outputs(run.start if at_start else run.end)
        weights = algebra.scalars(run.block.resolved.weights)[:, 0]
        for a, suffix in enumerate(run.stepper.axes[d.k]):
            bias, variance = (instead.get(node, node) for node in (means[a], spreads[a]))
            weight = weights[a] * algebra.number(len(run.block.copies))
            zero = algebra.graph.zero if at_start else _negligible_variance(run, a)
            algebra.named_scalar("negligible_variance" + suffix, zero, hint=True)
            square = bias * bias + variance
            terms.append(weight * square)
            negligible.append(weight * zero)
            rms = call("sqrt", call("abs", square) + zero)
            biases.append(Output(f"bias{when}{suffix}", bias, rms))
            variances.append(Output(f"variance{when}{suffix}", variance, variance + zero))
    mse = algebra.named("mse" + when, add(terms))
    floor = algebra.named_scalar("negligible_mse", add(negligible), hint=True)
    return [Output("mse" + when, mse, mse + floor), *biases, *variances]


def _negligible_variance(run: Run, entry: int) -> Node:
    """A variance that is zero on this entry's scale, by which to judge what is left of a true zero.

    The scale is finer than each variance that the filter's noises give the entry, through Q or
    through a sensor.
    """
    algebra = run.stepper.algebra
    zero = algebra.graph.zero

    def inverse(variance: Node) -> Node:
        return algebra.graph.call("pivot", variance, zero)

    precisions = [zero]
    for member in run.block.resolved.members:
        H, R, Q = map(algebra.entries, (member.model.H, member.model.R, member.model.Q))
        if entry >= len(Q):  # an output of a filter's lines, which is not in its model
            continue
        precisions += [h * h * inverse(r) for h, r in zip(H[:, entry], R.diagonal(), strict=True)]
        precisions.append(inverse(Q[entry, entry]))
    precision = add(term for term in dict.fromkeys(precisions) if not term.moves)
    return inverse(precision) * algebra.number(NEGLIGIBLE_VARIANCE)
