"""Add the expected NIS and NEES, the gain and the predicted covariance to a filter's error."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from symslds.api.result import ErrorMoments
from symslds.model.resolved_filter import ResolvedFilter
from symslds.model.rewrites.products import constant
from symslds.numeric.best_linear import stacked_work
from symslds.numeric.consistency_series import ConsistencySeries
from symslds.numeric.paths import enumeration
from symslds.numeric.problem import Reader
from symslds.numeric.recursion.windows import step_work
from symslds.numeric.roundoff import negligible_variances, with_enough_digits
from symslds.numeric.series import OVERFLOW
from symslds.support import limits
from symslds.support.arithmetic import DOUBLES
from symslds.support.linalg import Array

READ_OUTS = ("nis", "nees", "gain", "predicted_covariance")


def without_outputs(resolved: ResolvedFilter) -> ResolvedFilter:
    """Outputs follow from the states, so with them its covariance would be singular."""
    weights = constant(np.ones((resolved.tracks.shape[0], 1)))
    return replace(resolved, weights=weights, scored_outputs=())


def result_fields(values: Mapping[str, Array], resolved: ResolvedFilter) -> dict[str, Any]:
    """From the engine's matrices, by the fields of `Consistency`, to those of a result."""
    fields: dict[str, Any] = {name: values[name] for name in READ_OUTS if name in values}
    fields |= {name: fields[name][..., 0, 0] for name in fields.keys() & {"nis", "nees"}}
    if {"nis", "sensors"} <= values.keys():
        fields["_sensors"] = values["sensors"][..., 0, 0]
    if "gain" in fields:
        fields["gain"] = fields["gain"][..., list(resolved.sensors)]
    return {name: M if M.ndim else float(M) for name, M in fields.items()}


def with_consistency(result: ErrorMoments, read: Reader, resolved: ResolvedFilter) -> ErrorMoments:
    """`read` must give dense matrices, for the filter `without_outputs`."""
    system, filter = read(DOUBLES)
    if not resolved.claims:
        return result
    work: float | Array = step_work(system, filter)
    if filter.path_gain and result.method == "enumerated":
        work = enumeration.count_paths(system, filter) * enumeration.path_work(system)
    elif filter.traits.stacks_modes:
        work = stacked_work(system, filter.key)
    elif filter.path_gain:
        note = "its NIS and NEES are found only where every path can be summed; use fewer steps"
        return replace(result, notes=(*result.notes, note))
    numbers = system.steps * len(filter.weights) * (len(filter.weights) + len(resolved.sensors))
    limits.check_memory(3 * numbers, "the gain at every step", "use fewer steps")
    sizes = np.fmax(result.bias**2 + result.variance, result.claimed_variance)
    overflowed = np.logical_or.accumulate((sizes >= OVERFLOW).any(axis=1) | np.isinf(result.mse))
    negligible = negligible_variances(read)
    series = with_enough_digits(
        read, lambda stages: ConsistencySeries(stages, negligible, overflowed), 2 * work
    )
    fields = result_fields({name: series.trusted(name) for name in series.values}, resolved)
    gaps = [name for name in READ_OUTS if name in fields and np.isnan(fields[name][1:]).any()]
    note = f"some steps have no {' or '.join(gaps)}, since a covariance there is singular or huge"
    return replace(result, **fields, notes=(*result.notes, note) if gaps else result.notes)
