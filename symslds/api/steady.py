"""Stability, and each filter's error in the long run."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from symslds.api.long_run import INSTEAD, SteadyFilter, period_of, steady_filter, without_limit
from symslds.api.outputs import add_outputs, scored_on_outputs
from symslds.filters.study import Filters, Study, as_study, rates_source, resolve_named
from symslds.model.numeric import bind_system, is_diagonal
from symslds.model.rewrites.known_inputs import without_known_inputs
from symslds.model.system import SLDS, ResolvedSystem
from symslds.numeric.steady.radius import state_radius
from symslds.report import errors, plots
from symslds.report.tables import Displayed, Report
from symslds.support.errors import SymsldsError
from symslds.support.output import document


@dataclass(frozen=True, eq=False, repr=False)
class SteadyState(Displayed):
    """`filters` maps each name to its SteadyFilter, as does `result[name]`.

    `state_radius` is the spectral radius of X_k <- A_k (sum_i Z_ik X_i) A_k'. The state is
    mean-square stable if it is below 1.
    """

    state_radius: float
    filters: dict[str, SteadyFilter]
    _states: errors.StateNames | None = None

    def __getitem__(self, name: str) -> SteadyFilter:
        return self.filters[name]

    def plot(self, ax: Any = None) -> Any:
        """A bar for each filter's limit, stacked if there is a budget. Returns the axes."""
        parts = {name: limit.budget or {"MSE": limit.mse} for name, limit in self.filters.items()}
        return plots.draw_limits(ax, parts)

    def plot_states(self, figure: Any = None) -> Any:
        """Each named state's RMS error beside the claimed one. Returns the Matplotlib figure."""
        tables = errors.rms_by_state(self.filters, self._states or {})
        rms, claimed = ({f"{n} ({self[n].method})": row for n, row in t.items()} for t in tables)
        return plots.draw_state_limits(figure, rms, claimed)

    def to_json(self) -> dict[str, Any]:
        """What `symslds steady --json` prints."""
        filters = {
            name: vars(limit)
            | {"understates": limit.understates, "states": (self._states or {}).get(name)}
            for name, limit in self.filters.items()
        }
        return document(state_radius=self.state_radius, filters=filters)

    def _report(self) -> Report:
        return errors.steady_report(self.state_radius, self.filters, self._states or {})


@np.errstate(all="ignore")
def steady_state(
    model: SLDS | Study, filters: Filters = None, *, budget: bool = False
) -> SteadyState:
    """Whether the state and each filter's error stay bounded, and the limits as n grows.

    Parameters
    ----------
    model : SLDS or Study
        Its matrices must be constant, or repeat in a cycle, but for inputs that a filter knows.
    filters : filter, str, list or mapping, optional
        Filters, or their names in a Study. By default the Study's, or the usual ones.
    budget : bool
        Split each exact limit by its source.

    Returns
    -------
    SteadyState
        `result[name]` has `bounded`, `mse`, `bias` (k,), `variance` (k,) and more.
    """
    study = as_study(model, filters)
    system, truth = study.model, study.model._truth
    resolved_filters = {name: resolve_named(study, name) for name in study.filters}
    # An input that never repeats may be known to some filter, and then stands in no one's way.
    versions = [
        truth,
        *(without_known_inputs(truth, each)[0] for each in resolved_filters.values()),
    ]
    truth, period = _first_that_repeats(versions, system.parameters)
    results, states = {}, {}
    for name, resolved in resolved_filters.items():
        if rates_source(study, name):
            limit = without_limit(
                resolved, "its detection rates are measured over a finite horizon"
            )
        else:
            limit = steady_filter(system, resolved, budget)
        results[name] = replace(limit, note=limit.note or resolved.traits.caveat)
        if resolved.state_names:
            states[name] = resolved.state_names
    if scored := scored_on_outputs(study):
        limits = {
            name: steady_filter(scored.model, resolve_named(scored, name))
            for name in scored.filters
            if not rates_source(study, name)
        }
        results = add_outputs(results, scored, limits)
    numbers = bind_system(truth, system.parameters, period + 1, is_diagonal(truth))
    return SteadyState(state_radius(numbers, period), results, states)


def _first_that_repeats(
    versions: list[ResolvedSystem], values: Mapping[str, float]
) -> tuple[ResolvedSystem, int]:
    for truth in versions:
        try:
            return truth, period_of(truth.matrices(), values)
        except SymsldsError as error:
            problem, key = error.problem, "schedule" if truth.schedule else error.key
    subject = "" if key else "the model "
    raise SymsldsError(f"{subject}{problem}, so no steady state can be given; {INSTEAD}", key)
