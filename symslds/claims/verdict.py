"""Prove a claim, or else refute it, or else say how it was tested."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import sympy

from symslds.algebra import printing
from symslds.algebra.measure import measure, shape_text
from symslds.algebra.normal_form import NormalForms
from symslds.algebra.polynomial import Polynomial
from symslds.claims.naming import expanded, in_names
from symslds.claims.trials import Counterexample, Sizes, Trials
from symslds.support.errors import SymsldsError


@dataclass(frozen=True)
class Claim:
    """left == right. `definitions` are the names to use when explaining a refutation."""

    left: Any
    right: Any
    statement: str
    definitions: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class Verdict:
    """What became of a claim. Inverses are assumed to exist.

    - "proved": the difference of the sides has normal form zero, so it holds for every size.
    - "tested": not proved, but equal in exact arithmetic on random matrices at each of `sizes`.
    - "refuted": `counterexample` shows a difference. `derived` is the left side worked out, and
      the right side lacks the terms in `missing` and should not have those in `extra`.
      `holds_for_scalars` says that it passed a trial with every size 1.

    In the paper's audit, `correction` is the verdict on a refuted equation's corrected form.
    """

    verdict: Literal["proved", "tested", "refuted"]
    statement: str
    sizes: tuple[dict[str, int], ...] = ()
    counterexample: Counterexample | None = None
    derived: str | None = None
    missing: tuple[str, ...] = ()
    extra: tuple[str, ...] = ()
    holds_for_scalars: bool | None = None
    correction: Verdict | None = None


def aligned(left: Any, right: Any) -> tuple[Any, Any]:
    """Give 0 the other side's shape, and read a 1 x 1 matrix beside a scalar as a scalar."""
    if left.is_Matrix != right.is_Matrix:
        matrix, scalar = (left, right) if left.is_Matrix else (right, left)
        if scalar == 0:
            scalar = sympy.ZeroMatrix(*matrix.shape)
        elif matrix.shape == (1, 1):
            matrix = sympy.Trace(matrix)
        return (matrix, scalar) if left.is_Matrix else (scalar, matrix)
    return left, right


def judge(claim: Claim) -> Verdict:
    left, right = aligned(claim.left, claim.right)
    measure(left), measure(right)
    if shape_text(left) != shape_text(right):
        raise SymsldsError(
            f"the left side is {shape_text(left)} and the right is {shape_text(right)}"
        )
    forms, trials = NormalForms(), Trials(left, right)
    sides = forms.of(left), forms.of(right)
    small = trials.small_sizes()
    if _proved(forms, sides[0] - sides[1]):
        # A claim about an inverse that never exists would be proved for nothing.
        outcomes = (trials.holds_at(sizes) for sizes in [small[-1], *trials.large_sizes()])
        outcome = next((found for found in outcomes if found is not None), None)
        assert outcome is not False, "the normal form and exact arithmetic disagree"
        if outcome:
            return Verdict(verdict="proved", statement=claim.statement)

    failing = next((sizes for sizes in small if trials.holds_at(sizes) is False), None)
    passed: list[Sizes] = []
    for sizes in trials.large_sizes() if failing is None else ():
        if (outcome := trials.holds_at(sizes)) is False:
            ladder = (
                s
                for least in range(3, max(sizes.values(), default=3) + 1)
                for s in trials.sizes_from(least)
            )
            failing = next((s for s in ladder if trials.holds_at(s) is False), sizes)
            break
        passed += [sizes] * bool(outcome)
    if failing is not None:
        scalar = trials.holds_at(small[0]) if trials.names and trials.largest_fixed == 1 else None
        found = Verdict(
            verdict="refuted",
            statement=claim.statement,
            counterexample=trials.counterexample(failing),
            holds_for_scalars=scalar,
        )
        return _explained(found, forms, sides, claim.definitions)
    if not passed:
        raise SymsldsError("an inverse in it was singular in every trial, so it states nothing")
    named = tuple({str(name): size for name, size in sizes.items()} for sizes in passed)
    return Verdict(verdict="tested", statement=claim.statement, sizes=named)


def _proved(forms: NormalForms, difference: Polynomial) -> bool:
    try:
        return forms.is_zero(difference)
    except SymsldsError:  # clearing the inverses outgrew the limit; the trials still decide
        return False
    finally:
        forms.spent = 0


def _explained(
    found: Verdict,
    forms: NormalForms,
    sides: tuple[Polynomial, Polynomial],
    definitions: Mapping[str, Any],
) -> Verdict:
    # A name for a whole side would explain nothing.
    named = [
        item
        for item in expanded(forms, definitions)
        if all(item[1].terms != side.terms for side in sides)
    ]
    forms.spent = 0
    left, right = (in_names(side, named) for side in sides)

    def unmatched(side: Polynomial, other: Polynomial) -> tuple[str, ...]:
        terms = {term: n for term, n in side.terms.items() if other.terms.get(term) != n}
        return tuple(map(printing.text, Polynomial(forms, side.shape, terms).parts()))

    return replace(
        found,
        derived=printing.text(left.expression()),
        missing=unmatched(left, right),
        extra=unmatched(right, left),
    )
