"""IMM, GPB1 and GPB2, which differ only in when they merge their members' estimates.

IMM merges before each member's step, GPB2 after it, and GPB1 keeps one estimate. The members are
on the first axis. Their probabilities are logarithms, so that an outlier cannot underflow them.
"""

from functools import reduce
from typing import NamedTuple

import numpy as np

from symslds.model.numeric import NumericFilter
from symslds.simulation.arrays import exceeds, exp, join, log, map_arrays, maximum, times
from symslds.simulation.chain import believed_chain
from symslds.simulation.factors import Factors, factorise, triangularise
from symslds.simulation.kalman import FactoredModel, factored, step_size, step_with_likelihood
from symslds.simulation.running import FilterOutput, RunningFilter
from symslds.simulation.truth import SampledStep
from symslds.support.linalg import Array
from symslds.support.tolerances import RANK_TOLERANCE

# Stands for log 0. Unlike -inf, it can be subtracted from itself.
_IMPOSSIBLE = -1e300


class _Series(NamedTuple):
    members: FactoredModel
    log_transition: Array  # (steps, to, from, 1), out of each step
    error_weights: Array  # (1, 1, k, 1)


class _State(NamedTuple):
    """What the Kalman steps start from, and the log-probability of each before y is seen.

    `logs` is (J, runs); for GPB2 it is (J, J, runs), by the member to come and the last one.
    """

    x: Array
    P: Factors
    logs: Array


class MultipleModelFilter(RunningFilter):
    def __init__(self, estimator: NumericFilter) -> None:
        chain, self.traits = believed_chain(estimator), estimator.traits
        J, (m, k) = len(chain.prior), estimator.members.matrices.H.shape[2:]
        members, weights = factored(estimator.members.matrices), estimator.weights[:, None]
        self.series = _Series(members, _logs(chain.transition.mT), weights[None, None])
        variances = estimator.P0.diagonal()[:, None]
        self.first = FilterOutput(estimator.x0, variances, member_gaps=np.zeros((2, 1)))
        logs = _logs(chain.prior)
        if self.traits.order == 2:
            logs = np.repeat(logs[:, None], J, axis=1)
        kept = J if self.traits.interacts or self.traits.order == 2 else 1
        x, P = map_arrays(lambda M: np.array([M] * kept), (estimator.x0, factorise(estimator.P0)))
        self.start = _State(x, P, logs)
        numbers, operations = step_size(k, m)
        self.numbers = max(J**self.traits.order * numbers, kept * J * k * (k + 1))
        self.operations = J**self.traits.order * operations + kept * J * (20 + k**3)

    def step(self, state: _State, now: _Series, sample: SampledStep) -> tuple[_State, FilterOutput]:
        x, P, logs = self.update_members(state, now.members, sample.y)
        weights, total = _normalise(logs)
        logs = maximum(logs - total, _IMPOSSIBLE)
        estimate, gaps = _mean_and_gaps(weights, x)
        squares = gaps * gaps
        claimed = (weights[:, None] * (P.variances() + squares)).sum(axis=0)
        sizes = times(now.error_weights, squares)
        member_gaps = reduce(maximum, join([sizes, sizes / (1 - logs[:, None])], -2))
        output = FilterOutput(estimate, claimed, _likeliest_member(weights), member_gaps)

        logs = now.log_transition + logs
        if self.traits.order == 2:
            return _State(x, P, logs), output
        mixing, logs = _normalise(logs)
        x, P = _merge(mixing if self.traits.interacts else weights[None], x, P, now.members)
        return _State(x, P, logs), output

    def update_members(self, state: _State, members: FactoredModel, y: Array) -> _State:
        """Each member's estimate given y, and its log-probability but for a constant."""
        pairs = self.traits.order == 2
        models = map_arrays(lambda M: M[:, None], members) if pairs else members
        x, P, likelihood = step_with_likelihood(state.x, state.P, y, models)
        # What the members have in common was computed once.
        cases = state.logs.shape[:-1]
        x, P = map_arrays(lambda M: np.broadcast_to(M, cases + M.shape[len(cases) :]), (x, P))
        if not pairs:
            return _State(x, P, state.logs + likelihood)
        weights, logs = _normalise(state.logs + likelihood)
        return _State(*_merge(weights, x, P, members), logs)


def _logs(probabilities: Array) -> Array:
    logs = np.full(probabilities.shape, _IMPOSSIBLE)
    return np.log(probabilities, out=logs, where=probabilities > 0)[..., None]


def _normalise(logs: Array) -> tuple[Array, Array]:
    """Weights in proportion to exp(logs), (..., cases, runs), and the logarithm of their sum."""
    top = logs[..., 0, :]
    for case in range(1, logs.shape[-2]):
        top = maximum(top, logs[..., case, :])
    weights = exp(logs - top[..., None, :])
    total = weights.sum(axis=-2)
    return weights * (1 / total[..., None, :]), top + log(total)


def _likeliest_member(weights: Array) -> Array:
    best = weights[:1]
    index = np.zeros_like(best)
    for j in range(1, len(weights)):
        index = index + exceeds(weights[j], best) * (j - index)
        best = maximum(best, weights[j])
    return index


def _mean_and_gaps(weights: Array, x: Array) -> tuple[Array, Array]:
    """Taken about the first case, so that cases which agree leave no round-off."""
    offsets = x - x[..., :1, :, :]
    shift = np.einsum("...cl,...cil->...il", weights, offsets)
    return x[..., 0, :, :] + shift, offsets - shift[..., None, :, :]


def _merge(weights: Array, x: Array, P: Factors, members: FactoredModel) -> tuple[Array, Factors]:
    """The mean and covariance of mixtures. `weights` is (mixtures, cases, runs)."""
    mean, gaps = _mean_and_gaps(weights, x)
    mixtures, cases, k, runs = gaps.shape
    # The gaps come first, then each case's first column of L, and so on: a staircase.
    W = join([gaps.swapaxes(-3, -2)[:, :, None], np.moveaxis(P.L, -4, -2)], -3)
    variances = join([weights[:, None], weights[:, None] * P.D.swapaxes(-3, -2)], -3)
    floors = None
    if members.noise_free is not None:
        # Where a noise-free sensor fixes a state, the members' estimates differ by round-off.
        floors = RANK_TOLERANCE**2 * (mean * mean + (weights[..., None, :] * P.variances()).sum(-3))
    W, variances = W.reshape(mixtures, k, -1, runs), variances.reshape(mixtures, -1, runs)
    return mean, triangularise(W, variances, floors, range(2 * cases, (k + 2) * cases, cases))
