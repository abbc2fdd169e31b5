"""From the verdicts on each column to one filter's limit, and the reason for it in words."""

from dataclasses import dataclass

import numpy as np

from symslds.numeric.problem import Problem, Reader
from symslds.numeric.steady.columns import Columns, Limits
from symslds.numeric.steady.cycle import Cycle
from symslds.numeric.steady.verdicts import Fate
from symslds.support.arithmetic import DOUBLES
from symslds.support.linalg import Array
from symslds.support.tolerances import ACCURACY

# A limit that was followed for fewer doublings was cut short by something other than our patience.
_FOLLOWED_TO_THE_END = 60
# Growth past this power of n, by the time that it was last seen, is exponential.
_HIGHEST_POWER = 40


@dataclass(frozen=True)
class Summary:
    """A value is inf where it is unbounded, and NaN where it has no limit or none is known.

    `phases` is the MSE at each step of a cycle.
    """

    bounded: bool | None
    mse: float
    phases: Array
    bias: Array
    variance: Array
    claimed: Array
    roundoff: float
    note: str


def summarise(read: Reader, limits: Limits, period: int) -> Summary:
    """If the matrices or a filter's lines repeat, these are means over their cycle.

    What cycles only with the chain has no limit.
    """
    weights = read(DOUBLES)[1].weights
    at = Columns(len(weights) // len(limits.fate))
    length = limits.phases.shape[2]
    is_mean = period > 1 or (length > 1 and length > Cycle(Problem.read(read, None, 1), 1).length)

    def phases(name: str) -> Array:
        return limits.phases[:, at[name]].reshape(-1, length).T

    def overall(values: Array, size: Array) -> Array:
        cycles = np.abs(values - values[0]).max(axis=0) > ACCURACY * np.abs(size).max(axis=0)
        return np.where(cycles & (not is_mean), np.nan, values.mean(axis=0))

    square, totals = phases("square"), phases("mse").sum(axis=1)
    grows = (limits.fate[:, at["square"]] == Fate.GROWS).ravel()
    bias = np.where(grows, np.nan, overall(phases("bias"), np.sqrt(np.abs(square))))
    spread = np.nan_to_num(phases("bias").var(axis=0)) if is_mean else 0.0
    variance = np.where(grows, np.inf, overall(phases("variance"), phases("variance")) + spread)
    claimed = overall(phases("claimed"), phases("claimed"))

    fates, mse = limits.fate[:, at["mse"]], float(overall(totals, totals))
    bounded = None if (fates == Fate.UNKNOWN).any() else True
    if (counted := grows & (weights > 0)).any() or (fates == Fate.GROWS).any():
        bounded, mse = False, np.inf
        rates, reach = (M[:, at["square"]].ravel()[counted] for M in (limits.rate, limits.reach))
        note = _growth(rates, reach, length, bool(np.isinf(claimed[counted]).any()))
    elif bounded is None and limits.gains_unsettled.any():
        note = "its gains had not settled in the time allowed, and may never"
    elif bounded is None:
        note = "it settles or grows too slowly, or is too sensitive to round-off, to tell which"
    elif np.isnan(mse):
        oscillates = (fates == Fate.OSCILLATES).any()
        cause = (
            "it oscillates for ever"
            if oscillates
            else f"it cycles with the chain, of period {length}"
        )
        note = f"no limit found: {cause}"
    else:
        note = _caution(limits.reach[:, at["mse"]], limits.forgotten[:, at["mse"]], length)
    return Summary(
        bounded, mse, totals, bias, variance, claimed, float(limits.roundoff.max()), note
    )


def _growth(rates: Array, reach: Array, length: int, claim_grows: bool) -> str:
    rates = np.nan_to_num(rates)
    power = np.round((rates * 2.0 ** (reach - 1) / np.log(2)).max(initial=0.0))
    how = "without bound" if power < 1 else "like n" if power == 1 else f"like n^{power:g}"
    if power > _HIGHEST_POWER:
        how = f"about {np.exp(rates.max() / length):.4g}-fold each step"
    elif (shortest := reach.min(initial=_FOLLOWED_TO_THE_END)) < _FOLLOWED_TO_THE_END:
        how += f" for at least {length * 2.0**shortest:.0e} steps"
    why = ", and so does its claim: part of the state is undetectable" if claim_grows else ""
    return f"its mean square grows {how}{why}"


def _caution(reach: Array, forgotten: Array, length: int) -> str:
    if forgotten.all() or (shortest := reach[~forgotten].min()) >= _FOLLOWED_TO_THE_END:
        return ""
    return (
        f"this holds for runs of up to {length * 2.0**shortest:.0e} steps. Part of the system "
        "never decays, so in longer ones the last digits of the model's numbers may matter"
    )


def joined(parts: list[Summary], copies: list[list[list[int]]], size: int) -> Summary:
    """Of independent blocks. Each of a block's `copies` lists the entries that it stands for."""
    bias, variance, claimed = np.empty((3, size))
    for part, places in zip(parts, map(np.array, copies), strict=True):
        bias[places], variance[places], claimed[places] = part.bias, part.variance, part.claimed
    verdicts = [part.bounded for part in parts]
    bounded = False if False in verdicts else None if None in verdicts else True
    counted = [(len(places), part) for places, part in zip(copies, parts, strict=True)]
    notes = dict.fromkeys(part.note for part in parts if part.note and part.bounded is bounded)
    return Summary(
        bounded=bounded,
        mse=np.inf if bounded is False else sum(count * part.mse for count, part in counted),
        phases=np.sum([count * part.phases for count, part in counted], axis=0),
        bias=bias,
        variance=variance,
        claimed=claimed,
        roundoff=max(part.roundoff for part in parts),
        note="; ".join(list(notes)[:3]),
    )
