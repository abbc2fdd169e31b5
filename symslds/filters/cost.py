"""Floating-point operations in one step of a filter with k states and m measurements.

The counts are for dense matrices. Each kind of filter adds up its own cost from them.
"""

from collections.abc import Sequence
from typing import Any

from symslds.model.resolved_filter import Member


def of_members(members: Sequence[Member]) -> dict[str, int]:
    """The cost of stepping one estimate with one of these models, and of keeping their gains."""
    m, k = members[0].model.H.shape
    rules = [member.gain for member in members]
    if "path" in rules:
        return costs(estimate(k, m) + covariance(k, m), storable=0)
    return costs(estimate(k, m), storable=rules.count("recursive") * covariance(k, m))


def costs(needed: int, storable: int) -> dict[str, Any]:
    """A ResolvedFilter's fields. `storable` is the work on gains that are known in advance."""
    return {"operations": needed + storable, "stored_operations": needed}


def prediction(k: int) -> int:
    """A x + b."""
    return 2 * k * k


def estimate(k: int, m: int) -> int:
    """The prediction, the innovation, and its product with the gain."""
    return prediction(k) + 4 * k * m + m


def covariance(k: int, m: int) -> int:
    prediction = 4 * k**3
    factors_of_S = 2 * k * k * m + 2 * k * m * m + m**3 // 3
    gain = 2 * k * m * m
    joseph_update = 6 * k * k * m + 2 * k * m * m
    return prediction + factors_of_S + gain + joseph_update


def likelihood(m: int) -> int:
    return 2 * m * m + 4 * m + 40


def mixture(k: int, count: int) -> int:
    """The mean and covariance of a mixture of `count` estimates."""
    return count * (4 * k * k + 3 * k)
