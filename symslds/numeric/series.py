"""What each numeric method returns."""

from dataclasses import dataclass

import numpy as np

from symslds.numeric.moments import variances
from symslds.numeric.problem import Problem
from symslds.numeric.roundoff import estimated_roundoff
from symslds.support.arithmetic import as_doubles
from symslds.support.linalg import Array, Mask, symmetrised
from symslds.support.tolerances import ACCEPTED_ROUNDOFF

# A variance that has reached this is taken to have overflowed.
OVERFLOW = 1e150


@dataclass
class Series:
    """At steps 0..N: the error's mean and covariance, and the covariance that the filter claims.

    The whole covariances are None unless they were asked for. `roundoff` is the estimated relative
    error of the worst number at each step; a variance under `negligible` counts as zero for that.
    `overflowed` marks the entries of the error that have so far reached OVERFLOW.
    """

    bias: Array
    variance: Array
    cov: Array | None
    claimed_variance: Array
    claimed_cov: Array | None
    roundoff: Array
    negligible: Array
    diagonal: bool
    overflowed: Mask

    @staticmethod
    def blank(problem: Problem, full: bool, negligible: Array) -> "Series":
        """Steps that are never filled in, because the numbers overflowed, stay infinite."""
        shape = problem.system.steps + 1, (size := len(problem.filter.weights))

        def covariances() -> Array | None:
            return np.full((*shape, size), np.inf) if full else None

        return Series(
            bias=np.full(shape, np.nan),
            variance=np.full(shape, np.inf),
            cov=covariances(),
            claimed_variance=np.full(shape, np.inf),
            claimed_cov=covariances(),
            roundoff=np.zeros(shape[0]),
            negligible=negligible,
            diagonal=problem.system.diagonal,
            overflowed=np.zeros(size, dtype=bool),
        )

    def put(self, where: int | slice, mean: Array, C: Array, P: Array) -> None:
        """The error's mean and covariance and the claimed one, each (..., copy, row, column)."""
        spreads = (variances(M, self.diagonal) for M in (C, P))
        self.put_entries(where, mean[..., 0], *spreads)
        if self.cov is not None and self.claimed_cov is not None:
            k = len(self.overflowed)
            self.cov[where] = symmetrised(as_doubles(C[..., 0, :k, :k]))
            self.claimed_cov[where] = symmetrised(as_doubles(P[..., 0, :k, :k]))

    def put_entries(self, where: int | slice, bias: Array, variance: Array, claimed: Array) -> None:
        """Each is (..., copy, entry). Entries past those that are reported are dropped."""
        k = len(self.overflowed)
        # With the copies outermost, each of NumPy's loops runs over all the steps at once.
        bias, variance, claimed = (
            np.ascontiguousarray(np.moveaxis(as_doubles(M[..., :k]), -2, 0))
            for M in (bias, variance, claimed)
        )
        spread = np.abs(variance[0]) + self.negligible
        scales = np.hypot(bias[0], np.sqrt(spread)), spread, np.abs(claimed[0]) + self.negligible
        errors = [
            estimated_roundoff(values, scale, axis=0)
            for values, scale in zip((bias, variance, claimed), scales, strict=True)
        ]
        # The copies of an entry that has grown this far need not overflow at the same step.
        huge = np.isfinite(scales[0]) & (scales[0] ** 2 >= OVERFLOW)
        if huge.any() or self.overflowed.any():
            huge = np.logical_or.accumulate(np.atleast_2d(huge)).reshape(huge.shape)
            huge |= self.overflowed
            self.overflowed = np.atleast_2d(huge)[-1]
            for error in errors:
                error[huge & np.isinf(error)] = 0.0
        errors[2][scales[2] >= OVERFLOW] = 0.0
        self.roundoff[where] = np.maximum(np.maximum(*errors[:2]), errors[2]).max(axis=-1)
        results = self.bias, self.variance, self.claimed_variance
        zeros = np.sqrt(self.negligible), self.negligible, self.negligible
        for result, values, zero in zip(results, (bias, variance, claimed), zeros, strict=True):
            main = values[0]
            if (small := (np.abs(main) <= zero) & (main != 0)).any():
                # What is negligible and differs between the copies is the round-off of a zero.
                noise = estimated_roundoff(values, np.abs(main), axis=0) > ACCEPTED_ROUNDOFF
                main = np.where(small & noise, 0.0, main)
            result[where] = main

    def withhold(self, steps: Mask) -> None:
        for values in (self.bias, self.variance, self.cov, self.claimed_variance, self.claimed_cov):
            if values is not None:
                values[steps] = np.nan

    def ended(self, weights: Array) -> "Series":
        """Once the MSE has grown until it overflows, the later steps are in no doubt."""
        mse = mean_square(self.bias, self.variance, weights)
        step = int(np.isfinite(mse).argmin())
        if step > 0 and mse[step - 1] >= OVERFLOW:
            self.roundoff[step:] = 0.0
        return self


def weighted(squares: Array, weights: Array) -> Array:
    """Sum over the last axis. An entry of weight 0 does not count, even if it is infinite."""
    return squares @ weights if weights.all() else squares[..., weights > 0] @ weights[weights > 0]


def mean_square(bias: Array, variance: Array, weights: Array) -> Array:
    with np.errstate(over="ignore", invalid="ignore"):
        return weighted(np.square(bias) + variance, weights)
