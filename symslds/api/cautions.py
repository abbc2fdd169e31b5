"""Make a result of a computed series, with notes on where it diverges or cannot be trusted."""

from dataclasses import replace
from typing import Any

import numpy as np

from symslds.api.result import ErrorMoments, Method, mean_square, weighted
from symslds.model.design import ResolvedFilter
from symslds.model.numeric import NumericFilter, NumericSystem, is_diagonal
from symslds.model.system import SLDS
from symslds.numeric.series import Series
from symslds.support.linalg import Array

_MOST_CHECKED_STATES = 32


def as_result(
    method: Method, series: Series, estimator: NumericFilter, **more: Any
) -> ErrorMoments:
    mse = mean_square(series.bias, series.true.variance, estimator.weights)
    overflowed = np.logical_or.accumulate(~np.isfinite(mse))
    notes = []
    if (swamped := _swamped_from(series)) is not None:
        overflowed[:] = False
        for values in (mse, series.bias, *vars(series.true).values()):
            if values is not None:
                values[swamped:] = np.nan
        notes.append(f"from step {swamped}, something unstable lets round-off swamp the result")
    if overflowed.any():
        mse[overflowed] = np.inf
        notes.append(f"diverges: the numbers overflow at step {overflowed.argmax()}")
    return ErrorMoments(
        kind=estimator.kind,
        method=method,
        mse=mse,
        bias=series.bias,
        variance=series.true.variance,
        cov=series.true.cov,
        claimed_mse=weighted(series.claimed.variance, estimator.weights),
        claimed_variance=series.claimed.variance,
        claimed_cov=series.claimed.cov,
        diverging=bool(overflowed.any()),
        notes=tuple(notes),
        **more,
    )


def _swamped_from(series: Series) -> int | None:
    """A variance well below zero can only be round-off."""
    variance = series.true.variance
    with np.errstate(all="ignore"):
        size = np.maximum.accumulate(np.maximum(variance, series.bias**2).max(axis=1))
        negative = np.flatnonzero((variance.min(axis=1) < -1e-6 * size - 1e-20) & (size < 1e100))
    return int(negative[0]) if negative.size else series.swamped


def with_cautions(
    result: ErrorMoments, model: SLDS, found: ResolvedFilter, system: NumericSystem
) -> ErrorMoments:
    notes, diverging = list(result.notes), result.diverging
    if not diverging and _climbs(result.mse) and model.states <= _MOST_CHECKED_STATES:
        # Imported here since it needs SciPy, which would double a small job's start-up.
        from symslds.api.steady import steady_filter

        if diverging := steady_filter(model, found).bounded is False:
            notes.append("diverges: its error has no bound in the long run")
    if not is_diagonal(model._truth, found) and _is_diffuse(system):
        notes.append("P0 is over 1e13 times R, so round-off may spoil the early steps")
    return replace(result, diverging=diverging, notes=tuple(notes))


def _climbs(mse: Array) -> bool:
    """Then it may be slow or unbounded, and only the steady state can tell."""
    return bool(mse[-1] > (1 + 1e-9) * mse[max(1, 3 * (len(mse) - 1) // 4)])


def _is_diffuse(system: NumericSystem) -> bool:
    _, _, _, H, _, R = system.modes.at(1)
    seen, noise = (H**2) @ system.P0.diagonal(), R.diagonal(0, 1, 2)
    return len(system.x0) > 1 and bool(((seen > 1e13 * noise) & (noise > 0)).any())
