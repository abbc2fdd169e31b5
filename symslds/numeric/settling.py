"""Bound how far a recursion can still move, so that steps which would change nothing are skipped.

That a step changes little shows nothing by itself: a gain that decays like 1/n does so for ever.
But a filter's Riccati step is monotone and concave, and with given gains the step of the second
moments is linear and monotone. Neither can widen a relative gap between matrices: if w steps take
C to between (1 - d) C and (1 + d) C, then so do the next w, and the next, as long as the model
repeats. Over the remaining n steps C therefore moves by at most d n / w, stable or not.

A user's lines may be anything, so they must also be seen to come back after a push.
"""

import math
from collections.abc import Callable, Iterator
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from symslds.model.long_series import unperturbed
from symslds.numeric.moments import Moments
from symslds.numeric.problem import Problem
from symslds.support.linalg import Array, block, deviations, restricted, symmetrised
from symslds.support.tolerances import RANK_TOLERANCE, SETTLED

_LONGEST_PERIOD = 1_000


class Repetition(NamedTuple):
    """From step `first` on, every matrix and probability is as it was `period` steps before."""

    period: int
    first: int


def repetition(problem: Problem) -> Repetition | None:
    varying = [series for series in _given_series(problem) if len(series) > 1]
    period = _final_period(varying) if varying else 1
    if not 0 < period <= _LONGEST_PERIOD:
        return None
    first = 1
    for series in varying:
        changes = (series[period:] != series[:-period]).any(axis=tuple(range(1, series.ndim)))
        first = max(first, int(np.flatnonzero(changes).max(initial=-1)) + period + 2)
    return Repetition(period, first)


def _given_series(problem: Problem) -> Iterator[Array]:
    system, filter = problem.system, problem.filter
    yield from map(unperturbed, (*system.modes.matrices, *filter.members.matrices))
    yield from filter.inputs.values()
    yield from (gain for gain in filter.gains if not isinstance(gain, str))
    yield from (system.transition, system.distributions, filter.detection)
    if filter.traits.averages_modes:
        yield problem.believed


def _final_period(varying: list[Array]) -> int:
    """The period with which the last steps of all these series repeat; 0 if they do not."""
    names: dict[bytes, str] = {}
    count = min(2 * _LONGEST_PERIOD, *map(len, varying))
    last = np.hstack([series[: -count - 1 : -1].reshape(count, -1) for series in varying])
    text = "".join(names.setdefault(step.tobytes(), chr(len(names))) for step in last)
    return max(0, text.find(text[: len(text) // 2], 1))


class Distribution(NamedTuple):
    """Stacks of means and covariances."""

    mean: Array
    cov: Array

    @staticmethod
    def of_filter(P: Array, diagonal: bool) -> "Distribution":
        P = P[..., None] if diagonal else P
        return Distribution(np.zeros_like(P[..., :1]), P)

    @staticmethod
    def of_moments(moments: Moments, diagonal: bool) -> "Distribution":
        """That of [x; e] given each mode; or if they are `diagonal`, that of each coordinate's."""
        m = Moments(*(M[..., None] for M in moments)) if diagonal else moments
        return Distribution(block([[m.mx], [m.me]]), block([[m.Cxx, m.Cex.mT], [m.Cex, m.Cee]]))


def relative_gap(old: Distribution, new: Distribution) -> float:
    """A d for which the second moments of [vector; 1] are within (1 +- d) times the `old` ones.

    Every variance is then within that factor, and every mean within d standard deviations. It is
    the largest d of the stack, to first order, and is infinite where `old` is singular.
    """
    scale, shift = deviations(old.cov), new.mean - old.mean
    change = symmetrised(new.cov - old.cov) / scale / scale.mT
    uncertain = old.cov.diagonal(0, -2, -1) != 0
    moved = (change != 0).any(axis=-1) | (shift[..., 0] != 0)
    if not moved.any():
        return 0.0
    if (moved & ~uncertain).any() or not np.abs(change).max() < SETTLED:
        return np.inf
    spreads, axes = np.linalg.eigh(restricted(symmetrised(old.cov) / scale / scale.mT, uncertain))
    if not spreads.min() > RANK_TOLERANCE:
        return np.inf
    whitening = axes.mT / np.sqrt(spreads)[..., None]
    parts = whitening @ change @ whitening.mT, whitening @ (shift / scale)
    return float(sum(np.linalg.norm(part, axis=(-2, -1)).max() for part in parts))


Watched = TypeVar("Watched")


class Drift(Generic[Watched]):
    """Watches a recursion at the end of each window, until it cannot drift by SETTLED any more.

    The windows are whole periods of the model. Every copy has to pass, so a drift that rounding
    hides from the result still shows in the shadows.
    """

    def __init__(self, first: int, last: int, gap: Callable[[Watched, Watched], float]) -> None:
        """The model repeats from step `first` to the `last`. `gap` is relative."""
        self.first, self.last, self.gap = first, last, gap
        self.checkpoint: tuple[int, Watched] | None = None
        # How many times the steps since the checkpoint would fit into those that remain.
        self.spans = 0

    def is_due(self, steps: range) -> bool:
        """Checks are made ever more rarely: they cost time, and a longer span shows more."""
        due = 1.25 * self.checkpoint[0] if self.checkpoint else self.first
        return due <= steps[-1] < self.last

    def bound(self, steps: range, before: Watched, after: Watched) -> float:
        """The relative error of repeating this window to the end, given the state on each side."""
        checkpoint, self.checkpoint = self.checkpoint, (steps[-1], after)
        if checkpoint is None:
            return np.inf
        step, earlier = checkpoint
        span = steps[-1] - step
        self.spans = math.ceil((self.last - steps[-1]) / span)
        # A later step is reached from this window by whole spans, and then by whole windows.
        by_spans = self.spans * self.gap(earlier, after)
        return by_spans + (span // len(steps)) * self.gap(before, after)
