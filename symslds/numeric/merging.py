"""Groups of modes as modes of their own, and what switching between two of them gains."""

from dataclasses import replace
from typing import Any

import numpy as np

from symslds.model import chain
from symslds.model.mode import Linear
from symslds.model.numeric import Models, NumericFilter, NumericSystem, of_mode
from symslds.model.resolved_filter import Traits
from symslds.numeric.floor import TIGHT, floor_bounds
from symslds.numeric.paths.enumeration import path_work
from symslds.numeric.paths.sampling import ACCEPTED_IN_ESTIMATES, sample_paths
from symslds.numeric.problem import Reader, averaged, reader_of_doubles
from symslds.numeric.recursion.horizon import exact_series
from symslds.numeric.recursion.windows import step_work
from symslds.numeric.roundoff import negligible_variances, untrusted, with_enough_digits
from symslds.numeric.series import Series, mean_square
from symslds.support.arithmetic import DOUBLES
from symslds.support.errors import SymsldsError
from symslds.support.linalg import Array, Mask, reciprocal
from symslds.support.tolerances import ACCEPTED_ROUNDOFF

_SAMPLED_PATHS = 256

Group = tuple[int, ...]


def shares(system: NumericSystem, groups: list[Group]) -> Array:
    """[g, i] = mode i's share of the time spent in group g, over the horizon."""
    occupancy = np.maximum(system.distributions.mean(axis=0), 1e-300)
    inside = np.array([np.isin(np.arange(len(occupancy)), group) for group in groups]) * occupancy
    return inside / inside.sum(axis=1, keepdims=True)


def merged(system: NumericSystem, groups: list[Group]) -> NumericSystem:
    """The system seen only while it is in these groups, with each group as one mode.

    The chain is censored: a visit to other modes is skipped, and counts as a move to the mode that
    it returns to. It is then lumped, by weighting the rows of a group with their `shares`.
    """
    weights = shares(system, groups)
    member = weights > 0
    Z, inside = system.transition.mean(axis=0), member.any(axis=0)
    # Where the chain next is inside, from each mode that can get there.
    landing = np.diag(inside.astype(float))
    outside = ~inside & chain.reachable(Z)[:, inside].any(axis=1)
    landing[outside] = _skipping(Z, outside)[outside] * inside
    transition = chain.rescaled(weights @ Z @ landing @ member.T, np.eye(len(groups)))
    prior = chain.rescaled(system.distributions[:1] @ landing @ member.T)[0]

    def by_group(matrices: Array) -> Array:
        if matrices.shape[1] == 1:
            return matrices
        return np.concatenate(
            [
                averaged(matrices[:, g], w[None, g])
                for g, w in zip(map(list, groups), weights, strict=True)
            ],
            axis=1,
        )

    return replace(
        system,
        modes=Models(Linear(*map(by_group, system.modes.matrices)), len(groups)),
        transition=transition[None],
        distributions=chain.mode_distributions(transition[None], prior, system.steps),
    )


def _skipping(Z: Array, skipped: Mask) -> Array:
    """The probabilities of the next mode that is not `skipped`.

    Modes are eliminated in turn with no subtraction, so a rate of 1e-17 keeps its digits.
    """
    Z = Z.copy()
    for mode in np.flatnonzero(skipped):
        Z[mode, mode] = 0
        Z[mode] *= reciprocal(Z[mode].sum(keepdims=True))
        Z += np.outer(Z[:, mode], Z[mode])
        Z[:, mode] = 0
    return Z


def gain_of_switching(
    pair: NumericSystem, told: NumericFilter, rate: float | None, threshold: float, seed: int
) -> tuple[float, str]:
    """1 - MSE(switching) / MSE(best single filter) on a two-mode system, and how it was got.

    `told` is the known-mode filter of the whole system, whose start the filters here share. With a
    detection `rate` the switching filter is the paper's.
    """

    def reader(members: Models, detection: Array, gain: str = "recursive", **more: Any) -> Reader:
        chain = {
            "transition": pair.transition,
            "prior": pair.distributions[0],
            "traits": Traits(),
        } | more
        gains = (gain,) * members.count
        filter = replace(told, members=members, gains=gains, detection=detection[None], **chain)
        return reader_of_doubles(pair, filter)

    always = np.ones((2, 1))
    singles = [
        *(
            reader(Models(Linear(*(of_mode(M, i) for M in pair.modes.matrices)), 1), always)
            for i in (0, 1)
        ),
        reader(pair.modes, always, traits=Traits(averages_modes=True)),
    ]
    known = reader(pair.modes, np.eye(2), "path", traits=told.traits)
    negligible = negligible_variances(known)

    def mean(series: Series, accepted: float = ACCEPTED_ROUNDOFF) -> float:
        if untrusted(series.roundoff, accepted).any():
            raise SymsldsError("round-off spoils the error of a pair of modes; use fewer steps")
        mse = mean_square(series.bias, series.variance, pair.weights)[1:]
        return float((mse / len(mse)).sum()) if np.isfinite(mse).all() else np.inf

    def exact(read: Reader) -> float:
        work = step_work(*read(DOUBLES))
        return mean(
            with_enough_digits(read, lambda stages: exact_series(stages, False, negligible), work)
        )

    best = min(map(exact, singles))

    def gain_of(mse: float) -> float:
        return 1 - mse / best if best > 0 and np.isfinite(mse) else 0.0

    if rate is not None:
        return gain_of(
            exact(reader(pair.modes, np.array([[rate, 1 - rate], [1 - rate, rate]])))
        ), "exact"
    for work in (0, 2e7):
        bounds = floor_bounds(known, work)
        most, least = gain_of(bounds.lower[1:].mean()), gain_of(bounds.upper[1:].mean())
        if most - least < 2 * TIGHT or least >= threshold:
            return (most, "upper bound") if most < threshold else (least, "lower bound")
    estimate = with_enough_digits(
        known,
        lambda stages: sample_paths(stages, False, negligible, _SAMPLED_PATHS, seed, False),
        _SAMPLED_PATHS * path_work(pair),
        ACCEPTED_IN_ESTIMATES,
        copies=2,
    )
    gain = gain_of(mean(estimate.series, ACCEPTED_IN_ESTIMATES))
    return float(np.clip(gain, least, most)), "sampled"
