"""Stability, and each filter's error in the long run."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from symslds.api.comparison import budget_table, understatement
from symslds.api.result import UNDERSTATEMENT, weighted
from symslds.model import blocks
from symslds.model.design import ResolvedFilter, design
from symslds.model.filters import Kalman
from symslds.model.numeric import bind_filter, bind_system
from symslds.model.study import Filters, Study, as_study, design_in, rates_source
from symslds.model.system import SLDS
from symslds.numeric.budget import SOURCES
from symslds.numeric.steady.error import Steady, state_radius
from symslds.numeric.steady.long_run import STABLE
from symslds.numeric.steady.operator import Undecided
from symslds.report.tables import Displayed, Report, Table, figure
from symslds.support.errors import SymsldsError
from symslds.support.linalg import Array
from symslds.support.output import document

_MOST_BLOCKS = 2000
_INSTEAD = "compare with many steps shows where it heads"


@dataclass(frozen=True, kw_only=True, eq=False)
class SteadyFilter:
    """The limit of one filter's error as n grows.

    `bounded` is None where that cannot be decided. `mse` is inf if the error is unbounded, and NaN
    if it has no limit or none can be computed; `note` then says why. `bias`, `variance` and
    `claimed_variance` have k entries and follow the same rule.
    """

    bounded: bool | None
    mse: float
    bias: Array
    variance: Array
    claimed_mse: float
    claimed_variance: Array
    budget: dict[str, float] | None = None
    note: str = ""

    @property
    def understates(self) -> bool:
        """Whether the true MSE is over 5% above the claimed one."""
        return self.mse > UNDERSTATEMENT * self.claimed_mse + 1e-25


@dataclass(frozen=True, eq=False, repr=False)
class SteadyState(Displayed):
    """`filters` maps each name to its SteadyFilter, as does `result[name]`.

    `state_radius` is the spectral radius of X_k <- A_k (sum_i Z_ik X_i) A_k'. The state is
    mean-square stable if it is below 1.
    """

    state_radius: float
    filters: dict[str, SteadyFilter]

    def __getitem__(self, name: str) -> SteadyFilter:
        return self.filters[name]

    def plot(self, ax: Any = None) -> Any:
        """A bar for each filter's limit, stacked if there is a budget. Returns the axes."""
        from symslds.report import plots

        parts = {name: found.budget or {"MSE": found.mse} for name, found in self.filters.items()}
        return plots.draw_limits(ax, parts)

    def to_json(self) -> dict[str, Any]:
        """What `symslds steady --json` prints."""
        filters = {
            name: vars(found)
            | {
                "understates": found.understates,
                "method": None if found.bounded is None else "exact",
            }
            for name, found in self.filters.items()
        }
        return document(state_radius=self.state_radius, filters=filters)

    def _report(self) -> Report:
        verdict = "mean-square stable" if self.state_radius < STABLE else "not mean-square stable"
        words = {True: "yes", False: "no", None: "unknown"}
        rows = [
            [n, words[f.bounded], figure(f.mse), figure(f.claimed_mse)]
            for n, f in self.filters.items()
        ]
        report: Report = [
            f"The state is {verdict}: its second moments have radius {self.state_radius:.6g}."
            if np.isfinite(self.state_radius)
            else "The radius of the state's second moments could not be computed.",
            Table("Limits, by a direct solve", ["filter", "bounded", "MSE", "claimed"], rows, 2),
        ]
        if budgets := {name: found.budget for name, found in self.filters.items() if found.budget}:
            report.append(budget_table("Error budget", budgets))
        report += [f"{name}: {found.note}." for name, found in self.filters.items() if found.note]
        return report + understatement(self.filters)


@np.errstate(all="ignore")
def steady_state(
    model: SLDS | Study, filters: Filters = None, *, budget: bool = False
) -> SteadyState:
    """Whether the state and each filter's error stay bounded, and the limits as n grows.

    The limit solves M = L(M) + forcing, where L is one step of the exact recursion with the
    gains that the filter settles on. `model` and `filters` are as for `compare`.
    """
    study = as_study(model, filters)
    system = study.model
    for matrix in system._truth.matrices():
        if matrix.varies:
            raise SymsldsError(
                f"varies with the step, so there is no steady state; {_INSTEAD}", matrix.key
            )
    results = {}
    for name in study.filters:
        found = design_in(study, name)
        if rates_source(study, name):
            results[name] = _unknown(
                found, "its detection rates are measured over a finite horizon"
            )
        else:
            results[name] = steady_filter(system, found, budget)
            if found.kind == "switching" and not results[name].note:
                results[name] = replace(results[name], note="rests on its assumed detector")
    parts = blocks.split(system._truth, design(system, Kalman(0)), _MOST_BLOCKS, _INSTEAD)
    try:
        radius = max(state_radius(bind_system(part.truth, system.parameters, 1)) for part in parts)
    except Undecided:
        radius = np.nan
    return SteadyState(radius, results)


def _unknown(found: ResolvedFilter, reason: str) -> SteadyFilter:
    blank = np.full(found.tracks.shape[0], np.nan)
    note = f"no limit can be computed: {reason}; {_INSTEAD}"
    return SteadyFilter(
        bounded=None,
        mse=np.nan,
        bias=blank,
        variance=blank,
        claimed_mse=np.nan,
        claimed_variance=blank,
        note=note,
    )


@np.errstate(all="ignore")
def steady_filter(model: SLDS, found: ResolvedFilter, budget: bool = False) -> SteadyFilter:
    if not found.has_recursion:
        why = (
            "its gain depends on the path"
            if found.path_gain
            else f"there is no direct solve for {found.kind}"
        )
        return _unknown(found, why)
    if any(matrix.varies for matrix in (*model._truth.matrices(), *found.matrices())):
        return _unknown(found, "it varies with the step")
    bias, variance, claimed = np.empty((3, found.tracks.shape[0]))
    mse, bounded = 0.0, True
    notes: dict[str, None] = {}
    shares = np.zeros(len(SOURCES))
    try:
        for block in blocks.split(model._truth, found, _MOST_BLOCKS, _INSTEAD):
            system = bind_system(block.truth, model.parameters, 1)
            steady = Steady(system, bind_filter(block.design, model.parameters, system))
            part = steady.error()
            if budget and np.isfinite(part.mse):
                shares += len(block.copies) * _shares(steady)
            copies = np.array(block.copies)
            bias[copies], variance[copies], claimed[copies] = (
                part.bias,
                part.variance,
                steady.claimed,
            )
            mse, bounded = mse + len(copies) * part.mse, bounded and part.bounded
            prefix = (
                ""
                if np.isfinite(part.mse)
                else "no limit found: "
                if part.bounded
                else "diverges: "
            )
            notes[prefix + part.why] = None
    except (Undecided, np.linalg.LinAlgError) as reason:
        return _unknown(found, str(reason))
    has_budget = budget and np.isfinite(mse) and np.isfinite(shares).all()
    return SteadyFilter(
        bounded=bounded,
        mse=mse if bounded else np.inf,
        bias=bias,
        variance=variance,
        claimed_mse=float(weighted(claimed, found.weights.numbers(model.parameters)[0, :, 0])),
        claimed_variance=claimed,
        budget=dict(zip(SOURCES, shares.tolist(), strict=True)) if has_budget else None,
        note="; ".join(filter(None, notes)),
    )


def _shares(steady: Steady) -> Array:
    try:
        return np.array([steady.error(source).mse for source in SOURCES])
    except Undecided:
        return np.full(len(SOURCES), np.nan)
