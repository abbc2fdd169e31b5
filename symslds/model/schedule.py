"""A fixed scenario: the modes that the truth takes, and for how long."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Leg:
    """The truth is in `mode` from step `first` to step `last`, inclusive."""

    mode: str
    first: int
    last: int
