"""Prove a claim, or else refute it, or else say how it was tested."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Literal, get_args

from symslds.algebra.normal_form import NormalForms
from symslds.algebra.operators import substituted
from symslds.algebra.rewriting import TooManyTerms
from symslds.claims import search
from symslds.claims.claim import Claim, Relation, Unreadable, bearing_on
from symslds.claims.differences import differences
from symslds.claims.proof import is_proved
from symslds.claims.trials import Counterexample, Trial, Trials
from symslds.support.errors import SymsldsError, quoted

# Claims files have four of these verdicts, and the rows of texts have all but "refuted".
Outcome = Literal[
    "suspect", "unreadable", "refuted", "open", "conditional", "tested", "proved", "given"
]
WEAKEST_FIRST: tuple[Outcome, ...] = get_args(Outcome)
_FEWEST_TRIALS = 10  # for a verdict of "tested" under assumed equations


@dataclass(frozen=True, kw_only=True)
class Verdict:
    """What became of a claim. Inverses are assumed to exist.

    Attributes
    ----------
    verdict : str
        "proved": it holds for every size. "tested": it is not proved, but it held in exact
        arithmetic in so many `trials` on random matrices, at each of `sizes`; if `is_search` is
        set it is an inequality, which may still fail where no trial fell. "refuted": it fails at
        `counterexample`. "unreadable": it could not be read or judged, for this `reason`.
    statement, reading : str
        The claim as it was written, and as it was understood.
    link : str or None
        In a chain a = b = c, the first link with this verdict.
    derived, missing, extra
        For a refuted equation: its left side worked out, and the terms that the right side lacks
        and should not have.
    holds_for_scalars : bool or None
        Whether a refuted claim passed its trials with every matrix 1 x 1.
    notes : tuple of str
        What was passed over in reading it, and anything else to bear in mind.
    correction : Verdict or None
        In the paper's audit, the verdict on a refuted equation's corrected form.
    """

    verdict: Outcome
    statement: str
    reading: str | None = None
    reason: str | None = None
    link: str | None = None
    sizes: tuple[dict[str, int], ...] = ()
    trials: int = 0
    is_search: bool = False
    counterexample: Counterexample | None = None
    derived: str | None = None
    missing: tuple[str, ...] = ()
    extra: tuple[str, ...] = ()
    holds_for_scalars: bool | None = None
    notes: tuple[str, ...] = ()
    correction: Verdict | None = None


def judge(claim: Claim | Unreadable) -> Verdict:
    """The weakest verdict among the claim's links."""
    if isinstance(claim, Unreadable):
        return Verdict(verdict="unreadable", statement=claim.statement, reason=claim.reason)
    verdicts = []
    for number, link in enumerate(claim.links, start=1):
        try:
            verdict = _judge_link(link, claim)
        except SymsldsError as error:
            verdict = Verdict(verdict="unreadable", statement="", reason=error.problem)
        if len(claim.links) > 1 and verdict.verdict != "proved":
            verdict = replace(verdict, link=f"{number} of {len(claim.links)}: {link.text}")
        verdicts.append(verdict)
        if verdict.verdict in ("refuted", "unreadable"):
            break
    weakest = min(verdicts, key=lambda verdict: WEAKEST_FIRST.index(verdict.verdict))
    notes = dict.fromkeys([*claim.notes, *(note for verdict in verdicts for note in verdict.notes)])
    return replace(weakest, statement=claim.statement, reading=claim.reading, notes=tuple(notes))


