"""A fixed scenario: the modes that the truth takes, and for how long."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from symslds.model.arrays import is_sequence, read_number
from symslds.model.matrix import Matrix
from symslds.model.mode import mode_name
from symslds.model.rewrites.products import sum_of_products
from symslds.model.text.expression import STEP, Entry, Name, Operation, exact
from symslds.support import limits
from symslds.support.errors import SymsldsError, at_key, quoted

_KEY = "schedule"


@dataclass(frozen=True)
class Leg:
    """The truth is in `mode` from step `first` to step `last`, inclusive."""

    mode: str
    first: int
    last: int


def read_schedule(value: Any, modes: Sequence[str]) -> tuple[Leg, ...]:
    if (
        not is_sequence(value)
        or len(value) == 0
        or not all(is_sequence(leg) and len(leg) == 2 for leg in value)
    ):
        example = f'[["{modes[0]}", 20], ["{modes[-1]}", 5]]'
        raise SymsldsError(
            f"expected modes with their numbers of steps, such as {example}; got {quoted(value)}",
            _KEY,
        )
    legs: list[Leg] = []
    for mode, steps in value:
        with at_key(_KEY):
            length = limits.whole_number(read_number(steps), _KEY, 1, limits.STEPS)
        before = legs[-1].last if legs else 0
        legs.append(Leg(mode_name(modes, mode, _KEY), before + 1, before + length))
    return tuple(legs)


def as_chain(legs: Sequence[Leg], modes: Sequence[str]) -> dict[str, Matrix]:
    """The transition and the prior of the Markov chain that follows the legs with certainty."""

    def moves_into(leg: Leg) -> list[Entry]:
        """Factors whose product is 1 if step n + 1 is in the leg, else 0."""
        after = [] if leg is legs[0] else [Operation(">=", (Name(STEP), exact(leg.first - 1.0)))]
        before = [] if leg is legs[-1] else [Operation("<", (Name(STEP), exact(float(leg.last))))]
        return [*after, *before]

    row = [sum_of_products(moves_into(leg) for leg in legs if leg.mode == mode) for mode in modes]
    transition = np.array([[row] * len(modes)], dtype=object)
    prior = np.array([[[float(mode == legs[0].mode) for mode in modes]]])
    return {
        "transition": Matrix(transition, _KEY, rule="distributions").compact(),
        "prior": Matrix(prior, _KEY, rule="distributions"),
    }
