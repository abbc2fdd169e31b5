"""The result of `tune`, and its report."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from symslds.files.editing import save_like
from symslds.filters.study import Study
from symslds.report.advice import BASES
from symslds.report.tables import Displayed, Report, Table, figure
from symslds.support.output import FilePath, document

TUNING_BASES = BASES | {"steady": "steady-state MSE"}


@dataclass(frozen=True, kw_only=True)
class Context:
    """What the report says beyond the fields of the result."""

    # The range searched for each parameter, and the parameters whose range the user gave.
    ranges: Mapping[str, tuple[float, float]]
    ranges_given: Sequence[str]
    # The number of cases of the truth, and of runs behind the final score.
    cases: int
    runs: int | None
    # The parameters that do not change the MSE.
    without_effect: Sequence[str]
    # Whether scaling all the parameters together changes little.
    only_ratios: bool
    # The other filters that use a tuned parameter.
    others_changed: Sequence[str]
    # The uncertain parameters that the filter uses too.
    known_to_filter: Sequence[str]
    caveat: str


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Tuning(Displayed):
    """The tuned `parameters` of `filter`, and its `mse` with them; `study` has them set.

    - `mse_before` is the MSE with `parameters_before`; it is NaN if there is none.
    - `method` says how both were got. An estimate has a `stderr` and a `stderr_before`, and is
      made on other random numbers than the search used.
    - `within` has, for each parameter, the range in which the MSE is within 5% of its least while
      the others keep their tuned values.
    - `at_bound` is "lower" or "upper" for a parameter that ended against an end of its range, or
      of the values that give a finite MSE, and else None.
    - `worst_case` has the uncertain parameters' values at which the MSE is `mse`.
    - `notes` also lists the other local minima that were found.
    """

    filter: str
    parameters: dict[str, float]
    parameters_before: dict[str, float | None]
    mse: float
    mse_before: float
    stderr: float | None
    stderr_before: float | None
    method: str
    basis: str
    within: dict[str, tuple[float, float]]
    at_bound: dict[str, str | None]
    worst_case: dict[str, float] | None
    notes: tuple[str, ...]
    study: Study
    _context: Context

    def save(self, path: FilePath, original: FilePath | None = None) -> None:
        """Write the tuned model. An `original` TOML file lends it its comments and layout."""
        save_like(self.study, path, original)

    def to_json(self) -> dict[str, Any]:
        """What `symslds tune --json` prints."""
        return document(**{k: v for k, v in vars(self).items() if k not in ("study", "_context")})

    def _report(self) -> Report:
        return _tuning_report(self, self._context)


def _tuning_report(tuning: Tuning, context: Context) -> Report:
    rows = [
        [
            name,
            "-" if (before := tuning.parameters_before[name]) is None else _shortest_exact(before),
            _shortest_exact(value),
            _range_text(*tuning.within[name]),
        ]
        for name, value in tuning.parameters.items()
    ]
    header = ["parameter", "before", "tuned", "MSE within 5% of the least"]
    others = "; each range holds with the others at their tuned values" if len(rows) > 1 else ""
    return [
        _answer(tuning, context),
        Table(f"Parameters of {tuning.filter}{others}", header, rows),
        *_sentences_on_bounds(tuning, context),
        *_notes(tuning, context),
    ]


def _answer(tuning: Tuning, context: Context) -> str:
    values = ", ".join(
        f"{name} = {_shortest_exact(value)}" for name, value in tuning.parameters.items()
    )
    what = f"The {TUNING_BASES[tuning.basis]}"
    if tuning.worst_case:
        what = f"In the worst of {context.cases:,} cases, the {TUNING_BASES[tuning.basis]}"
    after = f"{figure(tuning.mse, tuning.stderr)} ({tuning.method})"
    if math.isnan(tuning.mse_before):
        return f"Set {values}. {what} is then {after}."
    before = figure(tuning.mse_before, tuning.stderr_before)
    change = f"{what} goes from {before} to {after}"
    noise = 2 * math.hypot(tuning.stderr or 0.0, tuning.stderr_before or 0.0)
    if math.isinf(tuning.mse_before) or not tuning.mse_before:
        return f"Set {values}. {change}."
    gain = 1 - tuning.mse / tuning.mse_before
    if abs(tuning.mse_before - tuning.mse) < noise:
        size = "a change that is within the noise"
    elif gain > 0.99 and tuning.mse:
        size = f"smaller by a factor of {tuning.mse_before / tuning.mse:.3g}"
    else:
        size = f"{gain:.1%} less" if gain >= 0 else f"{-gain:.1%} more"
    return f"Set {values}. {change}, {size}."


def _sentences_on_bounds(tuning: Tuning, context: Context) -> Iterator[str]:
    for name, side in tuning.at_bound.items():
        if not side:
            continue
        end, value = context.ranges[name][side == "upper"], tuning.parameters[name]
        if value == end and name in context.ranges_given:
            yield f"{name} is on the {side} bound of its range; a wider one may do better."
        elif tuning.within[name][side == "upper"] != end:
            yield f"{name} is on a bound: just past it, the filter is not valid or not stable."
        elif math.isinf(end):
            yield f"The MSE levels off as {name} grows in size: any larger value does as well."
        else:
            yield f"{name} is best at or near {end:g}. To look past that bound, give it a range."
    if context.without_effect:
        yield f"The MSE does not depend on {', '.join(context.without_effect)} here."
    elif not any(tuning.at_bound.values()):
        yield "The minimum is not on a bound."


def _notes(tuning: Tuning, context: Context) -> Iterator[str]:
    if context.only_ratios:
        yield "Mainly their ratios matter: scaling them all by 10 changes the MSE little."
    if tuning.worst_case:
        case = ", ".join(f"{name} = {figure(value)}" for name, value in tuning.worst_case.items())
        yield f"The worst case is {case}."
    if context.known_to_filter:
        yield (
            f"{tuning.filter} uses {', '.join(context.known_to_filter)} too, so in each case it is "
            "told the true value. If it would not know that, give it a value of its own."
        )
    if context.runs:
        yield f"The MSEs are from {context.runs:,} fresh runs, which the search did not see."
    for note in filter(None, (*tuning.notes, context.caveat)):
        yield f"{tuning.filter}: {note}."
    if context.others_changed:
        yield f"The new values also change {', '.join(context.others_changed)}."


def _shortest_exact(value: float) -> str:
    """The shortest text that reads back to the value, since it is there to be copied."""
    return next(text for digits in range(6, 18) if float(text := f"{value:.{digits}g}") == value)


def _range_text(low: float, high: float) -> str:
    """With enough digits to tell the ends apart."""
    digits = next((d for d in range(3, 15) if f"{low:.{d - 1}g}" != f"{high:.{d - 1}g}"), 5)
    return f"{low:.{digits}g} to {high:.{digits}g}"
