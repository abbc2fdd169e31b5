"""Floating-point operations in one step of a filter with k states and m measurements.

The counts are for dense matrices. Each kind of filter adds up its own cost from them.
"""

from dataclasses import replace

from symslds.model.resolved_filter import ResolvedFilter, steps_kept


def sizes(resolved: ResolvedFilter) -> tuple[int, int]:
    """k and m. The states include the past ones that it keeps for late sensors."""
    models = (member.model for member in resolved.members)
    past = int(steps_kept(models, resolved.delay).sum()) if resolved.delay else 0
    return resolved.tracks.shape[0] + past, len(resolved.sensors)


def of_one_estimate(resolved: ResolvedFilter) -> tuple[int, int]:
    """The cost of stepping one estimate, and that of the gains which are known in advance."""
    (k, m), drive = sizes(resolved), resolved.members[0].drive
    needed = estimate(k, m) + (2 * k * len(drive.sensors) if drive else 0)
    rules = [member.gain for member in resolved.members]
    if "path" in rules:
        return needed + covariance(k, m), 0
    models = rules[:1] if resolved.traits.averages_modes else rules
    return needed, models.count("recursive") * covariance(k, m)


def with_cost(resolved: ResolvedFilter, needed: int, storable: int = 0) -> ResolvedFilter:
    """`storable` is the work on gains that are known in advance."""
    return replace(resolved, operations=needed + storable, stored_operations=needed)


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
