"""Models from the objects of FilterPy and python-control. Neither library is imported."""

import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from symslds.filters.equations import Equations
from symslds.filters.study import Study
from symslds.model.arrays import read
from symslds.model.system import SLDS, UNNAMED_MODE
from symslds.support.errors import SymsldsError, at_key, quoted, warn
from symslds.support.recipes import foreign_object

_NONLINEAR = {f"{name}KalmanFilter" for name in ("Extended", "Unscented", "Cubature", "Ensemble")}


def from_filterpy(estimator: Any, *, u: Any = None, weights: Any = None) -> SLDS | Study:
    """The system that a FilterPy filter believes in, from its next step.

    Parameters
    ----------
    estimator : KalmanFilter, IMMEstimator or MMAEFilterBank
        A filter's `M` is the noises' cross-covariance. An IMM's `mu` is the distribution of the
        mode before the next step, so prior = mu M. An MMAE bank's mode never changes.
    u : (inputs,), optional
        A constant control input, which gives each mode the offset b = B u.
    weights : (z,), optional
        As for `SLDS`.

    Returns
    -------
    SLDS or Study
        A fading-memory filter is not its system's Kalman filter. So for one of those, the result
        is a Study of the system and the filter "fading-memory", with the parameter `alpha`.
    """
    is_bank = hasattr(estimator, "filters")
    members = list(estimator.filters) if is_bank else [estimator]
    for member in members:
        _check_linear(member)
    if "FixedLagSmoother" in _class_names(estimator):
        warn(
            "only the FixedLagSmoother's system is read, and not its lag. Kalman(lag=...) is the "
            "optimal smoother for that system, and FilterPy's has a larger error"
        )
    if u is not None and not any(map(_has_input, members)):
        raise SymsldsError("the filter has no input matrix B", "u")
    first = members[0]
    if not all(np.array_equal(m.x, first.x) and np.array_equal(m.P, first.P) for m in members):
        raise SymsldsError("the filters must start from the same x and P: a system has one x_0")
    names = [f"mode{index}" for index in range(len(members))] if is_bank else [UNNAMED_MODE]
    modes = {name: _filterpy_mode(member, u) for name, member in zip(names, members, strict=True)}
    chain: dict[str, Any] = {}
    if hasattr(estimator, "mu"):
        chain = {"transition": estimator.M, "prior": np.dot(estimator.mu, estimator.M)}
    elif is_bank:
        chain = {"transition": np.eye(len(members)), "prior": estimator.p / np.sum(estimator.p)}
        if estimator.H is not None:  # the bank's H overrides its filters'
            modes = {name: mode | {"H": estimator.H} for name, mode in modes.items()}
    system = {"x0": first.x, "P0": first.P, "modes": modes, "weights": weights, **chain}
    if all(getattr(member, "alpha", 1) == 1 for member in members):
        return SLDS(**system)
    if is_bank:
        raise SymsldsError("a bank of fading-memory filters is not supported", "alpha")
    model = SLDS(**system, parameters={"alpha": first.alpha})
    return Study(model, {"fading-memory": _fading_memory("M" in modes[UNNAMED_MODE])})


def _fading_memory(correlated: bool) -> Equations:
    """FilterPy's `predict`, and then its `update` or `update_correlated`."""
    update = [
        "K = P*H'*inv(H*P*H' + R)",
        "B = I - K*H",
        "P = B*P*B' + K*R*K'",
    ]
    if correlated:
        update = [
            "K = (P*H' + M)*inv(H*P*H' + H*M + M'*H' + R)",
            "B = I - K*H",
            "P = B*P*B' + K*R*K' - B*M*K' - K*M'*B'",
        ]
    step = ["xh = A*xh + b", "P = alpha^2*A*P*A' + Q", *update, "xh = xh + K*(y - H*xh)"]
    return Equations({"xh": "x0", "P": "P0"}, "\n".join(step), "xh", "P")


def _has_input(kalman: Any) -> bool:
    """Without an input, FilterPy's classes leave B as None or as the number 0."""
    B = getattr(kalman, "B", None)
    return B is not None and bool(np.ndim(B) or B)


def _class_names(instance: object) -> set[str]:
    return {parent.__name__ for parent in type(instance).__mro__}


def _check_linear(kalman: Any) -> None:
    kind = type(kalman).__name__
    if _NONLINEAR & _class_names(kalman):
        raise SymsldsError(f"{kind} is for a nonlinear model; give its linearisation to SLDS(...)")
    if not all(hasattr(kalman, key) for key in ("F", "H", "Q", "R", "x", "P")):
        expected = "FilterPy's KalmanFilter, or an IMMEstimator or MMAEFilterBank of them"
        raise SymsldsError(f"expected {expected}, got {foreign_object(kalman)}")


