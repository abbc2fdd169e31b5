"""The read-outs of `consistency` at every step.

A vague prior can spoil inv(P) and leave the rest alone, so each is withheld on its own.
"""

from collections import defaultdict

import numpy as np

from symslds.numeric.best_linear import stacked_steps
from symslds.numeric.consistency import (
    Consistency,
    normalised_square,
    read_history,
    read_stacked_step,
    read_step,
)
from symslds.numeric.paths.enumeration import every_path
from symslds.numeric.paths.moments import PathMoments
from symslds.numeric.recursion.coupling import Coupling, coupling
from symslds.numeric.recursion.history import histories
from symslds.numeric.recursion.smoother import smoothed_errors
from symslds.numeric.recursion.windows import Recursion
from symslds.numeric.roundoff import Stages, estimated_roundoff, untrusted
from symslds.support.linalg import Array, Mask
from symslds.support.tolerances import ACCURACY


class ConsistencySeries:
    """By the fields of `Consistency`: `values` (N + 1, row, column), and their round-off `errors`.

    What a filter does not have is left out. At step 0 there is only the NEES.
    """

    def __init__(self, stages: Stages, negligible: Array, overflowed: Mask) -> None:
        """Nothing is read off the steps at which the error or the claim has `overflowed`."""
        self.overflowed = overflowed
        self.stages, self.negligible, problem = stages, negligible, stages.first
        self.values: dict[str, Array] = {}
        self.errors: dict[str, Array] = defaultdict(lambda: np.zeros(problem.system.steps + 1))
        whole, k = np.ones(problem.system.x0.shape[-2], dtype=bool), len(negligible)
        P, start = Recursion(problem, Coupling(whole[None], whole)).start()
        self._put(
            "nees", slice(1), normalised_square(problem, start.me, start.Cee, P[:1, :, :k, :k])
        )
        if problem.filter.path_gain:
            self._sum_over_paths()
        elif problem.filter.traits.stacks_modes:
            for step in stacked_steps(stages):
                self._put_step(step.n, read_stacked_step(step))
        else:
            for history in histories(stages, coupling(problem, innovations=True)):
                self._put_all(history.window.steps, read_history(history))
        if problem.filter.traits.is_fixed_interval:
            for steps, (mean, cov, P) in smoothed_errors(stages):
                self._put(
                    "nees",
                    steps,
                    normalised_square(
                        stages.first if P.dtype == object else stages.rest,
                        mean,
                        cov,
                        P[..., :k, :k],
                    ),
                )

    @property
    def roundoff(self) -> Array:
        """Only where more digits can help. They cannot once P has been seen to be singular."""
        errors, opening = dict(self.errors), self.stages.opening
        if np.isnan(self.values["nees"][1 : opening + 1]).any():
            errors["nees"] = np.where(np.arange(len(errors["nees"])) <= opening, errors["nees"], 0)
        return np.where(self.overflowed, 0.0, np.max(list(errors.values()), axis=0))

    def trusted(self, name: str) -> Array:
        """The values, with NaN at the steps that round-off or overflow has spoilt."""
        spoilt = untrusted(self.errors[name]) | self.overflowed
        return np.where(spoilt[:, None, None], np.nan, self.values[name])

    def _sum_over_paths(self) -> None:
        sums: dict[int, Consistency] = {}
        for n, paths in every_path(PathMoments(self.stages, keeps_steps=True)):
            if paths.last:
                part = read_step(paths.last).mean(paths.probability)
                sums[n] = Consistency(*map(np.add, sums[n], part)) if n in sums else part
        for n, total in sums.items():
            self._put_step(n, total)

    def _put_step(self, n: int, one: Consistency) -> None:
        self._put_all(range(n, n + 1), Consistency(*(M[None] for M in one)))

    def _put_all(self, steps: range, each: Consistency) -> None:
        sizes = each.natural_sizes(self.negligible / ACCURACY)
        for name, values, size in zip(each._fields, each, sizes, strict=True):
            if values.size:
                self._put(name, slice(steps.start, steps.stop), values, size[:, 0])

    def _put(self, name: str, steps: slice, values: Array, size: Array | float = 1.0) -> None:
        """`values` is (step, copy, row, column)."""
        main, errors = values[:, 0], self.errors[name]
        error = estimated_roundoff(values, np.abs(main) + ACCURACY * size, axis=1)
        if name == "nees":
            error[np.isnan(main)] = 0.0
        errors[steps] = error.max(axis=(1, 2))
        if name not in self.values:
            self.values[name] = np.full((len(errors), *main.shape[1:]), np.nan)
        self.values[name][steps] = main
