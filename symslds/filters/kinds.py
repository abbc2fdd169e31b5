"""Every kind of filter, by the name that it has in model files and results."""

from symslds.filters.average import Average
from symslds.filters.base import Filter
from symslds.filters.best_linear import BestLinear
from symslds.filters.equations import Equations
from symslds.filters.gpb import GPB
from symslds.filters.imm import IMM
from symslds.filters.kalman import Kalman
from symslds.filters.known_mode import KnownMode
from symslds.filters.switching import Switching
from symslds.model.resolved_filter import Traits

# A filter of each kind with no key set.
KINDS: dict[str, Filter] = {
    blank.kind: blank
    for blank in (
        Kalman(),
        Average(),
        Switching(None),
        KnownMode(),
        BestLinear(),
        IMM(),
        GPB(1),
        GPB(2),
        Equations(),
    )
}


def traits_of(kind: str) -> Traits:
    """For a result, which keeps only the name of its filter's kind."""
    return KINDS[kind]._traits
