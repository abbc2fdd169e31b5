"""Random affine filters as lines of text, and their exact error by brute force.

The lines are in the notation that both symslds and Python read. The reference runs them as Python
on matrices of fractions, along every path of modes, and shares nothing with the derivation.
"""

import re
from dataclasses import dataclass
from fractions import Fraction
from itertools import pairwise, product
from math import prod

import numpy as np
import sympy
from hypothesis import strategies as st

import symslds as ss
from tests.reference import Case
from tests.strategies import Entries, make_case

PARAMETERS = {"s": Fraction(11, 10)}

# Each piece adds to the `start` and the `step`. The gain is K, and the estimate is carried as xh.
GAINS = {
    "fixed": ({}, ["K = K0"]),
    "falling": ({}, ["K = K0*s/(n + 1)"]),
    "fading": (
        {"P": "P0"},
        [
            "P = s*s*A @ P @ A.T + Q",
            "K = P @ H.T @ inv(H @ P @ H.T + R)",
            "P = P - K @ H @ P",
        ],
    ),
    "partial": (
        {"P": "P0"},
        [
            "P = A @ P @ A.T + Q",
            "K = W @ P @ H.T @ inv(H @ P @ H.T + R)",
            "P = P - K @ H @ P - P @ H.T @ K.T + K @ (H @ P @ H.T + R) @ K.T",
        ],
    ),
}
UPDATES = {
    "observer": ({}, ["xh = A @ xh + b", "xh = xh + K @ (y - H @ xh - d)"]),
    "unrelated": ({}, ["xh = W @ xh + K @ y + c"]),
    "integral": (
        {"u": "d"},
        ["e = y - H @ (A @ xh + b) - d", "u = u + e/4", "xh = A @ xh + b + K @ e + K0 @ u"],
    ),
    "delayed": ({"u": "H @ x0"}, ["xh = A @ (xh + K @ (u - H @ xh))", "u = y - d"]),
    "fused": (
        {"u": "x0 + c"},
        [
            "u = A @ u + K0 @ (y - H @ A @ u)",
            "xh = A @ xh + K @ (y - H @ A @ xh)",
            "xh = (xh + u)/2",
        ],
    ),
}
ESTIMATES = ["xh", "xh", "W @ xh + c", "A @ xh - x0/s"]


@dataclass(frozen=True)
class AffineFilter:
    """With `switches`, the members are the `case`'s bank; without, its first model."""

    case: Case
    start: dict
    step: list
    estimate: str
    matrices: dict
    switches: bool
    lag: int = 0

    def system(self):
        return self.case.system()._with_values({k: float(v) for k, v in PARAMETERS.items()})

    def filter(self):
        case = self.case
        models = [vars(model) | {"tracks": case.T} for model in case.bank]
        own = models[0]
        if self.switches:
            bank = {f"k{j}": ss.Kalman(**model) for j, model in enumerate(models)}
            own = {"detection": case.detection, "bank": bank}
        return ss.Equations(
            start=self.start,
            step="\n".join(self.step),
            estimate=self.estimate,
            matrices=self.matrices,
            x0=case.own_x0,
            P0=case.own_P0,
            lag=self.lag or None,
            **own,
        )


def make_filter(seed, gain, update, estimate="xh", switches=False, lag=0, **sizes):
    case, draw = make_case(seed, **sizes), Entries(seed + 1)
    m, k = case.bank[0].H.shape
    start = {"xh": "x0"} | GAINS[gain][0] | UPDATES[update][0]
    if switches:  # the members share what depends on the data, so it cannot start from their own
        start |= {"u": "x0 + c" if update == "fused" else "K0.T @ c"} if "u" in start else {}
        estimate = estimate.replace("A @", "W @")
    step = [*GAINS[gain][1], *UPDATES[update][1]]
    constants = {
        "K0": draw.matrix(k, m, Fraction(1, 2)),
        "W": draw.matrix(k, k),
        "c": draw.matrix(k, 1),
    }
    used = set(re.findall(r"\w+", " ".join([*start.values(), *step, estimate])))
    matrices = {name: value for name, value in constants.items() if name in used}
    return AffineFilter(case, start, step, estimate, matrices, switches, lag)


@st.composite
def affine_filters(draw, lags=(0, 0, 0, 1, 2)):
    z = draw(st.integers(1, 2))
    sizes = {"r": draw(st.integers(1, 2)), "z": z, "m": draw(st.integers(1, 2))}
    if draw(st.booleans()):
        sizes |= {"J": draw(st.integers(1, 2)), "k": draw(st.sampled_from([None, 1, z]))}
    choices = (GAINS, UPDATES, ESTIMATES, [False, True], lags)
    picked = [draw(st.sampled_from(list(choice))) for choice in choices]
    return make_filter(draw(st.integers(0, 2**32)), *picked, **sizes)


def exact_error(affine, steps):
    """The mean and the covariance of the error at step `steps`, in floats."""
    case = affine.case
    detection = case.detection if affine.switches else np.ones((len(case.modes), 1), dtype=int)
    mean = second = 0
    for path in product(np.ndindex(detection.shape), repeat=steps):
        modes = [mode for mode, _ in path]
        moves = [
            case.prior[modes[0]],
            *(case.Z[i, j] for i, j in pairwise(modes)),
        ]
        if probability := prod(moves) * prod(detection[pair] for pair in path):
            own_mean, covariance = _along(affine, path)
            mean = mean + probability * own_mean
            second = second + probability * (covariance + own_mean @ own_mean.T)
    return mean[:, 0].astype(float), (second - mean @ mean.T).astype(float)


def _along(affine, path):
    """Column 0 of each vector has no noise, and each other column has one unit of one noise."""
    case = affine.case
    models = [case.modes[mode] for mode, _ in path]
    covariances = [case.P0, *(C for model in models for C in (model.Q, model.R))]
    ends = np.cumsum([1, *map(len, covariances)])
    identity = np.eye(ends[-1], dtype=int).astype(object)
    units = [identity[start:end] for start, end in pairwise(ends)]

    common = {"x0": case.own_x0, "P0": case.own_P0, "inv": _inverse, "n": 0}
    members = [vars(model) | common | PARAMETERS | affine.matrices for model in case.bank]
    for names in members:
        exec("\n".join(f"{name} = {formula}" for name, formula in affine.start.items()), names)
    states = [case.x0 + units[0]]
    for n, (model, (_, pick)) in enumerate(zip(models, path, strict=True), start=1):
        states.append(model.A @ states[-1] + model.b + units[2 * n - 1])
        for names in members:
            names |= {"n": Fraction(n), "y": model.H @ states[-1] + model.d + units[2 * n]}
            exec("\n".join(affine.step), names)
        data = {name: members[pick][name] for name in ("xh", "u") if name in affine.start}
        for names in members:
            names |= data
    error = case.T @ states[max(len(path) - affine.lag, 0)] - eval(affine.estimate, members[pick])
    loadings = [(error - error[:, :1]) @ unit.T for unit in units]
    return error[:, :1], sum(L @ C @ L.T for L, C in zip(loadings, covariances, strict=True))


def _inverse(S):
    entries = sympy.Matrix(S).inv().tolist()
    return np.array([[Fraction(entry.p, entry.q) for entry in row] for row in entries])
