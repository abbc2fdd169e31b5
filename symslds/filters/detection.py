"""Every form of `detection` as one matrix: P(the filter picks member j | true mode i)."""

from typing import Any

import numpy as np

from symslds.filters.base import true_modes
from symslds.model.arrays import Entries, Given, read, read_entry
from symslds.model.matrix import Matrix, shaped
from symslds.model.resolved_filter import Member
from symslds.model.system import SLDS
from symslds.model.text.expression import STEP, combine
from symslds.support.errors import SymsldsError, at_key


def read_detection(model: SLDS, value: Any, members: list[Member], key: str) -> Matrix:
    r, J = len(model.modes), len(members)
    with at_key(key):
        if value is None:
            raise SymsldsError(
                "missing; give the probability of picking the true mode, such as 0.9"
            )
        given = read(value)
        arrays = [a if a.ndim > 1 else _from_rates(model, a, members) for a in given.arrays]
    why = "it has a row for each true mode and a column for each bank member"
    return shaped(Given(tuple(arrays), given.per_step), key, "row", (r, J), "distributions", why)


def _from_rates(model: SLDS, rates: Entries, members: list[Member]) -> Entries:
    r, J = len(model.modes), len(members)
    if rates.ndim == 1 and r == 1 and len(rates) == J > 1:
        return rates[None, :]
    if rates.ndim == 1 and len(rates) != r:
        raise SymsldsError(f"expected one rate, or one for each of {r} modes; got {len(rates)}")
    given = Matrix(rates.reshape(1, 1, -1), rule="rates")
    if given.names.keys() <= {*model.parameters, STEP}:
        given.checked(given.numbers(model.parameters))
    if J == 1:
        return np.ones((r, 1))
    stands_for = true_modes(model, members)
    matrix = np.empty((r, J), dtype=object)
    for i, rate in enumerate(np.broadcast_to(rates, r).tolist()):
        if stands_for.count(i) != 1:
            raise SymsldsError(
                f"a rate needs exactly one bank member for each mode, and {model.modes[i]!r} has "
                f"{stands_for.count(i)}; give a matrix with a row for each true mode and a column "
                "for each member"
            )
        miss = combine("-", 1.0, rate)
        matrix[i] = read_entry(miss if J == 2 else combine("/", miss, J - 1.0))
        matrix[i, stands_for.index(i)] = rate
    return matrix
