"""One filter's error at every step."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from symslds.report import plots
from symslds.report.tables import Displayed, Report, Table, figure
from symslds.support.linalg import Array
from symslds.support.output import plain

Method = Literal["exact", "enumerated", "pruned", "sampled", "simulated"]

# A claim this much below the true error is flagged.
UNDERSTATEMENT = 1.05


def on_basis(series: Array, basis: str) -> float:
    """The mean over steps 1..N, or the last step's value."""
    return series[1:].mean() if basis == "mean" else series[-1]


@dataclass(frozen=True, eq=False)
class OutputError:
    """The RMS error of one of a model's `outputs`, and the one that the filter claims."""

    rms: Array
    claimed_rms: Array


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ErrorMoments(Displayed):
    """The error e_n = T x_n - estimate_n at steps 0..N; a filter's state has k entries.

    - `method`: "exact" and "enumerated" are right to 1e-6, "pruned" is a lower bound, and
      "sampled" and "simulated" are estimates from `count` paths or runs.
    - `roundoff`: the estimated relative round-off of the worst number, unless it is simulated.
      A step whose round-off could not be brought below 1e-6 is NaN, and `notes` says so.
    - `mse` (N + 1,) = sum(weights (bias^2 + variance)), with `stderr` if it is an estimate.
      `mean_mse` is its mean over steps 1..N, with `mean_stderr`.
    - `bias`, `variance` (N + 1, k) and `cov` (N + 1, k, k), which is None if it was not kept.
    - `claimed_mse`, `claimed_variance`, `claimed_cov`: what the filter itself reports, on average.
    - `diverging`: the error is known to grow without bound, or it overflowed (`mse` is then inf).
    - `outputs`: in a comparison, `rms` and `claimed_rms` (N + 1,) for each output that it has.
    - `budget`: each kind of source's share of `mse`, if asked for. `sources[group][name]`
      (N + 1, k) is then what one source adds to each state's mean square.
    - `nis`, `nees` (N + 1,), `gain` (N + 1, k, m) and `predicted_covariance` (N + 1, k, k), if
      `consistency` was asked for and the filter has them. NaN marks a step that has none.
    - `confusion` (N + 1, r, J): the measured P(pick j | mode i); NaN where mode i never occurred.
    - `kept_mass`, `remainder` (N + 1,): the probability of the paths that pruning kept, and the
      exact MSE of the others where that is known.
    """

    kind: str
    method: Method
    mse: Array
    bias: Array
    variance: Array
    cov: Array | None = None
    claimed_mse: Array
    claimed_variance: Array
    claimed_cov: Array | None = None
    stderr: Array | None = None
    mean_stderr: float | None = None
    count: int | None = None
    diverging: bool = False
    budget: dict[str, Array] | None = None
    outputs: dict[str, OutputError] | None = None
    sources: dict[str, dict[str, Array]] | None = None
    nis: Array | None = None
    nees: Array | None = None
    gain: Array | None = None
    predicted_covariance: Array | None = None
    confusion: Array | None = None
    kept_mass: Array | None = None
    remainder: Array | None = None
    notes: tuple[str, ...] = ()
    roundoff: float | None = None
    # The NIS of a consistent filter at each step.
    _sensors: Array | None = None
    # The standard errors of a simulation's NIS and NEES.
    _stderr_of: dict[str, Array] | None = None
    # The time between steps, where the model gives one.
    _dt: float | None = None
    # An MSE below this is zero on the states' own scales.
    _negligible: float = 0.0
    # False for a simulation whose standard errors may not cover the truth; `notes` says why.
    _trusted: bool = True

    @property
    def mean_mse(self) -> float:
        return float((self.mse[1:] / (len(self.mse) - 1)).sum())

    @property
    @np.errstate(all="ignore")
    def understates(self) -> bool:
        """Whether the true MSE is over 5% above the claimed one, on average or at the last step."""
        claims = on_basis(self.claimed_mse, "mean"), on_basis(self.claimed_mse, "last")
        return any(
            value - 3 * (stderr or 0.0) > UNDERSTATEMENT * claim + self._negligible
            for (value, stderr), claim in zip(
                (self._on("mean"), self._on("last")), claims, strict=True
            )
        )

    def plot(self, ax: Any = None) -> Any:
        """Draw the MSE against the step on Matplotlib axes, and return them."""
        return plots.draw_errors(ax, {self.kind: self}, {}, plots.Timeline(dt=self._dt))

    def to_json(self) -> dict[str, Any]:
        """Everything but the full covariances, in strict JSON's types."""
        fields = {
            key: value
            for key, value in vars(self).items()
            if value is not None and not key.endswith("cov") and not key.startswith("_")
        }
        return plain(fields | {"mean_mse": self.mean_mse, "understates": self.understates})

    @np.errstate(all="ignore")
    def _understated_steps(self) -> Array:
        least = self.mse - (0.0 if self.stderr is None else 3 * self.stderr)
        return np.flatnonzero(least > UNDERSTATEMENT * self.claimed_mse + self._negligible)

    def _on(self, basis: str) -> tuple[float, float | None]:
        """The mean or the last MSE, with its standard error."""
        if basis == "mean":
            return self.mean_mse, self.mean_stderr
        return float(self.mse[-1]), None if self.stderr is None else float(self.stderr[-1])

    def _report(self) -> Report:
        last = len(self.mse) - 1
        steps = sorted({0, last, *(n for n in (1, 2, 5, 10, 100, 1000) if n < last)})
        rows = [
            [
                str(n),
                figure(self.mse[n], None if self.stderr is None else self.stderr[n]),
                figure(self.claimed_mse[n]),
            ]
            for n in steps
        ]
        return [
            Table(f"{self.kind} filter, {self.method}", ["step", "MSE", "claimed"], rows, 0),
            *self.notes,
        ]


def is_mostly_start(mse: Array) -> bool:
    """Whether the early steps hold over 90% of the mean MSE, as they can after a vague prior."""
    return bool(len(mse) > 2 and mse[1:].mean() > 10 * mse[(len(mse) + 1) // 2 :].mean())
