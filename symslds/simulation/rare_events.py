"""What a simulated mean may miss, which the spread of its runs cannot show.

N runs cannot rule out an event of probability 3/N. So what matters is how large an error each kind
of rare event would cause. For a multiple-model filter's choice of a wrong member, the size is at
hand in every run, and it widens the error bar. For a rare move of the chain or a rare pick of a
detector, the size is found by a probe in which that event is common.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from symslds.model.numeric import NumericFilter, NumericSystem
from symslds.simulation.chain import ModeChain, true_chain
from symslds.simulation.chunk import Outcome
from symslds.simulation.run import Resources, prepare, run
from symslds.support.linalg import Array
from symslds.support.tolerances import (
    CARRYING_MULTIPLE,
    CARRYING_SHARE,
    CARRYING_STEPS,
    UNSEEN_EVENTS,
)

# The probe's runs, the batch of random numbers that they use, and the probability that the rare
# outcomes of one draw share in it.
_PROBE_RUNS, _PROBE_BATCH, _PROBE_RATE = 512, 2**31, 0.1


@np.errstate(all="ignore")
def wrong_member_error(outcome: Outcome, index: int, weights: Array) -> Array:
    """What one more run would add to the MSE at each step, if it believed a wrong member.

    That is the squared gap to the member's estimate, over N. A member that is D standard deviations
    away has the log-probability -D^2/2, and is mistaken for the true one with a probability under
    exp(-D^2/8). So a member beyond the log-probability -4 log N is mistaken only in a run that
    brings it that near, and its gap is scaled down to match. The standard deviations are the
    filter's own, so the limit is widened by as much as the filter understates its error.
    """
    runs, sums = outcome.plain.squared.mass, outcome.sums
    gaps, claimed = sums.member_gaps[index], sums.claimed[index]
    if gaps is None or claimed is None:
        return np.zeros(len(sums.x))
    whole, per_log_probability = gaps.T / runs
    understated = np.fmax(outcome.plain.squared.mean[:, index] / (claimed @ weights / runs), 1.0)
    return np.fmin(whole, 4 * math.log(runs) * understated * per_log_probability) / runs


def few_runs_carry(mse: Array, largest_share: Array, runs: int) -> bool:
    """Whether single runs hold much of the MSE, as they do when the error has a heavy tail.

    The later steps are also judged apart, since the tail of an unstable system takes time to grow.
    One step is enough if the MSE was falling there. An error that was common, such as that of a
    vague prior, then lives on in a few runs, and at the next steps in runs too rare to be drawn.
    """
    carried = largest_share[1:] > max(CARRYING_SHARE, CARRYING_MULTIPLE / runs)
    is_heavy = max(carried.mean(), carried[len(carried) // 2 :].mean()) >= CARRYING_STEPS
    first = carried.argmax()
    return bool(is_heavy or (carried[first] and mse[first + 1] < mse[first]))


class _RareEvent(NamedTuple):
    """One outcome of a random draw, with the `probability` that a draw gives it.

    `odds` (steps,) is how often it has happened by each step, as a fraction of how often it has in
    the probe. It is 0 at the steps where the event is not rare.
    """

    probability: float
    description: str
    odds: Array


@dataclass(frozen=True)
class Probe:
    """A small simulation in which the rare events are common, to see what they cost.

    `mse` is (steps, filters), and `events` lists those that bear on each filter.
    """

    mse: Array
    events: list[list[_RareEvent]]

    @np.errstate(all="ignore")
    def costly_event(self, index: int, mse: Array, stderr: Array) -> str | None:
        """The rarest event that may add more to this filter's MSE than its standard error."""
        for event in sorted(self.events[index], key=lambda event: event.probability):
            added = event.odds * (self.mse[:, index] - mse[1:])
            if ((event.odds > 0) & np.isfinite(mse[1:]) & ~(added <= stderr[1:])).any():
                return event.description
        return None


@np.errstate(all="ignore")
def probe_rare_events(
    system: NumericSystem,
    estimators: list[NumericFilter],
    offsets: list[int],
    modes: Sequence[str],
    runs: int,
    seed: int,
    resources: Resources,
) -> Probe | None:
    """None if so many `runs` draw each first mode, each move and each detector's pick often."""
    chain, steps = true_chain(system), system.steps
    occupancy, only_at_first = chain.probabilities(steps), np.eye(steps, 1)
    prior = chain.prior[None, None]
    raised_prior = _raise_rare(prior, only_at_first, runs)
    tilted = ModeChain(raised_prior[0, 0], _raise_rare(chain.transition, occupancy, runs))
    occupancies = occupancy, tilted.probabilities(steps)
    starts = _raised_events(prior, raised_prior, (only_at_first, only_at_first), runs)
    moves = _raised_events(chain.transition, tilted.transition, occupancies, runs)
    of_chain = [
        *(_RareEvent(p, f"the mode {modes[j]} is too rare at first", o) for _, j, p, o in starts),
        *(
            _RareEvent(p, f"the mode {modes[j]} is too rare after {modes[i]}", o)
            for i, j, p, o in moves
        ),
    ]
    probed, events = [], []
    for estimator in estimators:
        detection = _raise_rare(estimator.detection, occupancy, runs)
        picks = _raised_events(estimator.detection, detection, occupancies, runs)
        description = "one of its detector's picks in the mode {} is too rare"
        own = [_RareEvent(p, description.format(modes[i]), odds) for i, _, p, odds in picks]
        events.append(of_chain + own)
        probed.append(replace(estimator, detection=detection) if own else estimator)
    if not any(events):
        return None
    probe = prepare(system, probed, offsets, full=False, conditional=False, chain=tilted)
    quiet = Resources(resources.executor, False if resources.compiled is False else None)
    squared = run(probe, _PROBE_RUNS, seed, _PROBE_BATCH, quiet).plain.squared
    # Three standard errors are taken off, so that the probe's own noise raises no alarm. That is
    # done on a log scale, which keeps the result positive.
    noise = np.where(squared.mean > 0, squared.stderr / squared.mean, 0.0)
    return Probe((squared.mean / (1 + 3 * noise))[1:], events)


def _raise_rare(table: Array, occupancy: Array, runs: int) -> Array:
    """The table with the outcomes that are rare at some step made common.

    `table` (steps or 1, case, outcome) has the probabilities of a draw's outcomes in each case, and
    `occupancy` (steps, case) the probabilities of the cases.
    """
    least_occupancy = np.where(occupancy > 0, occupancy, np.inf).min(axis=0)[:, None]
    is_rare = (table > 0) & (runs * least_occupancy * table < UNSEEN_EVENTS)
    share = _PROBE_RATE / is_rare.sum(axis=-1, keepdims=True)
    raised = np.where(is_rare, np.maximum(table, share), table)
    return raised / raised.sum(axis=-1, keepdims=True)


def _raised_events(
    table: Array, raised: Array, occupancies: tuple[Array, Array], runs: int
) -> Iterator[tuple[int, int, float, Array]]:
    """The case, outcome, probability and odds of each event that the probe at least doubles."""
    for i, j in np.argwhere((raised > 2 * table).any(axis=0)):
        rate, in_probe = (
            occupancies[0][:, i] * table[:, i, j],
            occupancies[1][:, i] * raised[:, i, j],
        )
        odds = rate.cumsum() / in_probe.cumsum()
        odds = np.where((runs * rate < UNSEEN_EVENTS) & (odds < 0.5), odds, 0.0)
        if odds.any():
            yield i, j, table[:, i, j].max(), odds
