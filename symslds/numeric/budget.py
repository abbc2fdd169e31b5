"""Split an error by its sources.

With the gains fixed, second moments are linear in the sources, so running the recursion once for
each source alone gives parts that add up to the whole.
"""

from dataclasses import replace

import numpy as np

from symslds.model.numeric import Models, NumericFilter, NumericSystem

SOURCES = ("initial_state", "process_noise", "measurement_noise", "means_and_offsets")


def only(
    source: str, system: NumericSystem, estimator: NumericFilter
) -> tuple[NumericSystem, NumericFilter]:
    """The same problem with the other sources switched off. The filter keeps its gains."""

    def without(models: Models, *keys: str) -> Models:
        zeros = {key: np.zeros_like(getattr(models.matrices, key)[:1, :1]) for key in keys}
        return replace(models, matrices=models.matrices._replace(**zeros))

    if source != "initial_state":
        system = replace(system, P0=np.zeros_like(system.P0))
    if source != "process_noise":
        system = replace(system, modes=without(system.modes, "Q"))
    if source != "measurement_noise":
        system = replace(system, modes=without(system.modes, "R"))
    if source != "means_and_offsets":
        system = replace(system, modes=without(system.modes, "b", "d"), x0=0 * system.x0)
        estimator = replace(
            estimator, members=without(estimator.members, "b", "d"), x0=0 * estimator.x0
        )
    return system, estimator
