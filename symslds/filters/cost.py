"""Floating-point operations in one step of a filter with k states and m measurements.

The counts are for dense matrices. Each kind of filter adds up its own cost from them.
"""

from symslds.model.resolved_filter import Member


def one_model(member: Member) -> int:
    m, k = member.model.H.shape
    return estimate(k, m) + (covariance(k, m) if member.gain == "recursive" else 0)


def estimate(k: int, m: int) -> int:
    """A x + b, the innovation, and its product with the gain."""
    return 2 * k * k + 4 * k * m + m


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
