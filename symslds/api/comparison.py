"""The result of `compare`."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass
from functools import cached_property
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from symslds.api.agreement import Agreement
from symslds.api.cost import operations
from symslds.api.recommend import Recommendation, recommend
from symslds.api.result import ErrorMoments, on_basis
from symslds.api.simulate import Simulation
from symslds.model.design import ResolvedFilter
from symslds.model.numeric import bind_system, is_diagonal
from symslds.model.study import Study, checked_steps, rates_source
from symslds.model.system import SLDS
from symslds.numeric.budget import SOURCES
from symslds.numeric.floor import Bounds, floor_bounds
from symslds.report.tables import Displayed, Report, Table, figure
from symslds.support.errors import SymsldsError, quoted
from symslds.support.linalg import Array
from symslds.support.output import FilePath, document, write_csv


def comparable(model: SLDS, found: ResolvedFilter) -> bool:
    """Whether the filter's MSE is of the whole state, on the model's own weights."""
    return found.full_state and found.weights.same_as(model._truth.weights)


class Difference(NamedTuple):
    """MSE(first) - MSE(second) at each step and on average, with paired standard errors."""

    mse: Array
    stderr: Array
    mean_mse: float
    mean_stderr: float


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Comparison(Displayed):
    """`filters` maps each name to its ErrorMoments, as does `result[name]`.

    With `runs`, `simulated` holds the same filters as measured, and `agreement` the verdict.
    """

    filters: dict[str, ErrorMoments]
    simulated: dict[str, ErrorMoments]
    agreement: Agreement | None
    _study: Study
    _designs: dict[str, ResolvedFilter]
    _together: Simulation | None
    _choice: tuple[str, float]

    def __getitem__(self, name: str) -> ErrorMoments:
        return self.filters[name]

    @cached_property
    def floor(self) -> Bounds:
        """Rigorous `lower` and `upper` bounds, (N + 1,), on the known-mode MSE."""
        model, steps = self._study.model, checked_steps(self._study.steps)
        return floor_bounds(
            bind_system(model._truth, model.parameters, steps, is_diagonal(model._truth))
        )

    @cached_property
    def recommendation(self) -> Recommendation:
        """Among the filters that can be run and that are scored on the model's own weights."""
        model = self._study.model
        costs = {
            name: cost
            for name, found in self._designs.items()
            if comparable(self._study.model, found)
            and (cost := operations(found, len(model.modes), model.measurements))
        }
        return recommend(self.filters, costs, self.floor, self._together, *self._choice)

    def difference(self, first: str, second: str) -> Difference:
        """The simulated difference of two filters, which saw the same samples."""
        for name in (first, second):
            if not self._together or name not in self._together.results:
                raise SymsldsError(
                    f"{quoted(name)} was not simulated; name a filter, and give runs"
                )
        assert self._together
        a, b = (self._together.results[name] for name in (first, second))
        with np.errstate(invalid="ignore", over="ignore"):
            stderr, of_mean = self._together.paired(first, second)
            return Difference(a.mse - b.mse, stderr, a.mean_mse - b.mean_mse, of_mean)

    def plot(self, ax: Any = None) -> Any:
        """MSE against step: predictions as lines, simulation as points. Returns the axes."""
        from symslds.report import plots

        return plots.draw_errors(ax, self.filters, self.simulated)

    def plot_budget(self, figure: Any = None) -> Any:
        """A stacked plot for each filter with a budget. Returns the Matplotlib figure."""
        from symslds.report import plots

        return plots.draw_budgets(figure, self.filters)

    def to_json(self) -> dict[str, Any]:
        """What `symslds compare --json` prints."""
        filters = {name: result.to_json() for name, result in self.filters.items()}
        for name, result in self.simulated.items():
            filters[name]["simulated"] = result.to_json()
        pairs = combinations(self._together.results if self._together else (), 2)
        return document(
            steps=self._study.steps,
            agreement=self.agreement and asdict(self.agreement),
            differences=[
                {"first": a, "second": b, **self.difference(a, b)._asdict()} for a, b in pairs
            ],
            floor=self.floor._asdict(),
            recommendation=asdict(self.recommendation),
        ) | {"filters": filters}

    def to_csv(self, path: FilePath) -> None:
        """A row for each filter and step."""
        budget = SOURCES if any(result.budget for result in self.filters.values()) else ()

        def rows() -> Iterator[list[Any]]:
            for name, result in self.filters.items():
                check = self.simulated.get(name)
                columns = [
                    result.mse,
                    result.stderr,
                    result.claimed_mse,
                    *((check.mse, check.stderr) if check else (None, None)),
                ]
                columns += [(result.budget or {}).get(source) for source in budget]
                for step in range(len(result.mse)):
                    yield [
                        name,
                        result.method,
                        step,
                        *(None if c is None else float(c[step]) for c in columns),
                    ]

        header = [
            "filter",
            "method",
            "step",
            "mse",
            "stderr",
            "claimed_mse",
            "simulated_mse",
            "simulated_stderr",
        ]
        write_csv(path, [*header, *budget], rows())

    def _report(self) -> Report:
        report: Report = [self._errors()]
        if budgets := {
            n: {s: v[-1] for s, v in r.budget.items()} for n, r in self.filters.items() if r.budget
        }:
            report.append(budget_table("Error budget at the last step", budgets))
        report += [*([str(self.agreement)] if self.agreement else []), *self._notes()]
        if self.recommendation.candidates:
            report.append(self._candidates())
        return [*report, self.recommendation.sentence]

    def _errors(self) -> Table:
        header, rows = ["filter", "method"], []
        for title in ("mean", "last step"):
            header += [title, "simulated"] if self.simulated else [title]
        for name, result in self.filters.items():
            row = [name, result.method]
            for basis in ("mean", "last"):
                shown = figure(*result._on(basis))
                if self.simulated:
                    row += [
                        "" if result.method == "simulated" else shown,
                        figure(*self.simulated[name]._on(basis)),
                    ]
                else:
                    row.append(shown)
            rows.append([*row, figure(result.claimed_mse[-1])])
        runs = (
            f", {self._together.outcome.squared.mass:,.0f} simulated runs" if self._together else ""
        )
        return Table(f"MSE over {self._study.steps:,} steps{runs}", [*header, "claimed"], rows, 2)

    def _notes(self) -> Iterator[str]:
        for name, result in self.filters.items():
            notes = dict.fromkeys([*result.notes, *(self.simulated.get(name) or result).notes])
            yield from (f"{name}: {note}." for note in notes)
            if source := rates_source(self._study, name):
                yield f"{name}: the paper's formula with {source}'s measured rates, not its error."
            elif result.kind == "switching":
                yield f"{name}: rests on its assumed detector, which errs at random."
            elif result.kind == "known-mode":
                yield f"{name}: a floor, not a filter that can be run."
            if result.confusion is not None and (rates := self._hit_rates(name, result.confusion)):
                yield f"{name}: picks the true mode {rates}, averaged over the steps."
            if not comparable(self._study.model, self._designs[name]):
                yield f"{name}: has its own tracks or weights, so it is not ranked."
        yield from understatement(self.filters)

    def _hit_rates(self, name: str, confusion: Array) -> str:
        modes = self._study.model.modes
        rates = {
            modes[i]: np.nanmean(confusion[:, i, j])
            for j, i in enumerate(self._designs[name].stands_for)
            if i is not None and np.isfinite(confusion[:, i, j]).any()
        }
        if len(rates) > 4:
            return f"{min(rates.values()):.0%} to {max(rates.values()):.0%} of the time, by mode"
        return ", ".join(f"{rate:.0%} of the time in {mode}" for mode, rate in rates.items())

    @np.errstate(over="ignore")
    def _candidates(self) -> Table:
        advice = self.recommendation
        rows = [
            [
                name,
                f"{c.operations:,}",
                figure(c.mse, c.stderr),
                f"{c.above_floor:.1%}" if c.above_floor < 9 else f"{c.above_floor + 1:.3g} times",
            ]
            for name, c in advice.candidates.items()
        ]
        lower, upper = (figure(on_basis(b, advice.basis)) for b in self.floor[:2])
        title = f"Filters that can be run; the known-mode floor is {lower}" + f" to {upper}" * (
            lower != upper
        )
        return Table(
            title,
            ["filter", "operations a step", f"{advice.basis} MSE", "above the floor, at most"],
            rows,
        )


def understatement(results: Mapping[str, Any]) -> list[str]:
    names = ", ".join(name for name, result in results.items() if result.understates)
    return [f"The claimed covariance understates the true error by over 5% for: {names}."] * bool(
        names
    )


def budget_table(title: str, budgets: dict[str, dict[str, float]]) -> Table:
    header = ["filter", *(source.replace("_", " ") for source in SOURCES), "total"]
    rows = [
        [name, *map(figure, [*parts.values(), sum(parts.values())])]
        for name, parts in budgets.items()
    ]
    return Table(title, header, rows)
