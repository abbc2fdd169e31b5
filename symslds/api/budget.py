"""An error by state and by source, at each step or in the long run."""

from collections.abc import Callable
from copy import copy

import numpy as np

from symslds.model.rewrites.noise_sources import noise_sources
from symslds.model.system import SLDS
from symslds.support import limits
from symslds.support.linalg import Array
from symslds.support.progress import track

# Each source takes a run of its own, and there are up to two for each state.
_MOST_STATES_AND_SENSORS = 100
TOO_MANY = f"its budget is not split by source, past {_MOST_STATES_AND_SENSORS} states and sensors"

BySource = dict[str, dict[str, Array]]


def by_source(
    model: SLDS, of_noise: Callable[[SLDS], Array], of_means: Array, progress: bool = False
) -> BySource | None:
    """`of_noise` gives each state's mean square for a model with one source, and with no means."""
    if model.states + model.measurements > _MOST_STATES_AND_SENSORS:
        return None
    sources, parts = list(noise_sources(model)), BySource()
    limits.check_memory(len(sources) * of_means.size, "the budget", "use fewer steps")
    for group, name, truth in track(sources, len(sources), "budget", progress):
        part = np.zeros_like(of_means)
        if truth:
            alone = copy(model)
            alone._truth = truth
            part = of_noise(alone)
        parts.setdefault(group, {})[name] = part
    return parts | {"means": {"all": of_means}}
