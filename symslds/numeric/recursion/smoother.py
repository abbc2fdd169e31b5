"""The error of the fixed-interval smoother, by one pass backwards over the filter's steps.

The smoothed error is e_n - P_n l_n, where l_N = 0 and, with the innovation r,

    l_{n-1} = (Hd Ad)' inv(S) r_n + F' l_n.

Both r_n and [x_n; e_n] are affine in [x; e] at step n - 1 and in the noise of step n. So l_n is
affine in [x_n; e_n] and in later noise, as an error is, and the same kernel steps it. No P is
inverted.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from symslds.model.mode import Letters
from symslds.numeric.moments import Moments
from symslds.numeric.recursion.coupling import coupling
from symslds.numeric.recursion.history import History, histories, innovations
from symslds.numeric.recursion.windows import ErrorSteps
from symslds.numeric.roundoff import Stages
from symslds.numeric.series import OVERFLOW, Series
from symslds.support import limits
from symslds.support.linalg import Array, block, identity, right_divide, zeros
from symslds.support.progress import track


class _Adjoint(NamedTuple):
    """l = J x + G e + c + noise, whose covariance is N."""

    J: Array
    G: Array
    c: Array
    N: Array


def smoothed_series(
    stages: Stages, full: bool, negligible: Array, progress: bool = False
) -> Series:
    series = Series.blank(stages.rest, full, negligible)
    for steps, errors in reversed(list(smoothed_errors(stages, progress))):
        series.put(steps, *errors)
    # An overflow may reach any step, and no number of digits would help there.
    if (huge := series.variance >= OVERFLOW).any():
        series.roundoff[(huge | ~np.isfinite(series.variance)).any(axis=1)] = 0.0
    return series


def smoothed_errors(stages: Stages, progress: bool = False) -> Iterator[tuple[slice, ErrorSteps]]:
    """From step N back to step 0. The true mode of each step must be certain."""
    rest = stages.rest
    numbers = 6 * rest.system.steps * rest.copies * max(rest.size**2, rest.system.P0[0].size)
    limits.check_memory(rest.system.modes.count * numbers, "the smoother", "use fewer steps")
    forward = list(histories(stages, coupling(stages.first)))
    P, moments = forward[-1].end
    coming = (rest.system.distributions[-1] @ rest.system.transition[-1]).argmax()
    last = Moments(*(M[coming, None] for M in moments))
    yield slice(rest.system.steps, None), ErrorSteps(last.me, last.Cee, P)
    adjoint = _Adjoint(*(zeros(M.shape[1:], M) for M in (last.Cex, last.Cee, last.me, last.Cee)))
    for history in track(forward[::-1], len(forward), "smoothing", progress):
        problem, steps = history.step.error_step.problem, history.window.steps
        adjoints = [_Adjoint(*map(problem.arithmetic.converted, adjoint))]
        adjoints += _backwards(history, adjoints[0])
        adjoint = adjoints[-1]
        J, G, c, N = (np.array(M[:0:-1]) for M in zip(*adjoints, strict=True))
        P, *before = (_in_true_mode(history, M) for M in (history.step.P, *history.step.moments))
        keeps = problem.perturbed(identity(problem.size, P) - problem.perturbed(P @ G))
        _, mean, cov = problem.kernels.propagate_error(*before, -P @ J, keeps, -P @ c, P @ N @ P.mT)
        yield slice(steps.start - 1, steps.stop - 1), ErrorSteps(mean, cov, keeps @ P)


def _backwards(history: History, later: _Adjoint) -> Iterator[_Adjoint]:
    """l before each step of the window, the last step's first."""
    step, problem = history.step, history.step.error_step.problem
    of_error = step.error_step.gains.letters(step.K, step.own)
    _, S, _, of_innovation = innovations(step)
    both = Letters(*(block([[e], [r]]) for e, r in zip(of_error, of_innovation, strict=True)))
    series = of_error.F.mT, right_divide(of_innovation.F.mT, S), *step.coefficients(both)
    each = zip(*(_in_true_mode(history, M)[::-1] for M in series), strict=True)
    for back, weight, A, b, J, G, c, Nxx, Nex, Nee in each:
        # What l makes of x_n, and of [e_n; r_n].
        X, E = back @ later.J, block([[back @ later.G, weight]])
        _, offset, N = problem.kernels.propagate_error(
            b, c, Nxx, Nex, Nee, X, E, back @ later.c, back @ later.N @ back.mT
        )
        yield (later := _Adjoint(*map(problem.perturbed, (X @ A + E @ J, E @ G, offset, N))))


def _in_true_mode(history: History, M: Array) -> Array:
    """From (step, true mode, member, ...) to (step, ...)."""
    modes = history.window.mixing[:, -1].argmax(axis=1)
    stack = len(modes), history.window.mixing.shape[-1], *M.shape[2:]
    return np.broadcast_to(M, stack)[np.arange(len(modes)), modes, 0]
