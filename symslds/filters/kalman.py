"""`kalman`: one model for all steps. The members of other kinds are written like it."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np

from symslds.filters import cost
from symslds.filters.base import Filter, OneModelFilter
from symslds.filters.estimated import own_states, read_estimated
from symslds.filters.members import read_member, single_path
from symslds.model.arrays import read_entry, read_number
from symslds.model.matrix import Matrix
from symslds.model.resolved_filter import ResolvedFilter, Traits
from symslds.model.system import SLDS
from symslds.support import limits
from symslds.support.errors import SymsldsError, at_key, dotted

_MOST_AHEAD = 100


@dataclass(frozen=True, eq=False, repr=False)
class Kalman(OneModelFilter):
    """One model for all steps: estimate_n = ahead + K (y_n - H ahead - d), ahead = A estimate + b.

    The filter has k states. A matrix left out comes from `mode`, else from the only mode, else from
    what all modes share.

    Parameters
    ----------
    mode : str or int, optional
        The mode that it believes in, by name or by index from 0.
    A, B, b, G, Q, H, D, d, R, M : optional
        Its own matrices, as for `SLDS` with k in place of z.
    u, dt, delay : optional
        The input that it is told, and the interval and the delays that it assumes.
    sensors : list of str, optional
        Those that it updates with; by default all but `driven_by`. Inherited matrices are cut down
        to these sensors, and its own are written on them.
    driven_by : list of str, optional
        The sensors whose readings at step n are its u_n, as a gyro's are in an inertial filter.
    gain : {"recursive", "steady"} or (k, m), optional
        From the Riccati recursion (the default), that recursion's limit, or this matrix.
    tracks : (k, z), optional
        The matrix T of the error e = T x - estimate. By default, I.
    states : list of k str, optional
        `tracks`, by name. Inherited matrices are cut down to these states.
    time : {"discrete"}, optional
        In a continuous model: its own A, B, b, G, Q and M are for one sample, and not sampled.
    lag : int, a parameter or "all", optional
        Smooth: entry n is the error about x_{n - lag}, given y_1..y_n (about x_0 while n < lag).
        With "all", it is the error about x_n, given y_1..y_N.
    ahead : int or a parameter, optional
        Predict: entry n is the error about x_n, given y_1..y_{n - ahead}.
    x0, P0, weights : (k,), (k, k) and (k,), optional
        Its start, and the weights of its MSE. By default the truth's, through `tracks`.
    """

    kind = "kalman"
    mode: str | int | None = None
    _: KW_ONLY
    driven_by: Any = None
    gain: Any = None
    lag: int | str | None = None
    ahead: int | str | None = None

    def _resolve(self, model: SLDS, key: str) -> ResolvedFilter:
        estimated = read_estimated(model, self.tracks, own_states(model, self.states, key), key)
        members = single_path([read_member(model, vars(self), key, estimated)])
        resolved = self._with_members(model, key, members, estimated)
        if self._is_fixed_interval:
            return self._as_fixed_interval(model, resolved)
        back, forward = (
            _read_offset(getattr(self, name), dotted(key, name)) for name in ("lag", "ahead")
        )
        lag = read_lag(_value_of(back, model), resolved)
        if back and not isinstance(members[0].gain, str):
            problem = "a fixed gain does not say how to smooth; write the filter as `equations`"
            raise SymsldsError(problem, dotted(key, "lag"))
        k, _ = cost.sizes(resolved)
        most = min(_MOST_AHEAD, limits.DENSE_STATES // k - 1)
        ahead = _read_steps(_value_of(forward, model), dotted(key, "ahead"), most)
        if back and forward:
            raise SymsldsError("give `lag` or `ahead`, not both", dotted(key, "ahead"))
        if forward and members[0].drive:
            problem = "a prediction would need the readings of `driven_by` that are still to come"
            raise SymsldsError(problem, dotted(key, "ahead"))
        # Each past state takes about one more update, and each later prediction one more product.
        more = max(ahead - 1, 0) * cost.prediction(k)
        needed, storable = ((lag + 1) * n for n in cost.of_one_estimate(resolved))
        resolved = cost.with_cost(resolved, needed + more, storable)
        return replace(
            resolved, lag=lag, ahead=ahead, offset_steps=back or forward, predicts=bool(forward)
        )

    @property
    def _is_fixed_interval(self) -> bool:
        return isinstance(self.lag, str) and self.lag == "all"

    def _as_fixed_interval(self, model: SLDS, resolved: ResolvedFilter) -> ResolvedFilter:
        problem = ""
        if len(model.modes) > 1 and not model._truth.schedule:
            problem = "needs one true mode or a `schedule`; under a random chain give a number"
        elif resolved.members[0].gain != "recursive":
            problem = "needs the covariances of the 'recursive' gain"
        elif self.ahead:
            problem = "does not go with `ahead`"
        if problem:
            raise SymsldsError(f'"all" {problem}', dotted(resolved.key, "lag"))
        # The pass backwards costs about as much as the one forwards.
        resolved = cost.with_cost(resolved, *(2 * n for n in cost.of_one_estimate(resolved)))
        return replace(resolved, traits=Traits(is_fixed_interval=True))


def _read_offset(value: object, key: str) -> Matrix | None:
    """`lag` or `ahead` as it is written, or None for 0."""
    with at_key(key):
        entry = 0.0 if value is None else read_entry(value)
    steps = Matrix(np.full((1, 1, 1), entry, dtype=object), key).compact()
    if steps.varies:
        raise SymsldsError("cannot depend on the step", key)
    return None if steps.is_zero else steps


def _value_of(steps: Matrix | None, model: SLDS) -> float:
    return steps.numbers(model.parameters).item() if steps else 0


def offset_parameters(spec: Filter) -> list[str]:
    """The names in a filter's `lag` or `ahead`, which need values before it can be resolved."""
    written = (
        _read_offset(getattr(spec, key), key)
        for key in ("lag", "ahead")
        if isinstance(spec, Kalman) and not spec._is_fixed_interval
    )
    return [name for steps in written if steps for name in steps.names]


def read_lag(value: object, resolved: ResolvedFilter) -> int:
    most = limits.DENSE_STATES // max(resolved.tracks.shape) - 1
    return _read_steps(value, dotted(resolved.key, "lag"), most)


def _read_steps(value: object, key: str, most: int) -> int:
    with at_key(key):
        number = 0 if value is None else read_number(value)
    return limits.whole_number(number, key, 0, max(most, 0))


def from_resolved(model: SLDS, mode: str, matrices: Mapping[str, Any]) -> Kalman:
    """The filter for `mode` with these matrices, which are on all states and for one sample."""
    own = {name: value for name, value in matrices.items() if value is not None}
    if "u" in model._shared:  # b and d have the input in them already
        own |= {name.upper(): 0 for name in own.keys() & {"b", "d"}}
    if own and model._frame.continuous:
        own["time"] = "discrete"
    elif "G" in model._inherited(mode) and own.keys() & {"Q", "M"}:
        resolved = model._truth.modes[mode]
        own = {"Q": resolved.Q.as_given(), "M": resolved.M.as_given()} | own
        own["G"] = {"diagonal": np.ones(model.states)}
    return Kalman(mode, **own)
