"""What following an error into the long run asks of a filter's gains."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

from symslds.model.mode import Letters, Linear
from symslds.support.linalg import Array, Mask


class NeverSettles(Exception):
    """Gains that would have to be held were not seen to come to rest."""


class Restart(NamedTuple):
    """How the outputs of a span of steps change when it starts from another covariance.

    The filter's estimate gains `pull` times the span's score, and the score is multiplied by `U`.
    `riccati.RiccatiMap.restarted` says what the score is.
    """

    pull: Array
    U: Array


class CycleStep(NamedTuple):
    """One step of a cycle. `to_score` holds the letters by which it adds to the score."""

    model: Linear[Array]
    letters: Letters[Array]
    to_score: Letters[Array] | None = None


class Doubling(NamedTuple):
    """Each member's P after 2^j cycles, and the blocks in which that has forgotten its start.

    If the gains change, the span of these cycles is restarted: `first` to begin at the actual P,
    and `again` to begin at its own end.
    """

    P: Array
    forgets: Mask
    first: Restart | None = None
    again: Restart | None = None


class Settled(NamedTuple):
    """Each member's P once its gains have settled, and the cycles until then; inf if never."""

    P: Array
    cycles: float


class LongRunGains(Protocol):
    """Gains are either followed as they change, by a score of `scores` entries, or are constant.

    If it `holds` them, they are those of `settled`. Every run begins with `least_cycles` ordinary
    cycles, and the long run may begin only after `wait` of them.
    """

    scores: int
    holds: bool
    least_cycles: int

    @property
    def settled(self) -> Settled: ...

    @property
    def wait(self) -> float: ...

    def steps(self, P: Array, held: bool) -> Iterator[CycleStep]:
        """The steps of one cycle: for a filter that is at P, or with the gains `held`."""

    def doublings(self, P: Array) -> Iterator[Doubling]:
        """What 1, 2, 4, ... cycles make of P."""
