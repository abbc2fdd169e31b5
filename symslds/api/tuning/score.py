"""One filter's true MSE at given parameter values, by the method that suits the filter."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from symslds.api.divergence import with_divergence
from symslds.api.error_moments import Options, predict
from symslds.api.long_run import steady_filter
from symslds.api.simulate import simulate_together
from symslds.model.resolved_filter import ResolvedFilter
from symslds.model.system import SLDS
from symslds.support.errors import SymsldsError, SymsldsWarning

# The time in decimal arithmetic that one of a search's many steady states may take.
_SECONDS_IN_SEARCH = 2
# A search makes about this many evaluations for each parameter. Together they may repay compiling
# a simulation that one alone would not.
EVALUATIONS = 80


class Score(NamedTuple):
    """`mse` is inf if the error is unbounded, and NaN if there is none; `notes` then says why."""

    mse: float
    stderr: float | None
    method: str
    notes: tuple[str, ...]
    runs: int | None = None
    # The MSE at step N, where there is one.
    last: float = math.nan

    @property
    def rank(self) -> float:
        return math.inf if math.isnan(self.mse) else self.mse


@dataclass(frozen=True)
class Scorer:
    """One `seed` gives the same random numbers at all values. A `final` score is fully checked."""

    model: SLDS
    resolved: ResolvedFilter
    basis: str
    steps: int
    runs: int
    seed: int
    precision: float | None = None
    final: bool = False
    progress: bool = False

    def __call__(self, values: Mapping[str, float]) -> Score:
        try:
            with warnings.catch_warnings():
                if not self.final:
                    warnings.simplefilter("ignore", SymsldsWarning)
                return self._score(self.model._with_values(dict(values)))
        except SymsldsError as error:
            if error.key in ("precision", "runs"):
                raise
            return Score(math.nan, None, "", (str(error),))

    def _score(self, model: SLDS) -> Score:
        if self.basis == "steady":
            limit = (
                steady_filter(model, self.resolved)
                if self.final
                else steady_filter(model, self.resolved, most_seconds=_SECONDS_IN_SEARCH)
            )
            notes = (limit.note,) if limit.note else ()
            return Score(float(limit.mse), limit.stderr, limit.method or "", notes)
        if not self.resolved.traits.is_multiple_model:
            options = Options(seed=self.seed, covariance=False, progress=self.progress)
            result = predict(model, self.resolved, self.steps, options, long_run=self.final)
            return Score(*result._on(self.basis), result.method, result.notes, last=result.mse[-1])
        simulation = simulate_together(
            model,
            {"": self.resolved},
            self.steps,
            self.runs,
            self.seed,
            covariance=False,
            progress=self.progress,
            reduce_variance=True,
            precision=self.precision,
            repeats=1 if self.final else EVALUATIONS,
        )
        result = simulation.best.results[""]
        if self.final:
            result = with_divergence(result, model, self.resolved)
        return Score(
            *result._on(self.basis), result.method, result.notes, simulation.runs, result.mse[-1]
        )
