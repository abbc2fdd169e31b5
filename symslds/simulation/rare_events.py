"""Whether a simulated mean misses what rare events add, which its standard error cannot show."""

from dataclasses import dataclass

import numpy as np

from symslds.model.numeric import NumericSystem
from symslds.simulation.chain import ModeChain, true_chain
from symslds.simulation.experiment import Experiment
from symslds.simulation.measured import Measured
from symslds.simulation.run import Resources, run
from symslds.support.linalg import Array

# One run carries the mean if it holds this share of it, and is this many times the average, as the
# square of a Gaussian error never is.
_LARGE_SHARE, _LARGE_MULTIPLE = 0.05, 100
# A run that does so at a step or two is an outlier, which the standard error there allows for.
_SHARE_OF_STEPS = 0.2
# A mode is rare at a step if fewer runs than this are expected to enter it.
_FEW_ENTRIES = 3
_PROBE_RUNS, _PROBE_BATCH, _PROBE_RATE = 512, 2**31, 0.1


def few_runs_carry(result: Measured, runs: int) -> bool:
    """Whether single runs hold much of the MSE, as they do when the error has a heavy tail.

    The later steps are also judged apart, since the tail of an unstable system takes time to grow.
    """
    carried = result.largest_share[1:] > max(_LARGE_SHARE, _LARGE_MULTIPLE / runs)
    return bool(max(carried.mean(), carried[len(carried) // 2 :].mean()) >= _SHARE_OF_STEPS)


@dataclass(frozen=True)
class Probe:
    """A small simulation in which the rare modes are entered often, to see what they cost.

    `odds` (steps, modes) is how often a mode has been entered by each step, as a fraction of how
    often it has in the probe; it is 0 where the mode is not rare. `mse` is (steps, filters), and
    `rarest` the rare mode in which the least time is spent.
    """

    odds: Array
    mse: Array
    rarest: int

    @np.errstate(all="ignore")
    def finds_more(self, index: int, result: Measured) -> bool:
        """Whether rare modes may add more to this filter's MSE than its standard error."""
        odds = self.odds.max(axis=1)
        added = odds * (self.mse[:, index] - result.mse[1:])
        missed = (odds > 0) & np.isfinite(result.mse[1:]) & ~(added <= result.stderr[1:])
        return bool(missed.any())


@np.errstate(all="ignore")
def probe_rare_modes(
    system: NumericSystem, experiment: Experiment, runs: int, seed: int, resources: Resources
) -> Probe | None:
    """None if every mode is entered often enough in so many `runs`."""
    chain = true_chain(system)
    if len(chain.prior) == 1:
        return None
    entries = _entries(chain, system.steps)
    rare = (entries > 0) & (runs * entries < _FEW_ENTRIES)
    if not rare.any():
        return None
    least = _PROBE_RATE * rare.any(axis=0) / rare.any(axis=0).sum()
    moves = 1 - np.eye(len(least))
    tilted = ModeChain(_raised(chain.prior, least), _raised(chain.transition, least * moves))
    # The first step is left out of the later ones' sums, since the prior may dwarf what follows.
    odds = _sums_so_far(entries) / _sums_so_far(_entries(tilted, system.steps))
    odds = np.where(rare & (odds < 0.5), odds, 0.0)
    if not odds.any():
        return None
    probe = Experiment(system, tilted, experiment.estimators, experiment.filters)
    quiet = Resources(resources.executor, False if resources.compiled is False else None)
    squared = run(probe, _PROBE_RUNS, seed, _PROBE_BATCH, quiet).plain.squared
    # Less its own noise, on a log scale so that it stays positive.
    noise = np.where(squared.mean > 0, squared.stderr / squared.mean, 0.0)
    time_in = np.where(odds.any(axis=0), chain.probabilities(system.steps).sum(axis=0), np.inf)
    return Probe(odds, (squared.mean / (1 + 3 * noise))[1:], int(time_in.argmin()))


def _entries(chain: ModeChain, steps: int) -> Array:
    """Row n - 1 is the probability of entering each mode at step n. Starting in it counts."""
    moves = chain.transition[: max(steps - 1, 1)] * (1 - np.eye(len(chain.prior)))
    later = (chain.probabilities(steps)[:-1, None] @ moves)[:, 0]
    return np.vstack([chain.prior, later])


def _raised(rows: Array, least: Array) -> Array:
    rows = np.where(rows > 0, np.maximum(rows, least), 0.0)
    return rows / rows.sum(axis=-1, keepdims=True)


def _sums_so_far(entries: Array) -> Array:
    return np.vstack([entries[:1], entries[1:].cumsum(axis=0)])
