"""Which parameters describe the true system, and which only a filter."""

from collections.abc import Iterable
from dataclasses import replace

from symslds.model.matrix import Matrix
from symslds.model.resolved_filter import ResolvedFilter
from symslds.model.system import SLDS
from symslds.model.text.expression import STEP


def true_parameters(model: SLDS) -> set[str]:
    """Under a schedule, `transition` and `prior` are only what the filters believe."""
    return _names(replace(model._truth, believed_transition=None, believed_prior=None).matrices())


def filter_parameters(model: SLDS, resolved: ResolvedFilter) -> set[str]:
    """Those of its own matrices, and of the matrices and the chain that it inherits."""
    matrices: list[Matrix | None] = list(resolved.matrices())
    traits, truth = resolved.traits, model._truth
    believes_chain = traits.averages_modes or traits.stacks_modes or traits.is_multiple_model
    if believes_chain and not resolved.transition:
        matrices.append(truth.believed_transition or truth.transition)
        if not resolved.prior:
            matrices.append(truth.believed_prior if truth.schedule else truth.prior)
    return _names(matrices)


def scoring_parameters(resolved: ResolvedFilter) -> set[str]:
    """Those that say what its error is, and how that is weighted."""
    return _names(filter(None, [resolved.tracks, resolved.weights, resolved.offset_steps]))


def tunable_parameters(model: SLDS, resolved: ResolvedFilter) -> list[str]:
    """Those that change the filter and nothing else."""
    fixed = true_parameters(model) | scoring_parameters(resolved)
    return sorted(filter_parameters(model, resolved) - fixed)


def design_parameters(model: SLDS, resolved: ResolvedFilter) -> list[str]:
    """The tunable ones, but for those that are only in its offsets or its H.

    Those say how wrong a sensor or an input is, which the filter's designer does not choose.
    """
    models = [member.model for member in resolved.members]
    sensing = _names(matrix for model in models for matrix in (model.b, model.H, model.d))
    design = _names(matrix for model in models for matrix in (model.A, model.Q, model.R))
    return [name for name in tunable_parameters(model, resolved) if name not in sensing - design]


def _names(matrices: Iterable[Matrix | None]) -> set[str]:
    return {name for matrix in matrices if matrix for name in matrix.names} - {STEP}
