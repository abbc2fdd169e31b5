"""The true system, as written (`SLDS`) and resolved (`ResolvedSystem`)."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np

from symslds.model.arrays import Given, is_sequence, read, read_number
from symslds.model.keys import INHERITED, KEYS, MODE_KEYS, SYSTEM_KEYS, Size, read_key
from symslds.model.matrix import Matrix, with_conditions
from symslds.model.mode import Mode
from symslds.model.outputs import BY_NAME, Outputs, read_outputs, read_table, read_weights
from symslds.model.per_mode import count_modes, split_modes
from symslds.model.probabilities import read_prior, read_transition
from symslds.model.rewrites.padding import Names, read_names
from symslds.model.rewrites.sampling import is_continuous
from symslds.model.schedule import Leg, as_chain, read_schedule
from symslds.model.shaping import free_size, is_zero
from symslds.model.sources import (
    Frame,
    Sources,
    build_mode,
    read_delay,
    read_source,
    read_sources,
    restricted,
)
from symslds.model.spellings import read_spellings
from symslds.model.text.expression import RESERVED, STEP
from symslds.support import limits
from symslds.support.errors import SymsldsError, at_key, dotted, quoted, unknown

UNNAMED_MODE = "only"


@dataclass(frozen=True, eq=False)
class ResolvedSystem:
    """An SLDS after its rewrites: discrete time, no G, and every mode on all the states.

    `prior` is a row, or None for the stationary distribution. With a `schedule`, `transition` and
    `prior` are that schedule as a chain, which no filter may see: filters use `as_believed()`.
    `delay` has each sensor's, or is empty if none is late. `weights` are those of the states, and
    then of the `scored_outputs`.
    """

    modes: dict[str, Mode]
    x0: Matrix
    P0: Matrix
    transition: Matrix
    prior: Matrix | None
    weights: Matrix
    state_names: tuple[str, ...] | None = None
    sensor_names: tuple[str, ...] | None = None
    schedule: tuple[Leg, ...] = ()
    believed_transition: Matrix | None = None
    believed_prior: Matrix | None = None
    observed: bool = False
    delay: tuple[int, ...] = ()
    outputs: Outputs = field(default_factory=dict)
    scored_outputs: Names = ()

    def as_believed(self) -> ResolvedSystem:
        """The same system with the chain that filters believe."""
        if not self.schedule:
            return self
        if not self.believed_transition:
            problem = "missing; filters never see the schedule, so give the chain that they believe"
            raise SymsldsError(problem, "transition")
        chain: dict[str, Any] = {
            "transition": self.believed_transition,
            "prior": self.believed_prior,
        }
        return replace(self, schedule=(), believed_transition=None, believed_prior=None, **chain)

    def matrices(self) -> Iterator[Matrix]:
        models = (matrix for mode in self.modes.values() for matrix in mode)
        chains = self.transition, self.prior, self.believed_transition, self.believed_prior
        scoring = self.weights, *self.outputs.values()
        return with_conditions([*models, self.x0, self.P0, *scoring, *chains])


class SLDS:
    """A linear system that switches between r modes along a Markov chain S_n.

        x_0 ~ N(x0, P0),   x_n = A x_{n-1} + B u_n + b + G w_n,   y_n = H x_n + D u_n + d + omega_n

    It has z states and m measurements. Each of A, B, b, G, Q, H, D, d, R, M and dt is one value for
    all modes or a list of r values. A value is an array, a SymPy matrix, or anything that a model
    file allows, such as a formula in the step n, `{"per_step": [...]}` or `{"cycle": [...]}`.

    Parameters
    ----------
    x0, P0 : (z,) and (z, z)
        The mean and covariance of x_0. x0 sets z, unless it is the number 0: then A does.
    A, b : (z, z) and (z,)
        The dynamics. b is 0 by default.
    G, Q : (z, p) and (p, p)
        The input matrix of the process noise w (default: I), and w's covariance.
    H, d, R : (m, z), (m,) and (m, m)
        The measurement, its offset (default: 0), and the covariance of omega.
    M : (p, m), optional
        Cov(w_n, omega_n), in discrete time only.
    u, B, D : (q,), (z, q) and (m, q), optional
        The known input of the step that ends at n, and its matrices, which are 0 by default.
    time, dt : {"discrete", "continuous"} and a number or formula, optional
        In continuous time, x' = A x + B u + b + G w with Q the spectral density of w. That is
        sampled exactly every `dt`, with u held over each step, and so are the filters' models.
    every : (m,), optional
        Sensor k reports at the steps that are multiples of `every[k]`.
    delay : (m,), optional
        Sensor k's reading at step n is of x_{n - delay[k]}, or of x_0 if that is earlier.
    transition : (r, r), (r,) or a number
        `[i][j]` is P(S_{n+1} = j | S_n = i). A number or a flat list gives the probabilities of
        staying, and the other modes share the rest.
    prior : (r,), optional
        The distribution of S_1. By default, the stationary one.
    schedule : list of (mode, steps), optional
        The truth takes these modes, and stays in the last. Filters still believe `transition`.
    observed : bool, optional
        Whether a filter is told each step's mode, as a receiver knows whether a packet came.
    modes : list of str, or mapping, optional
        The modes' names (default: mode0, mode1, ...) or, as in a model file, a mapping from each
        name to that mode's own matrices and `states`.
    states : list of z str, optional
        The states' names.
    sensors : list of m str, optional
        A name for each row of H.
    outputs : mapping from names to (z,), optional
        Combinations of the states, whose errors `compare` and `steady_state` also give.
    weights : (z,) or mapping, optional
        MSE = sum(weights[k] E[e_k^2]). All are 1 by default. A mapping goes by the names of states
        and outputs, and the others are 0.
    parameters : mapping, optional
        A number for each name in the formulas.
    latex : mapping, optional
        How parameters and states are spelt in the LaTeX of a closed form, as `{"qd": "q^d"}`.

    Attributes
    ----------
    modes, state_names : tuple of str
        `state_names` is None if the states have none.
    states, measurements : int
        z and m.
    parameters, latex : dict
    """

    def __init__(
        self,
        *,
        x0: Any,
        P0: Any,
        A: Any = None,
        b: Any = None,
        G: Any = None,
        Q: Any = None,
        H: Any = None,
        d: Any = None,
        R: Any = None,
        M: Any = None,
        u: Any = None,
        B: Any = None,
        D: Any = None,
        time: str | None = None,
        dt: Any = None,
        every: Any = None,
        delay: Any = None,
        transition: Any = None,
        prior: Any = None,
        schedule: Sequence[Sequence[Any]] | None = None,
        observed: bool = False,
        modes: Sequence[str] | Mapping[str, Mapping[str, Any]] | None = None,
        states: Sequence[str] | None = None,
        sensors: Sequence[str] | None = None,
        outputs: Mapping[str, Any] | None = None,
        weights: Any = None,
        parameters: Mapping[Any, Any] | None = None,
        latex: Mapping[str, str] | None = None,
    ) -> None:
        arguments = {name: value for name, value in locals().items() if name in SYSTEM_KEYS}
        self.parameters = _read_parameters({} if parameters is None else parameters)
        self.latex = read_spellings({} if latex is None else latex)
        self._written = _whole_model_matrices(arguments)
        names = () if states is None else read_names(states, "states")
        state_size = _state_size(self._written, arguments, names)
        self.states, self.state_names = state_size.count or 1, names or None
        start: dict[str, Any] = {
            name: read_key(name, self._written.get(name), name, {"state": state_size})
            for name in ("x0", "P0")
        }
        rows = start["outputs"] = read_outputs(outputs, state_size, names)
        start["weights"], scored = read_weights(weights, "weights", state_size, names, rows)
        self._read_modes(arguments, names)
        self._frame = self._read_frame(state_size, sensors, time)
        self.measurements = self._frame.measurements.count or self.states
        built = {name: self._build_mode(name) for name in self.modes}
        late = () if delay is None else read_delay(delay, "delay", self._frame.measurements)
        self._truth = ResolvedSystem(
            modes=built,
            state_names=self.state_names,
            sensor_names=self._frame.sensors or None,
            delay=late if any(late) else (),
            scored_outputs=scored,
            observed=_read_flag(observed, "observed"),
            **start,
            **self._read_chain(schedule),
        )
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

    def _interval(self) -> float | None:
        """The time between steps, if it is known and always the same."""
        if not self._frame.continuous:
            return None
        each = [read_source("dt", self._inherited(name)["dt"], self._frame) for name in self.modes]
        is_fixed = all(dt.same_as(each[0]) and not dt.varies for dt in each)
        return each[0].numbers(self.parameters).item() if is_fixed else None

    def _inherited(self, mode: str | None) -> Sources:
        """A mode's matrices as written, its own over the top level's; for None, the top level's."""
        if mode is None:
            return self._shared
        sources = self._shared | self._own[mode]
        return restricted(sources, self._own_states[mode]) if self._own_states[mode] else sources

    def _read_modes(self, arguments: dict[str, Any], names: Names) -> None:
        modes = arguments["modes"]
        if modes is None:
            count = _mode_count(self._written.get("transition"), arguments, self.states)
            modes = [UNNAMED_MODE] if count == 1 else [f"mode{index}" for index in range(count)]
        self.modes = _mode_names(modes)
        if not isinstance(modes, Mapping):
            arguments, tables = split_modes(arguments, len(self.modes), self.states)
            modes = dict(zip(self.modes, tables, strict=True))
        self._shared = read_sources(arguments, "", names)
        self._own: dict[str, Sources] = {}
        self._own_states: dict[str, Names] = {}
        for name, table in modes.items():
            place = dotted("modes", name)
            if not isinstance(table, Mapping):
                raise SymsldsError(f"expected a table of matrices, got {quoted(table)}", place)
            for key in (key for key in table if key not in MODE_KEYS):
                raise SymsldsError(unknown("key", key, MODE_KEYS), place)
            listed = table.get("states")
            own = () if listed is None else read_names(listed, dotted(place, "states"), names)
            self._own[name], self._own_states[name] = (
                read_sources(table, _place(name), own or names),
                own,
            )
        if "u" in self._shared and not {"B", "D"} & set(self._shared).union(*self._own.values()):
            raise SymsldsError("nothing multiplies it; give B, or D", "u")

    def _read_frame(self, states: Size, sensors: Any, time: Any) -> Frame:
        names = () if sensors is None else read_names(sensors, "sensors", what="sensor")
        matrices = filter(None, (self._inherited(name).get("H") for name in self.modes))
        counts = (
            free_size([H.given], "row", len(H.written_on[0]) if H.written_on else self.states)
            for H in matrices
        )
        count = next(filter(None, counts), None)
        if names and count not in (None, len(names)):
            problem = f"expected a name for each of the {count} row(s) of H, got {len(names)}"
            raise SymsldsError(problem, "sensors")
        count = count or len(names)
        why = f"there are {count or self.states} measurement(s), one for each row of H"
        if len(self.modes) > 1:
            why += " (all modes share them: pad H with rows of zeros)"
            states = replace(
                states, why=states.why + " (give a smaller mode its `states`, or pad it)"
            )
        measurements = Size(count or self.states, why)
        every = self._written.get("every")
        return Frame(
            states,
            self.state_names or (),
            measurements,
            names,
            time is not None and is_continuous(time, "time"),
            read_key("every", every, "every", {"measurement": measurements}) if every else None,
        )

    def _build_mode(self, name: str, instead: Sources | None = None) -> Mode:
        remedy = "give it in each mode or at the top level" if _place(name) else "it is required"
        return build_mode(
            self._inherited(name) | (instead or {}), _place(name), self._frame, remedy
        )

    def _read_chain(self, schedule: Any) -> dict[str, Any]:
        """The fields of the ResolvedSystem that say which mode comes when."""
        count, written = len(self.modes), self._written.get("transition")
        prior = read_prior(self._written.get("prior"), "prior", count)
        transition = None
        if written or schedule is None or count == 1:
            transition = read_transition(written, "transition", count, self.parameters)
        if schedule is None:
            return {"transition": transition, "prior": prior}
        legs = read_schedule(schedule, self.modes)
        believed = {"believed_transition": transition, "believed_prior": prior}
        return {"schedule": legs, **as_chain(legs, self.modes), **believed}

    def _check_values(self) -> None:
        known = {*self.parameters, STEP}
        for matrix in dict.fromkeys(self._truth.matrices()):
            if all(part.names.keys() <= known for part in (matrix, *matrix.conditions)):
                matrix.numbers(self.parameters, dense=False)


