"""What `steady` says of one filter."""

from dataclasses import dataclass

import numpy as np

from symslds.api.result import UNDERSTATEMENT, OutputError
from symslds.model.resolved_filter import ResolvedFilter
from symslds.support.linalg import Array

INSTEAD = "compare with many steps shows where it heads"


@dataclass(frozen=True, kw_only=True, eq=False)
class SteadyFilter:
    """The limit of one filter's error as n grows; a filter's state has k entries.

    - `bounded` is None where that cannot be decided.
    - `mse` is inf if the error is unbounded, and NaN if it has no limit or none can be computed;
      `note` then says why. `bias`, `variance` and `claimed_variance` (k,) follow the same rule.
    - `method` is "exact", with an estimated relative `roundoff`. For known-mode, `lower` and
      `upper` bound the limit, and `mse` is their midpoint ("bounds") or is "sampled", with
      `stderr`.
    - If the matrices repeat in a cycle, all of these are means over it, and `cycle_mse` has the MSE
      at each of its steps.
    - `outputs` has `rms` and `claimed_rms` for each of the model's that it has the states for.
    - `budget` and `sources[group][name]` (k,) split the error, as in `ErrorMoments`.
    - `nis`, `nees`, `gain` (k, m) and `predicted_covariance` (k, k) are None unless the filter
      has them, and they have one value in the long run.
    """

    bounded: bool | None
    mse: float
    bias: Array
    variance: Array
    claimed_mse: float
    claimed_variance: Array
    budget: dict[str, float] | None = None
    note: str = ""
    method: str | None = None
    roundoff: float | None = None
    stderr: float | None = None
    lower: float | None = None
    upper: float | None = None
    cycle_mse: Array | None = None
    outputs: dict[str, OutputError] | None = None
    sources: dict[str, dict[str, Array]] | None = None
    nis: float | None = None
    nees: float | None = None
    gain: Array | None = None
    predicted_covariance: Array | None = None
    # The NIS of a consistent filter.
    _sensors: float | None = None

    @property
    def understates(self) -> bool:
        """Whether the true MSE is over 5% above the claimed one."""
        return self.mse > UNDERSTATEMENT * self.claimed_mse


def without_limit(resolved: ResolvedFilter, reason: str) -> SteadyFilter:
    blank = np.full(resolved.weights.shape[0], np.nan)
    return SteadyFilter(
        bounded=None,
        mse=np.nan,
        bias=blank,
        variance=blank,
        claimed_mse=np.nan,
        claimed_variance=blank,
        note=f"no limit can be computed: {reason}; {INSTEAD}",
    )
