"""Which filters answer the same question, and on which states they can be ranked."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from symslds.api.result import ErrorMoments
from symslds.filters.study import Study, with_weights
from symslds.model.outputs import picked_states
from symslds.model.resolved_filter import ResolvedFilter
from symslds.model.rewrites.noise_sources import default_names
from symslds.model.system import SLDS
from symslds.numeric.series import mean_square, weighted
from symslds.support.linalg import Array, Mask


def comparable(model: SLDS, resolved: ResolvedFilter) -> bool:
    """Whether its MSE is of the present, and of all that has a weight in the model."""
    has_weight = model._truth.weights.entries[0, :, 0] != 0
    return resolved.is_filtering and np.array_equal(_scored_on(model, resolved), has_weight)


def _scored_on(model: SLDS, resolved: ResolvedFilter) -> Mask:
    """Which of the model's weights count in the filter's MSE: none, if it has other weights."""
    truth, states = model._truth, picked_states(resolved.tracks)
    weights, outputs = truth.weights.entries[0, :, 0], truth.scored_outputs
    scored = np.zeros(len(weights), dtype=bool)
    if states and set(resolved.scored_outputs) <= set(outputs):
        places = [*states, *(model.states + outputs.index(n) for n in resolved.scored_outputs)]
        scored[places] = np.array_equal(resolved.weights.entries[0, :, 0], weights[places])
    return scored & (weights != 0)


def scored_on_shared_states(study: Study, filters: Mapping[str, ResolvedFilter]) -> Study | None:
    """With weights on only what all the filters that can be run estimate; None if that is all."""
    model, truth = study.model, study.model._truth
    scored = {name: _scored_on(model, each) for name, each in filters.items()}
    rivals = [n for n, f in filters.items() if f.operations and f.is_filtering and scored[n].any()]
    shared = np.all([scored[name] for name in rivals], axis=0)
    if not shared.any() or all(comparable(model, filters[name]) for name in rivals):
        return None
    entries = np.where(shared[:, None], truth.weights.entries, 0.0)
    weights = replace(truth.weights, entries=entries).compact()
    names = [name for name in filters if scored[name][shared].all()]
    return with_weights(study, names, weights, truth.scored_outputs)


def weighted_names(model: SLDS) -> list[str]:
    """Those of the states and outputs that have a weight. Unnamed states are x1, x2, ..."""
    states = model.state_names or default_names("x", model.states)
    names = (*states, *model._truth.scored_outputs)
    return [names[index] for index in np.flatnonzero(model._truth.weights.entries)]


def reweighted(result: ErrorMoments, weights: Array) -> ErrorMoments:
    """For a result that is not an estimate, and so has no standard error."""
    mse = mean_square(result.bias, result.variance, weights)
    mse[np.isinf(result.mse) & np.isnan(mse)] = np.inf
    return replace(result, mse=mse, claimed_mse=weighted(result.claimed_variance, weights))