def _judge_link(link: Relation, claim: Claim) -> Verdict:
    assumed = bearing_on(link, claim.assumptions)
    trials = Trials(link, assumed)
    # A claim would be proved for nothing if its inverses or its assumptions were impossible.
    # One trial also spares most false claims a long attempt at a proof.
    trial = search.any_trial(trials)
    if trial and trial.holds and is_proved(link, assumed):
        return Verdict(verdict="proved", statement="", notes=_notes_on_sizes(trials))
    if not trial and any(assumption.is_equation for assumption in assumed):
        raise _states_nothing(trials)
    evidence = search.gather(trials)
    if evidence.failed:
        return _refuted(link, claim, trials, evidence.failed, evidence.needs_any_sign)
    if not any(trials.is_general(trial.sizes) for trial in evidence.passed):
        raise _states_nothing(trials)
    if not all(trial.is_symmetric for trial in evidence.passed):
        raise SymsldsError("an inequality needs symmetric sides, and their difference is not")
    _check_strength(trials, evidence.passed)
    sizes = [{str(name): t.sizes[name] for name in trials.size_names} for t in evidence.passed]
    return Verdict(
        verdict="tested",
        statement="",
        sizes=tuple({str(named): named for named in sizes}.values()),
        trials=len(evidence.passed),
        is_search=not link.is_equation,
        notes=_notes_on_sizes(trials),
    )


def _notes_on_sizes(trials: Trials) -> tuple[str, ...]:
    equal = " and ".join(f"{m} = {n}" for m, n in search.equal_sizes(trials))
    return (f"Its inverses exist only if {equal}, so it says nothing otherwise.",) if equal else ()


def _states_nothing(trials: Trials) -> SymsldsError:
    with suppress(TooManyTerms):
        NormalForms().of(trials.relation.gap)  # it names a plain division by zero
    causes = ["the assumptions could not be met"] if trials.assumed else []
    causes.append("an inverse was singular")
    if not trials.is_rational:
        causes.append("a root or a logarithm was not real")
    if trials.largest_fixed > 4:
        causes.append("a matrix was too large to invert exactly (give its size a name)")
    return SymsldsError(
        f"it states nothing to check: in every trial above size 1, {', or '.join(causes)}"
    )


def _check_strength(trials: Trials, passed: list[Trial]) -> None:
    """Assumptions may leave only trials that could not have shown a slip."""
    if not any(assumption.is_equation for assumption in trials.assumed):
        return
    typical = [trial for trial in passed if trial.is_typical]
    if len(typical) < _FEWEST_TRIALS or not any(trials.is_general(t.sizes) for t in typical):
        raise SymsldsError(
            "it is neither proved nor refuted, and too few trials met the assumptions to call it "
            "tested; write each assumption so that it is linear in one of its symbols"
        )


def _refuted(
    link: Relation, claim: Claim, trials: Trials, failed: Trial, needs_any_sign: bool
) -> Verdict:
    _check_names_of_sizes(link, trials)
    notes = []
    if needs_any_sign:
        notes.append(
            "It failed only with a scalar outside 0 to 1, or a symmetric matrix that is not "
            'positive definite. To rule those out, use [assume] or declare the matrix "positive".'
        )
    if names := search.symmetry_needed(trials):
        notes.append(f"It does hold (tested) if these are symmetric: {', '.join(names)}.")
    if not failed.is_symmetric:
        notes.append("The difference of its sides is not symmetric either.")
    verdict = Verdict(
        verdict="refuted",
        statement="",
        counterexample=failed.counterexample(),
        holds_for_scalars=None if needs_any_sign else search.holds_for_scalars(trials),
        notes=tuple(notes),
    )
    if not link.is_equation or not (terms := differences(link, claim.definitions)):
        return verdict
    return replace(verdict, derived=terms.derived, missing=terms.missing, extra=terms.extra)


def _check_names_of_sizes(link: Relation, trials: Trials) -> None:
    """A scalar is free even if a size has its name. Do not refute what meant them to be one."""
    sizes = {size.name: size for size in trials.size_names}
    twins = {s: sizes[s.name] for s in link.symbols if s.is_Symbol and sizes.get(s.name, s) != s}
    if twins:
        left, right = (substituted(side, twins.get) for side in (link.left, link.right))
        if not search.gather(Trials(replace(link, left=left, right=right), trials.assumed)).failed:
            raise SymsldsError(
                f"{quoted(min(map(str, twins)))} is both a size and a scalar, and the claim holds "
                "only if they are equal; take it out of scalars, since a size can be used as one"
            )
