"""`imm`: the interacting multiple model filter."""

from dataclasses import dataclass

from symslds.filters.multiple_model import MultipleModel
from symslds.model.resolved_filter import Traits


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class IMM(MultipleModel):
    """The interacting multiple model filter: mix the J estimates, then step each with its model.

    It can only be simulated.

    Parameters
    ----------
    bank : list of mode names or `Kalman`, or a mapping from names to `Kalman`, optional
        The J members. By default, every mode.
    transition, prior : (J, J) and (J,), optional
        The chain that it believes. By default the model's, restricted to the bank's modes.
    states, sensors, delay, dt, u, x0, P0, weights : optional
        As for `Kalman`.
    """

    kind = "imm"
    _traits = Traits(is_multiple_model=True, interacts=True)

    def _mixtures(self, members: int) -> int:
        return members + 1
