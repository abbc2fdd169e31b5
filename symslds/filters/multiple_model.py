"""What IMM and GPB share: a bank of Kalman filters, and the chain that they believe."""

from dataclasses import dataclass
from typing import Any

from symslds.filters import cost
from symslds.filters.bank import Bank, read_bank
from symslds.filters.base import ModelFilter, true_modes
from symslds.model.probabilities import read_prior, read_transition
from symslds.model.resolved_filter import ResolvedFilter
from symslds.model.system import SLDS
from symslds.support.errors import SymsldsError, dotted


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class MultipleModel(ModelFilter):
    """A bank of Kalman filters, weighted by their likelihoods."""

    bank: Bank | None = None
    transition: Any = None
    prior: Any = None

    def _mixtures(self, members: int) -> int:
        """How many mixtures of estimates it forms in a step."""
        raise NotImplementedError

    def _resolve(self, model: SLDS, key: str) -> ResolvedFilter:
        members, estimated = read_bank(model, vars(self), key)
        if any(member.gain != "recursive" for member in members):
            problem = f"{self.kind} computes its own gains; remove them"
            raise SymsldsError(problem, dotted(key, "bank"))
        J = len(members)
        prior, transition = read_prior(self.prior, dotted(key, "prior"), J), None
        # The true chain serves only for members that are distinct true modes.
        if self.transition is not None or len(set(true_modes(model, members)) - {None}) < J:
            transition = read_transition(
                self.transition, dotted(key, "transition"), J, model.parameters
            )
        else:
            self._check_chain(model, key)
        chain = {"transition": transition, "prior": prior}
        resolved = self._with_members(model, key, members, estimated, **chain)
        k, m = cost.sizes(resolved)
        steps = J**self._traits.order * (
            cost.estimate(k, m) + cost.covariance(k, m) + cost.likelihood(m)
        )
        return cost.with_cost(resolved, steps + self._mixtures(J) * cost.mixture(k, J) + 2 * J * J)
