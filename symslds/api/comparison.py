"""The result of `compare`."""

from dataclasses import asdict, dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from symslds.api.agreement import Agreement
from symslds.api.consistency import READ_OUTS
from symslds.api.ranking import comparable, weighted_names
from symslds.api.recommend import recommend
from symslds.api.result import ErrorMoments
from symslds.api.simulate import (
    Simulation,
)
from symslds.filters.base import resolve
from symslds.filters.kinds import KnownMode
from symslds.filters.study import (
    Study,
    checked_steps,
    rates_source,
)
from symslds.model.numeric import is_diagonal
from symslds.model.resolved_filter import ResolvedFilter
from symslds.model.rewrites.widening import widened_floor
from symslds.numeric.floor import Bounds, floor_bounds
from symslds.numeric.problem import reader
from symslds.report import errors, plots
from symslds.report.advice import Recommendation, listing, ranked_on
from symslds.report.comparison import Shown, comparison_report, csv_table, state_errors
from symslds.report.sources import stacks
from symslds.report.tables import Displayed, Report
from symslds.support.errors import SymsldsError, quoted
from symslds.support.linalg import Array
from symslds.support.output import FilePath, document, plain, write_csv


class Difference(NamedTuple):
    """MSE(first) - MSE(second) at each step and on average, with paired standard errors."""

    mse: Array
    stderr: Array
    mean_mse: float
    mean_stderr: float


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Comparison(Displayed):
    """`filters` maps each name to its ErrorMoments, as does `result[name]`.

    With `runs`, `simulated` holds the same filters as plain means over the runs, and `agreement`
    says whether those bear the predictions out.
    """

    filters: dict[str, ErrorMoments]
    simulated: dict[str, ErrorMoments]
    agreement: Agreement | None
    _study: Study
    _resolved: dict[str, ResolvedFilter]
    _simulation: Simulation | None
    _basis: str = "mean"
    _tolerance: float = 0.05
    # If the filters estimate different states: the same comparison on those that they share.
    _shared: "Comparison | None" = None
    _consistency: bool = False

    def __getitem__(self, name: str) -> ErrorMoments:
        return self.filters[name]

    @cached_property
    def floor(self) -> Bounds:
        """Rigorous `lower` and `upper` bounds, (N + 1,), on the known-mode MSE."""
        model, steps = self._study.model, checked_steps(self._study.steps)
        both = widened_floor(model._truth, resolve(model, KnownMode()))
        return floor_bounds(reader(*both, model.parameters, steps, is_diagonal(model._truth)))

    @cached_property
    def recommendation(self) -> Recommendation:
        """Among the filters that can be run and that are scored on the model's own weights.

        If they estimate different states, they are ranked on those that they all have.
        """
        if shared := self._shared:
            found = replace(shared, _basis=self._basis, _tolerance=self._tolerance).recommendation
            lines = (ranked_on(weighted_names(shared._study.model)), *found._lines)
            return replace(found, sentence=" ".join(lines), _lines=lines)
        model, simulation = self._study.model, self._simulation.best if self._simulation else None
        ranked = {
            name: resolved
            for name, resolved in self._resolved.items()
            if resolved.operations
            and comparable(model, resolved)
            and not rates_source(self._study, name)
        }
        return recommend(
            model, ranked, self.filters, self.floor, simulation, self._basis, self._tolerance
        )

    def difference(self, first: str, second: str) -> Difference:
        """The simulated difference of two filters, which saw the same samples.

        If either is an IMM or GPB filter, this is the estimate with the variance reduced.
        """
        simulation = self._simulation
        for name in (first, second):
            if not simulation or name not in simulation.results:
                raise SymsldsError(
                    f"{quoted(name)} was not simulated; name a filter, and give runs"
                )
        assert simulation
        if any(self._resolved[name].traits.is_multiple_model for name in (first, second)):
            simulation = simulation.best
        a, b = simulation.results[first], simulation.results[second]
        with np.errstate(invalid="ignore", over="ignore"):
            stderr, of_mean = simulation.paired_stderr(first, second)
            return Difference(a.mse - b.mse, stderr, a.mean_mse - b.mean_mse, of_mean)

    def plot(self, ax: Any = None) -> Any:
        """MSE against step: predictions as lines, simulation as points. Returns the axes.

        Filters that estimate different states are drawn on those that they share.
        """
        if shared := self._shared:
            ax = shared.plot(ax)
            ax.set_ylabel(
                plots.plot_label(f"MSE of {listing(weighted_names(shared._study.model))}")
            )
            return ax
        traits = {name: resolved.traits for name, resolved in self._resolved.items()}
        return plots.draw_errors(ax, self.filters, self.simulated, self._timeline, traits=traits)

    def plot_budget(self, figure: Any = None) -> Any:
        """The sources, stacked, for each filter and state. Returns the Matplotlib figure."""
        return plots.draw_stacks(figure, stacks(self.filters, self._resolved), self._timeline)

    def plot_states(self, figure: Any = None) -> Any:
        """Each named state's RMS error beside the claimed one. Returns the Matplotlib figure."""
        labels = {name: f"{name} ({result.method})" for name, result in self.filters.items()}
        by_state = errors.rms_by_state(
            {labels[name]: result for name, result in self.filters.items()},
            {labels[name]: states for name, states in self._states.items()},
        )
        return plots.draw_states(figure, *by_state, self._timeline)

    def to_json(self) -> dict[str, Any]:
        """What `symslds compare --json` prints."""
        absent = dict.fromkeys(READ_OUTS if self._consistency else ())
        filters = {name: absent | result.to_json() for name, result in self.filters.items()}
        for name, result in self.simulated.items():
            filters[name]["simulated"] = result.to_json()
        for name, states in self._states.items():
            filters[name] |= plain(state_errors(self.filters[name], states))
        pairs = combinations(self._simulation.results if self._simulation else (), 2)
        return document(
            steps=self._study.steps,
            agreement=self.agreement and asdict(self.agreement),
            differences=[
                {"first": a, "second": b, **self.difference(a, b)._asdict()} for a, b in pairs
            ],
            floor=self.floor._asdict(),
            recommendation={k: v for k, v in asdict(self.recommendation).items() if k != "_lines"},
        ) | {"filters": filters}

    def to_csv(self, path: FilePath) -> None:
        """A row for each filter and step."""
        write_csv(path, *csv_table(self.filters, self.simulated, self._states))

    def _report(self) -> Report:
        study, model, ranked = self._study, self._study.model, self._shared or self
        rivals = [n for n, f in ranked._resolved.items() if comparable(ranked._study.model, f)]
        shown = Shown(
            results=self.filters,
            simulated=self.simulated,
            runs=self._simulation.runs if self._simulation else None,
            agreement=str(self.agreement or ""),
            filters=self._resolved,
            rates_from={n: source for n in self.filters if (source := rates_source(study, n))},
            unranked=[name for name in self.filters if name not in rivals],
            on_shared={name: ranked[name]._on(self._basis) for name in rivals if self._shared},
            modes=model.modes,
            scheduled=bool(model._truth.schedule),
            advice=self.recommendation._lines,
            sensors=model._truth.sensor_names,
        )
        return comparison_report(shown)

    @property
    def _timeline(self) -> plots.Timeline:
        return plots.Timeline(self._study.model._truth.schedule, self._study.model._interval())

    @property
    def _states(self) -> errors.StateNames:
        return {name: f.state_names for name, f in self._resolved.items() if f.state_names}
