"""The true system."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any

from symslds.model.arrays import Given, read, read_array, read_number
from symslds.model.matrix import Matrix, constant, shaped
from symslds.model.mode import KEYS, Mode, Sources, build_mode, sources
from symslds.model.per_mode import split_modes
from symslds.model.schedule import Leg
from symslds.model.text.expression import RESERVED, STEP
from symslds.support import limits
from symslds.support.errors import SymsldsError, at_key, dotted, quoted, unknown

UNNAMED_MODE = "only"


@dataclass(frozen=True, eq=False)
class ResolvedSystem:
    """An SLDS after its rewrites: discrete time, no G, and every mode on all the states.

    `prior` is a row, or None for the stationary distribution. With a `schedule`, `transition` and
    `prior` are that schedule as a chain, which no filter may see: filters use `as_believed()`.
    """

    modes: dict[str, Mode]
    x0: Matrix
    P0: Matrix
    transition: Matrix
    prior: Matrix | None
    weights: Matrix
    state_names: tuple[str, ...] | None = None
    schedule: tuple[Leg, ...] = ()
    believed_transition: Matrix | None = None
    believed_prior: Matrix | None = None

    def as_believed(self) -> ResolvedSystem:
        """The same system with the chain that filters believe."""
        if not self.schedule:
            return self
        if not self.believed_transition:
            problem = "missing; filters never see the schedule, so give the chain that they believe"
            raise SymsldsError(problem, "transition")
        chain = self.believed_transition, self.believed_prior
        return ResolvedSystem(self.modes, self.x0, self.P0, *chain, self.weights, self.state_names)

    def matrices(self) -> Iterator[Matrix]:
        yield from (matrix for mode in self.modes.values() for matrix in mode)
        yield from (self.x0, self.P0, self.transition, self.weights)
        yield from filter(None, (self.prior, self.believed_transition, self.believed_prior))


class SLDS:
    """A linear system that switches between r modes along a Markov chain S_n.

        x_0 ~ N(x0, P0),   x_n = A x_{n-1} + b + nu_n,   y_n = H x_n + d + omega_n

    with nu ~ N(0, Q) and omega ~ N(0, R). For z states and m measurements, A, Q and P0 are
    z x z, H is m x z, R is m x m, x0 and b have z entries and d has m. Each of A, b, Q, H, d, R
    is one value for all modes or a list of r values. A value is an array, a SymPy matrix, or
    anything that a model file allows.

    `transition[i][j]` = P(S_{n+1} = j | S_n = i), and `prior` is the law of S_1 (default: the
    stationary law). `modes` is a list of names (default: mode0, mode1, ...) or, as in a model
    file, a mapping from each name to that mode's own matrices. `weights` (z entries) define
    MSE = sum(weights[k] E[e_k^2]). `parameters` gives numbers to the names in formulas.

    Attributes: `modes` (the names), `parameters`, `states` (z) and `measurements` (m).
    """

    def __init__(
        self,
        *,
        x0: Any,
        P0: Any,
        A: Any = None,
        b: Any = None,
        Q: Any = None,
        H: Any = None,
        d: Any = None,
        R: Any = None,
        transition: Any = None,
        prior: Any = None,
        modes: Sequence[str] | Mapping[str, Mapping[str, Any]] | None = None,
        weights: Any = None,
        parameters: Mapping[Any, Any] | None = None,
    ) -> None:
        self.parameters = _read_parameters({} if parameters is None else parameters)
        with at_key("x0"):
            start = read(x0)
            if start.arrays[0].size not in (1, *start.arrays[0].shape):
                raise SymsldsError("expected a vector, got a matrix")
            z = limits.whole_number(start.arrays[0].size, "x0", 1, limits.STATES)
        with at_key("transition"):
            chain = None if transition is None else read(transition)
        self.modes = _mode_names(modes, chain)
        shared = {"A": A, "b": b, "Q": Q, "H": H, "d": d, "R": R}
        if not isinstance(modes, Mapping):
            shared, modes = split_modes(shared, list(self.modes), z)

        whence = f"x0, which sets the state's size, has {z} " + ("entry" if z == 1 else "entries")
        x0 = constant(shaped(start, "x0", "vector", (z, 1)))
        self._shared = sources(shared, "")
        self._own = {name: _own_sources(name, modes[name]) for name in self.modes}
        built = self._build_modes(z, whence)
        weights = 1 if weights is None else weights
        self._truth = ResolvedSystem(
            modes=built,
            x0=x0,
            P0=constant(shaped(P0, "P0", "square", (z, z), "covariance", whence)),
            transition=read_transition(chain, "transition", len(built)),
            prior=read_prior(prior, "prior", len(built)),
            weights=constant(shaped(weights, "weights", "vector", (z, 1), "weights", whence)),
        )
        self.states, self.measurements = z, built[self.modes[0]].H.shape[0]
        self._check_values()

    def with_parameters(self, values: Mapping[Any, Any]) -> SLDS:
        """A copy in which these parameters have other values."""
        changed = _read_parameters(values)
        known = [*self.parameters, *(n for m in self._truth.matrices() for n in m.names)]
        for name in changed:
            if name not in known:
                raise SymsldsError(unknown("parameter", name, dict.fromkeys(known)))
        return self._with_values(changed)

    def _with_values(self, values: dict[str, float]) -> SLDS:
        """Also for names that only a filter uses."""
        other = copy(self)
        other.parameters = self.parameters | values
        other._check_values()
        return other

    def __repr__(self) -> str:
        return (
            f"SLDS(states={self.states}, measurements={self.measurements}, "
            f"modes={list(self.modes)}, parameters={self.parameters})"
        )

    def _build_modes(self, states: int, whence: str) -> dict[str, Mode]:
        if len(self.modes) > 1:
            whence += " (if a mode is smaller, pad it with zeros)"
        built: dict[str, Mode] = {}
        measurements = None
        for name, own in self._own.items():
            place = "" if name == UNNAMED_MODE else dotted("modes", name)
            missing = "give it in each mode or at the top level" if place else "it is required"
            built[name] = build_mode(
                self._shared | own, place, states, measurements, whence, missing
            )
            measurements = built[name].H.shape[0]
        return built

    def _check_values(self) -> None:
        for matrix in self._truth.matrices():
            if matrix.names.keys() <= {*self.parameters, STEP}:
                matrix.numbers(self.parameters, dense=False)


def _read_parameters(parameters: Mapping[Any, Any]) -> dict[str, float]:
    if not isinstance(parameters, Mapping):
        raise SymsldsError(f"expected names with numbers, got {quoted(parameters)}", "parameters")
    values = {}
    for key, value in parameters.items():
        name = str(getattr(key, "name", key))
        with at_key(dotted("parameters", name)):
            if name in RESERVED or not name:
                raise SymsldsError(f"the name {quoted(name)} is reserved; choose another")
            values[name] = read_number(value)
    return values


def _mode_names(modes: Any, transition: Given | None) -> tuple[str, ...]:
    if modes is None:
        count = 1 if transition is None else len(transition.arrays[0].reshape(-1, 1))
        if transition is not None and transition.arrays[0].ndim > 1:
            count = len(transition.arrays[0])
        modes = [UNNAMED_MODE] if count == 1 else [f"mode{index}" for index in range(count)]
    names = tuple(modes) if isinstance(modes, Mapping | list | tuple) else ()
    if not names or not all(isinstance(name, str) and name for name in names):
        raise SymsldsError(f"expected one or more named modes, got {quoted(modes)}", "modes")
    if len(set(names)) < len(names):
        raise SymsldsError("two modes have the same name", "modes")
    limits.whole_number(len(names), "modes", 1, limits.MODES)
    return names


def _own_sources(name: str, table: Any) -> Sources:
    place = dotted("modes", name)
    if not isinstance(table, Mapping):
        raise SymsldsError(f"expected a table of matrices, got {quoted(table)}", place)
    for key in table:
        if key not in KEYS:
            raise SymsldsError(unknown("key", key, KEYS), place)
    return sources(table, "" if name == UNNAMED_MODE else place)


def read_transition(value: Any, key: str, count: int) -> Matrix:
    if value is None and count > 1:
        raise SymsldsError(f"missing; {count} modes need a {count} x {count} matrix", key)
    with at_key(key):
        given = read(1 if value is None else value)
        if count > 1 and any(array.ndim < 2 for array in given.arrays):
            raise SymsldsError(f"expected {count} rows of {count} probabilities, one for each mode")
    why = f"there are {count} mode(s)"
    return shaped(given, key, "square", (count, count), "distributions", why)


def read_prior(value: Any, key: str, count: int) -> Matrix | None:
    if value is None:
        return None
    with at_key(key):
        row = read_array(value).reshape(1, -1)
        if row.size != count:
            raise SymsldsError(f"expected {count} probabilities, one for each mode, got {row.size}")
    return constant(shaped(Given((row,)), key, "row", (1, count), "distributions"))
