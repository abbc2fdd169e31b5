"""An error by state and by source, at each step or in the long run."""

from collections.abc import Callable
from copy import copy
from typing import Any, Protocol

import numpy as np

from symslds.model.resolved_filter import ResolvedFilter
from symslds.model.rewrites.noise_sources import noise_sources
from symslds.model.system import SLDS
from symslds.numeric.budget import ALL_NOISE, SOURCES
from symslds.numeric.series import weighted
from symslds.support import limits
from symslds.support.linalg import Array, mean_squares
from symslds.support.progress import track

# Each source takes a run of its own, and there are up to two for each state.
_MOST_STATES_AND_SENSORS = 100
TOO_MANY = f"its budget is not split by source, past {_MOST_STATES_AND_SENSORS} states and sensors"

BySource = dict[str, dict[str, Array]]


class Part(Protocol):
    @property
    def mse(self) -> Array | float: ...
    @property
    def bias(self) -> Array: ...
    @property
    def variance(self) -> Array: ...


def budget_fields(
    model: SLDS, resolved: ResolvedFilter, part: Callable[[SLDS, str], Part], progress: bool = False
) -> dict[str, Any]:
    """A result's `budget` and `sources`. `part` gives a model's error from one kind of source."""
    sources = None
    if model.states + model.measurements <= _MOST_STATES_AND_SENSORS:
        sources = _by_source(model, part, progress)
        weights = resolved.weights.numbers(model.parameters)[0, :, 0]
        none = np.zeros_like(sources["means"]["all"])
        sums = [weighted(sum(group.values(), none), weights) for group in sources.values()]
        # A lump splits the sources that M joins. It may also have a limit where a state has none.
        if all(mode.M.is_zero for mode in model._truth.modes.values()) and np.isfinite(sums).all():
            return {"budget": dict(zip(SOURCES, sums, strict=True)), "sources": sources}
    return {"budget": {source: part(model, source).mse for source in SOURCES}, "sources": sources}


def _by_source(model: SLDS, part: Callable[[SLDS, str], Part], progress: bool) -> BySource:
    def squares(error: Part) -> Array:
        return mean_squares(error.bias, error.variance)

    means, sources = squares(part(model, "means_and_offsets")), list(noise_sources(model))
    limits.check_memory(2 * len(sources) * means.size, "the budget", "use fewer steps")
    parts: BySource = {"initial": {}, "process": {}, "measurement": {}, "means": {"all": means}}
    for group, name, truth in track(sources, len(sources), "budget", progress):
        alone = copy(model)
        alone._truth = truth or model._truth
        parts[group][name] = squares(part(alone, ALL_NOISE)) if truth else np.zeros_like(means)
    return parts
