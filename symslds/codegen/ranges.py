"""Checks that the parameters give a valid model, by the rules of `model.checks`.

A check is a node that is 0 if it passes and NaN if not, so adding it to a result voids that result.
"""

import sys
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from symslds.codegen.algebras import Unrolled, name_of
from symslds.codegen.gain import decorrelated
from symslds.codegen.graph import Node, needed
from symslds.codegen.program import Program
from symslds.derivation.determinants import add
from symslds.model.matrix import Matrix
from symslds.support.tolerances import COVARIANCE_TOLERANCE, PROBABILITY_TOLERANCE, TIE_TOLERANCE

_MUST_BE = {
    "covariance": "symmetric and positive semi-definite",
    "weights": "finite and not negative",
    "distributions": "probabilities that sum to 1",
    "joint_covariance": "such that the noises' joint covariance is positive semi-definite",
    "positive": "positive",
    "counts": "whole numbers, 1 or more",
}


@dataclass(frozen=True)
class Ranges:
    """`program` is the function `in_range`, for what does not vary, and `valid` calls it.

    `now` checks this step's matrices. `later` checks its transition, which leads to the next step.
    """

    program: Program | None
    valid: Node
    now: Node
    later: Node


def range_checks(algebra: Unrolled) -> Ranges:
    """The checks of every matrix that the algebra has read."""
    graph = algebra.graph
    fixed, now, later = ([graph.zero] for _ in range(3))
    seen, first_section = {graph.zero}, len(algebra.naming.sections)
    matrices = [part for matrix in algebra.read for part in (*matrix.conditions, matrix)]
    for matrix in dict.fromkeys(matrix for matrix in matrices if matrix.formulas):
        key = matrix.key or "a matrix"
        algebra.section(f"{key} must be {_MUST_BE.get(matrix.rule, 'finite')}")
        checks = [c for c in dict.fromkeys(_checks(algebra, matrix)) if c not in seen]
        seen.update(checks)
        for moves, group in ((False, fixed), (True, later if key == "transition" else now)):
            if some := [check for check in checks if check.moves == moves]:
                group.append(algebra.named("check_" + name_of(matrix), add(some)))
    algebra.section("All the checks")
    program, valid = None, add(fixed)
    if not valid.is_zero:
        sections = algebra.naming.sections[first_section:]
        algebra.named("all_checks", valid)
        program = Program(replace(algebra.naming, sections=sections), [valid])
        parameters = [node for node in needed([valid]) if node.operation == "parameter"]
        algebra.section("NaN if a parameter is out of range, and else 0")
        valid = algebra.named("valid", graph.node("in_range", *parameters))
    return Ranges(program, valid, add(now), add(later))


def _checks(algebra: Unrolled, matrix: Matrix) -> list[Node]:
    call, values = algebra.graph.call, algebra.entries(matrix)
    margins = []
    if matrix.rule == "weights":
        margins = list(values.flat)
    elif matrix.rule == "positive":
        margins = [value - algebra.number(sys.float_info.min) for value in values.flat]
    elif matrix.rule == "distributions":
        slack = algebra.number(PROBABILITY_TOLERANCE)
        margins = [value + slack for value in values.flat]
        margins += [slack - call("abs", add(row) - algebra.graph.one) for row in values]
    elif matrix.rule == "counts":
        wholes = [call("floor", value + algebra.number(0.5)) for value in values.flat]
        margins = [whole - algebra.graph.one for whole in wholes]
        for value, whole in zip(values.flat, wholes, strict=True):
            margins.append(whole * algebra.number(TIE_TOLERANCE) - call("abs", value - whole))
    elif matrix.rule in ("covariance", "joint_covariance"):
        margins = _covariance_margins(algebra, values)
    finite = [call("finite", value) for value in values.flat]
    return finite + [call("require", margin) for margin in margins]


def _covariance_margins(algebra: Unrolled, C: Any) -> list[Node]:
    """What must not be negative. Each is judged beside the variances, so units do not matter."""
    number, padded, margins = algebra.number, C.copy(), list(C.diagonal())
    np.fill_diagonal(padded, C.diagonal() * number(1 + COVARIANCE_TOLERANCE))
    for i, j in zip(*np.triu_indices(len(C), 1), strict=True):
        if not (C[i, j].is_zero and C[j, i].is_zero):
            largest, skew = C[i, i] * C[j, j], C[i, j] - C[j, i]
            margins.append(largest * number(1 + 3 * COVARIANCE_TOLERANCE) - C[i, j] * C[i, j])
            if not skew.is_zero:
                margins.append(largest * number(COVARIANCE_TOLERANCE**2) - skew * skew)
    _, pivots = decorrelated(algebra, padded, 0)
    return margins + [pivot for i, pivot in enumerate(pivots) if pivot is not padded[i, i]]
