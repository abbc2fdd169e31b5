"""Checks that the parameters give a valid model, by the rules of `model.checks`.

A check is a node that is 0 if it passes and NaN if not, so adding it to a result voids that result.
"""

import numpy as np

from symslds.codegen.algebras import Nodes, Unrolled, name_of
from symslds.codegen.functions import Cutter, Procedure
from symslds.codegen.gain import decorrelate
from symslds.codegen.graph import Node
from symslds.derivation.determinants import add
from symslds.model.matrix import Matrix
from symslds.support.tolerances import COVARIANCE_TOLERANCE, PROBABILITY_TOLERANCE, TIE_TOLERANCE


def range_procedures(algebra: Unrolled, cutter: Cutter) -> list[Procedure]:
    """The checks of every matrix that the algebra has read: those made once, and at each step."""
    graph = algebra.graph
    fixed, now, later = ([graph.zero] for _ in range(3))
    seen = {graph.zero}
    algebra.section("")
    matrices = [part for matrix in algebra.read for part in (*matrix.conditions, matrix)]
    for matrix in dict.fromkeys(matrix for matrix in matrices if matrix.formulas):
        checks = [c for c in dict.fromkeys(_checks(algebra, matrix)) if c not in seen]
        seen.update(checks)
        for moves, group in ((False, fixed), (True, later if matrix.key == "transition" else now)):
            if some := [check for check in checks if check.moves == moves]:
                group.append(algebra.named("check_" + name_of(matrix), add(some)))
    summary = "0 if the parameters give a valid model, and else NaN."
    procedures = [cutter.procedure("in_range", summary, graph.slots("valid", [add(fixed)]))]
    if len(now) > 1 or len(later) > 1:
        summary = "The same for the matrices of step n, and for the transition that follows it."
        stores = graph.slots("valid", [add(now), add(later)])
        procedures.append(cutter.procedure("in_range_at", summary, stores))
    return procedures


def _checks(algebra: Unrolled, matrix: Matrix) -> list[Node]:
    call, values = algebra.graph.call, algebra.entries(matrix)
    constant, zero, one = algebra.graph.constant, algebra.graph.zero, algebra.graph.one
    margins = []
    if matrix.rule == "weights":
        margins = list(values.flat)
    elif matrix.rule == "positive":
        return [call(check, value) for value in values.flat for check in ("finite", "positive")]
    elif matrix.rule == "distributions":
        slack = constant("PROBABILITY_TOLERANCE", PROBABILITY_TOLERANCE)
        margins = [value + slack for value in values.flat if not value.is_number]
        for row in values:
            # A row such as p, 1 - p sums to 1 whatever p is.
            rests = (one - add([zero, *np.delete(row, i)]) for i in range(len(row)))
            if not any(rest is value for rest, value in zip(rests, row, strict=True)):
                margins.append(slack - call("abs", add(row) - one))
    elif matrix.rule == "counts":
        wholes = [call("floor", value + algebra.number(0.5)) for value in values.flat]
        margins = [whole - one for whole in wholes]
        for value, whole in zip(values.flat, wholes, strict=True):
            slack = whole * constant("TIE_TOLERANCE", TIE_TOLERANCE)
            margins.append(slack - call("abs", value - whole))
    elif matrix.rule in ("covariance", "joint_covariance"):
        margins = _covariance_margins(algebra, values)
    finite = [call("finite", value) for value in values.flat]
    return finite + [call("require", margin) for margin in margins]


def _covariance_margins(algebra: Unrolled, C: Nodes) -> list[Node]:
    """What must not be negative. Each is judged beside the variances, so units do not matter."""
    one, padded, margins = algebra.graph.one, C.copy(), list(C.diagonal())
    slack = algebra.graph.constant("COVARIANCE_TOLERANCE", COVARIANCE_TOLERANCE)
    np.fill_diagonal(padded, C.diagonal() * (one + slack))
    for i, j in zip(*np.triu_indices(len(C), 1), strict=True):
        if not (C[i, j].is_zero and C[j, i].is_zero):
            largest, skew = C[i, i] * C[j, j], C[i, j] - C[j, i]
            margins.append(largest * (one + algebra.number(3) * slack) - C[i, j] * C[i, j])
            if not skew.is_zero:
                margins.append(largest * (slack * slack) - skew * skew)
    _, pivots = decorrelate(algebra, padded, 0)
    return margins + [pivot for i, pivot in enumerate(pivots) if pivot is not padded[i, i]]
