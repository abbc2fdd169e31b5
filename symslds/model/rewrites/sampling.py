"""`time = "continuous"`: the A, b and Q of the model that is sampled every `dt`.

Each entry that the pattern of zeros does not fix becomes a `SampledEntry` node. It keeps the
parameters, gives numbers in any arithmetic, and gives a formula to the symbolic tools when asked.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import Any

import numpy as np

from symslds.model.arrays import Entries
from symslds.model.matrix import Matrix
from symslds.model.rewrites.exponential import Part, sample
from symslds.model.rewrites.products import aligned, sum_of_products
from symslds.model.text.expression import Computed, Entry, Expression, evaluate, names_in
from symslds.model.text.expression import exact as as_expression
from symslds.support import limits
from symslds.support.arithmetic import DOUBLES, Arithmetic, Array, as_doubles
from symslds.support.errors import SymsldsError, at_key, unknown

# Plain numbers in a larger model, or one for each step, are sampled at once, in doubles.
_MOST_STATES_AS_NODES = 32
# With these, a result that is a short decimal, such as dt itself, comes out exactly.
_GUARD_DIGITS = 20
_TIMES = ("discrete", "continuous")

Rows = tuple[tuple[Entry, ...], ...]
# For A, which has none: one source, with the factor 1.
_NO_FORCING = ((1.0,),)


@dataclass(frozen=True)
class Subsystem:
    """The states that some sampled entries depend on, with their b or Q as `forcing`."""

    part: Part
    A: Rows
    dt: Entry
    forcing: Rows
    _last: list[Any] = field(default_factory=lambda: [None], compare=False, repr=False)

    def __hash__(self) -> int:
        return hash((self.part, len(self.A), self.A[0][0], self.A[-1][-1], self.forcing[0][0]))

    @cached_property
    def formulas(self) -> tuple[Expression, ...]:
        entries = (entry for row in (*self.A, (self.dt,), *self.forcing) for entry in row)
        return tuple(dict.fromkeys(entry for entry in entries if isinstance(entry, Expression)))

    @cached_property
    def names(self) -> set[str]:
        return {name.name for formula in self.formulas for name in names_in(formula)}

    def numbers(self, values: Mapping[str, Any], arithmetic: Arithmetic) -> Array:
        """The whole sampled matrix. The last one is kept, since each entry asks in turn."""
        used = (as_doubles(values.get(name, np.nan)) for name in sorted(self.names))
        request = arithmetic, [(value.shape, value.tobytes()) for value in used]
        last = self._last[0]
        if last is None or last[0] != request:
            last = self._last[0] = request, self._sampled(values, arithmetic)
        return last[1]

    def _sampled(self, values: Mapping[str, Any], arithmetic: Arithmetic) -> Array:
        def stacked(rows: Rows) -> Array:
            entries = [
                evaluate(e, values, arithmetic)
                if isinstance(e, Expression)
                else arithmetic.array(e)
                for row in rows
                for e in row
            ]
            flat = np.stack(np.broadcast_arrays(*entries), axis=-1)
            return flat.reshape(*flat.shape[:-1], len(rows), len(rows[0]))

        A, dt, forcing = stacked(self.A), stacked(((self.dt,),)), stacked(self.forcing)
        with Arithmetic(arithmetic.digits and arithmetic.digits + _GUARD_DIGITS).context():
            result = sample(self.part, A, dt, forcing)
        with arithmetic.context():
            return _finite(result) if arithmetic == DOUBLES else arithmetic.rounded(+result)

    @cached_property
    def by_source(self) -> dict[Entry, "Subsystem"]:
        """The result is linear in the forcing: this is its part for each formula there.

        The plain numbers go together, as the part of 1.
        """
        sources: dict[Entry, Any] = {}
        forcing = np.array(self.forcing, dtype=object)
        for i, j in np.argwhere(forcing != 0):
            entry = forcing[i, j]
            source, factor = (entry, 1.0) if isinstance(entry, Expression) else (1.0, entry)
            sources.setdefault(source, np.zeros(forcing.shape))[i, j] = factor
        return {s: Subsystem(self.part, self.A, self.dt, _rows(f)) for s, f in sources.items()}


@dataclass(frozen=True)
class SampledEntry(Computed):
    """One entry of a subsystem's sampled A, b or Q."""

    subsystem: Subsystem
    row: int
    column: int

    @property
    def operands(self) -> tuple[Expression, ...]:
        return self.subsystem.formulas

    def value(self, values: Mapping[str, Any], arithmetic: Arithmetic) -> Any:
        return self.subsystem.numbers(values, arithmetic)[..., self.row, self.column]

    def formula(self, exact: bool) -> Expression:
        def entry(system: Subsystem) -> Entry:
            if not exact and not system.names:
                return float(system.numbers({}, DOUBLES)[self.row, self.column])
            from symslds.model.rewrites.sampled_formulas import formula  # imports SymPy

            return formula(
                system.part, system.A, system.dt, system.forcing, self.row, self.column, exact
            )

        sources = self.subsystem.by_source.items()
        return as_expression(sum_of_products((source, entry(part)) for source, part in sources))