def _place(mode: str) -> str:
    return "" if mode == UNNAMED_MODE else dotted("modes", mode)


def _whole_model_matrices(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """The matrices that belong to no mode, as written."""
    written = {}
    for name, value in arguments.items():
        if KEYS[name].shape and name not in INHERITED and value is not None:
            with at_key(name):
                written[name] = read_table(value) if name in BY_NAME else read(value)
    return written


def _state_size(written: Mapping[str, Given], arguments: Mapping[str, Any], names: Names) -> Size:
    if (x0 := written.get("x0")) is None:
        raise SymsldsError("missing", "x0")
    if names:
        return Size(
            limits.whole_number(len(names), "states", 1, limits.STATES),
            f"`states` names {len(names)}",
        )
    if is_zero(x0.arrays[0]) and (size := _size_of_a(written, arguments)) > 1:
        limits.whole_number(size, "A", 1, limits.STATES)
        return Size(size, f"x0 is 0, so A sets the state's size, which is {size}")
    if (size := x0.arrays[0].size) not in (1, *x0.arrays[0].shape):
        raise SymsldsError("expected a vector, got a matrix", "x0")
    limits.whole_number(size, "x0", 1, limits.STATES)
    return Size(
        size, f"x0, which sets the state's size, has {size} {'entry' if size == 1 else 'entries'}"
    )


def _size_of_a(written: Mapping[str, Given], arguments: Mapping[str, Any]) -> int:
    """The columns of the first A that is more than a number for each mode, or else 1."""
    A, modes = arguments["A"], arguments["modes"]
    if isinstance(modes, Mapping):
        values = [A, *(table.get("A") for table in modes.values() if isinstance(table, Mapping))]
    else:
        count = (
            len(_mode_names(modes))
            if modes
            else _mode_count(written.get("transition"), arguments, 1)
        )
        values = list(A) if is_sequence(A) and len(A) == count else [A]
    for value in values:
        # A value that cannot be read is reported later, under its own key.
        with suppress(SymsldsError):
            if (array := read(value).arrays[0]).size > 1:
                return array.shape[-1]
    return 1


def _read_flag(value: Any, key: str) -> bool:
    """MATLAB's and NumPy's files hold true as 1."""
    if not isinstance(value, Real | np.bool_) or value not in (0, 1):
        raise SymsldsError(f"expected true or false, got {quoted(value)}", key)
    return bool(value)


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


def _mode_count(transition: Given | None, arguments: Mapping[str, Any], states: int) -> int:
    if transition is not None and transition.arrays[0].ndim:
        return (
            max(transition.arrays[0].shape)
            if len(transition.arrays[0]) == 1
            else len(transition.arrays[0])
        )
    if transition is None and arguments["schedule"] is None:
        return 1
    return count_modes(arguments, states)


def _mode_names(modes: Any) -> tuple[str, ...]:
    names = tuple(modes) if isinstance(modes, Mapping | list | tuple) else ()
    if not names or not all(isinstance(name, str) and name for name in names):
        raise SymsldsError(f"expected one or more named modes, got {quoted(modes)}", "modes")
    if len(set(names)) < len(names):
        raise SymsldsError("two modes have the same name", "modes")
    limits.whole_number(len(names), "modes", 1, limits.MODES)
    return names
