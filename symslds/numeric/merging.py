"""Groups of modes as modes of their own: their average models, and the chain between them."""

from dataclasses import replace

import numpy as np

from symslds.model import chain
from symslds.model.mode import Linear
from symslds.model.numeric import Models, NumericSystem, averaged
from symslds.support.linalg import Array

Group = tuple[int, ...]


def shares(system: NumericSystem, groups: list[Group]) -> Array:
    """[g, i] = mode i's share of the time spent in group g, over the horizon."""
    occupancy = np.maximum(system.laws.mean(axis=0), 1e-300)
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
    landing[outside] = np.linalg.solve(
        np.eye(outside.sum()) - Z[np.ix_(outside, outside)], Z[outside] * inside
    )
    transition = chain.rescaled(weights @ Z @ landing @ member.T, np.eye(len(groups)))
    prior = chain.rescaled(system.laws[:1] @ landing @ member.T)[0]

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
        laws=chain.mode_laws(transition[None], prior, system.steps),
    )
