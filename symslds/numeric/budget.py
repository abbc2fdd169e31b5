"""Split an error by its sources.

With the gains fixed, second moments are linear in the sources, so running the recursion once for
each source alone gives parts that add up to the whole.
"""

from dataclasses import replace

from symslds.model.numeric import Models
from symslds.numeric.problem import Problem

SOURCES = ("initial_state", "process_noise", "measurement_noise", "means_and_offsets")


def only(source: str | None, problem: Problem) -> Problem:
    """The same problem with the other sources switched off. The filter keeps its gains."""
    if source is None:
        return problem
    system, filter = problem.system, problem.filter

    def without(models: Models, *keys: str) -> Models:
        zeros = {key: 0 * getattr(models.matrices, key)[:1, :1] for key in keys}
        return replace(models, matrices=models.matrices._replace(**zeros))

    if source != "initial_state":
        system = replace(system, P0=0 * system.P0)
    if source != "process_noise":
        system = replace(system, modes=without(system.modes, "Q"))
    if source != "measurement_noise":
        system = replace(system, modes=without(system.modes, "R"))
    if source != "means_and_offsets":
        system = replace(system, modes=without(system.modes, "b", "d"), x0=0 * system.x0)
        filter = replace(filter, members=without(filter.members, "b", "d"), x0=0 * filter.x0)
    return replace(problem, system=system, filter=filter)
