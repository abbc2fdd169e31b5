"""Split an error by its sources.

With the gains fixed, second moments are linear in the sources, so running the recursion once for
each source alone gives parts that add up to the whole. Measurement noise that is correlated with
the process noise counts, to that extent, as process noise.
"""

from dataclasses import replace

from symslds.model.mode import Linear
from symslds.model.numeric import Models
from symslds.numeric.problem import Problem
from symslds.support.arithmetic import as_doubles
from symslds.support.linalg import Array, independent, restricted, right_divide
from symslds.support.tolerances import RANK_TOLERANCE

SOURCES = ("initial_state", "process_noise", "measurement_noise", "means_and_offsets")
# All of them but the means, for a system from which the other noises have already been taken.
ALL_NOISE = "all_noise"


def only(source: str | None, problem: Problem) -> Problem:
    """The same problem with the other sources switched off. The filter keeps its gains."""
    if source is None:
        return problem
    system, filter = problem.system, problem.filter

    def without(models: Models, *keys: str) -> Models:
        zeros = {key: 0 * getattr(models.matrices, key)[:1, :1] for key in keys}
        return replace(models, matrices=models.matrices._replace(**zeros))

    if source != ALL_NOISE:
        true = system.modes.matrices
        explained = _explained_by_process_noise(true) if (true.M != 0).any() else 0 * true.R[:1, :1]
        if source == "process_noise":
            modes = replace(system.modes, matrices=true._replace(R=explained))
        elif source == "measurement_noise":
            modes = replace(system.modes, matrices=true._replace(R=true.R - explained))
            modes = without(modes, "Q", "M")
        else:
            modes = without(system.modes, "Q", "R", "M")
        P0 = system.P0 if source == "initial_state" else 0 * system.P0
        system = replace(system, modes=modes, P0=P0)
    if source != "means_and_offsets":
        system = replace(system, modes=without(system.modes, "b", "d"), x0=0 * system.x0)
        members = without(filter.members, "b", "d")
        filter = replace(filter, members=members, x0=0 * filter.x0, with_offsets=False)
    return replace(problem, system=system, filter=filter)


def _explained_by_process_noise(true: Linear[Array]) -> Array:
    """M' Q^-1 M: the covariance of the part of omega that is a linear function of nu."""
    least = RANK_TOLERANCE * as_doubles(true.Q.diagonal(0, -2, -1))
    kept = independent(as_doubles(true.Q), least)
    return right_divide(true.M.mT * kept[..., None, :], restricted(true.Q, kept)) @ true.M
