"""`gpb1` and `gpb2`: the generalised pseudo-Bayesian filters."""

from dataclasses import dataclass

from symslds.filters.multiple_model import MultipleModel
from symslds.model.resolved_filter import Traits
from symslds.support.errors import SymsldsError, quoted


@dataclass(frozen=True, eq=False, repr=False)
class GPB(MultipleModel):
    """The generalised pseudo-Bayesian filter of `order` 1 or 2: J^order Kalman steps, then merge.

    It can only be simulated.

    Parameters
    ----------
    order : {1, 2}
    bank, transition, prior, states, sensors, delay, dt, u, x0, P0, weights : optional
        As for `IMM`.
    """

    order: int = 2

    def __post_init__(self) -> None:
        if self.order not in (1, 2):
            raise SymsldsError(f"expected 1 or 2, got {quoted(self.order)}", "order")

    @property
    def kind(self) -> str:  # type: ignore[override]
        return f"gpb{int(self.order)}"

    @property
    def _traits(self) -> Traits:  # type: ignore[override]
        return Traits(is_multiple_model=True, order=int(self.order))

    def _keys(self) -> list[str]:
        """In a file, the order is part of the kind."""
        return [key for key in super()._keys() if key != "order"]

    def _mixtures(self, members: int) -> int:
        return 1 if self.order == 1 else members + 1
