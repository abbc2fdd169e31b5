"""Read a chain's `transition` and `prior`, and a matrix of probabilities from its diagonal."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from symslds.model.arrays import Entries, Given, read, read_entry
from symslds.model.keys import Size, read_key
from symslds.model.matrix import Matrix
from symslds.model.printed import COARSEST_ROUNDING
from symslds.model.text.expression import STEP, combine
from symslds.support.errors import SymsldsError, at_key


def read_transition(value: Any, key: str, count: int, parameters: Mapping[str, float]) -> Matrix:
    """One number, or one for each mode, is the probability of staying."""
    if value is None and count > 1:
        problem = (
            f"missing; {count} modes need a {count} x {count} matrix, or the probability of staying"
        )
        raise SymsldsError(problem, key)

    def whole(array: Entries) -> Entries:
        if count == 1 or (array.ndim > 1 and sorted(array.shape) != [1, count]):
            return array
        return shared_out(array.ravel() if array.ndim else array, range(count), count, parameters)

    with at_key(key):
        given = read(1 if value is None else value)
        first = given.arrays[0]
        if (
            count == 1
            and first.shape == ()
            and first.dtype == float
            and first < 1 - COARSEST_ROUNDING
        ):
            raise SymsldsError("there is one mode, so it is never left; list the others in `modes`")
        given = replace(given, arrays=tuple(map(whole, given.arrays)))
    return read_key("transition", given, key, {"mode": Size(count, f"there are {count} mode(s)")})


def read_prior(value: Any, key: str, count: int) -> Matrix | None:
    if value is None:
        return None
    with at_key(key):
        if (given := read(value)).per_step:
            raise SymsldsError("cannot depend on the step")
        row = given.arrays[0].reshape(1, -1)
        if row.size != count:
            raise SymsldsError(f"expected {count} probabilities, one for each mode, got {row.size}")
    return read_key("prior", Given((row,)), key, {"mode": Size(count)})


def shared_out(
    rates: Entries, places: Sequence[int], columns: int, parameters: Mapping[str, float]
) -> Entries:
    """Row i has rates[i] in column places[i], and the other columns share the rest equally."""
    if rates.ndim == 1 and len(rates) != len(places):
        raise SymsldsError(
            f"expected one probability, or one for each of {len(places)} modes; got {len(rates)}"
        )
    given = Matrix(rates.reshape(1, 1, -1), rule="rates")
    if given.names.keys() <= {*parameters, STEP}:
        given.checked(given.numbers(parameters))
    if columns == 1:
        return np.ones((len(places), 1))
    matrix = np.empty((len(places), columns), dtype=object)
    for i, rate in enumerate(np.broadcast_to(rates, len(places)).tolist()):
        rest = combine("-", 1.0, rate)
        matrix[i] = read_entry(rest if columns == 2 else combine("/", rest, columns - 1.0))
        matrix[i, places[i]] = rate
    return matrix
