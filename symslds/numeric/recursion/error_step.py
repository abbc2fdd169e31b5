"""The one step of the error's moments, from the letters of any gain rule."""

from typing import NamedTuple

import numpy as np

from symslds.model.long_series import unperturbed
from symslds.model.mode import Letters, Linear
from symslds.numeric.gains import gains_of
from symslds.numeric.moments import Moments, mixture
from symslds.numeric.problem import Problem
from symslds.numeric.recursion.coupling import Coupling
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


class ErrorStep:
    """Steps the moments of [x; e], with x cut down to the coordinates that reach the error."""

    def __init__(self, problem: Problem, coupling: Coupling) -> None:
        self.problem, self.kernels, self.coupling = problem, problem.kernels, coupling
        # Diagonals of x and of e must keep one length.
        whole = problem.system.diagonal or coupling.carried.all()
        self.carried = slice(None) if whole else np.flatnonzero(coupling.carried)
        truth, bank = problem.system.modes.matrices, problem.filter.members.matrices
        self.gains = gains_of(problem)
        self.same_sensor = all(
            true.shape[1] == 1
            and np.array_equal(true[:1], own[:1])
            and np.array_equal(unperturbed(true), unperturbed(own))
            for true, own in ((truth.H, bank.H), (truth.d, bank.d))
        )

    def start(self) -> Moments:
        system, T, x = self.problem.system, self.problem.filter.tracks, self.carried
        Lambda, s0 = self.gains.first_error()
        if Lambda is not None:
            T = Lambda if T is None else Lambda @ T
        if T is None:
            first = Moments(*self.kernels.start_full_state(system.x0, system.P0, s0))
        else:
            first = Moments(*self.kernels.start(system.x0, system.P0, s0, T))
        return first._replace(
            mx=first.mx[..., x, :], Cxx=first.Cxx[..., x, :][..., x], Cex=first.Cex[..., x]
        )

    def coefficients(
        self, true: Linear[Array], own: Linear[Array], letters: Letters[Array], needed: Mask
    ) -> Coefficients:
        """The arguments broadcast. `needed` is `coupling.by_mode`, laid out like the true modes."""
        T, kernels, x = self.problem.filter.tracks, self.kernels, self.carried
        if T is not None:
            found = kernels.coefficients(true, own, letters, T)
        elif self.same_sensor:
            found = kernels.coefficients_same_sensor(true, own, letters)
        else:
            found = kernels.coefficients_full_state(true, own, letters)
        step = Coefficients(true.A, true.b, *found)
        if not self.coupling.by_mode[:, x].all():
            rows = needed.reshape(
                *needed.shape[:-1], *(1,) * (self.problem.system.x0.ndim - 2), -1, 1
            )
            columns = rows if self.problem.system.diagonal else rows.mT
            step = step._replace(
                A=step.A * rows,
                b=step.b * rows,
                Nxx=step.Nxx * (rows & columns),
                Nex=step.Nex * columns,
            )
        return step._replace(
            A=step.A[..., x, :][..., x],
            b=step.b[..., x, :],
            J=step.J[..., x],
            Nxx=step.Nxx[..., x, :][..., x],
            Nex=step.Nex[..., x],
        )

    def pair_coefficients(self, steps: range, own: Linear[Array], K: Array) -> Coefficients:
        """For every pair: the first axes are (step, true mode, member)."""
        true = Linear(*(M[:, :, None] for M in self.problem.system.modes.during(steps)))
        own = Linear(*(M[:, None] for M in own))
        letters = self.gains.letters(K[:, None], own)
        return self.coefficients(true, own, letters, self.coupling.by_mode[:, None])

    def advance(self, moments: Moments, step: Coefficients) -> Moments:
        kernels = self.kernels
        mx, Cxx = kernels.propagate_state(moments.mx, moments.Cxx, step.A, step.b, step.Nxx)
        lagged, me, Cee = kernels.propagate_error(*moments, step.J, step.G, step.c, step.Nee)
        return Moments(mx, me, Cxx, kernels.propagate_cross(lagged, step.A, step.Nex), Cee)

    def advance_one_mode(
        self, moments: Moments, steps: list[Coefficients], probabilities: Array
    ) -> Moments:
        """`advance` for each of a mode's picks, then their mixture, with fewer products."""
        kernels, true = self.kernels, steps[0]
        errors = (
            kernels.propagate_error(*moments, s.J, s.G, s.c, s.Nee)
            if (s.J != 0).any()
            else kernels.propagate_matched_error(
                moments.me, moments.Cex, moments.Cee, s.G, s.c, s.Nee
            )
            for s in steps
        )
        lagged, me, Cee = (np.array([part]) for part in zip(*errors, strict=True))
        mx, Cxx = kernels.propagate_state(moments.mx, moments.Cxx, true.A, true.b, true.Nxx)
        cases = Moments(mx[None, None], me, Cxx[None, None], lagged, Cee)
        mixed = mixture(self.problem, probabilities[None], cases)
        Nex = sum(p * step.Nex for p, step in zip(probabilities, steps, strict=True))
        return mixed._replace(Cex=kernels.propagate_cross(mixed.Cex, true.A, Nex))
