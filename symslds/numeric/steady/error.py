"""The limit of a filter's error."""

from dataclasses import dataclass, replace

import numpy as np

from symslds.model import chain
from symslds.model.mode import Linear
from symslds.model.numeric import NumericFilter, NumericSystem
from symslds.numeric import budget
from symslds.numeric.gains import long_run_model
from symslds.numeric.reach import closure, needed_states
from symslds.numeric.riccati import riccati_limit
from symslds.numeric.steady.jump import JumpSystem
from symslds.numeric.steady.long_run import STABLE, LongRun, long_run
from symslds.numeric.steady.operator import MomentMap, Undecided
from symslds.numeric.step import Stepper
from symslds.support.linalg import Array, Mask

_MOST_SINGLED_OUT = 12


@dataclass(frozen=True)
class SteadyError:
    """A variance is inf where it is unbounded, and NaN where it has no limit or none is known."""

    bounded: bool
    mse: float
    bias: Array
    variance: Array
    why: str
    remembers_start: bool = False


def state_radius(system: NumericSystem) -> float:
    """The spectral radius of the state's second-moment map, over the modes that can occur."""
    return _state_map(system).radius()


def _state_map(system: NumericSystem) -> MomentMap:
    modes = _possible(system)
    A = np.broadcast_to(system.modes.at(1).A, (system.modes.count, *system.P0.shape))[modes]
    Z = system.transition[0][np.ix_(modes, modes)]
    return MomentMap(A[:, None], np.ones((len(A), 1)), Z.T)


def _possible(system: NumericSystem) -> Mask:
    return chain.reachable(system.transition[0])[system.laws[0] > 0].any(axis=0)


class Steady:
    """One filter with the gains that it settles on. May raise `Undecided`."""

    def __init__(self, system: NumericSystem, estimator: NumericFilter) -> None:
        laws = chain.long_run_laws(system.transition[0], system.laws[0])
        rules = [gain for gain in estimator.gains if isinstance(gain, str)]
        self.settles, self.outrun = "recursive" in rules, False
        if estimator.members.laws is not None:
            if len(laws) > 1:
                raise Undecided("the chain is periodic, so the average model never settles")
            if not np.allclose(laws[0], system.laws[0], rtol=1e-12, atol=0):
                self.settles, self.outrun = True, _outruns_the_average(system, estimator)
            estimator = replace(estimator, members=replace(estimator.members, laws=laws))
        self.system, self.estimator = system, estimator
        members = [self._member(j) for j in range(estimator.members.count)]
        self.K = np.array([K for K, _ in members])
        picked = laws.mean(axis=0) @ estimator.detection[0]
        self.claimed = picked[picked > 0] @ np.array([P for _, P in members])[picked > 0]

    def _member(self, j: int) -> tuple[Array, Array]:
        """The member's last gain, and the variances that it ends up claiming."""
        model, gain = long_run_model(self.system, self.estimator, j), self.estimator.gains[j]
        P = self.estimator.P0
        if isinstance(gain, str):
            limit = riccati_limit(model, P, diagonal=False)
            if limit is None:
                raise Undecided("its gain does not settle")
            if limit.settled:
                return limit.K, limit.P.diagonal()
            gain, P = limit.K[None], limit.P
        # What a filter claims is its true error in a world that obeys its model.
        one = np.ones((1, 1, 1))
        own = replace(self.system.modes, matrices=Linear(*(M[None, None] for M in model)), count=1)
        world = replace(
            self.system, modes=own, x0=self.estimator.x0, P0=P, transition=one, laws=one[0]
        )
        alone = replace(self.estimator, members=own, gains=(gain,), tracks=None, detection=one)
        return gain[0], _limits(_joint(world, alone, gain), np.ones(len(P))).variance

    def error(self, source: str | None = None) -> SteadyError:
        """With `source`, the part of the error that comes from it."""
        system, estimator = self.system, self.estimator
        if source:
            system, estimator = budget.only(source, system, estimator)
        joint, counted = _joint(system, estimator, self.K), estimator.weights > 0
        errors = joint.moment_map().on(np.arange(len(joint.mean)) >= len(system.x0))
        undamped = self.settles and errors.radius() >= STABLE
        if undamped and self._is_matched() and not source:
            return self._as_claimed()
        found = _limits(joint, estimator.weights)
        if found.bounded and self.outrun:
            raise Undecided("the state grows faster than the average model settles")
        if undamped and (found.bounded or found.remembers_start):
            if (
                not counted.any()
                or errors.on(closure(counted, errors.pattern() > 0)).radius() >= STABLE
            ):
                raise Undecided("its last gains do not damp the error, so the earlier ones matter")
            found.bias[~counted] = found.variance[~counted] = np.nan
        return found

    def _as_claimed(self) -> SteadyError:
        """A matched filter's claim is true at every step."""
        weights = self.estimator.weights
        parts = self.claimed[weights > 0]
        if np.isinf(parts).any():
            mse, why = (
                np.inf,
                "part of the state is undetectable: not stable, and seen by no sensor",
            )
        else:
            mse = float(parts @ weights[weights > 0])
            why = "an undetectable part of it oscillates for ever" * bool(np.isnan(mse))
        return SteadyError(mse != np.inf, mse, np.zeros(len(weights)), self.claimed, why)

    def _is_matched(self) -> bool:
        system, estimator = self.system, self.estimator
        true = (system.x0, system.P0, *system.modes.at(1))
        own = (estimator.x0, estimator.P0, *estimator.members.at(1))
        return (
            estimator.tracks is None
            and all(isinstance(gain, str) and gain == "recursive" for gain in estimator.gains)
            and all(map(np.array_equal, true, own))
            and all(len(M) == 1 for M in true[2:])
        )


