"""The quantities of an error that are followed into the long run, side by side as columns."""

from dataclasses import dataclass

import numpy as np

from symslds.numeric.series import OVERFLOW
from symslds.numeric.steady.verdicts import Fate, Verdicts, clip_overflow
from symslds.support.arithmetic import as_doubles
from symslds.support.linalg import Array, Mask
from symslds.support.tolerances import NEGLIGIBLE_VARIANCE


@dataclass(frozen=True)
class Limits(Verdicts):
    """The columns are laid out by `Columns`. `phases` (block, column, step) covers one cycle.

    `gains_unsettled` marks what is unknown because the gains never came to rest.
    """

    phases: Array
    gains_unsettled: Mask

    @staticmethod
    def unknown(shape: tuple[int, ...], length: int, gains_unsettled: bool = False) -> "Limits":
        return Limits(
            fate=np.full(shape, Fate.UNKNOWN),
            value=np.full(shape, np.nan),
            roundoff=np.zeros(shape),
            rate=np.zeros(shape),
            reach=np.zeros(shape, dtype=int),
            forgotten=np.zeros(shape, dtype=bool),
            phases=np.full((*shape, length), np.nan),
            gains_unsettled=np.full(shape, gains_unsettled),
        )

    def withdraw(self, columns: Mask) -> None:
        self.fate[columns], self.forgotten[columns] = Fate.UNKNOWN, False
        self.value[columns] = self.phases[columns] = np.nan

    def set_growing(self, columns: Mask) -> None:
        """For growth whose rate is not known."""
        self.fate[columns], self.rate[columns] = Fate.GROWS, 0.0
        self.value[columns] = self.phases[columns] = np.inf


@dataclass(frozen=True)
class Columns:
    """Where each quantity lies among the columns, for blocks of k entries."""

    k: int

    def __getitem__(self, name: str) -> slice:
        first = ("bias", "variance", "square", "claimed", "mse").index(name) * self.k
        return slice(first, first + self.k)


@dataclass(frozen=True)
class ColumnMaker:
    """Makes the columns of some blocks. Both arrays are (block, entry)."""

    weights: Array
    finest: Array

    def values(self, mean: Array, cov: Array, claimed: Array) -> Array:
        k = self.weights.shape[1]
        bias, variance = mean[..., :k, 0], cov.diagonal(0, -2, -1)[..., :k]
        bias, variance, square = map(_clip_if_agreed, (bias, variance, bias * bias + variance))
        parts = [bias, variance, square, clip_overflow(claimed.diagonal(0, -2, -1)[..., :k])]
        parts = list(np.broadcast_arrays(*parts))
        mse = np.where(self.weights[:, None] > 0, self.weights[:, None] * parts[2], 0.0)
        return np.concatenate([*parts, clip_overflow(mse.sum(axis=-1, keepdims=True))], axis=-1)

    @property
    def own_scale(self) -> Array:
        total = (self.weights * self.finest).sum(axis=1, keepdims=True)
        return np.hstack([np.sqrt(self.finest), *[self.finest] * 3, total])

    def scale(self, main: Array) -> Array:
        """What each column's error is measured against: for a bias, the RMS error."""
        at, own = Columns(self.finest.shape[1]), self.own_scale
        scale = np.abs(main) + NEGLIGIBLE_VARIANCE * own + 1e-290
        scale[..., at["bias"]] = np.sqrt(scale[..., at["square"]])
        return scale


def _clip_if_agreed(values: Array) -> Array:
    """NaN where the copies overflow to different numbers, since clipping would make them agree.

    In many digits, round-off can go from unseen to overflowing within one doubling.
    """
    main, clipped = values[..., :1, :], clip_overflow(values)
    is_huge = np.abs(as_doubles(main)) >= OVERFLOW**2
    ratio = as_doubles(values / np.where(is_huge, main, 1))
    differ = (is_huge & (np.abs(ratio - 1) > 0.5)).any(axis=-2, keepdims=True)
    return np.where(differ, np.nan, clipped)
