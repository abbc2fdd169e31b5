"""`imm`: the interacting multiple model filter."""

from dataclasses import dataclass

from symslds.filters.multiple_model import MultipleModel
from symslds.model.resolved_filter import Traits


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class IMM(MultipleModel):
    """The interacting multiple model filter: mix the J estimates, then step each with its model.

    `bank` is as for `Switching`. `transition` (J x J) and `prior` are the chain that the filter
    believes; by default the true one, restricted to the bank's modes. It can only be simulated.
    """

    kind = "imm"
    _traits = Traits(is_multiple_model=True, interacts=True)

    def _mixtures(self, members: int) -> int:
        return members + 1
