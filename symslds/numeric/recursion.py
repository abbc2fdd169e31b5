"""Exact error moments at a cost linear in the steps.

Given the true mode i and the detected member j, [x; e] takes an affine step. So it is enough to
carry its moments given the current mode, and to mix them through the transition matrix.
"""

from collections.abc import Iterator, Sequence
from itertools import repeat

import numpy as np

from symslds.model.chain import came_from
from symslds.model.mode import Linear
from symslds.model.numeric import NumericFilter, NumericSystem, during
from symslds.numeric.gains import Gains
from symslds.numeric.moments import Moments, mixture
from symslds.numeric.series import Series
from symslds.numeric.step import Coefficients, Stepper
from symslds.support.linalg import Array
from symslds.support.progress import track

# Small models take many steps at once wherever the steps are independent.
_WINDOW_NUMBERS = 2**15


def exact_series(
    system: NumericSystem, estimator: NumericFilter, full: bool, progress: bool = False
) -> Series:
    """`full` keeps each step's whole covariance."""
    diagonal, r = system.diagonal, system.modes.count
    stepper, gains = Stepper(system, estimator), Gains(system, estimator)
    series = Series.blank(system.steps, len(estimator.x0), full)
    start = stepper.start()
    series.bias[0] = start.me[:, 0]
    series.true.put(0, start.Cee, diagonal)
    series.claimed.put(0, estimator.P0, diagonal)

    length = max(1, _WINDOW_NUMBERS // (r * estimator.members.count * system.P0.size))
    firsts = range(1, system.steps + 1, length)
    moments = Moments(*(M[None, None] for M in start))
    with np.errstate(all="ignore"):
        for first in track(firsts, len(firsts), "recursion", progress):
            steps = range(first, min(first + length, system.steps + 1))
            where = slice(steps.start, steps.stop)
            laws, detection = (
                system.laws[first - 1 : steps.stop - 1],
                during(estimator.detection, steps),
            )
            K, claimed = window_gains(gains, steps, (laws[:, None] @ detection)[:, 0])
            series.claimed.put(where, claimed, diagonal)

            # One more row of weights than modes: the last mixture is the error over all modes.
            onward = came_from(laws, during(system.transition, steps))
            weights = np.concatenate([onward, laws[:, None]], axis=1)
            coefficients = stepper.pair_coefficients(steps, K)
            means, covariances = [], []
            for mixing, picks, *step in _each_step(len(steps), [weights, detection, *coefficients]):
                mixed = mixed_step(stepper, moments, Coefficients(*step), picks, mixing)
                moments = Moments(*(M[:r, None] for M in mixed))
                means.append(mixed.me[-1, :, 0])
                covariances.append(mixed.Cee[-1])
            series.bias[where] = means
            series.true.put(where, np.array(covariances), diagonal)
            if not np.isfinite(series.true.variance[steps[-1]]).any():
                break
    return series


def mixed_step(
    stepper: Stepper, moments: Moments, step: Coefficients, detection: Array, mixing: Array
) -> Moments:
    """Step every pair, average over the detector's picks, then over the modes by `mixing`."""
    diagonal = stepper.system.diagonal
    if step.J.size <= _WINDOW_NUMBERS:
        by_mode = mixture(detection, stepper.advance(moments, step), diagonal)
    else:
        parts = (_one_mode(stepper, moments, step, i, row) for i, row in enumerate(detection))
        by_mode = Moments(*map(np.concatenate, zip(*parts, strict=True)))
    return mixture(mixing, Moments(*(M[None] for M in by_mode)), diagonal)


def _one_mode(
    stepper: Stepper, moments: Moments, step: Coefficients, i: int, chances: Array
) -> Moments:
    """Large matrices go a pair at a time: that stays in the cache, and can skip zeros."""

    def of_pair(arrays: Sequence[Array], j: int | np.intp) -> Iterator[Array]:
        return (M[min(i, len(M) - 1), min(j, M.shape[1] - 1)] for M in arrays)

    picks = np.flatnonzero(chances)
    steps = [Coefficients(*of_pair(step, j)) for j in picks]
    return stepper.advance_one_mode(Moments(*of_pair(moments, 0)), steps, chances[picks])


def window_gains(gains: Gains, steps: range, picked: Array) -> tuple[Array, Array]:
    """The gains at these steps, and the mean claimed covariance given each member's chance."""
    models = _each_step(len(steps), gains.estimator.members.during(steps))
    found = [gains.advance(n, Linear(*model)) for n, model in zip(steps, models, strict=True)]
    K, P = (np.array(part) for part in zip(*found, strict=True))
    chances = picked[..., None, None]
    return K, np.where(chances > 0, chances * gains.claimed(P), 0.0).sum(axis=1)


def _each_step(count: int, series: Sequence[Array]) -> Iterator[tuple[Array, ...]]:
    return zip(*(s if len(s) == count else repeat(s[0], count) for s in series), strict=True)
