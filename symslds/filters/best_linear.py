"""`best-linear`: the best filter that is affine in the measurements and sees no modes."""

from dataclasses import dataclass

from symslds.filters import cost
from symslds.filters.bank import read_bank
from symslds.filters.base import Filter
from symslds.model.resolved_filter import ResolvedFilter, Traits
from symslds.model.system import SLDS
from symslds.support.errors import SymsldsError


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class BestLinear(Filter):
    """The best estimate that is affine in y_1..y_n: the Kalman filter for [x; 1] 1{S = i}.

    Parameters
    ----------
    x0, P0, weights : (z,), (z, z) and (z,), optional
        Its start, and the weights of its MSE. By default the truth's.
    """

    kind = "best-linear"
    _traits = Traits(stacks_modes=True)

    def _resolve(self, model: SLDS, key: str) -> ResolvedFilter:
        self._check_chain(model, key)
        if model._truth.schedule:
            problem = "its error is known only if the modes follow the chain, not a schedule"
            raise SymsldsError(f"{problem}; use average or imm", key)
        resolved = self._with_members(model, key, *read_bank(model, {}, key))
        k, m = cost.sizes(resolved)
        # The indicators of the modes sum to 1, so one of them need not be estimated.
        size = len(model.modes) * (k + 1) - 1
        return cost.with_cost(resolved, cost.estimate(size, m), cost.covariance(size, m))
