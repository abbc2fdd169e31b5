"""What a filter costs to run: floating-point operations for one step, on dense matrices."""

from symslds.model.design import ResolvedFilter


def operations(found: ResolvedFilter, modes: int, m: int) -> int | None:
    """None for the kinds that cannot be run, because they rest on being told the mode."""
    k, J = found.tracks.shape[0], len(found.members)
    if found.kind in ("kalman", "average"):
        return _estimate(k, m) + _covariance(k, m) * (found.members[0].gain == "recursive")
    if found.kind == "best-linear":
        size = k + (modes - 1) * (k + 1)
        return _estimate(size, m) + _covariance(size, m)
    step = _estimate(k, m) + _covariance(k, m) + 2 * m * m + 4 * m + 40  # with its likelihood
    merge = J * (4 * k * k + 3 * k)
    return {
        "gpb1": J * step + merge + 2 * J * J,
        "imm": J * step + (J + 1) * merge + 2 * J * J,
        "gpb2": J * J * step + (J + 1) * merge + 2 * J * J,
    }.get(found.kind)


def _estimate(k: int, m: int) -> int:
    """A x + b, the innovation, and its product with the gain."""
    return 2 * k * k + 4 * k * m + m


def _covariance(k: int, m: int) -> int:
    """A P A' + Q; H P H' + R and its factors; the gain; Joseph's update."""
    return (
        4 * k**3
        + (2 * k * k * m + 2 * k * m * m + m**3 // 3)
        + 2 * k * m * m
        + 6 * k * k * m
        + 2 * k * m * m
    )
