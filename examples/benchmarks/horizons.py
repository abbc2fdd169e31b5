"""A mistuned 15-state filter over a long horizon, against running such a filter in FilterPy.

Times are CPU time for a step: the whole call, with its estimate of round-off, over the steps.
"""

import time
from functools import partial
from unittest.mock import patch

import numpy as np
import scipy.linalg
from filterpy.kalman import KalmanFilter
from timing import CHECK, duration, header, ratio, row, same

import symslds as ss

DT = 0.01
HOUR, TEN_MINUTES, MINUTE, REPEATS = (5000, 5000, 400, 1) if CHECK else (360_000, 60_000, 6000, 3)

# Inertial navigation's errors in attitude, velocity and position, and the biases of the
# accelerometers and gyros. Velocity and position are measured.
H = np.eye(15)[3:9]
Q = DT * np.diag(np.repeat([3e-8, 4e-6, 1e-8, 1.4e-10, 3e-13], 3))
R = np.diag(np.repeat([1.6e-3, 2.25], 3))
P0 = np.diag(np.repeat([3e-4, 0.25, 25, 2.5e-7, 6e-10], 3))


def cross(vector):
    return np.cross(np.eye(3), vector)


def rates(force=(0, 0, -9.81), bias_time=np.inf):
    F, earth = np.zeros((15, 15)), cross([4.9e-5, 0, -5.4e-5])
    F[:3, :3], F[:3, 12:] = -earth, np.eye(3)
    F[3:6, :3], F[3:6, 3:6], F[3:6, 9:12] = -cross(force), -2 * earth, np.eye(3)
    F[6:9, 3:6], F[9:, 9:] = np.eye(3), -np.eye(6) / bias_time
    return F


def in_a_turn(steps):
    """A at each step, as the specific force goes round."""
    angle = 0.1 * DT * np.arange(steps)[:, None, None]
    north, east = (rates(force) - rates((0, 0, 0)) for force in ((2, 0, 0), (0, 2, 0)))
    return np.eye(15) + DT * (rates() + np.cos(angle) * north + np.sin(angle) * east)


def system(A):
    return ss.SLDS(A=A if A.ndim == 2 else {"per_step": A}, Q=Q, H=H, R=R, x0=np.zeros(15), P0=P0)


def per_step(work, steps):
    started = time.process_time()
    result = work(steps)
    return result, (time.process_time() - started) / steps


def compared(title, A, steps, own_A=None):
    """The filter takes Q ten times too large and R half as large. The two sides take turns."""
    own = {"Q": 10 * Q, "R": R / 2} | ({} if own_A is None else {"A": own_A})
    model, transitions = system(A), np.broadcast_to(own.get("A", A), (steps, 15, 15))

    def theirs(count):
        peer, y = KalmanFilter(15, 6), np.zeros(6)
        peer.H, peer.Q, peer.R, peer.P = H, own["Q"], own["R"], P0.copy()
        for F in transitions[:count]:
            peer.predict(F=F)
            peer.update(y)
        return peer.P

    def ours(count):
        return ss.error_moments(model, ss.Kalman(**own), count, covariance=False, progress=False)

    count, times = min(steps, 400 if CHECK else 30_000), []
    for _ in range(REPEATS):
        (P, peer_time), (result, our_time) = per_step(theirs, count), per_step(ours, steps)
        times.append((our_time, peer_time))
    same(result.claimed_variance[count], P.diagonal(), 1e-6)
    our_time, peer_time = np.min(times, axis=0)
    speed = ratio(peer_time / our_time)
    row(title, f"{steps:,}", duration(our_time), duration(peer_time), speed)


def as_lines(title, A, steps):
    """The same filter as its user would type it, against the built-in one."""
    step = """
        P = A*P*A' + Q; K = P*H'*inv(H*P*H' + R)
        xh = A*xh + K*(y - H*A*xh); P = (I - K*H)*P"""
    own, model = {"Q": 10 * Q, "R": R / 2}, system(A)
    filters = ss.Equations({"xh": "x0", "P": "P0"}, step, "xh", "P", **own), ss.Kalman(**own)

    def timed(spec):
        work = partial(ss.error_moments, model, spec, covariance=False, progress=False)
        return min((per_step(work, steps) for _ in range(REPEATS)), key=lambda pair: pair[1])

    (lines, lines_time), (built_in, built_in_time) = map(timed, filters)
    same(lines.mse, built_in.mse, 1e-6)
    row(title, duration(lines_time), duration(built_in_time), ratio(lines_time / built_in_time))


def main():
    A = scipy.linalg.expm(DT * rates())
    settling = scipy.linalg.expm(DT * (rates() - 3 * np.eye(15)))
    header("Long horizons: 15 states, 6 sensors", "model", "steps", "a step", "FilterPy", "ratio")
    ss.error_moments(system(A), ss.Kalman(), 5000)  # compiles, or loads the cache
    compared("inertial, wrong Q and R", A, HOUR)
    compared("the same, A given for each step", in_a_turn(TEN_MINUTES), TEN_MINUTES)
    wrong = scipy.linalg.expm(DT * rates(bias_time=300))
    compared("inertial, wrong A too", A, HOUR, wrong)
    compared("damped, so that it settles", settling, HOUR)
    with patch("symslds.support.extras.installed", return_value=False):
        compared("without Numba: inertial, wrong Q and R", A, MINUTE)
        compared("without Numba: damped, so that it settles", settling, HOUR)
    steps = min(50_000, HOUR)
    header(f"A Kalman filter as lines: {steps:,} steps", "model", "a step", "built in", "ratio")
    as_lines("inertial", A, steps)
    as_lines("damped, so that it settles", settling, steps)
