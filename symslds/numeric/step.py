"""Choose the generated kernels that suit a system and a filter."""

from typing import NamedTuple

import numpy as np

from symslds.model.mode import Linear
from symslds.model.numeric import NumericFilter, NumericSystem
from symslds.numeric.kernels import kernels_for
from symslds.numeric.moments import Moments, mixture
from symslds.numeric.reach import needed_states
from symslds.support.linalg import Array, Mask


class Coefficients(NamedTuple):
    """x' = A x + b + noise and e' = J x + G e + c + noise; the noise has covariances N."""

    A: Array
    b: Array
    J: Array
    G: Array
    c: Array
    Nxx: Array
    Nex: Array
    Nee: Array


class Stepper:
    def __init__(self, system: NumericSystem, estimator: NumericFilter) -> None:
        self.system, self.estimator = system, estimator
        self.kernels = kernels_for(system.diagonal)
        self.needed = needed_states(system, estimator)
        truth, bank = system.modes.matrices, estimator.members.matrices
        self.same_sensor = all(
            true.shape[1] == 1 and np.array_equal(true, own)
            for true, own in ((truth.H, bank.H), (truth.d, bank.d))
        )

    def start(self) -> Moments:
        given = self.system.x0, self.system.P0, self.estimator.x0
        if self.estimator.tracks is None:
            return Moments(*self.kernels.start_full_state(*given))
        return Moments(*self.kernels.start(*given, self.estimator.tracks))

    def coefficients(
        self, true: Linear[Array], own: Linear[Array], K: Array, needed: Mask
    ) -> Coefficients:
        """The arguments broadcast. `needed` is `self.needed`, laid out like the true modes."""
        T, kernels = self.estimator.tracks, self.kernels
        if T is not None:
            found = kernels.coefficients(*true, own.A, own.b, own.H, own.d, K, T)
        elif self.same_sensor:
            found = kernels.coefficients_same_sensor(*true, own.A, own.b, K)
        else:
            found = kernels.coefficients_full_state(*true, own.A, own.b, own.H, own.d, K)
        step = Coefficients(true.A, true.b, *found)
        if self.needed.all():
            return step
        rows = needed[..., None]
        columns = rows if self.system.diagonal else rows.mT
        return step._replace(
            A=step.A * rows,
            b=step.b * rows,
            Nxx=step.Nxx * (rows & columns),
            Nex=step.Nex * columns,
        )

    def pair_coefficients(self, steps: range, K: Array) -> Coefficients:
        """For every pair: the axes are (step, true mode, member, row, column)."""
        true = Linear(*(M[:, :, None] for M in self.system.modes.during(steps)))
        own = Linear(*(M[:, None] for M in self.estimator.members.during(steps)))
        return self.coefficients(true, own, K[:, None], self.needed[:, None])

    def advance(self, moments: Moments, step: Coefficients) -> Moments:
        kernels, (A, b, J, G, c, Nxx, Nex, Nee) = self.kernels, step
        mx, Cxx = kernels.propagate_state(moments.mx, moments.Cxx, A, b, Nxx)
        lagged, me, Cee = kernels.propagate_error(*moments, J, G, c, Nee)
        return Moments(mx, me, Cxx, kernels.propagate_cross(lagged, A, Nex), Cee)

    def advance_one_mode(
        self, moments: Moments, steps: list[Coefficients], chances: Array
    ) -> Moments:
        """`advance` for each of a mode's picks, then their mixture, with fewer products."""
        kernels, (A, b, _, _, _, Nxx, _, _) = self.kernels, steps[0]
        errors = (
            kernels.propagate_error(*moments, s.J, s.G, s.c, s.Nee)
            if s.J.any()
            else kernels.propagate_matched_error(
                moments.me, moments.Cex, moments.Cee, s.G, s.c, s.Nee
            )
            for s in steps
        )
        lagged, me, Cee = (np.array([part]) for part in zip(*errors, strict=True))
        mx, Cxx = (
            M[None, None] for M in kernels.propagate_state(moments.mx, moments.Cxx, A, b, Nxx)
        )
        mixed = mixture(chances[None], Moments(mx, me, Cxx, lagged, Cee), self.system.diagonal)
        Nex = sum(chance * step.Nex for chance, step in zip(chances, steps, strict=True))
        return mixed._replace(Cex=kernels.propagate_cross(mixed.Cex, A, Nex))
