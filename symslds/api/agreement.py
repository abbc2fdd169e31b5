"""Whether predictions and simulation agree, allowing for the number of comparisons."""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from symslds.api.result import ErrorMoments
from symslds.support.linalg import Array
from symslds.support.tolerances import ACCURACY, FALSE_ALARM


@dataclass(frozen=True)
class Agreement:
    """The largest gap over all filters and steps, in standard errors, and where it is.

    `allowed` is Bonferroni's limit for that many `comparisons`: right predictions pass it 999
    times in 1,000 if the means are normal, and less often with few runs or rare large errors.
    The `unchecked` filters are left out, because their simulation cannot be trusted. If that
    leaves none, `agrees` is None and the gap is theirs.
    """

    agrees: bool | None
    largest: float
    allowed: float
    comparisons: int
    filter: str
    step: int
    unchecked: tuple[str, ...] = ()

    def __str__(self) -> str:
        names = ", ".join(self.unchecked)
        if self.agrees is None:
            return f"The simulation cannot be trusted for {names}, so it checks no prediction."
        verdict = "agree" if self.agrees else "DISAGREE"
        others = " for the other filters" if self.unchecked else ""
        sentences = [
            f"Prediction and simulation {verdict}{others}: the largest of {self.comparisons:,} "
            f"gaps is {self.largest:.1f} standard errors ({self.filter}, step {self.step}), and "
            f"chance allows {self.allowed:.1f}."
        ]
        if self.unchecked:
            sentences.insert(0, f"The simulation cannot be trusted for {names}.")
        if not self.agrees:
            sentences.append("Rare large errors can do this; try more runs.")
        return " ".join(sentences)


def agreement(
    predicted: dict[str, ErrorMoments], simulated: dict[str, ErrorMoments]
) -> Agreement | None:
    """None if there is nothing to compare. `simulated` must hold plain means."""
    gaps = {
        name: _gaps(result, simulated[name])
        for name, result in predicted.items()
        if name in simulated and result.method not in ("simulated", "pruned")
    }
    gaps = {name: gap for name, gap in gaps.items() if np.isfinite(gap).any()}
    if not gaps:
        return None
    unchecked = tuple(name for name in gaps if not simulated[name]._trusted)
    checked = [name for name in gaps if name not in unchecked]
    comparisons = sum(int(np.isfinite(gaps[name]).sum()) for name in checked or unchecked)
    worst = max(checked or unchecked, key=lambda name: np.nanmax(gaps[name]))
    allowed = NormalDist().inv_cdf(1 - FALSE_ALARM / (2 * comparisons))
    largest, step = (
        float(np.nanmax(gaps[worst])),
        int(np.nanargmax(gaps[worst]) % gaps[worst].shape[1]),
    )
    agrees = largest <= allowed if checked else None
    return Agreement(agrees, largest, allowed, comparisons, worst, step, unchecked)


@np.errstate(all="ignore")
def _gaps(predicted: ErrorMoments, simulated: ErrorMoments) -> Array:
    """On a log scale, where the mean of skewed squared errors is closer to normal.

    Only ratios enter, so the units do not. A step that either side withholds is NaN. The rows
    are for the MSE and, if both sides have them, the NIS and the NEES.
    """
    assert simulated.stderr is not None
    # An error that has decayed below this has a standard error that underflows.
    epsilon = np.finfo(float).eps
    tiny = np.sqrt(np.finfo(float).tiny) / epsilon
    expected, measured = np.maximum(predicted.mse, tiny), np.maximum(simulated.mse, tiny)
    own = 0.0 if predicted.stderr is None else predicted.stderr / expected
    noise = np.hypot(np.minimum(simulated.stderr / measured, 1.0), own) + ACCURACY
    gaps = np.abs(np.log(measured) - np.log(expected)) / noise
    # Only round-off makes a standard error larger than the mean: the error is then 0. Its size is
    # about (epsilon x)^2, whereas a prediction of 0 is computed to about epsilon x^2.
    is_zero = simulated.stderr > 1.5 * simulated.mse
    gaps[is_zero & (expected <= simulated.stderr / epsilon)] = 0.0
    rows = [np.where(np.isfinite(noise), gaps, np.nan)]
    for name, stderr in (simulated._stderr_of or {}).items():
        if (expected := getattr(predicted, name)) is not None:
            measured = getattr(simulated, name)
            rows.append(np.abs(np.log(measured / expected)) / (stderr / measured + ACCURACY))
    return np.where(np.isfinite(rows), rows, np.nan)
