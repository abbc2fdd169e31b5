"""Follow a sequence into the long run in ever dearer ways, until its verdict is sure."""

from collections.abc import Callable
from dataclasses import fields
from typing import NamedTuple, TypeVar

import numpy as np

from symslds.numeric.problem import Problem, Reader
from symslds.numeric.roundoff import DIGITS, copies_for, seconds
from symslds.numeric.steady.cycle import Cycle, in_blocks
from symslds.numeric.steady.verdicts import CONVINCING, Fate, Verdicts
from symslds.support.linalg import Array

_DIGITS = (80, 240)

Found = TypeVar("Found", bound=Verdicts)


class Attempt(NamedTuple):
    """One way to follow some blocks. For `from_zero`, see `RiccatiInLongRun._reference`.

    Doubling from a vague prior cancels digits for ever, while ordinary steps are soon rid of it.
    With `early`, the first cycles are such steps, in that problem's arithmetic. Gains that must be
    held, and never settle, are held after 2^`freeze` cycles.
    """

    cycle: Cycle
    from_zero: bool = True
    early: Cycle | None = None
    freeze: int = 36


class Effort(NamedTuple):
    """The multiply-adds for one block: of a doubling, and of the early cycles.

    `early_work` is None if no Riccati map is doubled, so that only the digits matter. A cycle has
    `length` steps. Decimals may take `seconds`.
    """

    work: float
    early_work: float | None
    seconds: float
    length: int = 1


def follow_until_sure(
    read: Reader,
    blocks: Array,
    cycle_of: Callable[[Problem], Cycle],
    follow: Callable[[Attempt, Array], Found],
    effort: Effort,
    only_last: bool = False,
) -> Found:
    """Follow these `blocks` in doubles, and again in decimals where they need it.

    With `only_last`, no other column matters, and a limit that doubles reach is not confirmed.
    """
    work, early_work, most_seconds, length = effort
    wanted = slice(-1 if only_last else None, None)
    verdicts, pending, confirming, lost_early = None, np.arange(len(blocks)), False, False
    is_convincing = False
    passes = 80 + length - 1  # composing a cycle takes as much for each step as a doubling does
    starts = [True] if early_work is None else [True, False]
    # The digits of the doubling, and of the early cycles if they are stepped.
    ways: list[tuple[int | None, bool, int | None]] = [(None, False, None)]
    if early_work is not None:
        ways += [(None, True, None), (None, True, DIGITS[0])]
    for digits, steps_early, early_digits in ways + [(d, False, None) for d in _DIGITS]:
        copies = copies_for(work) if digits is None else 3
        if is_convincing and not digits:
            continue
        if digits and passes * seconds(work * len(pending), digits, copies) > most_seconds:
            break
        if early_digits and (
            not lost_early
            or len(pending) * seconds(early_work, early_digits, copies) > most_seconds
        ):
            continue
        reach: dict[bool, float] = {}
        for from_zero in starts:
            part = in_blocks(read, blocks[pending])
            cycle = cycle_of(Problem.read(part, digits, copies, True))
            early = cycle_of(Problem.read(part, early_digits, copies)) if steps_early else None
            with cycle.problem.arithmetic.context():
                new = follow(Attempt(cycle, from_zero, early), blocks[pending])
            reach[from_zero] = new.reach[:, wanted].mean()
            verdicts = new if verdicts is None else _merged(verdicts, pending, new, bool(digits))
            known = verdicts.fate[:, wanted] != Fate.UNKNOWN
            lost_early = bool((~known & (verdicts.reach[:, wanted] < CONVINCING)).any())
            # Doubles cannot see a drift, or the end of a rise, past about 1e13 steps.
            sure = (verdicts.forgotten | verdicts.explodes)[:, wanted]
            if digits or only_last:
                sure = sure | known & (bool(digits) | (verdicts.fate[:, wanted] != Fate.GROWS))
            pending = pending[~sure[pending].all(axis=1)]
            if not len(pending):
                return verdicts
            # Other ways in doubles could add nothing to that, though decimals can.
            is_convincing = bool(
                (sure | known & (verdicts.reach[:, wanted] >= 2 * CONVINCING))[pending].all()
            )
            if is_convincing and not digits:
                break
        starts.sort(key=lambda start: -reach.get(start, -1))
        if known.all() and not confirming:
            confirming, most_seconds = True, most_seconds / 10
    assert verdicts is not None
    return verdicts


def _merged(old: Found, rows: Array, new: Found, in_decimals: bool) -> Found:
    """For each column, a convincing verdict over any other; else the one that holds for longer."""
    longest = 1 + max(CONVINCING, old.reach.max(), new.reach.max())

    def rank(verdicts: Verdicts, bonus: int) -> Array:
        known = verdicts.fate != Fate.UNKNOWN
        horizon = np.where(verdicts.forgotten | verdicts.explodes, longest, verdicts.reach)
        return horizon + known / 2 + bonus * longest * (known & (horizon >= CONVINCING))

    better = rank(new, 3 if in_decimals else 2) > rank(old, 2)[rows]
    for field in fields(old):
        kept, offered = getattr(old, field.name), getattr(new, field.name)
        kept[rows] = np.where(better if kept.ndim == 2 else better[..., None], offered, kept[rows])
    return old
