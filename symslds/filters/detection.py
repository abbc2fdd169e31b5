"""Every form of `detection` as one matrix: P(the filter picks member j | true mode i)."""

from dataclasses import replace
from typing import Any

from symslds.filters.base import true_modes
from symslds.model.arrays import Entries, read
from symslds.model.keys import Size, read_key
from symslds.model.matrix import Matrix
from symslds.model.probabilities import shared_out
from symslds.model.resolved_filter import Member
from symslds.model.system import SLDS
from symslds.support.errors import SymsldsError, at_key

_SHAPE = "a row for each true mode and a column for each bank member"


def read_detection(model: SLDS, value: Any, members: list[Member], key: str) -> Matrix:
    with at_key(key):
        if value is None:
            raise SymsldsError(
                "missing; give the probability of picking the true mode, such as 0.9"
            )
        given = read(value)
        arrays = tuple(a if a.ndim > 1 else _from_rates(model, a, members) for a in given.arrays)
    sizes = {"mode": Size(len(model.modes), f"it has {_SHAPE}"), "member": Size(len(members))}
    return read_key("detection", replace(given, arrays=arrays), key, sizes)


def _from_rates(model: SLDS, rates: Entries, members: list[Member]) -> Entries:
    r, J = len(model.modes), len(members)
    if rates.ndim == 1 and r == 1 and len(rates) == J > 1:
        return rates[None, :]
    stands_for = true_modes(model, members)
    for i, mode in enumerate(model.modes):
        if J > 1 and stands_for.count(i) != 1:
            raise SymsldsError(
                f"a rate needs exactly one bank member for each mode, and {mode!r} has "
                f"{stands_for.count(i)}; give a matrix with {_SHAPE}"
            )
    places = [stands_for.index(i) if J > 1 else 0 for i in range(r)]
    return shared_out(rates, places, J, model.parameters)
