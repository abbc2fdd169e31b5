"""One long recursion against NumPy and JAX, and one large one against the machine's BLAS."""

import ctypes
import subprocess
import tempfile
from pathlib import Path

import jax
import numpy as np
from timing import CHECK, best, duration, header, once, ratio, row, same

import symslds as ss

DETECTION = 0.9


def dense_system(states, modes, seed=0):
    """Stable modes and a dense sensor of half the state's size."""
    random = np.random.default_rng(seed)

    def covariance(size):
        root = random.normal(size=(size, size))
        return root @ root.T / size + 0.1 * np.eye(size)

    A = [0.9 * np.linalg.qr(random.normal(size=(states, states)))[0] for _ in range(modes)]
    sensor = {"H": random.normal(size=(states // 2, states)), "R": covariance(states // 2)}
    chain = {
        "transition": random.dirichlet(np.ones(modes), modes),
        "prior": np.full(modes, 1 / modes),
    }
    return {
        "A": np.array(A),
        "Q": covariance(states),
        "x0": np.ones(states),
        "P0": np.eye(states),
        **sensor,
        **chain,
    }


def by_hand(system, xp):
    """The start and the step of the same recursion in raw moments, all mode pairs at once."""
    A, Q, H, R, Z = (xp.asarray(system[key]) for key in ("A", "Q", "H", "R", "transition"))
    r, I, P0, mu = len(A), np.eye(len(Q)), system["P0"], system["prior"]
    picks = (np.full((r, r), (1 - DETECTION) / (r - 1)) * (1 - np.eye(r)) + DETECTION * np.eye(r))[
        ..., None, None
    ]
    gap, share = A[:, None] - A, mu[:, None, None]

    def step(state, _=None):
        mu, P, xx, ex, ee = state
        ahead = A @ P @ A.mT + Q
        HP = H @ ahead
        K = xp.linalg.solve(HP @ H.T + R, HP).mT
        B, from_sensor = I - K @ H, K @ R @ K.mT
        J, G, BQ, mass = B @ gap, B @ A, B @ Q, mu[:, None, None, None]
        with_x = J @ xx[:, None] + G @ ex[:, None]
        with_e = J @ ex[:, None].mT + G @ ee[:, None]
        after = (
            A @ xx @ A.mT + mass[:, 0] * Q,
            (picks * with_x).sum(1) @ A.mT + (picks * mass * BQ).sum(1),
            (picks * (with_x @ J.mT + with_e @ G.mT + mass * (BQ @ B.mT + from_sensor))).sum(1),
        )
        mixed = ((Z.T @ M.reshape(r, -1)).reshape(M.shape) for M in after)
        return (mu @ Z, B @ ahead @ B.mT + from_sensor, *mixed), xp.trace(after[2].sum(0))

    raw = P0 + np.outer(system["x0"], system["x0"])
    return (mu, np.array([P0] * r), share * raw, share * P0, share * P0), step


def numpy_loop(system, steps):
    (state, step), series = by_hand(system, np), []
    for _ in range(steps):
        state, mse = step(state)
        series.append(mse)
    return series


def compiled_c(model, steps, folder):
    source, _ = ss.generate(model, ss.Switching(DETECTION), "c").save(Path(folder) / "dense.c")
    subprocess.run(
        ["cc", "-O3", "-march=native", "-shared", "-fPIC", source, "-o", f"{source}.so", "-lm"],
        check=True,
    )
    library, out = ctypes.CDLL(f"{source}.so"), np.empty(steps + 1)

    def run():
        library.dense_mse(None, steps, out.ctypes.data_as(ctypes.c_void_p))
        return out[1:]

    return run


def long_recursion(steps):
    system = dense_system(4, 2)
    model = ss.SLDS(**system)
    expected, plain = best(lambda: numpy_loop(system, steps))

    def scan():
        start, step = by_hand(system, jax.numpy)
        compiled = jax.jit(lambda: jax.lax.scan(step, start, length=steps)[1])
        return lambda: np.asarray(compiled())

    def numba(plain=False):
        module = ss.generate(model, ss.Switching(DETECTION), "numba", plain=plain).load()
        return lambda: module.mse(steps)[1:]

    times = {}
    with tempfile.TemporaryDirectory() as folder:
        for name, build in {
            "JAX `scan`": scan,
            "symslds, C": lambda: compiled_c(model, steps, folder),
            "symslds, Numba": numba,
            "symslds, Numba, plain": lambda: numba(plain=True),
        }.items():
            work, building = once(build)
            _, first = once(work)
            result, seconds = best(work)
            same(result, expected)
            times[name] = seconds, building + first - seconds
    header(
        "One model: 4 dense states, 2 modes, 10,000 steps",
        "how",
        "a step",
        "compiling",
        "against the NumPy loop",
        "against JAX",
    )
    row("NumPy loop", duration(plain / steps), "", "", "")
    for name, (seconds, compiling) in times.items():
        against = (
            (ratio(plain / seconds), ratio(times["JAX `scan`"][0] / seconds))
            if "symslds" in name
            else (ratio(plain / seconds), "")
        )
        row(name, duration(seconds / steps), duration(compiling), *against)


def needed_flops(z, m, r):
    """The matrix products of one step, as `by_hand` forms them; a matched pair has J = 0."""
    square, tall, small = 2 * z**3, 2 * z * z * m, 2 * z * m * m
    own = 4 * square + 3 * tall + 3 * small + 2 * m**3 // 3  # a model's covariance and gain
    return r * (own + 3 * square + 3 * square) + (3 * r + 7 * r * (r - 1)) * square


def large_recursion(steps, z=200, r=4):
    system = dense_system(z, r)
    model = ss.SLDS(**system)
    expected, plain = best(lambda: numpy_loop(system, steps))
    result, seconds = best(lambda: ss.error_moments(model, ss.Switching(DETECTION), steps), 4)
    same(result.mse[1:], expected)
    rates = {}
    for size in (z, 2000):
        M, out = np.random.default_rng(0).normal(size=(2, size, size)), np.empty((size, size))
        rates[size] = 2 * size**3 / best(lambda M=M, out=out: np.matmul(M[0], M[1], out=out))[1]
    header(
        "200 dense states, 4 modes",
        "how",
        "a step",
        "GFLOP/s on the products needed",
        f"share of `dgemm` at n = {z}",
        "at n = 2,000",
    )
    for name, taken in (("symslds", seconds), ("NumPy loop", plain)):
        rate = needed_flops(z, z // 2, r) * steps / taken
        shares = [f"{rate / peak:.0%}" for peak in rates.values()]
        row(name, duration(taken / steps), f"{rate / 1e9:.0f}", *shares)


def main():
    jax.config.update("jax_enable_x64", True)
    long_recursion(100 if CHECK else 10_000)
    large_recursion(2 if CHECK else 20)
