"""Bias and variance at one step: a given one, or a symbolic n."""

from typing import Any

import sympy

from symslds.closed_forms.definitions import Sheet, Unsolved
from symslds.closed_forms.linear import Entry, linear_step
from symslds.closed_forms.powers import Powers, Sequence, solved
from symslds.closed_forms.riccati import FixedPoint, steady_gains
from symslds.derivation.specialised import Specialised
from symslds.model.matrix import Matrix

Errors = tuple[list[Any], list[Any]]

_MOST_WORK = 1000


def at_step(system: Specialised, sheet: Sheet, step: int) -> Errors:
    """The recursion unrolled, with a name for each intermediate."""
    if (
        step * len(system.modes) * len(system.members) * max(max(system.sizes.values()) ** 3, 3)
        > _MOST_WORK
    ):
        raise Unsolved(
            f"the formula at step {step:,} would be too long to read; compare gives the numbers"
        )
    suffix, sheet.step = sheet.suffix, sympy.S.One
    moments = system.first_moments()
    state, gains = system.start(moments), {}
    if any(member.gain == "steady" for member in system.design.members):
        gains = steady_gains(system, sheet, system.long_run_models(), ("steady",))
    for n in range(1, step + 1):
        sheet.step, sheet.suffix = sympy.Integer(n), f"{suffix}_n{n}"
        state, moments = system.step(state, gains)
    sheet.suffix = suffix
    return system.outputs(moments)


def has_true_start(system: Specialised) -> bool:
    return system.truth.x0.same_as(system.design.x0) and system.truth.P0.same_as(system.design.P0)


def is_matched(system: Specialised) -> bool:
    """One mode, and the optimal filter for it."""
    (true, *others), (member, *more) = system.truth.modes.values(), system.design.members
    same = all(a.same_as(b) for a, b in zip(true, member.model, strict=True))
    return (
        same
        and not (others or more)
        and system.design.full_state
        and member.gain in ("recursive", "steady")
    )


def why_not_any_step(system: Specialised) -> str:
    """Empty if there is a formula at symbolic n."""
    truth, design = system.truth, system.design
    if len(system.modes) > 1 or len(system.members) > 1 or system.z > 1 or system.k > 1:
        return "a formula at symbolic n needs one mode and uncoupled states"
    if any(matrix.varies for matrix in (*truth.matrices(), *design.matrices())):
        return "a formula at symbolic n needs matrices that do not vary with the step"
    member = design.members[0]
    varying_gain = member.gain == "recursive" and (member.model.H.entries != 0).any()
    optimal = is_matched(system) and has_true_start(system) and member.model.H.shape == (1, 1)
    if varying_gain and not optimal:
        return "a formula at symbolic n needs a constant gain, or a matched filter with one sensor"
    return ""


def at_any_step(system: Specialised, sheet: Sheet, n: Any) -> Errors:
    if reason := why_not_any_step(system):
        raise Unsolved(
            f"{reason}; ask for a given step or the limit, or use compare for the numbers"
        )
    powers, (own,) = Powers(sheet, n), system.own_models([system.one])
    rule, P0 = system.design.members[0].gain, sheet.matrix(system.design.P0)
    if rule == "recursive" and (own.H != 0).any():
        return [system.zero], [
            FixedPoint(sheet, own, P0, "", transient=True).at_step(P0.item(), powers)
        ]

    K = (
        sheet.matrix(rule)
        if isinstance(rule, Matrix)
        else steady_gains(system, sheet, [own], (rule,))[0]
    )
    rows = linear_step(1, 1, raw=False).specialised(system.coefficients(0, 0, own, K))
    start = system.first_moments()
    found: dict[Entry, Sequence] = {None: {(system.one,): system.one}}
    for target, row in rows.items():
        assert target
        forcing: Sequence = {}
        for entry, factor in row.items():
            for poles, weight in found[entry].items() if entry != target else ():
                forcing[poles] = forcing.get(poles, 0) + factor * weight
        found[target] = solved(row.get(target, system.zero), start[target[0]].item(), forcing)
    return [powers.value(found["me", 0, 0])], [powers.value(found["Cee", 0, 0])]
