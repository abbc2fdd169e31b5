"""Stability, and each filter's error in the long run."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from symslds.api.long_run import period_of, steady_filter
from symslds.api.outputs import add_outputs, scored_on_outputs
from symslds.api.steady_read_outs import with_steady_budget, with_steady_consistency
from symslds.api.steady_result import INSTEAD, SteadyFilter, without_limit
from symslds.filters.study import Filters, Study, as_study, rates_source, resolve_named
from symslds.model.numeric import bind_system, is_diagonal
from symslds.model.resolved_filter import ResolvedFilter
from symslds.model.rewrites.known_inputs import without_known_inputs
from symslds.model.system import SLDS, ResolvedSystem
from symslds.numeric.steady.radius import state_radius
from symslds.report import errors, plots
from symslds.report.sources import in_words
from symslds.report.steady import steady_report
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
    _resolved: Mapping[str, ResolvedFilter] = field(default_factory=dict)
    _sensors: tuple[str, ...] | None = None

    def __getitem__(self, name: str) -> SteadyFilter:
        return self.filters[name]

    def plot(self, ax: Any = None) -> Any:
        """A bar for each filter's limit, stacked if there is a budget. Returns the axes.

        A lone filter gets a bar for each state instead.
        """
        if len(self.filters) == 1 and (states := errors.state_labels(self._resolved)):
            (rms,), (claimed,) = (t.values() for t in errors.rms_by_state(self.filters, states))
            return plots.draw_rms_bars(ax, rms, claimed, next(iter(states)))
        parts = {
            name: in_words(limit.budget or {"MSE": limit.mse})
            for name, limit in self.filters.items()
        }
        return plots.draw_limits(ax, parts)

    def plot_states(self, figure: Any = None) -> Any:
        """Each state's RMS error beside the claimed one. Returns the Matplotlib figure."""
        tables = errors.rms_by_state(self.filters, errors.state_labels(self._resolved))
        labels = {n: f"{n} ({f.method})" if f.method else n for n, f in self.filters.items()}
        rms, claimed = ({labels[name]: row for name, row in t.items()} for t in tables)
        return plots.draw_state_limits(figure, rms, claimed)

    def to_json(self) -> dict[str, Any]:
        """What `symslds steady --json` prints."""
        filters = {
            name: {key: value for key, value in vars(limit).items() if not key.startswith("_")}
            | {"understates": limit.understates, "states": self._resolved[name].state_names}
            for name, limit in self.filters.items()
        }
        return document(state_radius=self.state_radius, filters=filters)

    def _report(self) -> Report:
        return steady_report(self.state_radius, self.filters, self._resolved, self._sensors)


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
        Split each exact limit by its sources.

    Returns
    -------
    SteadyState
        `result[name]` has `bounded`, `mse`, `bias` (k,), `variance` (k,), `gain` and more.
    """
    study = as_study(model, filters)
    system, truth = study.model, study.model._truth
    resolved_filters = {name: resolve_named(study, name) for name in study.filters}
    if all(each.traits.is_fixed_interval for each in resolved_filters.values()):
        next(iter(resolved_filters.values())).refuse_fixed_interval("steady state")
    # An input that never repeats may be known to some filter, and then stands in no one's way.
    versions = [
        truth,
        *(without_known_inputs(truth, each)[0] for each in resolved_filters.values()),
    ]
    truth, period = _first_that_repeats(versions, system.parameters)
    results = {}
    for name, resolved in resolved_filters.items():
        if rates_source(study, name):
            limit = without_limit(
                resolved, "its detection rates are measured over a finite horizon"
            )
        else:
            limit = with_steady_consistency(steady_filter(system, resolved), system, resolved)
            limit = with_steady_budget(limit, system, resolved) if budget else limit
        results[name] = replace(limit, note=limit.note or resolved.traits.caveat)
    if scored := scored_on_outputs(study):
        limits = {
            name: steady_filter(scored.model, resolve_named(scored, name))
            for name in scored.filters
            if not rates_source(study, name)
        }
        results = add_outputs(results, scored, limits)
    numbers = bind_system(truth, system.parameters, period + 1, is_diagonal(truth))
    return SteadyState(state_radius(numbers, period), results, resolved_filters, truth.sensor_names)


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
