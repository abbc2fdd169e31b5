"""A filter's error moments, from the tallies of a simulation."""

from dataclasses import dataclass

import numpy as np

from symslds.model.numeric import NumericFilter
from symslds.simulation.chunk import EXAGGERATION, JITTER, Outcome
from symslds.simulation.experiment import Experiment
from symslds.simulation.rare_events import wrong_member_error
from symslds.support.linalg import Array, Mask
from symslds.support.tolerances import ACCURACY, FELT_ROUNDOFF, UNSEEN_EVENTS


@dataclass(frozen=True)
class Measured:
    """Series over steps 0..N. The standard errors include what round-off may add.

    They also include `unseen` and `mean_unseen`, for the choices of a wrong member that no run
    made. Those fall as 1/N, where the rest falls as its root.

    `swamped` marks the states whose moments round-off has spoilt, which are NaN. `largest_share`
    is the part of the MSE that is due to the one worst run.
    """

    mse: Array
    stderr: Array
    mean_stderr: float
    unseen: Array
    mean_unseen: float
    bias: Array
    variance: Array
    cov: Array | None
    claimed_variance: Array
    swamped: Mask
    overflowed: Mask
    largest_share: Array


@np.errstate(all="ignore")
def measure(experiment: Experiment, outcome: Outcome, index: int, conditional: bool) -> Measured:
    """With `conditional`, from E[e e'] = E[P_known] + E[g g'], where g is the gap to `known-mode`.

    That holds since the known-mode filter's error is orthogonal to every function of the
    measurements and the modes.
    """
    estimator = experiment.estimators[index]
    tallies = outcome.conditional if conditional else outcome.plain
    assert tallies
    errors, runs = tallies.errors[index], tallies.squared.mass
    spread = errors.spread + (
        _known_mode_spread(outcome, index, estimator) / runs if conditional else 0.0
    )
    cov = spread if experiment.full else None
    variance = spread if cov is None else cov.diagonal(0, 1, 2).copy()
    mse, bias = tallies.squared.mean[:, index].copy(), errors.mean.copy()

    weights = estimator.weights
    perturbed = outcome.sums.perturbed[index] / outcome.shadows
    swamped = _swamped_states(experiment, outcome, estimator, perturbed, bias**2 + variance)
    spoilt = np.where(swamped & (weights > 0), perturbed, 0.0) @ weights
    withheld = np.logical_or.accumulate((spoilt != 0) & ~(spoilt <= FELT_ROUNDOFF * mse))
    overflowed = np.logical_or.accumulate(~np.isfinite(mse)) & ~withheld

    change = perturbed[:, weights > 0] @ weights[weights > 0]
    roundoff = change + 2 * np.sqrt(change) * np.sqrt(mse) / EXAGGERATION
    unseen = wrong_member_error(outcome, index, weights)
    # A wrong choice lasts for some steps. Over a short horizon it is taken to last throughout.
    # Over a long one, the unseen events of each step add up as independent errors do.
    mean_unseen = min(unseen.sum(), UNSEEN_EVENTS * np.hypot.reduce(unseen)) / experiment.steps
    stderr = np.hypot(np.hypot(tallies.squared.stderr[:, index], unseen), roundoff)
    share = np.where(change < FELT_ROUNDOFF * mse, tallies.largest[:, index] / (runs * mse), 0.0)
    mse[overflowed] = np.inf
    mse[withheld] = stderr[withheld] = bias[swamped] = variance[swamped] = np.nan
    if cov is not None:
        cov[swamped[:, :, None] | swamped[:, None, :]] = np.nan
    of_mean = np.hypot.reduce([tallies.horizon.stderr[index], mean_unseen, roundoff[1:].mean()])
    claimed = outcome.sums.claimed[index]
    return Measured(
        mse=mse,
        stderr=stderr,
        mean_stderr=np.nan if withheld.any() else float(of_mean),
        unseen=unseen,
        mean_unseen=float(mean_unseen),
        bias=bias,
        variance=variance,
        cov=cov,
        claimed_variance=np.full_like(variance, np.nan) if claimed is None else claimed / runs,
        swamped=swamped,
        overflowed=overflowed,
        largest_share=share,
    )


def _known_mode_spread(outcome: Outcome, index: int, estimator: NumericFilter) -> Array:
    """The known-mode filter's variances or covariance for this filter's states, summed."""
    variances, entries = outcome.sums.known[index], outcome.sums.known_covariance
    if variances is None:
        return np.zeros(1)
    if entries is None:
        return variances
    z, T = outcome.sums.x.shape[1], estimator.tracks
    P = entries.reshape(-1, z, z)
    return P if T is None else T @ P @ T.T


def _swamped_states(
    experiment: Experiment,
    outcome: Outcome,
    estimator: NumericFilter,
    perturbed: Array,
    mean_square: Array,
) -> Mask:
    """From which step round-off is a felt part of each state's error. Each test is a ratio.

    An error that is truly 0, as with a noise-free sensor, is all round-off too. It is kept if it is
    tiny beside its state, and if x and y are still small enough to hold each of their noises.
    """
    x, y = outcome.sums.x / outcome.shadows, outcome.sums.y / outcome.shadows
    truth = experiment.truth
    lost = _too_large_for_noise(x, truth.series.process_noise) | _too_large_for_noise(
        y, truth.series.sensor_noise
    )
    lost[0] |= _too_large_for_noise(x[:1], truth.P0_root[None, None, ..., None])[0]
    size = x if estimator.tracks is None else x @ np.abs(estimator.tracks).T
    tiny = np.sqrt(perturbed) <= ACCURACY * np.maximum.accumulate(size)
    is_zero = tiny & ~np.logical_or.accumulate(lost)[:, None]
    return np.logical_or.accumulate((perturbed > FELT_ROUNDOFF * mean_square) & ~is_zero)


def _too_large_for_noise(size: Array, roots: Array) -> Mask:
    """The steps at which some entry is too large to hold its noise, in the quietest mode."""
    variances = np.square(roots[..., 0]).sum(axis=-1)
    smallest = np.where(variances > 0, variances, np.inf).min(axis=(0, 1))
    return (np.square(JITTER * size) > ACCURACY * smallest).any(axis=1)
