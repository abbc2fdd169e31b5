"""A problem in the long run: one cycle of steps that repeats for ever.

A model that does not vary has a cycle of one step, unless its chain is periodic. Matrices here have
an axis of independent blocks before that of the copies, so that a diagonal model is a stack of
scalar ones.
"""

import math
from dataclasses import replace
from functools import reduce

import numpy as np

from symslds.model import chain
from symslds.model.mode import Linear
from symslds.model.numeric import Models, at
from symslds.numeric.problem import Numbers, Problem, Reader, mapped
from symslds.numeric.recursion.coupling import Coupling, coupling
from symslds.numeric.recursion.windows import step_work
from symslds.numeric.roundoff import seconds
from symslds.support.arithmetic import Arithmetic
from symslds.support.linalg import Array
from symslds.support.tolerances import CONVERGED, FORGOTTEN


def in_blocks(read: Reader, coordinates: Array) -> Reader:
    """These coordinates of a diagonal model as blocks; any other model as one block."""

    def blocks(arithmetic: Arithmetic) -> Numbers:
        numbers = read(arithmetic)
        if not numbers[0].diagonal:
            return mapped(lambda M: M[..., None, :, :], numbers)
        system, filter = mapped(lambda M: M[..., coordinates, :, None], numbers)
        return replace(system, diagonal=False), filter

    return blocks


class Cycle:
    """`problem` has been read for one step more than the `period` with which its matrices repeat.

    `length` also covers the period of the chain, and of the one that an average filter believes.
    It is `repeats` times that, for lines that have a period of their own. `innovations` is as for
    `coupling`.
    """

    def __init__(
        self, problem: Problem, period: int, repeats: int = 1, innovations: bool = False
    ) -> None:
        self.problem, self.period, self.repeats = problem, period, repeats
        self.innovations = innovations
        system, filter = problem.system, problem.filter
        self._chains = [(system.transition, system.distributions[0])]
        if filter.traits.averages_modes:
            self._chains.append((filter.transition, filter.prior))
        limits = [
            chain.long_run_distributions(self._over_period(Z), prior) for Z, prior in self._chains
        ]
        self.length = repeats * period * math.lcm(*map(len, limits))
        self._limits = [rows[0] for rows in limits]

    def from_start(self, steps: int) -> Problem:
        return self._repeated(steps, self._chains[0][1], self._chains[-1][1])

    def in_long_run(self, cycles: int = 1, probabilities: Array | None = None) -> Problem:
        """So many cycles. Unless given, the modes' `probabilities` are those that they end with."""
        first = self._limits[0] if probabilities is None else probabilities
        return self._repeated(cycles * self.length, first, self._limits[-1])

    def affordable(self, blocks: int) -> float:
        """As many cycles as can be taken step by step in a few seconds."""
        problem = self.problem
        work = step_work(problem.system, problem.filter) * blocks
        steps = 2e10 / (work + 5e6)
        if digits := problem.arithmetic.digits:
            steps = min(steps, 10 / seconds(work, digits, problem.copies))
        return steps / self.length

    def coupling(self, problem: Problem | None = None) -> Coupling:
        """For every mode that can ever occur; of another `problem` on this chain, if given."""
        problem = problem or self.problem
        anywhere = replace(problem.system, distributions=self.possible_modes()[None])
        return coupling(replace(problem, system=anywhere), self.innovations)

    def transition(self, believed: bool = False) -> Array:
        """Over one whole cycle."""
        over_period = self._over_period(self._chains[-believed][0])
        return np.linalg.matrix_power(over_period, self.length // self.period)

    def possible_modes(self) -> Array:
        transition, prior = self._chains[0]
        return chain.reachable(transition.sum(axis=0))[prior > 0].any(axis=0)

    def doublings_to_mix(self, believed: bool = False, least: float = FORGOTTEN) -> float:
        """The least d for which the chain has settled after 2^d cycles; -1 if it starts settled.

        A mode that dies out has to be below the probability `least`.
        """
        (_, prior), limit = self._chains[-believed], self._limits[-believed]
        now, power = prior, self.transition(believed)
        for doublings in range(-1, 64):
            if np.allclose(now, limit, rtol=CONVERGED, atol=least):
                return doublings
            now, power = prior @ power, chain.rescaled(power @ power)
        return math.inf

    def _over_period(self, transitions: Array) -> Array:
        return reduce(np.matmul, (at(transitions, n + 1) for n in range(self.period)))

    def _tiled(self, series: Array, steps: int) -> Array:
        return series if len(series) == 1 else series[np.arange(steps) % self.period]

    def _repeated(self, steps: int, prior: Array, believed: Array) -> Problem:
        system, filter = self.problem.system, self.problem.filter

        def tiled(series: Array) -> Array:
            return self._tiled(series, steps)

        def models(given: Models) -> Models:
            return replace(given, matrices=Linear(*map(tiled, given.matrices)))

        transition = tiled(system.transition)
        system = replace(
            system,
            steps=steps,
            modes=models(system.modes),
            transition=transition,
            distributions=chain.mode_distributions(transition, prior, steps),
        )
        filter = replace(
            filter,
            inputs={name: tiled(series) for name, series in filter.inputs.items()},
            members=models(filter.members),
            gains=tuple(gain if isinstance(gain, str) else tiled(gain) for gain in filter.gains),
            detection=tiled(filter.detection),
            transition=tiled(filter.transition),
            prior=believed,
        )
        return replace(self.problem, system=system, filter=filter)