def _filterpy_mode(kalman: Any, u: Any) -> dict[str, Any]:
    noises = {key: getattr(kalman, key, 0) for key in ("Q", "R", "M")}
    if "SquareRootKalmanFilter" in _class_names(kalman):
        noises["M"] = 0  # That class uses the name for its scratch space.
    z, m = kalman.dim_x, kalman.dim_z
    for key, shape in {"Q": (z, z), "R": (m, m), "M": (z, m)}.items():
        if shape != (1, 1) and np.ndim(noises[key]) < 2 and np.any(noises[key]):
            problem = "FilterPy would broadcast this over the matrix; make it {} x {}"
            raise SymsldsError(problem.format(*shape), key)
    if not np.any(noises["M"]):
        del noises["M"]
    offset = _offset(kalman.B, u) if u is not None and _has_input(kalman) else None
    return {"A": kalman.F, "b": offset, "H": kalman.H, **noises}


def from_control(systems: Any, *, u: Any = None, **arguments: Any) -> SLDS:
    """An SLDS whose modes are python-control or SciPy state-space systems.

    Parameters
    ----------
    systems : StateSpace, a list of them, or a mapping from mode names
        Each gives A, H = C and the names of its states, if it has any of its own.
    u : (inputs,), optional
        The input, as for `SLDS`, through each system's B and D. u_n is that of the step which
        ends at n: python-control writes it u[n - 1]. Plain numbers become b = B u and d = D u.
    **arguments
        Those of `SLDS`. Continuous systems need `dt`, and their Q is a spectral density. Q is of
        the noise on the state; for noise on the input, as in `control.dlqe`, add `G=system.B`.
        If Q could be either and there is no G, there is a warning.
    """
    names = list(systems) if isinstance(systems, Mapping) else arguments.pop("modes", None)
    if isinstance(systems, Mapping):
        systems = list(systems.values())
    systems = list(systems) if isinstance(systems, list | tuple) else [systems]
    for system in systems:
        if not all(hasattr(system, key) for key in ("A", "B", "C", "D", "dt")):
            expected = "a StateSpace, as from control.ss"
            raise SymsldsError(f"expected {expected}, got {foreign_object(system)}")
    given: dict[str, Any] = {
        "modes": names,
        "A": [system.A for system in systems],
        "H": [system.C for system in systems],
    }
    if u is not None and _varies(u):
        given |= {"u": u, "B": [s.B for s in systems], "D": [s.D for s in systems]}
    elif u is not None:
        given["b"] = [_offset(system.B, u) for system in systems]
        given["d"] = [_offset(system.D, u) for system in systems]
    for key in given.keys() & arguments.keys():
        raise SymsldsError("comes from the systems; leave it out", key)
    # SciPy's continuous systems are of its class `lti`, and have None where python-control has 0.
    intervals = [0 if "lti" in _class_names(system) else system.dt for system in systems]
    keys = _time(intervals, arguments) | _state_names(systems) | arguments | given
    model = SLDS(**keys)
    if keys.get("G") is None and any(np.any(system.B) for system in systems):
        _warn_if_q_fits_input(model, keys | {"G": [system.B for system in systems]})
    return model


def _warn_if_q_fits_input(model: SLDS, through_input: Mapping[str, Any]) -> None:
    """`through_input` has the arguments of the same model, but with B as its G."""
    with suppress(SymsldsError):
        others = SLDS(**through_input)._truth.modes
        if not all(mode.Q.same_as(others[name].Q) for name, mode in model._truth.modes.items()):
            warn(
                "is taken as the noise on the state, but python-control's lqe sends it through B; "
                "give G=system.B for that, or G=1 to keep it on the state",
                "Q",
            )


def _time(intervals: list[Any], arguments: Mapping[str, Any]) -> dict[str, Any]:
    """python-control's dt is 0 in continuous time, True for any interval, and None for either."""
    stated = [dt for dt in intervals if dt is not None]
    if not stated:
        return {}
    if not any(stated):
        if arguments.get("dt") is None or arguments.get("time") == "discrete":
            problem = "the system is continuous; give dt, or sample it first with control.c2d"
            raise SymsldsError(problem, "dt")
        return {"time": "continuous"}
    numbers = [dt for dt in stated if dt is not True]
    if not all(stated) or not all(math.isclose(dt, numbers[0]) for dt in numbers):
        raise SymsldsError("the systems have different sampling times")
    if arguments.get("dt") is not None:
        raise SymsldsError("the system is already discrete; leave it out", "dt")
    return {}


def _state_names(systems: list[Any]) -> dict[str, Any]:
    """The names that all the systems give their states, unless those are the default ones."""
    labels = {tuple(getattr(system, "state_labels", ())) for system in systems}
    names = labels.pop() if len(labels) == 1 else ()
    return {} if any(name.endswith("]") for name in names) or not names else {"states": names}


def _varies(u: Any) -> bool:
    """Whether it is a series, or has a formula."""
    with at_key("u"):
        given = read(u)
    return given.per_step or given.arrays[0].dtype == object


def _offset(B: Any, u: Any) -> Any:
    try:
        return np.dot(B, np.reshape(u, (-1, 1)))
    except (ValueError, TypeError):
        raise SymsldsError(f"expected an entry for each input, got {quoted(u)}", "u") from None
