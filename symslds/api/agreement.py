"""Whether predictions and simulation agree, allowing for the number of comparisons."""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from symslds.api.result import ErrorMoments
from symslds.support.linalg import Array

FALSE_ALARM = 0.001


@dataclass(frozen=True)
class Agreement:
    """The largest gap over all filters and steps, in standard errors, and where it is.

    `allowed` is Bonferroni's limit for that many `comparisons`: right predictions pass it 999
    times in 1,000 if the means are normal, and less often with few runs or rare large errors.
    """

    agrees: bool
    largest: float
    allowed: float
    comparisons: int
    filter: str
    step: int

    def __str__(self) -> str:
        return (
            f"Prediction and simulation {'agree' if self.agrees else 'DISAGREE'}: the largest of "
            f"{self.comparisons:,} gaps is {self.largest:.1f} standard errors ({self.filter}, step "
            f"{self.step}), and chance allows {self.allowed:.1f}."
            + ("" if self.agrees else " Rare large errors can do this; try more runs.")
        )


def agreement(
    predicted: dict[str, ErrorMoments], simulated: dict[str, ErrorMoments]
) -> Agreement | None:
    gaps = {
        name: _gaps(result, simulated[name])
        for name, result in predicted.items()
        if name in simulated and result.method not in ("simulated", "pruned")
    }
    comparisons = sum(int(np.isfinite(gap).sum()) for gap in gaps.values())
    if not comparisons:
        return None
    gaps = {name: np.nan_to_num(gap, nan=-1.0) for name, gap in gaps.items()}
    worst = max(gaps, key=lambda name: gaps[name].max())
    allowed = NormalDist().inv_cdf(1 - FALSE_ALARM / (2 * comparisons))
    largest = float(gaps[worst].max())
    return Agreement(
        largest <= allowed, largest, allowed, comparisons, worst, int(gaps[worst].argmax())
    )


def _gaps(predicted: ErrorMoments, simulated: ErrorMoments) -> Array:
    """On a log scale, where the mean of skewed squared errors is closer to normal."""
    assert simulated.stderr is not None
    with np.errstate(all="ignore"):
        grain = (
            1e-22 * np.nanmax(predicted.mse, initial=0, where=np.isfinite(predicted.mse)) + 1e-28
        )
        expected, measured = np.maximum(predicted.mse, 0) + grain, simulated.mse + grain
        own = 0.0 if predicted.stderr is None else predicted.stderr / expected
        noise = np.hypot(simulated.stderr / measured, own) + 1e-7 + grain / measured
        gaps = np.abs(np.log(measured / expected)) / noise
    return np.where(np.isfinite(gaps) & np.isfinite(noise), gaps, np.nan)