def _outruns_the_average(system: NumericSystem, estimator: NumericFilter) -> bool:
    """Whether the state grows faster than the average model's distance from its limit shrinks."""
    possible = replace(system, laws=_possible(system)[None] * 1.0)
    needed = needed_states(possible, estimator).any(axis=0)
    if not needed.any():
        return False
    rates = np.abs(np.linalg.eigvals(system.transition[0]))
    return rates[rates < STABLE].max(initial=0) ** 2 * _state_map(system).on(needed).radius() >= 1


def _limits(joint: JumpSystem, weights: Array) -> SteadyError:
    """The limit of each entry of e, which ends the joint state, and of their weighted squares."""
    k, counted = len(weights), weights > 0
    bias, variance = np.full(k, np.nan), np.full(k, np.nan)

    def ask(entries: Mask) -> LongRun:
        found = long_run(joint, np.pad(entries, (len(joint.mean) - k, 0)))
        if found.bounded:
            sizes = np.abs(found.variances + found.means**2).max(axis=0)
            bias[entries] = _settled(found.means, found.tolerance * np.sqrt(sizes))
            variance[entries] = np.maximum(_settled(found.variances, found.tolerance * sizes), 0)
        elif entries.sum() == 1:
            variance[entries] = np.inf
        return found

    found, scored = ask(np.ones(k, dtype=bool)), weights
    if not found.bounded or found.remembers_start:
        if not counted.all():
            found, scored = ask(counted) if counted.any() else LongRun(True), weights[counted]
        for entry in np.eye(k, dtype=bool) if 1 < k <= _MOST_SINGLED_OUT else ():
            ask(entry)
    if not found.bounded:
        return SteadyError(False, np.inf, bias, variance, found.note, found.remembers_start)
    totals = (found.variances + found.means**2) @ scored
    mse = float(_settled(totals, found.tolerance * totals.max()))
    why = found.otherwise if np.isnan(mse) else found.note
    return SteadyError(True, mse, bias, variance, why, found.remembers_start)


def _settled(rows: Array, tolerance: Array) -> Array:
    return np.where(np.ptp(rows, axis=0) <= tolerance, rows[0], np.nan)


def _joint(system: NumericSystem, estimator: NumericFilter, K: Array) -> JumpSystem:
    """The generated coefficients, as a jump system for [x; e] on the modes that can occur."""
    stepper, modes = Stepper(system, estimator), _possible(system)
    stepper.needed[:] = True
    pairs = system.modes.count, estimator.members.count
    step = stepper.pair_coefficients(range(1, 2), K[None])
    A, b, J, G, c, Nxx, Nex, Nee = (
        np.broadcast_to(M[0], (*pairs, *M.shape[3:]))[modes] for M in step
    )
    start = stepper.start()
    return JumpSystem(
        F=np.block([[A, np.zeros_like(J.mT)], [J, G]]),
        c=np.concatenate([b, c], axis=2),
        N=np.block([[Nxx, Nex.mT], [Nex, Nee]]),
        picks=estimator.detection[0][modes],
        transition=system.transition[0][np.ix_(modes, modes)],
        prior=system.laws[0][modes],
        mean=np.concatenate([start.mx, start.me]),
        cov=np.block([[start.Cxx, start.Cex.T], [start.Cex, start.Cee]]),
    )