def is_continuous(time: Any, key: str) -> bool:
    word = time.strip().lower() if isinstance(time, str) else time
    if not isinstance(word, str) or word not in _TIMES:
        raise SymsldsError(unknown("time", time, _TIMES), key)
    return word == "continuous"


def sampled(part: Part, A: Matrix, dt: Matrix, forcing: Matrix | None = None) -> Matrix:
    """The sampled A, or the sampled b or Q with that as `forcing`. All are held over a step."""
    given = forcing or A
    if forcing and forcing.is_zero:
        return forcing
    inputs = A, dt, given
    per_step = any(matrix.per_step for matrix in inputs)
    uncoupled = A.diagonal and (given.diagonal or part == "b")
    if not any(M.names for M in inputs) and (per_step or A.shape[0] > _MOST_STATES_AS_NODES):
        with at_key(given.key):
            entries = _in_doubles(part, A, dt, given, uncoupled)
    else:
        entries = _as_nodes(part, A, dt, given, uncoupled)
    result = Matrix(entries, given.key, uncoupled and part != "b", per_step, given.rule).compact()
    # A diagonal Q is valid exactly when the sampled one is.
    return result.given_that(dt, *(given.conditions if uncoupled else [given]))


def _in_doubles(part: Part, A: Matrix, dt: Matrix, forcing: Matrix, uncoupled: bool) -> Array:
    steps = min((len(M.entries) for M in (A, dt, forcing) if M.per_step), default=1)
    limits.check_memory(8 * steps * A.entries[0].size, "sampling", "use fewer steps")
    arrays = [M.numbers({}, steps, dense=not uncoupled) for M in (A, dt, forcing)]
    with np.errstate(all="ignore"):
        if uncoupled:
            return _finite(sample(part, *(array[..., None] for array in arrays))[..., 0])
        return _finite(sample(part, *arrays))


def _as_nodes(part: Part, A: Matrix, dt: Matrix, forcing: Matrix, uncoupled: bool) -> Entries:
    @cache
    def scalar(a: Entry, interval: Entry, source: Entry) -> Entry:
        if part == "A":
            return (
                1.0
                if a == 0
                else SampledEntry(Subsystem(part, ((a,),), interval, _NO_FORCING), 0, 0)
            )
        return source and SampledEntry(Subsystem(part, ((a,),), interval, ((source,),)), 0, 0)

    inputs = aligned(A, dt, forcing, dense=not uncoupled)
    if uncoupled:
        return np.asarray(np.frompyfunc(scalar, 3, 1)(*inputs))
    return np.stack([_coupled(part, a, h.item(), f) for a, h, f in zip(*inputs, strict=True)])


def _coupled(part: Part, A: Entries, dt: Entry, forcing: Entries) -> Entries:
    """Each entry gets a subsystem of the states that can affect it, and no others.

    Two models that share those states' equations then share the entry to the last bit.
    """

    reaches = _closure(A != 0)  # [i, j]: state j affects state i
    driven = reaches @ (forcing != 0).any(axis=1)
    pattern = reaches if part == "A" else driven[:, None]
    if part == "Q":
        pattern = reaches @ (forcing != 0) @ reaches.T
        correlated = _closure(pattern | pattern.T)

    @cache
    def subsystem(*states: int) -> Subsystem:
        square = np.ix_(states, states)
        if part == "A":
            return Subsystem(part, _rows(A[square]), dt, _NO_FORCING)
        own = forcing[square] if part == "Q" else forcing[list(states)]
        return Subsystem(part, _rows(A[square]), dt, _rows(own))

    def entry(i: int, j: int) -> Entry:
        if part == "b":
            states = np.flatnonzero(reaches[i] & driven).tolist()
            return SampledEntry(subsystem(*states), states.index(i), 0)
        if part == "Q":
            states = np.flatnonzero(correlated[i] & driven).tolist()
            return SampledEntry(
                subsystem(*states), states.index(min(i, j)), states.index(max(i, j))
            )
        states = np.flatnonzero(reaches[i] & reaches[:, j]).tolist()
        if states == [i] and A[i, i] == 0:
            return 1.0
        return SampledEntry(subsystem(*states), states.index(i), states.index(j))

    result = np.full(pattern.shape, 0.0, dtype=object)
    for i, j in np.argwhere(pattern).tolist():
        result[i, j] = entry(i, j)
    return result


def _closure(links: Array) -> Array:
    """[i, j] is true if a chain of `links`, or of none, joins i to j."""
    joined = links | np.eye(len(links), dtype=bool)
    for _ in range(len(links).bit_length()):
        joined = joined.astype(float) @ joined > 0
    return joined


def _rows(entries: Entries) -> Rows:
    return tuple(map(tuple, entries.tolist()))


def _finite(result: Array) -> Array:
    if not np.isfinite(result).all():
        raise SymsldsError("overflows when it is sampled; is A unstable, and dt in the same units?")
    return result
