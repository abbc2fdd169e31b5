"""The errors of a model's `outputs`.

They are found by scoring the same filters on the outputs alone. So they are got by the same method
as the states' errors, with the same check of round-off, and the simulator confirms them likewise.
"""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from symslds.api.result import ErrorMoments, OutputError
from symslds.api.steady_result import SteadyFilter
from symslds.filters.study import Study, resolve_named, with_weights
from symslds.model.rewrites.products import constant
from symslds.support.linalg import mean_squares

Result = TypeVar("Result", ErrorMoments, SteadyFilter)


def scored_on_outputs(study: Study) -> Study | None:
    """With the filters that have the states for some output. None if no filter has."""
    outputs = tuple(study.model._truth.outputs)
    names = [name for name in study.filters if outputs and resolve_named(study, name).outputs]
    weights = constant(np.repeat([[0.0], [1.0]], [study.model.states, len(outputs)], axis=0))
    return with_weights(study, names, weights, outputs) if names else None


@np.errstate(all="ignore")
def add_outputs(
    results: dict[str, Result], study: Study, scored: dict[str, Result]
) -> dict[str, Result]:
    """`scored` has the results for the `study` of `scored_on_outputs`."""
    results = dict(results)
    for name, errors in scored.items():
        names = resolve_named(study, name).scored_outputs
        square = mean_squares(errors.bias, errors.variance)
        true, claimed = (np.sqrt(M).T[-len(names) :] for M in (square, errors.claimed_variance))
        outputs = dict(zip(names, map(OutputError, true, claimed), strict=True))
        own = results[name].roundoff
        roundoff = own and max(own, errors.roundoff or 0.0)
        results[name] = replace(results[name], outputs=outputs, roundoff=roundoff)
    return results
